"""Byte counts, to and from text."""

import math
import numbers
import re

from streamkron.core.errors import InputError

MB = 1_000_000


def parse_bytes(value: int | float | str) -> int:
    """``"2GB"``, ``"512 MiB"`` or a number of bytes."""
    size = 0.0
    if isinstance(value, str):
        if match := re.fullmatch(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", value.lower()):
            power = " kmgt".index(match[2] or " ")
            size = float(match[1]) * (1024 if match[3] else 1000) ** power
    elif isinstance(value, numbers.Real) and not isinstance(value, bool):
        size = float(value)
    if not 1 <= size < math.inf:
        raise InputError(f"memory={value!r} is not a size. Write it as '2GB', '500MB' or a number of bytes.")
    return int(size)


def format_bytes(size: float) -> str:
    """Two or three digits, rounded up, so that a size that we advise is enough."""
    power = min(4, int(math.log10(max(size, 1))) // 3)
    tenths = math.ceil(size / 1000**power * 10)
    value = tenths / 10 if tenths < 100 else math.ceil(tenths / 10)
    return f"{value:g}{('B', 'kB', 'MB', 'GB', 'TB')[power]}"
