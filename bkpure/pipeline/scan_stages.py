"""Stages that read or write scansets: the simulator's files, the footprint, and the map of the timestreams."""

import logging
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import h5py

from ..errors import InputError
from ..io.hdf5 import text_attribute
from ..io.product import save_arrays
from ..observation.footprint import Footprint, find_footprints
from ..observation.mapper import map_recorded
from ..parallel.comm import on_root, together
from ..parallel.progress import Progress
from ..scans.files import write_scanset
from .digests import digest
from .schema import plain
from .stage import Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline

log = logging.getLogger("bkpure")
MARK = "simulation_key"


def _mark(path: Path) -> str | None:
    """The key of the simulation that wrote a file: "" if it is unreadable, None if no simulation did."""
    with suppress(OSError), h5py.File(path, "r", locking=False) as file:
        return text_attribute(file.attrs[MARK]) if MARK in file.attrs else None
    return ""


def simulated_files(job: "Pipeline") -> tuple[list[Path], list[int], list[Path]]:
    """Where the simulator's scansets go, which of them are missing or out of date, and which files are left over."""
    simulate, files = job.config.scans.simulate, job.config.scans.files
    if simulate is None:
        raise InputError("scans.simulate: missing, and this table is what the simulator needs")
    pattern = files if isinstance(files, Path) else job.config.output / "scans" / "*.h5"
    paths = [pattern.with_name(pattern.name.replace("*", f"scanset_{i:06d}")) for i in range(simulate.scansets)]
    key = digest(job.inputs.simulator_identity)

    def survey_folder() -> tuple[list[int], list[Path]]:
        marks = {path: _mark(path) for path in pattern.parent.glob(pattern.name.replace("*", "scanset_*"))}
        if foreign := [path for path in paths if marks.get(path, "") is None]:
            raise InputError(f"{foreign[0]}: was not written by the simulator, which will not replace it")
        wanted = set(paths)
        missing = [i for i, path in enumerate(paths) if marks.get(path) != key]
        return missing, [path for path, mark in marks.items() if mark and path not in wanted]

    return paths, *on_root(job.comm, survey_folder)


def write_simulated_scans(job: "Pipeline") -> None:
    """Write the simulator's scansets that are not there yet."""
    if not any(simulated_files(job)[1:]):
        return
    job.workspace.lock()
    paths, missing, left_over = simulated_files(job)
    key, survey = digest(job.inputs.simulator_identity), job.inputs.simulated_survey

    def write(index: int) -> float:
        write_scanset(paths[index], survey.open(index), {MARK: key})
        return 1

    with job.workspace.measuring("simulate", key):
        with together(job.comm):
            for path in left_over[job.comm.rank :: job.comm.size]:
                path.unlink()
        progress = Progress(job.comm, "simulate", len(missing), job.control)
        for work in progress.rounds(missing[job.comm.rank :: job.comm.size], write):
            progress.advance(work)
        log.info("simulate: wrote %d simulated scansets to %s", len(missing), paths[0].parent)


def scan_settings(job: "Pipeline") -> dict[str, Any]:
    """What a map made from the scans depends on, the timestreams and the template aside."""
    settings = {"scans": job.inputs.scans_identity[0], "map": job.config.grid.describe()}
    return settings | {"filters": plain(job.config.filters.filters)}


def template_settings(job: "Pipeline") -> dict[str, Any]:
    filters = job.config.filters
    return {"template": job.inputs.temperature_identity(filters.template) if filters.filters.deproject else None}


def log_footprint(footprint: Footprint) -> None:
    counts = footprint.counts
    log.info(
        "footprint: %d samples on %d map pixels and %d sky pixels; R has %.3g entries",
        counts["samples"], len(footprint.coverage.pixels), len(footprint.tiling.sky), footprint.tiling.entries.sum(),
    )  # fmt: skip
    for name, count in counts.items():
        if count and name != "samples":
            log.info("footprint: %s: %d", name, count)


def _footprint_settings(job: "Pipeline") -> dict[str, Any]:
    settings = scan_settings(job)
    settings |= {"nside": job.config.sky.nside, "interpolation": job.config.sky.interpolation}
    settings["filters"]["deproject"] = bool(settings["filters"]["deproject"])
    return settings


def _make_footprint(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    check_data = bool(job.config.scans.files)
    (footprint,) = find_footprints(job.inputs.observation(), job.comm, control=job.control, data=check_data)
    log_footprint(footprint)
    own, arrays = footprint.stored()
    save_arrays(path, "footprint", job.comm, header | own, arrays)


def _make_map(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    checkpoint = job.checkpoint("map")
    maps = map_recorded(job.observation, job.footprint, job.comm, job.control, checkpoint)
    own, arrays = job.footprint.coverage.stored()
    save_arrays(path, "map", job.comm, header | own, arrays | {"tqu": maps[:, :, 0]})
    checkpoint.discard(job.comm)


FOOTPRINT = Stage("footprint", lambda job: [], _footprint_settings, _make_footprint)
MAP = Stage(
    "map",
    lambda job: ["footprint"],
    lambda job: scan_settings(job) | template_settings(job) | {"timestreams": job.inputs.scans_identity[1]},
    _make_map,
)
