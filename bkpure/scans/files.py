"""Finding scanset files, and opening them as a survey."""

import glob
import os
from collections.abc import Sequence
from itertools import compress
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..parallel.comm import Comm, on_root, private
from .cuts import Cuts
from .file_reader import Unit, read_scanset
from .scanset import Scanset
from .survey import MAX_SCANSETS, Survey, read_headers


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
    sample_rate_hz: float | None = None, cuts: str | Path | None = None,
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
    cuts
        A table of the scansets and detectors to leave out (docs/season.md). A file that is cut whole is not opened.

    Returns
    -------
    Survey
        It opens each file when a rank needs it.
    """
    comm = private(comm)
    found = on_root(comm, lambda: find_files(patterns))
    table = on_root(comm, lambda: Cuts.read(cuts)) if cuts else Cuts()
    is_dropped = table.drops(found)
    dropped = list(compress(found, is_dropped))
    paths = [path for path, drop in zip(found, is_dropped, strict=True) if not drop]
    if not paths:
        raise InputError(f"{cuts}: scans.cuts: leaves out every file")

    def read(path: str, check: bool) -> Scanset:
        scanset = read_scanset(path, unit, check)
        if scanset.time is None and sample_rate_hz:
            scanset.time = np.arange(len(scanset.az)) / sample_rate_hz
        return scanset

    headers = read_headers(lambda path: read(path, check), paths, comm)
    name = paths[0] if len(paths) == 1 else f"{paths[0]} and {len(paths) - 1} more"
    survey = Survey(headers, lambda index: read(paths[index], False), name, check, unit is not None)
    return table.apply(survey, dropped)
