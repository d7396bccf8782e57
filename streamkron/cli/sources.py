"""The options of reading, on the command line."""

import argparse
from typing import Any

import streamkron as sk


def add_source_options(parser: argparse.ArgumentParser, metavar: str = "SOURCE") -> None:
    parser.add_argument("source", nargs="+", metavar=metavar, help="a store, a folder, a pattern, or files")
    group = parser.add_argument_group("reading")
    group.add_argument("--variable", help="the array to read, where the source holds several")
    group.add_argument("--dims", type=lambda text: text.split(","), help="subject,row,column: the dimensions' names")
    group.add_argument("--mask", help='a mask image, or "auto"')
    group.add_argument("--standardize", action="store_true", help="scale each row of each subject to variance 1")


def open_source(arguments: argparse.Namespace) -> Any:
    source = arguments.source[0] if len(arguments.source) == 1 else arguments.source
    names = ("variable", "dims", "mask", "standardize")
    return sk.open_cohort(source, **{name: getattr(arguments, name) for name in names})
