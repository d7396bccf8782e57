"""Taking a large part out of a sum leaves its rounding error behind."""

from streamkron.core.errors import warn
from streamkron.linalg.eigen import EPS

_TOLERATED = 1e-7


def warn_of_cancellation(gross: float, left: float) -> None:
    """``gross`` is the size that a sum once had, and ``left`` is what remains of it."""
    if EPS * gross > _TOLERATED * left:
        error = f"{EPS * gross / left:.0e}" if left > EPS * gross else "1 or more"
        warn(
            "the dropped subjects were so much larger than the rest that their rounding error remains, as a "
            f"relative error of about {error}. Fit again without them."
        )
