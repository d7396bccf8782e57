"""The sparse and generalized decompositions, reduced-rank regression and CCA."""

import argparse
from functools import partial
from typing import Any

import streamkron as sk
from streamkron.cli.metrics import FORMS, open_metric
from streamkron.cli.options import Arguments, add_command, add_run_options, run_options, show
from streamkron.cli.sources import add_second_source_options, add_source_options, open_second_source, open_source

_DECOMPOSITIONS = {
    "sparse_svd": "Singular vectors with exact zeros, with nothing to tune.",
    "gmd": "The SVD in metrics between the samples and between the features.",
    "gpca": "PCA in metrics between the samples and between the features.",
    "sparse_gmd": "The generalized decomposition with thresholded vectors.",
    "sparse_gpca": "Generalized PCA with sparse loadings; without metrics, sparse PCA.",
}
_REGRESSIONS = {
    "rrr": "Least squares with a coefficient matrix of low rank.",
    "sparse_rrr": "Reduced-rank regression on few predictors and few responses.",
    "cca": "Canonical correlation analysis.",
}


def register(commands: Any) -> None:
    for name, summary in (_DECOMPOSITIONS | _REGRESSIONS).items():
        parser = add_command(commands, name.replace("_", "-"), partial(_fit, name), summary)
        add_source_options(parser, "X" if name in _REGRESSIONS else "SOURCE")
        # A setting that is not given is absent, so that the function's own default applies.
        group = parser.add_argument_group("the model", argument_default=argparse.SUPPRESS)
        (_add_regression if name in _REGRESSIONS else _add_decomposition)(partial(_add_setting, group), name)
        if name in _REGRESSIONS:
            parser.add_argument(
                "-y", "--y", nargs="+", required=True, metavar="Y", help="the responses: a table or a cohort"
            )
            add_second_source_options(parser, "y")
        add_run_options(parser)


def _add_setting(group: Any, flag: str, **how: Any) -> None:
    name = flag.lstrip("-").replace("-", "_")
    named = {} if "choices" in how or "action" in how else {"metavar": name.split("_")[-1].upper()}
    group.add_argument(flag, dest=f"setting_{name}", **named, **how)


def _number_or_word(text: str) -> int | float | str:
    for kind in (int, float):
        try:
            return kind(text)
        except ValueError:
            pass
    return text


def _add_decomposition(add: Any, name: str) -> None:
    add("-k", type=_number_or_word, required=True, help='the number of components, or "auto"')
    default = "within" if "pca" in name else "none"
    add("--center", choices=("within", "pooled", "none"), help=f"each feature's mean (default: {default})")
    add("--samples", choices=("rows", "columns"), help="default: one matrix's rows, or a cohort's columns")
    if name != "sparse_svd":
        add("--row-metric", help=f"between the samples (a cohort's time points): {FORMS}")
        add("--column-metric", help="between the features (a cohort's voxels), likewise")
    if name in ("sparse_svd", "sparse_gmd"):
        add("--sparse", choices=("both", "u", "v"), help="threshold the left (u) or right (v) vectors (default: both)")
    if name.startswith("sparse"):
        add("--rule", choices=("hard", "soft", "scad"), help="default: hard")
        add("--level", choices=("universal", "median-max"), help="default: universal")
        estimates = '"mad" (default), "residual"' if name == "sparse_svd" else '"residual" (default)'
        add("--sigma", type=_number_or_word, help=f"the noise level: {estimates}, or a number")
    if name in ("sparse_gmd", "sparse_gpca"):
        add("--scale", choices=("model", "empirical"), help="default: model if both metrics are precisions")
        add("--delta", type=float, help="widens the thresholds (default: the noise's largest correlation)")
    _add_iteration(add)


def _add_regression(add: Any, name: str) -> None:
    words = '"cv"' if name == "cca" else '"auto", or "cv"'
    add("-k", type=_number_or_word, required=True, help=f"the rank, or {words}")
    add("--intercept", action=argparse.BooleanOptionalAction, help="default: fit one")
    add("--folds", type=int, help="of the cross-validation (default: 5 with -k cv, else none)")
    add("--seed", type=int, help="of the folds")
    if name == "sparse_rrr":
        add("--method", choices=("lasso", "thesis"), help="default: lasso")
        add("--sigma", type=_number_or_word, help='the noise level: "residual" (default), or a number')
        _add_iteration(add)
    elif name == "rrr":
        add("--ridge", type=float, help="added to the diagonal of X'X")
        add("--response-metric", help=f"weighs the residuals: {FORMS}")
    else:
        add("--ridge", type=ridges, help="added to the diagonals of X'X and Y'Y; FOR_X,FOR_Y sets them apart")


def ridges(text: str) -> float | list[float]:
    return [float(part) for part in text.split(",")] if "," in text else float(text)


def _add_iteration(add: Any) -> None:
    add("--tol", type=float, help="where the iteration stops (default: 1e-8)")
    add("--max-iter", type=int, help="the most iterations")


def _fit(name: str, arguments: Arguments) -> None:
    settings = {key[len("setting_") :]: value for key, value in vars(arguments).items() if key.startswith("setting_")}
    for key, value in settings.items():
        if key.endswith("_metric"):
            settings[key] = open_metric(value, "--" + key.replace("_", "-"))
        elif key == "center" and value == "none":
            settings[key] = None
    data = [open_source(arguments), *([open_second_source(arguments, "y")] if name in _REGRESSIONS else [])]
    show(getattr(sk, name)(*data, **settings, **run_options(arguments)), arguments)
