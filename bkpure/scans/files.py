"""Finding scanset files, and opening them as a survey."""

import glob
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel.comm import Comm, collect, my_slice, on_root, private, together
from .file_layout import FORMAT, NUMERIC
from .file_reader import Unit, linked_files, read_scanset
from .file_writer import write_scanset
from .scanset import Scanset
from .survey import MAX_SCANSETS, Header, Survey

__all__ = ["FORMAT", "NUMERIC", "Unit", "find_files", "linked_files", "open_survey", "read_scanset", "write_scanset"]


def find_files(patterns: str | Path | Sequence[str | Path], key: str = "scans.files") -> list[str]:
    """The files that match each glob pattern, in order of name, each once."""
    found: list[str] = []
    for pattern in map(str, [patterns] if isinstance(patterns, str | Path) else patterns):
        # Folders that exist are taken as they are, even if their names hold glob characters.
        root = next(folder for folder in Path(pattern).absolute().parents if folder.is_dir())
        rest = os.path.relpath(Path(pattern).absolute(), root)
        names = [rest] if (root / rest).is_file() else sorted(glob.glob(rest, root_dir=root, recursive=True))
        matches = [str(root / name) for name in names]
        if not matches:
            raise InputError(f"{key}: no file matches {pattern}")
        found += matches
    if len(found) > MAX_SCANSETS:
        raise InputError(f"{key}: {len(found)} files exceed the limit of {MAX_SCANSETS}")
    return list(dict.fromkeys(found))


def open_survey(
    patterns: str | Path | Sequence[str | Path], comm: Comm, unit: Unit | None = None, check: bool = True,
    sample_rate_hz: float | None = None,
) -> Survey:  # fmt: skip
    """Collective: the survey in a set of scanset files.

    Parameters
    ----------
    patterns
        One or more glob patterns. The order of the files' names is taken as time.
    comm
        The MPI communicator.
    unit
        Of the timestreams. By default their attribute `units` gives it, or else it is uK.
    check
        Whether to refuse scans that cannot be what they say, here and in each pass over them (docs/inputs.md).
    sample_rate_hz
        For files that have no `time`.

    Returns
    -------
    Survey
        It opens each file when a rank needs it.
    """
    comm = private(comm)
    paths = on_root(comm, lambda: find_files(patterns))

    def read(path: str, check: bool) -> Scanset:
        scanset = read_scanset(path, unit, check)
        if scanset.time is None and sample_rate_hz:
            scanset.time = np.arange(len(scanset.az)) / sample_rate_hz
        return scanset

    with together(comm):
        headers = [Header.of(read(path, check)) for path in paths[my_slice(comm, len(paths))]]
    headers = [header for part in collect(comm, headers) for header in part]
    name = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
    return Survey(headers, lambda index: read(paths[index], False), name, check, unit is not None)
