"""What all plots share."""

import sys
from typing import TYPE_CHECKING, Any

import numpy as np

from streamkron.core.types import Array
from streamkron.io.layout import Axis

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TICKS = 24


def new_figure(width: float, height: float) -> "Figure":
    """A figure that pyplot knows of only where it is in use, so that a server or a script leaks none."""
    if "matplotlib.pyplot" in sys.modules or "IPython" in sys.modules:
        import matplotlib.pyplot as plt

        return plt.figure(figsize=(width, height), layout="constrained")
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), layout="constrained")


def plain(text: Any) -> str:
    """A user's label as it is: matplotlib would read dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def label_axis(side: Any, axis: Axis, *, by_value: bool = False) -> Array:
    """Put the data's labels on ``ax.xaxis`` or ``ax.yaxis``, and return the positions to draw at.

    Those are 0, 1, 2, ..., or with ``by_value`` the labels themselves, if they are ascending numbers.
    """
    side.set_label_text(plain(axis.name))
    labels = axis.coords.get(axis.name)
    if labels is None:
        side.get_major_locator().set_params(integer=True)
        return np.arange(axis.size)
    labels = np.asarray(labels)
    numeric = labels.dtype.kind in "fiu"
    if by_value and labels.dtype.kind in "fiuM" and (labels[1:] > labels[:-1]).all():
        return labels
    places = np.arange(0, axis.size, -(-axis.size // (8 if numeric else _MOST_TICKS)))
    texts = [f"{label:.4g}" if numeric else plain(label)[:20] for label in labels[places]]
    upright = side.axis_name == "x" and not numeric
    side.set_ticks(places, texts, rotation=90 * upright, fontsize=None if numeric else "x-small")
    return np.arange(axis.size)
