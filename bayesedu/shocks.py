"""The shocks that your own model can have, and the functions with which to write a new kind."""

from bayesedu.custom.normal import Normal
from bayesedu.custom.shocks import Logit, NestedLogit, Shocks
from bayesedu.ops.symbols import exp, log, maximum

__all__ = ["Logit", "NestedLogit", "Normal", "Shocks", "exp", "log", "maximum"]
