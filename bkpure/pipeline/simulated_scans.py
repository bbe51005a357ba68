"""The simulator's scanset files."""

import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..io.hdf5 import open_hdf5, text_attribute
from ..parallel.comm import Comm, on_root, together
from ..parallel.progress import Control, Progress
from ..runner.workspace import Workspace
from ..scans.file_writer import write_scanset
from ..scans.survey import Survey

log = logging.getLogger("bkpure")
MARK = "simulation_key"


def _mark(path: Path) -> str | None:
    """The key of the simulation that wrote a file: "" if it is unreadable, None if no simulation did."""
    with suppress(OSError), open_hdf5(path) as file:
        return text_attribute(file.attrs[MARK]) if MARK in file.attrs else None
    return ""


@dataclass(frozen=True)
class SimulatedFiles:
    """The files of a simulated `survey`, named by a `pattern` with one star, and marked with the simulation's `key`."""

    survey: Survey
    pattern: Path
    key: str
    comm: Comm

    def _path(self, index: int) -> Path:
        return self.pattern.with_name(self.pattern.name.replace("*", f"scanset_{index:06d}"))

    def _examine(self) -> tuple[list[int], list[Path]]:
        """The scansets that are missing or out of date, and the files that are left over from another simulation."""
        paths = [self._path(index) for index in range(len(self.survey.headers))]
        marks = {path: _mark(path) for path in self.pattern.parent.glob(self.pattern.name.replace("*", "scanset_*"))}
        for path in paths:
            if marks.get(path, "") is None:
                raise InputError(f"{path}: was not written by the simulator, which will not replace it")
        missing = [index for index, path in enumerate(paths) if marks.get(path) != self.key]
        return missing, sorted({path for path, mark in marks.items() if mark} - set(paths))

    def up_to_date(self) -> bool:
        return not any(on_root(self.comm, self._examine))

    def write(self, workspace: Workspace, control: Control) -> None:
        """Collective: write those that are not there yet."""
        if self.up_to_date():
            return
        workspace.lock()
        comm = self.comm
        missing, left_over = on_root(comm, self._examine)

        def write_one(index: int) -> float:
            write_scanset(self._path(index), self.survey.open(index), {MARK: self.key})
            return 1

        with workspace.measuring("simulate", self.key):
            with together(comm):
                for path in left_over[comm.rank :: comm.size]:
                    path.unlink()
            progress = Progress(comm, "simulate", len(missing), control)
            for work in progress.rounds(missing[comm.rank :: comm.size], write_one):
                progress.advance(work)
            log.info("simulate: wrote %d simulated scansets to %s", len(missing), self.pattern.parent)
