"""The ``streamkron`` command."""

import argparse
import importlib
import os
import pkgutil
import signal
import sys
import threading
import warnings
from collections.abc import Sequence
from contextlib import ExitStack
from typing import Any

from streamkron.cli import commands
from streamkron.core.errors import InputError, StoreError
from streamkron.core.version import __version__


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="streamkron",
        description="Exact, streaming statistics on cohorts of matrices.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"streamkron {__version__}")
    subcommands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for module in pkgutil.iter_modules(commands.__path__):
        importlib.import_module(f"{commands.__name__}.{module.name}").register(subcommands)
    return parser


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"streamkron: warning: {message}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = _parser().parse_args(argv)
    try:
        with warnings.catch_warnings(), ExitStack() as arguments.cleanup:
            warnings.showwarning = _show_warning
            if threading.current_thread() is threading.main_thread():
                # A scheduler's SIGTERM must clean up as Ctrl-C does.
                before = signal.signal(signal.SIGTERM, signal.default_int_handler)
                arguments.cleanup.callback(signal.signal, signal.SIGTERM, before)
            arguments.run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (InputError, StoreError, OSError, MemoryError) as error:
        print(f"streamkron: error: {str(error) or 'out of memory. Lower --memory.'}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("streamkron: interrupted.", file=sys.stderr)
        return 130
    return 0
