"""Well-known models, written as you would write your own."""

from bayesedu.examples.keane_wolpin import KeaneWolpin1994

__all__ = ["KeaneWolpin1994"]
