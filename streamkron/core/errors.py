"""What streamkron raises and warns."""

import difflib
import importlib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from itertools import islice
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(os.path.dirname(__file__))


class InputError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the fix."""


class StoreError(Exception):
    """A store is damaged, busy, or not one that this version can use."""


class DataWarning(UserWarning):
    """The result is computed as asked, but something in the data deserves a look."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped at ``max_iter`` before it reached ``tol``."""


class MissingValues(InputError):
    """NaN in the data. A first fit catches this to look for rows that are NaN in everyone."""


class NotFinite(ArithmeticError):
    """A statistic met NaN or infinity. The engine catches this, and finds the place."""


class BudgetError(InputError):
    """No plan fits ``memory=``."""


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn from the caller's own line, however deep in the package the cause was found."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listing(items: Iterable[Any], most: int = 5, total: int | None = None) -> str:
    """``'a', 'b' and 3 more``."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = ", ".join(repr(item.item() if hasattr(item, "item") else item) for item in islice(items, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def suggestion(word: str, allowed: Iterable[Any]) -> str:
    close = difflib.get_close_matches(word, [str(name) for name in allowed], n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(name: str, value: Any, allowed: Collection[Any]) -> None:
    if not any(type(value) is type(choice) and value == choice for choice in allowed):
        hint = suggestion(value, allowed) if isinstance(value, str) else ""
        raise InputError(f"{name}={value!r} is not one of {listing(allowed, 20)}.{hint}")


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name}={value!r} must be a whole number, {least} or more.")
    return int(value)


def check_positive(name: str, value: Any, *, zero: bool = False) -> float:
    number = float(value) if isinstance(value, numbers.Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise InputError(f"{name}={value!r} must be a number {'of 0 or more' if zero else 'above 0'}.")
    return number


def check_options(given: Iterable[str], allowed: Collection[str]) -> None:
    for name in given:
        if name not in allowed:
            raise InputError(
                f"there is no option {name!r}.{suggestion(name, allowed)} The options are {listing(allowed, 30)}."
            )


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}. Install streamkron's {extra!r} extra: pip install '.[{extra}]' in its folder."
        ) from error
