"""What is checked before heavy work, by every command and in full by `bkpure plan`."""

import importlib.util
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..errors import InputError
from ..grids.fits import read_map
from ..observation.coverage import Coverage
from ..observation.footprint import Footprint, Tiling, find_footprints, require_polarization
from ..observation.splits import split_survey
from ..parallel import node
from ..parallel.comm import on_root
from ..parallel.petsc import libraries
from ..purification.lapack import require_lapack_order
from ..scans.simulate import simulate_survey
from ..scans.survey import Survey
from ..sky.map_files import MapFile
from ..spectra.estimators import Estimators
from .costs import Sizes
from .plan import Machine, choose_solver, describe, require_fit
from .scan_stages import log_footprint, simulated_files
from .workspace import release_memory

if TYPE_CHECKING:
    from .pipeline import Pipeline

KERNEL_BYTES = 6e7
"""What compiled kernels and BLAS buffers, loaded later, add to a rank."""
_POLARIZED = {"covariance", "purifier", "noise", "spectra", "windows", "figures"}


def sizes(
    job: "Pipeline",
    coverage: Coverage,
    tiling: Tiling,
    footprint: Footprint | None,
    survey: Survey | None,
    scale: float = 1,
) -> Sizes:
    release_memory()
    base, inputs = max(job.comm.allgather(node.resident_bytes())) + KERNEL_BYTES, job.inputs
    limits = inputs.simulation_lmax, inputs.window_lmax, inputs.bins
    return Sizes(job.config, coverage, tiling, footprint, survey, base, *limits, scale)


def check(job: "Pipeline", stages: Sequence[str], known: Sizes, machine: Machine) -> None:
    """Collective: meet now every bad input that one of these stages would meet later, and refuse what cannot fit."""
    config, inputs, todo = job.config, job.inputs, set(stages)
    if todo & _POLARIZED:
        require_polarization(known.coverage, known.survey.name if known.survey else str(job.path))
    if todo & {"simulations", "matrix_simulations"}:
        if config.simulations.lensed and importlib.util.find_spec("lenspyx") is None:
            raise InputError(f"{job.path}: simulations.lensed: needs lenspyx; pip install 'bkpure[lensing]'")
        if config.simulations.lensed and not inputs.spectra["unlensed"].pp.any():
            raise InputError(f"{job.path}: sky.unlensed: has no lensing potential (column PP), which lensed skies need")
        if isinstance(config.simulations.temperature, MapFile):
            inputs.temperature(config.simulations.temperature, known.tiling.sky)
    if todo & {"spectra", "windows", "figures"}:
        inputs.check_reach()
        Estimators(known.coverage, inputs.bins, job.comm)
        on_root(job.comm, lambda: all(read_map(source, known.coverage.grid) for source in config.spectra.maps))
    if "splits" in todo and known.survey:
        for by in config.splits.by:
            split_survey(known.survey, by, config.splits.decks, config.splits.pairs)
    if "purifier" in todo and config.purifier.method == "eigen":
        if choose_solver(known, machine)[0] == "slepc":
            libraries()
        else:
            require_lapack_order(known.order)
    require_fit(stages, known, machine, job.comm)


def plan(job: "Pipeline", machine: Machine) -> tuple[str, Sizes, list[str]]:
    """Collective: read all input, writing no product; return the plan as text, the sizes, and the stages to build.

    The simulator's coverage repeats, so two rounds of its decks stand for a longer survey.
    """
    config, simulate, scale = job.config, job.config.scans.simulate, 1.0
    unwritten = bool(simulate and config.scans.files and any(simulated_files(job)[1:]))
    if unwritten:
        job.inputs.survey = job.inputs.simulated_survey
    if config.has_scans:
        survey = job.inputs.survey
        if simulate and (unwritten or not config.scans.files):
            count = min(simulate.scansets, 2 * simulate.elevation_steps * len(simulate.decks))
            survey, scale = simulate_survey(replace(simulate, scansets=count)), simulate.scansets / count
            survey.check = config.scans.check
        (footprint,) = find_footprints(job.inputs.observation(survey=survey), job.comm, control=job.control, data=True)
        log_footprint(footprint)
        job.inputs.observation(footprint, survey)
        known = sizes(job, job.inputs.apodized(footprint.coverage), footprint.tiling, footprint, survey, scale)
    else:
        known = job.sizes()
    stages = job.closure(*job.targets)
    pending = stages if unwritten else job.closure(*job.targets, pending=True)
    rate = float(np.mean(job.comm.allgather(node.dgemm_rate(600))))
    return describe(stages, [stage for stage in stages if stage not in pending], known, machine, rate), known, pending
