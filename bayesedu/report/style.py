"""What all our figures share."""

import math
import re
import textwrap
from collections.abc import Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#999999")
GREY = "#666666"


def colour(k: int) -> str:
    """The k-th series' colour."""
    return COLOURS[k % len(COLOURS)]


def plain(text: object, width: int = 48) -> str:
    """Wrap a label, and keep Matplotlib from reading dollar signs in it as mathematics."""
    # No font has a control character, and one would make an SVG file invalid.
    printable = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", str(text))
    return textwrap.fill(printable, width).replace("$", r"\$")


def panels(
    count: int, size: tuple[float, float] = (4.6, 3.2), note: str = "", columns: int = 2
) -> tuple[Figure, Sequence[Axes]]:
    """A figure of `count` panels of the given size in inches, with `note` printed beneath."""
    from matplotlib import pyplot  # Importing it picks a back end, which only plotting should do.

    columns = min(count, columns)
    rows = math.ceil(count / columns)
    figure = pyplot.figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    axes = [figure.add_subplot(rows, columns, k + 1) for k in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=9)
    if note:
        figure.supxlabel(plain(note, int(16 * size[0] * columns)), fontsize=8, color=GREY)
    return figure, axes


def title(panel: Axes, text: str) -> None:
    """Give a panel its title."""
    panel.set_title(plain(text[:1].upper() + text[1:], 44), fontsize=10, loc="left")
