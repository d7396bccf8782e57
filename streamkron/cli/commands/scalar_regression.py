"""Regression of a number on a matrix: bilinear and mmtr."""

import argparse
from collections.abc import Callable
from typing import Any

import streamkron as sk
from streamkron.cli.options import Arguments, add_command, add_run_options, given, run_options, show
from streamkron.cli.sources import add_second_source_options, add_source_options, open_second_source, open_source

_VALUES = "a subject coordinate, or TABLE.csv:COLUMN"


def register(commands: Any) -> None:
    parser = _add(commands, "bilinear", _bilinear, "Predict a number from a matrix, with a coefficient of low rank.")
    parser.add_argument("--rank", type=_numbers(int, "bic", "cv"), help="a number, 'bic' or 'cv' (default: 1)")
    parser.add_argument("--max-rank", type=int, metavar="N", help="the largest rank to try (default: 5)")
    parser.add_argument("--ridge", type=_numbers(float, "cv"), help="a number, ROW,COLUMN or 'cv' (default: 0)")
    parser.add_argument("--ridge-grid", type=_grid, metavar="A,B,...", help="the ridges that 'cv' tries")
    parser.add_argument("--folds", type=int, metavar="N", help="for 'cv' (default: 5)")
    parser.add_argument("--errors", choices=("model", "sandwich"), help="the standard errors (default: model)")
    parser.add_argument("--solver", choices=("gauss-newton", "flip-flop", "truncated"))
    parser.add_argument("--init", choices=("spectral", "random"))
    parser.add_argument("--restarts", type=int, metavar="N", help="further starts, with --init random (default: 9)")
    parser.add_argument("--route", choices=("auto", "one-pass", "passes"))
    parser.add_argument("--summary", action="store_true", help="print every coefficient, with its interval")
    add_run_options(parser)

    parser = _add(commands, "mmtr", _mmtr, "Predict a number from a matrix, with random effects for repeated measures.")
    parser.add_argument("--clusters", required=True, metavar="COLUMN", help=f"the clusters: {_VALUES}")
    parser.add_argument("--z", metavar="SOURCE", help="the matrices of the random effects (default: the source)")
    parser.add_argument("--rank", type=_numbers(int), metavar="ROW,COLUMN", help="the ranks to start from")
    parser.add_argument("--penalty", type=_numbers(float, "ebic"), help="MEAN,FACTORS, 0 or 'ebic' (the default)")
    parser.add_argument(
        "--penalty-grid", type=_grid, nargs=2, metavar=("A,B,...", "C,D,..."), help="the multiples that 'ebic' tries"
    )
    parser.add_argument("--solver", choices=("accelerated", "aecm"))
    add_second_source_options(parser, "z")
    add_run_options(parser)


def _add(commands: Any, name: str, run: Callable[[Arguments], None], summary: str) -> argparse.ArgumentParser:
    parser = add_command(commands, name, run, summary)
    add_source_options(parser)
    parser.add_argument("-y", "--y", required=True, metavar="COLUMN", help=f"the response: {_VALUES}")
    parser.add_argument("--covariates", metavar="COLUMNS", help="coordinates A,B, or TABLE.csv:A,B")
    parser.add_argument("--intercept", action=argparse.BooleanOptionalAction, help="default: fit one")
    parser.add_argument("--tol", type=float, help="the change at which to stop")
    parser.add_argument("--max-iter", type=int, metavar="N", help="the most iterations")
    parser.add_argument("--seed", type=int, help="default: 0")
    return parser


def _numbers(kind: Callable[[str], Any], *words: str) -> Callable[[str], Any]:
    """Reads a number, several with commas between, or one of these words."""

    def number(text: str) -> Any:
        if text in words:
            return text
        return tuple(map(kind, text.split(","))) if "," in text else kind(text)

    return number


def _grid(text: str) -> list[float]:
    return [float(part) for part in text.split(",")]


def _settings(arguments: Arguments, *names: str) -> dict[str, Any]:
    """Those that were given, so that the defaults stand in one place."""
    names = (*names, "covariates", "intercept", "rank", "solver", "tol", "max_iter", "seed")
    return given(arguments, *names) | run_options(arguments)


def _bilinear(arguments: Arguments) -> None:
    names = ("max_rank", "ridge", "ridge_grid", "folds", "errors", "init", "restarts", "route")
    result = sk.bilinear(open_source(arguments), arguments.y, **_settings(arguments, *names))
    show(result, arguments)
    if arguments.summary:
        print(result.summary().to_string(float_format="{:.4g}".format))


def _mmtr(arguments: Arguments) -> None:
    settings = _settings(arguments, "penalty", "penalty_grid")
    settings["z"] = open_second_source(arguments, "z") if arguments.z else None
    show(sk.mmtr(open_source(arguments), arguments.y, arguments.clusters, **settings), arguments)
