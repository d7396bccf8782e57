"""The two-sided decompositions."""

from typing import Any

import streamkron as sk
from streamkron.cli.options import Arguments, add_command, add_run_options, rank, run_options, show
from streamkron.cli.sources import add_source_options, open_source


def register(commands: Any) -> None:
    parser = add_command(commands, "apvd", _apvd, "Group bases for rows and columns, in one pass.")
    add_source_options(parser)
    size = parser.add_mutually_exclusive_group(required=True)
    size.add_argument("-k", type=rank, help="the rank, or LEFT,RIGHT ('none' drops a side)")
    size.add_argument("--variance", type=float, help="the share of the variance to explain, such as 0.9")
    parser.add_argument("--k-subject", type=rank, metavar="K", help="the rank kept per subject (default: k)")
    parser.add_argument("--center", choices=("within", "across", "none"), default="within")
    add_run_options(parser)


def _apvd(arguments: Arguments) -> None:
    result = sk.apvd(
        open_source(arguments),
        arguments.k,
        k_subject=arguments.k_subject,
        variance=arguments.variance,
        center=None if arguments.center == "none" else arguments.center,
        **run_options(arguments),
    )
    show(result, arguments)
