"""Finds a model's subjects again, for the changes that its statistic alone cannot make."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamkron.core.errors import InputError, listing
from streamkron.core.types import Array
from streamkron.engine.inputs import Inputs, join_inputs
from streamkron.engine.run import Run
from streamkron.model.data import Data, Origin
from streamkron.model.fitting import stamped
from streamkron.model.record import Model


def named_arguments(model: Model[Any], positional: Sequence[Any], named: Mapping[str, Any]) -> dict[str, Any]:
    """Data arguments by name. Those that named a coordinate in the fit may be left out."""
    names = model.method.arguments
    if len(positional) > len(names):
        raise InputError(f"{len(positional)} data arguments were given, but there are only {listing(names, 9)}.")
    given = {**dict(zip(names, positional, strict=False)), **named}
    return {**model.coordinate_names, **{name: value for name, value in given.items() if value is not None}}


def _source_arguments(model: Model[Any], source: Any) -> dict[str, Any]:
    if len(model.method.arguments) > 1:
        if isinstance(source, tuple):
            return named_arguments(model, source, {})
        if isinstance(source, Mapping) and set(source) <= set(model.method.arguments):
            return named_arguments(model, (), source)
    return named_arguments(model, [source], {})


def old_data(run: Run, model: Model[Any], positions: Array, source: Any, why: str) -> tuple[Inputs, tuple[Origin, ...]]:
    """The data of the subjects at these positions, from ``source`` or from where they were at the fit.

    An unnamed ``source`` may hold all the model's subjects, or just these, in order.
    """
    wanted = model.frame.subjects.take(positions)
    parts: list[Inputs] = []
    places: list[Array] = []
    lacking, problems, origins = np.arange(wanted.count), [], model.origins
    # The latest origin first: a store that has grown may hold a later subject's number.
    for origin in reversed(origins) if source is None else [Origin(None, 0, _source_arguments(model, source))]:
        try:
            if not len(lacking) or (arguments := origin.arguments()) is None:
                continue
            data = Data(arguments, model.frame)
            inputs = model.method.bind(data)
        except (InputError, OSError) as error:
            if source is not None:
                raise
            problems.append(str(error))
            continue
        subjects = inputs.subjects.numbered_from(origin.offset)
        if source is not None and not subjects.named:
            if subjects.count == model.frame.count:
                subjects = replace(subjects, labels=model.frame.subjects.labels)
            elif subjects.count == wanted.count:
                subjects = replace(subjects, labels=wanted.ids)
        if source is not None and np.array_equal(subjects.ids, inputs.subjects.ids):
            origins = (*origins, data.origin())
        found = subjects.positions_of(wanted.ids[lacking])
        if (found >= 0).any():
            parts.append(stamped(run, model.method, inputs.with_subjects(subjects).take(found[found >= 0])))
            places.append(lacking[found >= 0])
            lacking = lacking[found < 0]
    if len(lacking):
        names = model.method.arguments
        cause = "source= lacks them" if source is not None else "they cannot be found again"
        raise InputError(
            f"the data of subject {listing(wanted.ids[lacking])} are needed, because {why}. But {cause}"
            f"{f' ({problems[0]})' if problems else ''}. Pass them as source="
            f"{'' if len(names) == 1 else '(' + ', '.join(names) + ')'}."
        )
    inputs = join_inputs(parts[::-1]).take(np.argsort(np.concatenate(places[::-1])))
    return inputs.with_subjects(
        replace(wanted, stamps=inputs.subjects.stamps, lengths=inputs.subjects.lengths)
    ), origins
