"""The count, mean and centred comoment of each subject's flattened values.

statistic = Comoment({"x": rows * columns, "y": 1}, by="_fold", parts=5)
state = run.fold(inputs.with_values(y=y, _fold=folds), statistic)
training = pool(state, without=[0])
cross = training.comoment[statistic.span("y"), statistic.span("x")]
"""

import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from streamkron.core.batch import Batch
from streamkron.core.cancel import check_cancelled
from streamkron.core.errors import NotFinite
from streamkron.core.sizes import MB
from streamkron.core.statistic import Statistic
from streamkron.core.types import Array, Shape
from streamkron.linalg.rank_update import add_gram, load_blas, mirror


class Moments(NamedTuple):
    """What ``pool`` returns. The arrays are the caller's own."""

    subjects: int
    mean: Array
    comoment: Array
    """The sum of outer(v - mean, v - mean): symmetric, and not divided by anything."""

    def about(self, centre: Array | float) -> Array:
        """The comoment about another centre, as a new array."""
        moved = self.comoment.copy()
        add_gram(moved, (self.mean - centre)[None], self.subjects)
        return mirror(moved)


class Part(NamedTuple):
    """The subjects that have one label."""

    label: Any
    """A number or text; None if the subjects are not kept apart."""
    subjects: int
    mean: Array
    lower: Array
    """The comoment on and below its diagonal, and zeros above. ``pool`` gives the whole."""


class Comoments(NamedTuple):
    """The state of ``Comoment``: one part for each label that has subjects, sorted by label."""

    parts: tuple[Part, ...] = ()

    @property
    def labels(self) -> list[Any]:
        return [part.label for part in self.parts]

    @property
    def subjects(self) -> int:
        return sum(part.subjects for part in self.parts)


class Comoment(Statistic[Comoments]):
    """The moments of some of a batch's arrays, flattened in C order and set side by side.

    An entry that is constant has a comoment of exactly zero, except after ``subtract``.

    Args:
        sizes: The arrays' names, cohorts or values per subject, each with its number of values per subject.
        by: The name of a label per subject, such as a fold or a group. Each label gets its own moments.
        parts: How many labels to plan the memory for.
    """

    checks_finite = True

    def __init__(self, sizes: Mapping[str, int], *, by: str | None = None, parts: int = 1) -> None:
        self.names, self.sizes = tuple(sizes), tuple(int(size) for size in sizes.values())
        self.by, self.parts = by, parts
        self.size = sum(self.sizes)
        self.batch_bytes = min(32 * MB, max(4 * MB, 4 * self.size * 384 * parts))
        load_blas()

    def __setstate__(self, attributes: dict[str, Any]) -> None:
        vars(self).update(attributes)
        load_blas()  # On a worker too, before its threads are limited.

    def span(self, name: str) -> slice:
        """Where an array's values stand in the mean and the comoment."""
        index = self.names.index(name)
        return slice(sum(self.sizes[:index]), sum(self.sizes[: index + 1]))

    def empty(self) -> Comoments:
        return Comoments()

    def add(self, state: Comoments, batch: Batch) -> Comoments:
        parts = {part.label: part for part in state.parts}
        arrays = self.arrays(batch)
        strip = np.empty((min(len(batch), self._strip_subjects), self.size))
        for label, members in strips_by_label(batch, self.by, len(strip)):
            check_cancelled()
            pieces = [array[members] for array in arrays]
            part = parts.get(label) or Part(label, 0, np.zeros(self.size), np.zeros((self.size, self.size)))
            rows = strip[: len(pieces[0])]
            mean = centre_into(rows, pieces, part.subjects, part.mean)
            add_gram(part.lower, rows)
            if not np.isfinite(part.lower.diagonal()).all():
                raise NotFinite
            parts[label] = Part(label, part.subjects + len(rows), mean, part.lower)
        return _sorted(parts.values())

    def arrays(self, batch: Batch) -> list[Array]:
        """The values to set side by side, each as (subject, value). A subclass may transform them."""
        return [batch[name].reshape(len(batch), size) for name, size in zip(self.names, self.sizes, strict=True)]

    def merge(self, first: Comoments, second: Comoments) -> Comoments:
        labels = dict.fromkeys(first.labels + second.labels)
        return _sorted(_joined([p for p in first.parts + second.parts if p.label == label]) for label in labels)

    def subtract(self, whole: Comoments, part: Comoments) -> Comoments:
        rest = {each.label: each for each in whole.parts}
        for gone in part.parts:
            before = rest.pop(gone.label, None)
            if before is None or before.subjects < gone.subjects:
                raise ValueError(f"more subjects with the label {gone.label!r} are taken out than were put in")
            if count := before.subjects - gone.subjects:
                delta = before.mean - gone.mean
                lower = np.subtract(before.lower, gone.lower, order="C")
                add_gram(lower, delta[None], -before.subjects * gone.subjects / count)
                rest[gone.label] = Part(gone.label, count, before.mean + delta * (gone.subjects / count), lower)
        return _sorted(rest.values())

    def nbytes(self) -> int:
        return 8 * self.size * (self.size + 1) * self.parts

    def workspace(self, shape: Shape) -> int:
        gathered = 0 if self.by is None else min(shape[0], self._strip_subjects)
        return 8 * self.size * (min(shape[0], self._strip_subjects) + gathered + 4) + 32 * shape[0]

    @property
    def _strip_subjects(self) -> int:
        """Few enough to stay in the cache from centring to the product, and enough to feed the product."""
        return max(384, MB // (8 * self.size))


def strips_by_label(batch: Batch, by: str | None, most: int) -> Iterator[tuple[Any, slice | Array]]:
    """The batch's subjects as (label, positions), at most ``most`` at a time."""
    if by is None:
        yield from ((None, slice(start, start + most)) for start in range(0, len(batch), most))
        return
    labels, codes = np.unique(batch[by], return_inverse=True)
    for code, label in enumerate(labels.tolist()):
        members = np.flatnonzero(codes == code)
        yield from ((label, members[start : start + most]) for start in range(0, len(members), most))


def centre_into(rows: Array, pieces: Iterable[Array], count: int, mean: Array) -> Array:
    """Fill ``rows`` so that their Gram matrix is what these subjects add to a comoment. Returns the new mean.

    ``count`` and ``mean`` describe the earlier subjects. With delta the step between the two means, centring on
    the new subjects' mean less sqrt(count / total) delta brings in the term that a merge would add.
    """
    start = 0
    for piece in pieces:
        rows[:, start : start + piece.shape[1]] = piece
        start += piece.shape[1]
    origin = mean if count else rows[0].copy()
    total = count + len(rows)
    with np.errstate(invalid="ignore", over="ignore"):
        rows -= origin
        delta = rows.sum(0) / len(rows)
        if not np.isfinite(delta).all():
            raise NotFinite
        rows -= (1 - math.sqrt(count / total)) * delta
    return np.asarray(origin + delta * (len(rows) / total))


def pool(
    state: Comoments, labels: Iterable[Any] | None = None, *, without: Iterable[Any] = (), within: bool = False
) -> Moments:
    """The moments of the subjects with these labels (by default all), except those in ``without``.

    A label that has no subjects adds nothing. With ``within``, each part is centred on its own mean.
    """
    wanted = set(state.labels if labels is None else labels) - set(without)
    parts = [part for part in state.parts if part.label in wanted]
    if not parts:
        raise ValueError("no subject has one of these labels")
    joined = _joined(parts, within)
    return Moments(joined.subjects, joined.mean, mirror(joined.lower))


def _joined(parts: list[Part], within: bool = False) -> Part:
    counts = np.array([part.subjects for part in parts])
    offsets = np.array([part.mean - parts[0].mean for part in parts])
    shift = counts @ offsets / counts.sum()
    lower = parts[0].lower.copy() if len(parts) == 1 else np.add(parts[0].lower, parts[1].lower, order="C")
    for part in parts[2:]:
        lower += part.lower
    if len(parts) > 1 and not within:
        add_gram(lower, np.sqrt(counts)[:, None] * (offsets - shift))
    return Part(parts[0].label, int(counts.sum()), parts[0].mean + shift, lower)


def _sorted(parts: Iterable[Part]) -> Comoments:
    return Comoments(tuple(sorted(parts, key=lambda part: (isinstance(part.label, str), part.label))))
