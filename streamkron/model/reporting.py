"""Hands a result's parts to the pages in ``view``."""

import os
from pathlib import Path
from typing import Any

from streamkron.core.errors import InputError
from streamkron.io.store.durable import writing
from streamkron.view.report import Contents, report_page, summary_html


def _contents(result: Any) -> Contents:
    return Contents(result.to_dataset(), result._frame.subjects, result._layout, result._lines(), result._maps)


def write_report(result: Any, path: str | os.PathLike[str]) -> None:
    path = Path(path).expanduser()
    if path.is_dir() or not path.parent.is_dir():
        raise InputError(f"cannot write a report to {path}. Give a file's name in a folder that exists.")
    page = report_page(_contents(result), result.plot())
    with writing(path):
        path.write_text(page, encoding="utf-8")


def notebook_display(result: Any) -> str:
    return summary_html(_contents(result))
