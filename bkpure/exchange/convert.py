"""`bkpure convert`: other programs' observations as scanset files, a detector at a time."""

import logging
from collections.abc import Sequence
from pathlib import Path

from ..errors import InputError
from ..io.hdf5 import open_hdf5, reading
from ..parallel.comm import Comm, collect, on_root, together
from ..scans.file_writer import write_scanset
from ..scans.scanset import Scanset
from . import sotodlib, toast
from .foreign import Choices, finished

log = logging.getLogger("bkpure")


def read_observation(path: Path, choices: Choices) -> Scanset:
    """A file of TOAST's or of sotodlib's, as a scanset whose rows are read when they are needed."""
    with reading(path):
        file = open_hdf5(path)
        manager = sotodlib.find_manager(path, file, choices.group)
        if manager is None:
            return finished(toast.read_observation(path, file, choices), choices)
        return finished(sotodlib.read_observation(path, manager, choices), choices)


def convert_observations(paths: Sequence[Path], folder: Path, comm: Comm, choices: Choices) -> None:
    """Collective: write a scanset file in `folder` for each observation, under the same name."""

    def check() -> None:
        targets = [(folder / path.name).resolve() for path in paths]
        if len(set(targets)) < len(targets) or set(targets) & {path.resolve() for path in paths}:
            raise InputError(
                f"{folder}: the scansets would replace an observation or each other; choose another folder"
            )

    on_root(comm, check)
    # One bad file among thousands must not keep the others from being converted.
    refusals = []
    with together(comm):
        for path in paths[comm.rank :: comm.size]:
            try:
                write_scanset(folder / path.name, read_observation(path, choices))
            except InputError as error:
                refusals.append(str(error))
    refusals = sorted(refusal for part in collect(comm, refusals) for refusal in part)
    if len(refusals) < len(paths):
        log.info("wrote %d scanset(s) to %s", len(paths) - len(refusals), folder)
    if len(refusals) > 1:
        refusals.insert(0, f"{len(refusals)} observations were not converted:")
    if refusals:
        raise InputError("\n".join(refusals))
