"""Spectra."""

from typing import Any

import streamkron as sk
from streamkron.cli.options import Arguments, add_command, add_run_options, run_options, show
from streamkron.cli.sources import add_source_options, open_source

_SETTINGS = ("groups", "cross", "segment", "taper", "length")


def register(commands: Any) -> None:
    parser = add_command(commands, "periodogram", _periodogram, "The power of each row over frequency, in one pass.")
    add_source_options(parser)
    parser.add_argument(
        "--groups", metavar="LABELS", help="a subject coordinate, or TABLE.tsv:COLUMN; 'subject' pools nothing"
    )
    parser.add_argument("--cross", action="store_true", help="also the cross-spectra between rows")
    parser.add_argument("--segment", type=int, metavar="N", help="average over half-overlapping segments of N samples")
    parser.add_argument("--taper", type=float, default=0.0, help="the share tapered at each end; 0.5 is Hann")
    parser.add_argument("--length", type=int, metavar="N", help="the transform's length (default: the longest run)")
    add_run_options(parser)


def _periodogram(arguments: Arguments) -> None:
    settings = {name: getattr(arguments, name) for name in _SETTINGS}
    show(sk.periodogram(open_source(arguments), **settings, **run_options(arguments)), arguments)
