"""From whatever the user has to a cohort that methods can read."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np

from streamkron.core.errors import InputError, check_choice, check_positive
from streamkron.core.tree import digest
from streamkron.core.types import Source
from streamkron.io.cleaning import apply_cleaning
from streamkron.io.cohort import Cohort, Opened
from streamkron.io.conform import conform
from streamkron.io.formats import open_source
from streamkron.io.formats.iterators import spill_if_iterator
from streamkron.io.layout import Layout
from streamkron.io.masking import apply_mask
from streamkron.io.per_subject import attach_subject_table, per_subject
from streamkron.io.request import Request
from streamkron.io.subjects import PERSON

PROCESSING = ("standardize", "clean", "missing")
"""Options that change the values, on which a model and its new data must agree."""
_HINTS = ("variable", "dims", "on_error", "sampling_interval")


def open_cohort(
    source: Source,
    *,
    variable: str | None = None,
    dims: Sequence[str] | None = None,
    mask: Any = None,
    standardize: bool = False,
    clean: Mapping[str, Any] | None = None,
    missing: Literal["error", "mean"] = "error",
    on_error: Literal["raise", "skip"] = "raise",
    sampling_interval: float | None = None,
    subject_table: Any = None,
    person: Any = None,
    storage_options: Mapping[str, Any] | None = None,
) -> Cohort:
    """Open a source lazily. A model records these options, and applies them to new data.

    Args:
        source: A zarr path or URL, an xarray object, a numpy or dask array, a list or glob of files, a
            list of arrays, a ``{subject_id: matrix}`` mapping, or an iterator of matrices.
        variable: Which array to read, where the source holds several.
        dims: The source's dimensions in the order subject, rows (one or more), column. For a source
            without names, they name its axes as they stand, and the one called "subject" may be anywhere.
        mask: The rows to use: a boolean array, a mask image or its file, or "auto".
        standardize: Scale each row of each subject to mean 0 and variance 1.
        clean: Cleaning steps, applied to each subject on the way in.
        missing: "mean" fills NaN with the mean of its row in that subject.
        on_error: "skip" leaves out the files that cannot be read, and records why.
        sampling_interval: The seconds between columns, if the source does not say.
        subject_table: A table whose columns become subject coordinates.
        person: Who each matrix comes from: a coordinate's name, or labels by subject.
        storage_options: Passed to fsspec for URLs. They are never stored.

    Examples:
        >>> import numpy as np, streamkron as sk
        >>> sk.open_cohort({"ann": np.ones((50, 8)), "bo": np.ones((50, 8))}).shape
        (2, 50, 8)
    """
    given = locals()
    defaults = vars(Request())
    options = {
        name: value
        for name, value in given.items()
        if name in defaults and not (isinstance(value, str | bool | None) and value == defaults[name])
    }
    if isinstance(source, Cohort):
        source, options = source._source, {**source._options, **options}
    source = spill_if_iterator(source)
    return Cohort(_open(source, Request(**options)), source, options)


def as_cohort(source: Source, *, like: Layout | None = None, samples: bool = False) -> Cohort:
    """A method's view of its argument. With ``like``, the data are read as that model's were."""
    if isinstance(source, Cohort) and like is None and not samples:
        return source
    options: dict[str, Any] = {}
    if isinstance(source, Cohort):
        source, options = source._source, dict(source._options)
    source = spill_if_iterator(source)
    merged = options if like is None else _with_recipe(options, like)
    return Cohort(_open(source, Request(**merged, like=like, samples=samples)), source, options)


def _with_recipe(options: Mapping[str, Any], like: Layout) -> dict[str, Any]:
    for name in PROCESSING:
        recorded = like.recipe.get(name, getattr(Request(), name))
        if name in options and digest(options[name]) != digest(recorded):
            raise InputError(
                f"these data are opened with {name}={options[name]!r}, but the model was fitted with "
                f"{name}={recorded!r}. Leave the option out, and the model's applies."
            )
    return {**like.recipe, **options}


def _open(source: Source, request: Request) -> Opened:
    check_choice("standardize", request.standardize, (False, True))
    check_choice("missing", request.missing, ("error", "mean"))
    check_choice("on_error", request.on_error, ("raise", "skip"))
    opened = open_source(source, request)
    if 0 in opened.reader.shape:
        raise InputError(f"the source is empty: its shape is {opened.reader.shape} (subjects, rows, columns).")
    if request.sampling_interval is not None:
        interval = check_positive("sampling_interval", request.sampling_interval)
        opened = replace(opened, layout=replace(opened.layout, sampling_interval=interval))
    opened = replace(opened, subjects=_with_people(opened, request))
    if request.like is None or request.mask is not None:
        opened = apply_mask(opened, request)
    opened = apply_cleaning(opened, request)
    opened = replace(
        opened,
        layout=replace(opened.layout, recipe=_recipe(request)),
        subjects=replace(opened.subjects, lengths=opened.reader.lengths),
    )
    return opened if request.like is None else conform(opened, request.like)


def _with_people(opened: Opened, request: Request) -> Any:
    subjects = attach_subject_table(opened.subjects, request.subject_table)
    if request.person is None:
        return subjects
    people = np.asarray(per_subject(subjects, request.person, "person"))
    return replace(subjects, coords={**subjects.coords, PERSON: people})


def _recipe(request: Request) -> dict[str, Any]:
    defaults = Request()
    recipe = {name: getattr(request, name) for name in (*PROCESSING, *_HINTS)}
    if isinstance(request.person, str):
        recipe["person"] = request.person
    return {name: value for name, value in recipe.items() if digest(value) != digest(getattr(defaults, name))}
