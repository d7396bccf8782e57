"""Paths, patterns and lists of files: finds the files, names their subjects and picks the format."""

import glob
import os
import re
from pathlib import Path

from streamkron.core.errors import InputError, suggestion
from streamkron.io.cohort import Opened
from streamkron.io.formats.collections import join_matrices
from streamkron.io.formats.gathering import gather
from streamkron.io.formats.zarr_group import is_zarr, open_zarr
from streamkron.io.request import Request
from streamkron.io.subjects import Subjects

NEURO_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".hdr.gz", ".img", ".img.gz", ".mgz", ".mgh", ".gii", ".gii.gz")
TEXT_SUFFIXES = (".csv", ".tsv", ".txt", ".1d", ".dat", ".csv.gz", ".tsv.gz", ".txt.gz")


def open_path(path: str, request: Request) -> Opened:
    path = os.path.expanduser(path)
    if is_zarr(path):
        return open_zarr(path, request)
    if os.path.isfile(path):
        return open_files([path], None, request)
    if matches := sorted(glob.glob(path, recursive=True), key=natural_order) if glob.has_magic(path) else None:
        return open_files(matches, None, request)
    if os.path.isfile(os.path.join(path, "dataset_description.json")) or glob.glob(
        f"{glob.escape(path)}/sub-*/**/*_bold.*", recursive=True
    ):
        from streamkron.io.bids import open_bids_folder

        return open_bids_folder(path, request)
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder, but not a zarr store. Pass a pattern such as '{path}/*.nii.gz'.")
    parent, name = os.path.split(path)
    siblings = os.listdir(parent or ".") if os.path.isdir(parent or ".") else []
    problem = "matches no file" if glob.has_magic(path) else "does not exist"
    raise InputError(f"{path} {problem}.{suggestion(name, siblings) or ' Check the path.'}")


def open_files(paths: list[str], subjects: Subjects | None, request: Request) -> Opened:
    """One file per subject."""
    if paths[0].lower().endswith(NEURO_SUFFIXES):
        from streamkron.io.formats.neuro import open_neuro

        return open_neuro(paths, subjects, request)
    subjects = subjects or Subjects.with_ids(file_id(path) for path in paths)
    return join_matrices(*gather(paths, subjects, request, lambda path: _open_file(path, request)))


def _open_file(path: str, request: Request) -> Opened:
    if is_zarr(path):
        return open_zarr(path, request, single=True)
    if path.lower().endswith(TEXT_SUFFIXES):
        from streamkron.io.formats.text import open_text

        return open_text(path, request)
    raise InputError(f"{path} is not in a format that streamkron reads.")


def natural_order(path: str) -> list[tuple[int, str]]:
    """Sorts ``s2`` before ``s10``."""
    return [(int(part), part) if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", path)]


def file_id(path: str) -> str:
    """A file's id, from its own path alone: its name if that has ``sub-``, else with its folder."""
    parts = Path(os.path.abspath(path)).parts
    stem = re.sub(r"(\.(dtseries|ptseries|func))?\.[A-Za-z0-9]+(\.gz)?$", "", parts[-1])
    if stem.startswith("sub-"):
        return stem
    folders = parts[1:-1]
    first = max((i for i, folder in enumerate(folders) if folder.startswith("sub-")), default=len(folders) - 1)
    return "/".join([*folders[max(first, 0) :], stem])
