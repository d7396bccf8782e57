"""Cleaning that ``ingest`` has already done. It counts as part of the recipe, and is not done again."""

from collections.abc import Mapping
from dataclasses import replace

from streamkron.core.errors import InputError
from streamkron.core.tree import digest
from streamkron.core.types import Tree
from streamkron.io.request import Request

_STEPS = ("missing", "clean", "standardize")
"""In the order in which they are applied."""


def split_cleaning(recipe: Mapping[str, Tree], request: Request) -> tuple[dict[str, Tree], Request]:
    """Given the recipe of what a format opened: the steps that its values have had, and the request without them."""
    done, plain = {name: recipe[name] for name in _STEPS if name in recipe}, Request()
    for name, value in done.items():
        asked = getattr(request, name)
        is_given = request.like is not None or digest(asked) != digest(getattr(plain, name))
        # Imputing changes nothing in data that have no gaps, so it need not agree.
        if name != "missing" and is_given and digest(asked) != digest(value):
            whose = "this call has" if request.like is None else "the data that it is to join have"
            raise InputError(
                f"this cohort store was ingested with {name}={value!r}, but {whose} {name}={asked!r}. "
                "What was done cannot be undone: use the raw data, or the same option."
            )
    if "standardize" in done and "clean" not in done and request.clean:
        raise InputError(
            "this cohort store was standardized when it was ingested, but cleaning comes before that. "
            "Ingest the raw data again with clean=."
        )
    return done, replace(request, **{name: getattr(plain, name) for name in done})
