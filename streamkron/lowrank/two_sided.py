"""The result of the two-sided decompositions, X ≈ L W R'."""

from typing import TYPE_CHECKING, Any, NamedTuple, Self, Unpack

import numpy as np

from streamkron.core.errors import InputError
from streamkron.core.sizes import MB
from streamkron.core.types import Array, Source
from streamkron.engine.inputs import Inputs
from streamkron.engine.run import RunOptions
from streamkron.io.layout import Axis, label
from streamkron.io.store.table import Table
from streamkron.lowrank.group_step import Basis
from streamkron.lowrank.ranks import SIDES, Rank, check_rank_or_variance
from streamkron.model.changing import solve_again
from streamkron.model.result import Result, per_subject_array
from streamkron.stats.centring import Centring
from streamkron.stats.cores import Cores

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_EAGER_BYTES = 256 * MB
_CHUNK_BYTES = 64 * MB


class Bases(NamedTuple):
    left: Basis | None
    right: Basis | None
    totals: Array
    """Each subject's sum of squares, after centring."""
    error_bound: float | None
    mean: Array | None = None
    blocks: Table | None = None
    """Under "across", the subjects' blocks: they depend on the mean, so they are not the statistic."""
    converged: bool = True


class TwoSided(Result[Bases]):
    """Group bases for the rows (``left``) and the columns (``right``) of every subject."""

    _variables = (
        "left",
        "right",
        "left_singular_values",
        "right_singular_values",
        "explained_variance_ratio",
        "error_bound",
        "variance_share",
        "mean",
        "converged",
    )
    _maps = "left"

    @property
    def left(self) -> "xr.DataArray | None":
        """Orthonormal columns, (row, left_component)."""
        basis = self._solution.left
        return None if basis is None else label(basis.vectors, self._layout.row, "left_component")

    @property
    def right(self) -> "xr.DataArray | None":
        """Orthonormal columns, (column, right_component). None if the subjects differ in length."""
        basis = self._solution.right
        return None if basis is None else label(basis.vectors, self._layout.column, "right_component")

    @property
    def left_singular_values(self) -> "xr.DataArray | None":
        basis = self._solution.left
        return None if basis is None else label(np.sqrt(basis.values), "left_component")

    @property
    def right_singular_values(self) -> "xr.DataArray | None":
        basis = self._solution.right
        return None if basis is None else label(np.sqrt(basis.values), "right_component")

    @property
    def explained_variance_ratio(self) -> "xr.DataArray":
        """Each component's share of the total variance, (side, component); NaN past a side's rank.

        For APVD it is a lower bound on the share that the basis captures.
        """
        shares = self._shares()
        table = np.full((len(shares), max(map(len, shares.values()))), np.nan)
        for row, values in zip(table, shares.values(), strict=True):
            row[: len(values)] = values
        return label(table, Axis("side", len(shares), {"side": np.array(list(shares))}), "component")

    @property
    def error_bound(self) -> float | None:
        """An upper bound on the squared reconstruction error, as a share of the total variance."""
        return self._solution.error_bound

    @property
    def variance_share(self) -> "xr.DataArray":
        """Each subject's share of the total variance: its weight in the fit."""
        return label(self._solution.totals / self._solution.totals.sum(), self._frame.subjects.axis)

    @property
    def mean(self) -> "xr.DataArray | None":
        """The cohort's mean matrix, with ``center="across"``."""
        mean = self._solution.mean
        return None if mean is None else label(mean, self._layout.row, self._layout.column)

    @property
    def converged(self) -> bool:
        return self._solution.converged

    def transform(self, source: Source, **options: Unpack[RunOptions]) -> "xr.DataArray":
        """Each subject's core L' X R, after the fit's cleaning and centring. Lazy for data on disk.

        Without a right basis the core is L' X, and NaN past the end of a shorter subject.
        """
        left, right = self._vectors()
        with self._applying(options, x=source) as (run, data):
            inputs = Inputs.of(x=data.cohort("x"))
            if right is not None or self._solution.mean is not None:
                inputs.frame.require_columns_of(self._frame)
            table = run.emit(inputs, Cores(left, right, self._frame.rows, self._centring()), "Transforming")
        column = inputs.frame.layout.column
        axes = (
            self._layout.row if left is None else "left_component",
            column if right is None else "right_component",
        )
        cores = per_subject_array(table, "core", inputs, *axes)
        if right is None and inputs.frame.ragged:
            inside = np.arange(column.size) < inputs.frame.lengths[:, None, None]
            cores = cores.copy(data=np.where(inside, cores.data, np.nan))
        return cores

    def inverse_transform(self, cores: Any) -> "xr.DataArray":
        """L W R' for each core, plus the mean under "across". Lazy when large, or when the cores are.

        The row means that "within" removed cannot be restored.
        """
        import xarray as xr

        row, column = self._layout.row, self._layout.column
        left, right = self._vectors()
        cores = self._labelled_cores(cores)
        values, leading = cores.data, cores.shape[:-2]
        columns = values.shape[-1] if right is None else column.size
        if hasattr(values, "dask") or 8 * np.prod(leading) * row.size * columns > _EAGER_BYTES:
            import dask.array

            rows = max(1, _CHUNK_BYTES // (8 * columns))
            chunks = (*[max(1, rows // row.size)] * len(leading), rows if left is None else -1, -1)
            values = dask.array.asarray(values).rechunk(chunks)
            left = None if left is None else dask.array.from_array(row.expand(left, 0), (rows, -1))
        elif left is not None:
            left = row.expand(left, 0)
        values = values if right is None else values @ right.T
        values = values if left is None else left @ values
        if self._solution.mean is not None:
            values = values + row.expand(self._solution.mean, 0)
        replaced = {"left_component", "right_component"}
        coords = {key: value for key, value in cores.coords.items() if not replaced & set(value.dims)}
        for axis in (row, *([column] if right is not None else [])):
            coords |= {key: xr.Variable(axis.name, labels) for key, labels in axis.coords.items()}
        return xr.DataArray(values, coords, (*cores.dims[:-2], row.name, column.name))

    def _labelled_cores(self, cores: Any) -> "xr.DataArray":
        import xarray as xr

        left, right = self._vectors()
        dims = (
            self._layout.row.name if left is None else "left_component",
            self._layout.column.name if right is None else "right_component",
        )
        sizes = (
            self._layout.row.size if left is None else left.shape[1],
            None if right is None else right.shape[1],
        )
        if isinstance(cores, xr.DataArray) and set(dims) <= set(cores.dims):
            cores = cores.transpose(..., *dims)
            cores = cores.sortby([dim for dim in dims if dim.endswith("_component") and dim in cores.coords])
        else:
            cores = cores if hasattr(cores, "dask") and not hasattr(cores, "dims") else np.asarray(cores)
            if cores.ndim in (2, 3):
                cores = xr.DataArray(cores, dims=("subject", *dims)[-cores.ndim :])
        if cores.ndim not in (2, 3) or cores.shape[-2] != sizes[0] or sizes[1] not in (None, cores.shape[-1]):
            raise InputError(
                f"the cores have shape {cores.shape}, but (subjects, {sizes[0]}, {sizes[1] or 'columns'}) is needed. "
                "Pass what transform returned."
            )
        return cores  # type: ignore[no-any-return]

    def with_rank(self, k: Rank | None = None, *, variance: float | None = None, **options: Unpack[RunOptions]) -> Self:
        """The fit with another ``k`` or ``variance`` and the same ``k_subject``, from the stored blocks."""
        k, variance = check_rank_or_variance(k, variance)
        method: Any = self._model.method
        return type(self)(solve_again(self._model, method.with_rank(k, variance), options))

    def plot(self) -> "Figure":
        """The scree plot and the leading components."""
        from streamkron.view.two_sided import plot_two_sided

        return plot_two_sided(self.to_dataset(), self._layout)

    def _vectors(self) -> tuple[Array | None, Array | None]:
        left, right = (None if basis is None else basis.vectors for basis in self._solution[:2])
        return left, right

    def _centring(self) -> Centring:
        return Centring(self.settings["center"] == "within", self._solution.mean)

    def _shares(self) -> dict[str, Array]:
        total = self._solution.totals.sum()
        bases = zip(SIDES, self._solution[:2], strict=True)
        return {side: basis.values / total for side, basis in bases if basis is not None}

    def _summary(self) -> list[str]:
        shares = self._shares().items()
        lines = [f"{side}: {len(values)} components, {values.sum():.1%} of the variance" for side, values in shares]
        return lines + ([] if self.error_bound is None else [f"error bound: {self.error_bound:.4g}"])
