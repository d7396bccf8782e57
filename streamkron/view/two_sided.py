"""The first look at a two-sided decomposition."""

from typing import TYPE_CHECKING, Any

import numpy as np

from streamkron.io.layout import Layout
from streamkron.view.figure import new_figure
from streamkron.view.maps import draw_map, draw_profile

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

_SHOWN = 4


def plot_two_sided(result: "xr.Dataset", layout: Layout) -> "Figure":
    sides = [side for side in ("left", "right") if side in result]
    heights = [2.2, *(2.6 if side == "left" else 1.6 for side in sides)]
    figure = new_figure(11, sum(heights))
    scree, *bands = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_scree(scree.subplots(), result)
    for side, band in zip(sides, bands, strict=True):
        components = result[side].values.T[:_SHOWN]
        for index, ax in enumerate(band.subplots(1, len(components), squeeze=False)[0]):
            if side == "left":
                draw_map(ax, components[index], layout)
            else:
                draw_profile(ax, components[index], layout.column)
            ax.set_title(f"{side} component {index}", fontsize="medium")
    return figure


def _draw_scree(ax: Any, result: "xr.Dataset") -> None:
    shares = result.get("explained_variance_ratio")
    for side in ("left", "right"):
        if side in result:
            values = result[f"{side}_singular_values"] if shares is None else 100 * shares.sel(side=side)
            ax.plot(np.arange(len(values)), values.values, "o-" if side == "left" else "s--", markersize=4, label=side)
    ax.set(xlabel="component", ylabel="singular value" if shares is None else "% of the variance")
    ax.set_ylim(0, 1.1 * ax.dataLim.ymax)
    ax.xaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
