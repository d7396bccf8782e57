"""Type aliases."""

from typing import Any, Literal, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray[Any, np.dtype[Any]]
Shape: TypeAlias = tuple[int, int, int]
"""Subjects, rows, columns."""
Unit: TypeAlias = Literal["rows", "subject", "cluster"]
Tree: TypeAlias = Any
"""Arrays, numbers, text and None, nested in dicts, lists and tuples."""
Source: TypeAlias = Any
"""Anything that ``open_cohort`` takes."""
