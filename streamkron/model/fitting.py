"""A fit: one pass into the statistic, then the solver. Called again with the same ``out=``, it reads what is new."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from streamkron.core.errors import InputError, MissingValues, listing, warn
from streamkron.core.statistic import can_subtract
from streamkron.core.tree import digest
from streamkron.core.types import Array
from streamkron.engine.inputs import Frame, Inputs
from streamkron.engine.run import Run, RunOptions
from streamkron.io.masking import announce_nan_rows
from streamkron.io.store.table import Table, join_tables
from streamkron.linalg.subspaces import match_components
from streamkron.model.data import Data, Origin
from streamkron.model.method import Fit, Method, Solution
from streamkron.model.record import Model, from_tree
from streamkron.model.storing import begin, commit, difference, finish


class Summary(NamedTuple):
    """A method's statistic of some subjects."""

    state: Any
    table: Table
    checksums: Array | None


def fit(method: Method[Any, Solution], options: RunOptions, /, **arguments: Any) -> Model[Solution]:
    """Fit a method to its data arguments."""
    with Run(**options) as run:
        if run.writer is not None and (tree := run.writer.model()):
            return _fit_again(run, method, arguments, from_tree(tree, method))
        data = Data(arguments)
        try:
            return _first_fit(run, method, data)
        except MissingValues:
            if not data.leave_out_nan_rows():
                raise
        run.passes = 0
        model = _first_fit(run, method, data)
        announce_nan_rows(data.nan_rows)
        return model


def _first_fit(run: Run, method: Method[Any, Solution], data: Data) -> Model[Solution]:
    inputs = method.bind(data)
    begin(run, {"method": method.name, **method.settings(), **data.reading()})
    method = method.plan(run, inputs)
    method.check(run, inputs.frame)
    inputs = method.prepare(stamped(run, method, inputs))
    summary = summarise(run, method, inputs.frame, inputs)
    return solve(
        run,
        method,
        inputs.frame,
        summary,
        lambda: inputs,
        reading=data.reading(),
        coordinate_names=data.coordinate_names(),
        origins=(data.origin(),),
    )


def _fit_again(run: Run, asked: Method[Any, Any], arguments: dict[str, Any], old: Model[Any]) -> Model[Any]:
    assert run.writer is not None

    def refuse_other(stored: dict[str, Any], given: dict[str, Any]) -> None:
        if differing := difference(stored, given):
            raise InputError(
                f"{run.out} holds a model with {differing[0]}, and this call has {differing[1]}. "
                "Repeat its settings, or choose another out=."
            )

    method, data = old.method, Data(arguments, old.frame)
    refuse_other({"method": method.name, **method.settings()}, {"method": asked.name, **asked.settings()})
    inputs = method.bind(data)
    refuse_other(old.reading, data.reading())
    begin(run, old.settings())
    before = old.frame.subjects
    reused = before.positions_of(inputs.subjects.ids)
    if (reused >= 0).sum() < before.count:
        raise InputError(
            f"{run.out} holds subject {listing(before.ids[inputs.subjects.positions_of(before.ids) < 0])}, which "
            "the source lacks. Add subjects with update(), remove them with drop(), or choose another out=."
        )
    method.check(run, inputs.frame)
    inputs = method.prepare(stamped(run, method, inputs))
    if digest(replace(before, checksums=None, labels=before.ids)) == digest(
        replace(inputs.subjects, labels=inputs.subjects.ids)
    ):
        return finish(run.writer, replace(old, passes=0, origins=kept_origins(method, old.frame, [data.origin()])))
    changed = changed_subjects(old.frame, inputs, reused)
    stateless = old.state is None
    reused = np.where(changed if stateless else changed.any(), -1, reused)
    known, fresh = np.flatnonzero(reused >= 0), np.flatnonzero(reused < 0)
    summaries = [summary_of(old, reused[known])] if len(known) else []
    summaries += [summarise(run, method, inputs.frame, inputs.take(fresh))] if len(fresh) else []
    summary = combine(method, inputs.frame, summaries)
    order = np.argsort(np.concatenate([known, fresh]))
    summary = Summary(summary.state, *_entries(summary, order))
    return solve(run, method, inputs.frame, summary, lambda: inputs, old, reused, origins=(data.origin(),))


def changed_subjects(before: Frame, inputs: Inputs, positions: Array) -> Array:
    """Which subjects must be taken as changed since they stood at these positions (-1: new). Warns of those."""
    known = positions >= 0
    then, now = before.subjects.stamps, inputs.subjects.stamps
    if then is None or now is None:
        return known
    changed = known & (then[positions] != now)
    if (seen := changed & (then[positions] != 0) & (now != 0)).any():
        warn(
            f"subject {listing(inputs.subjects.ids[seen])} changed or was copied since the fit. "
            "The data are used as they are now."
        )
    return np.asarray(changed | (known & (now == 0)))


def stamped(run: Run, method: Method[Any, Any], inputs: Inputs) -> Inputs:
    """Arrays in memory are hashed only where a later call must know whether they are still the same."""
    return run.stamped(inputs, read=run.writer is not None or (inputs.in_memory and bool(method.needs_data())))


def summarise(run: Run, method: Method[Any, Any], frame: Frame, inputs: Inputs) -> Summary:
    """The statistic of ``inputs``, which are some or all of ``frame``."""
    statistic = method.statistic(frame)
    if statistic is None:
        return Summary(None, Table(), None)
    folded = run.collect(inputs, method.tune(run, inputs, statistic), checksums=can_subtract(statistic))
    return Summary(folded.state, folded.table, folded.checksums)


def summary_of(model: Model[Any], positions: Array | None = None) -> Summary:
    """A model's statistic; with ``positions``, only those entries of what it keeps per subject."""
    summary = Summary(model.state, model.table, model.frame.subjects.checksums)
    return summary if positions is None else Summary(model.state, *_entries(summary, positions))


def _entries(summary: Summary, positions: Array) -> tuple[Table, Array | None]:
    table = summary.table.take(positions) if summary.table.parts else summary.table
    return table, None if summary.checksums is None else summary.checksums[positions]


def combine(method: Method[Any, Any], frame: Frame, summaries: Sequence[Summary]) -> Summary:
    statistic, state = method.statistic(frame), summaries[0].state
    for summary in summaries[1:] if statistic is not None else ():
        state = statistic.merge(state, summary.state)  # type: ignore[union-attr]
    sums = [summary.checksums for summary in summaries if summary.checksums is not None]
    return Summary(state, join_tables([s.table for s in summaries]), np.concatenate(sums) if sums else None)


def kept_origins(method: Method[Any, Any], frame: Frame, origins: Sequence[Origin]) -> tuple[Origin, ...]:
    """A model that can do without its old data does not remember where they are."""
    statistic = method.statistic(frame)
    return tuple(origins) if method.needs_data() or (statistic is not None and statistic.nbytes()) else ()


def solve(
    run: Run,
    method: Method[Any, Solution],
    frame: Frame,
    summary: Summary,
    inputs: Callable[[], Inputs],
    parent: Model[Solution] | None = None,
    reused: Array | None = None,
    *,
    origins: Sequence[Origin],
    **record: Any,
) -> Model[Solution]:
    """Run the solver, and commit the model if there is a store."""
    same = parent is not None and reused is not None and np.array_equal(reused, np.arange(parent.frame.count))
    previous = None if parent is None else parent.solution
    solution = method.solve(Fit(run, frame, summary.state, summary.table, cache(inputs), previous, reused, same))
    if parent is not None:
        earlier = parent.method.components(parent.solution)
        matches = {
            name: match_components(columns, earlier[name])
            for name, columns in method.components(solution).items()
            if name in earlier and len(columns) == len(earlier[name])
        }
        inherited = {"reading": parent.reading, "coordinate_names": parent.coordinate_names}
        record = {**inherited, "lineage": parent.ancestry(), "matches": matches, **record}
    frame = replace(frame, subjects=replace(frame.subjects, checksums=summary.checksums))
    origins = kept_origins(method, frame, origins)
    model = Model(method, frame, summary.state, summary.table, solution, origins=origins, passes=run.passes, **record)
    return model if run.writer is None else commit(run.writer, model)
