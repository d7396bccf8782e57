"""Adjusted population value decomposition (Wang 2015, chapter 2)."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self, Unpack

import numpy as np

from streamkron.core.errors import (
    ConvergenceWarning,
    InputError,
    check_choice,
    check_count,
    check_positive,
    listing,
    warn,
)
from streamkron.core.statistic import Statistic
from streamkron.core.types import Array, Source
from streamkron.engine.inputs import Frame, Inputs
from streamkron.engine.run import Run, RunOptions
from streamkron.io.store.table import Table
from streamkron.lowrank.group_step import Basis, Wanted, choose_route, group_basis
from streamkron.lowrank.ranks import SIDES, Rank, as_pair, check_rank, check_rank_or_variance
from streamkron.lowrank.two_sided import Bases, TwoSided
from streamkron.model.fitting import fit
from streamkron.model.method import Fit, Method
from streamkron.stats.centring import CENTERS, Center, Centring
from streamkron.stats.mean import MatrixSum
from streamkron.stats.svd_blocks import SvdBlocks

_SCALE_SPREAD = 10
_ALL = 2**31 - 1


def apvd(
    source: Source,
    k: Rank | None = None,
    *,
    k_subject: Rank | None = None,
    variance: float | None = None,
    center: Center = "within",
    tol: float = 1e-8,
    max_iter: int = 200,
    **options: Unpack[RunOptions],
) -> TwoSided:
    """Bases for the rows and columns that all subjects share, from each subject's own truncated SVD.

    One pass over the data (two with ``center="across"``). Memory holds one subject per worker if that
    fits, and a few of its rows otherwise. ``update``, ``drop`` and ``merge`` are exact, and need no old
    data unless ``center="across"``.

    Args:
        source: The cohort: anything that ``open_cohort`` takes or returns.
        k: The rank, or a pair (left, right) in which None drops a side.
        k_subject: The rank kept of each subject; ``k`` by default.
        variance: In place of ``k``: the share of the variance that each side must explain.
        center: "within" takes from each row its own mean, "across" takes from each subject the cohort's
            mean matrix, and None takes nothing.
        tol: The relative residual at which the group step stops, if it iterates.
        max_iter: The most passes over the stored blocks, if it iterates.
        options: ``memory``, ``workers``, ``client``, ``out`` and ``progress``.

    Examples:
        >>> import numpy as np, streamkron as sk
        >>> scans = np.random.default_rng(0).normal(size=(6, 300, 40))
        >>> model = sk.apvd(scans, k=(5, 3))
        >>> model.left.shape, model.transform(scans).shape
        ((300, 5), (6, 5, 3))
    """
    k, variance = check_rank_or_variance(k, variance)
    check_choice("center", center, CENTERS)
    k_subject = check_rank("k_subject", k_subject) or k
    method = Apvd(k, k_subject, variance, center, check_positive("tol", tol), check_count("max_iter", max_iter))
    return TwoSided(fit(method, options, x=source))


@dataclass(frozen=True, eq=False)
class Apvd(Method[Any, Bases]):
    k: Rank | None
    k_subject: Rank | None
    variance: float | None
    center: Center
    tol: float
    max_iter: int
    subject_share: float | None = None
    """With ``variance`` and no ``k_subject``: the share of its own variance that each subject keeps."""

    name = "apvd"
    solution_type = Bases
    result_type = TwoSided
    planned = ("subject_share",)

    def plan(self, run: Run, inputs: Inputs) -> Self:
        by_share = self.variance is not None and self.k_subject is None
        return replace(self, subject_share=math.sqrt(self.variance or 1) if by_share else None)

    def with_rank(self, k: Rank | None, variance: float | None) -> Self:
        if isinstance(k, int) and isinstance(self.k_subject, tuple) and None in self.k_subject:
            k = (self.k_subject[0] and k, self.k_subject[1] and k)
        return replace(self, k=k, variance=variance)

    def needs_data(self) -> str | None:
        reason = "with center='across' each subject's blocks depend on the cohort's mean (center='within' avoids this)"
        return reason if self.center == "across" else None

    def _kept(self) -> tuple[int, int]:
        """The ranks kept per subject."""
        left, right = (_ALL, _ALL) if self.k_subject is None else as_pair(self.k_subject)
        return left or 0, right or 0

    def _ranks(self, frame: Frame) -> dict[str, int | None]:
        """The sides to fit, each with its rank unless ``variance`` picks it."""
        ranks = dict(zip(SIDES, as_pair(self.k), strict=True))
        sides = [side for side, kept in zip(SIDES, self._kept(), strict=True) if (ranks[side] if self.k else kept)]
        return {side: ranks[side] for side in sides if not (side == "right" and frame.ragged)}

    def check(self, run: Run, frame: Frame) -> None:
        if self.center == "across":
            frame.require_equal_lengths("center='across'", "Use center='within', or cut them to one length.")
            if frame.count < 2:
                raise InputError("center='across' needs two subjects or more. Use center='within' or None.")
        if not self._ranks(frame) or (isinstance(self.k, tuple) and self.k[1]):
            frame.require_equal_lengths("a right basis", "Pass one k, which fits the left side alone.")
        for side, rank in self._ranks(frame).items():
            kept = self._kept()[SIDES.index(side)]
            size = frame.rows if side == "left" else frame.columns
            columns = int(np.minimum(frame.lengths, min(kept, frame.rows)).sum())
            if not kept:
                raise InputError(f"no {side} blocks are kept (k_subject={self.k_subject}). Fit with that side too.")
            if rank is not None and rank > min(size, columns):
                axis = frame.layout.row if side == "left" else frame.layout.column
                limit = (
                    f"{size:,} entries along {axis.name!r}" if size <= columns else f"{columns:,} subject components"
                )
                raise InputError(
                    f"k={self.k} is too large: the {side} rank can be 1 to {min(size, columns):,}, since there are "
                    f"{limit}. Lower k, or pass a pair (left, right)."
                )
            choose_route(run, size, columns, rank or 1)

    def statistic(self, frame: Frame) -> Statistic[Any]:
        return MatrixSum(frame.rows, frame.columns) if self.center == "across" else self._blocks(frame, None)

    def _blocks(self, frame: Frame, mean: Array | None) -> SvdBlocks:
        centring = Centring(self.center == "within", mean)
        return SvdBlocks(*self._kept(), frame.rows, centring, False, self.subject_share)

    def tune(self, run: Run, inputs: Inputs, statistic: Statistic[Any]) -> Statistic[Any]:
        if not isinstance(statistic, SvdBlocks):
            return statistic
        _, rows, columns = inputs.reader.shape
        statistic = replace(statistic, single=inputs.reader.dtype == np.float32)
        if columns > rows:  # A wide subject's pieces are read in pairs, so they should be few.
            statistic.batch_bytes = max(statistic.batch_bytes, rows * columns * inputs.reader.dtype.itemsize)
        iterating = replace(statistic, dense=False)
        if run.fits(inputs, statistic) or run.least_bytes(inputs, statistic) < run.least_bytes(inputs, iterating):
            return statistic
        return iterating

    def solve(self, fit: Fit[Any, Bases]) -> Bases:
        run, frame, previous = fit.run, fit.frame, fit.previous
        blocks, mean, reused = fit.table, None, fit.reused
        if self.center == "across" and fit.same_subjects and previous is not None and previous.blocks is not None:
            blocks, mean = previous.blocks, previous.mean
        elif self.center == "across":
            mean, reused = fit.state.mean, None
            with run.holding(2 * mean.nbytes, "the mean matrix"):
                blocks = run.emit(fit.inputs(), self.tune(run, fit.inputs(), self._blocks(frame, mean)))
        totals, null, settled = blocks.read("summary").T
        if not totals.any():
            raise InputError(f"the data have rank 0: nothing varies with center={self.center!r}. Check the source.")
        if not fit.same_subjects:
            self._warn_of(frame, totals, settled)
        bases: dict[str, Basis] = {}
        for side, rank in self._ranks(frame).items():
            wanted = Wanted(rank, self._energy(blocks, side, totals), null.sum(), self.tol, self.max_iter)
            held = sum(
                basis.vectors.nbytes + (0 if basis.gram is None else basis.gram.nbytes) for basis in bases.values()
            )
            with run.holding(held, "the left basis"):
                basis = group_basis(run, blocks, side, wanted, previous and getattr(previous, side), reused)
            # After a drop from a ragged cohort, the blocks may be padded past the longest subject's end.
            bases[side] = basis if side == "left" else basis._replace(vectors=basis.vectors[: frame.columns])
        if low := {side: len(b.values) for side, b in bases.items() if len(b.values) < (self._ranks(frame)[side] or 0)}:
            found = " and ".join(f"rank {rank} on the {side}" for side, rank in low.items())
            warn(f"the data have {found}, less than k={self.k}. Only that many components are returned.")
        bound = sum(1 - basis.values.sum() / totals.sum() for basis in bases.values())
        return Bases(
            bases.get("left"),
            bases.get("right"),
            totals.copy(),
            float(np.clip(bound, 0, 1)),
            mean,
            blocks if mean is not None else None,
            bool(settled.all()) and all(basis.converged for basis in bases.values()),
        )

    def _energy(self, blocks: Table, side: str, totals: Array) -> float | None:
        """The sum that a side's eigenvalues must reach, if the blocks hold that much."""
        if self.variance is None:
            return None
        width, step = blocks.shape(side)[2], 65_536
        held = sum(
            blocks.read("values", slice(at, at + step), slice(width)).sum() for at in range(0, len(totals), step)
        )
        if held < self.variance * totals.sum() * (1 - 1e-6):
            raise InputError(
                f"variance={self.variance} cannot be reached: what is kept of each subject holds "
                f"{math.floor(1000 * held / totals.sum()) / 1000} of it. Ask for less, or fit with a larger k_subject."
            )
        return float(self.variance * totals.sum())

    def _warn_of(self, frame: Frame, totals: Array, settled: Array) -> None:
        ids = frame.subjects.ids
        if frame.ragged and self._kept()[1]:
            warn(f"only the left basis is fitted, and right is None, because {frame.describe_lengths()}.")
        if not settled.all():
            warn(
                f"the SVD of subject {listing(ids[settled == 0])} did not converge. Raise memory.",
                ConvergenceWarning,
            )
        warn_of_scales(frame, totals)

    def components(self, solution: Bases) -> dict[str, Array]:
        bases = zip(SIDES, solution[:2], strict=True)
        return {f"{side}_component": basis.vectors for side, basis in bases if basis is not None}


def warn_of_scales(frame: Frame, totals: Array) -> None:
    """A subject weighs by its variance, so one on a much smaller scale has no say, and a larger one has all."""
    scales = np.sqrt(totals / frame.lengths)
    typical = np.median(scales[scales > 0])
    groups = {"smaller": scales < typical / _SCALE_SPREAD, "larger": scales > typical * _SCALE_SPREAD}
    found = [
        f"subject {listing(frame.subjects.ids[which], 20)} over {_SCALE_SPREAD} times {word}"
        for word, which in groups.items()
        if which.any()
    ]
    if found:
        warn(
            f"the subjects differ in scale: against the median, {' and '.join(found)}. Subjects weigh by their "
            "variance; open_cohort(..., standardize=True) makes them count alike."
        )
