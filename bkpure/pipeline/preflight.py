"""What is checked before heavy work, by every command and in full by `bkpure plan`."""

import importlib.util
import logging
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import plausibility
from ..errors import InputError
from ..estimators.estimators import Estimators
from ..observation.footprint import Footprint, Tiling, find_footprints, require_polarization
from ..observation.rows import MapRows
from ..observation.splits import bundles
from ..parallel.comm import on_root
from ..parallel.resources import Machine
from ..scans.simulate import simulate_survey
from ..scans.survey import Survey
from ..sky.map_files import MapFile
from ..sky.tables import needed_spectra
from .costs import Sizes
from .inputs import ROLES, Inputs
from .observed import read_observed
from .plan import require_fit
from .stages.scans import FootprintStage, log_footprint

log = logging.getLogger("bkpure")
_POLARIZED = {"covariance", "purifier", "noise", "spectra", "windows", "figures"}


def sizes(
    inputs: Inputs,
    rows: MapRows,
    tiling: Tiling,
    footprint: Footprint | None,
    survey: Survey | None,
    scale: float = 1,
) -> Sizes:
    limits = inputs.simulation_lmax, inputs.window_lmax, inputs.bins
    return Sizes(inputs.config, rows.coverage, rows.row_coverage, tiling, footprint, survey, *limits, scale)


def surveyed_sizes(inputs: Inputs, stage: FootprintStage) -> Sizes:
    """Collective: the sizes from a pass that checks all the scans, and writes no product.

    The simulator's coverage repeats, so two rounds of its decks stand for a longer survey.
    """
    config, simulate = inputs.config, inputs.config.scans.simulate
    survey, scale = inputs.survey, 1.0
    if simulate and survey is inputs.simulated_survey:
        count = simulate.period
        survey, scale = simulate_survey(replace(simulate, scansets=count)), simulate.scansets / count
        survey.check = config.scans.check
    (footprint,) = find_footprints(
        stage.blind_observation(survey), inputs.comm, control=inputs.runner.control, data=True
    )
    log_footprint(footprint)
    if config.filters.template and config.filters.filters.deproject:
        inputs.temperature(config.filters.template, footprint.tiling.sky)
    rows = config.purifier.rows.on(inputs.apodized(footprint.coverage))
    tiling = inputs.source.stored_tiling((footprint.coverage, footprint.tiling))
    return sizes(inputs, rows, tiling, footprint, survey, scale)


def _check_reach(inputs: Inputs) -> None:
    """Refuse a table, a beam or an lmax that ends before the bins do."""
    config, bins = inputs.config, inputs.bins
    if not (inputs.spectra and config.spectra.check):
        return
    for role in ROLES:
        source = getattr(config.sky, role)
        last = min(int(np.flatnonzero(getattr(inputs.spectra[role], name))[-1]) for name in needed_spectra(role))
        plausibility.check_reach(source.file if source else f"sky.{role}: the shipped table", last, bins)
        if role == "unlensed" and source and last < min(inputs.window_lmax, 1.5 * bins[-1]):
            log.warning(
                "%s: ends at l = %d, so the simulations lack the leakage from beyond; give a longer table",
                source.file,
                last,
            )
    config.purifier.rows.require_carried(bins[-1])
    table = inputs.beam.table
    if config.sky.beam and table is not None and abs(table[-1]) > 0.01:
        plausibility.check_reach(config.sky.beam.file, len(table) - 1, bins)
    if config.simulations.lmax:
        plausibility.check_reach("simulations.lmax", config.simulations.lmax, bins)
    elif config.spectra.bins:
        plausibility.check_reach("sky.nside: the sky on its pixels", 3 * inputs.nside - 1, bins)
    if config.windows.lmax:
        plausibility.check_reach("windows.lmax", config.windows.lmax, bins)
    if inputs.beam_lmax < bins[-1] - 1:
        log.warning(
            "spectra.bins: the beam has faded by l = %d, before the last bin ends; end them sooner", inputs.beam_lmax
        )
    elif config.purifier.lmax < bins[-1] - 1:
        log.warning(
            "purifier.lmax: ends before the last bin does (spectra.bins), which will be poorly purified; raise it"
        )


def check(inputs: Inputs, stages: Sequence[str], known: Sizes, machine: Machine) -> None:
    """Collective: meet now every bad input that one of these stages would meet later, and refuse what cannot fit."""
    config, comm, todo = inputs.config, inputs.comm, set(stages)
    if todo & _POLARIZED:
        require_polarization(known.coverage, known.survey.name if known.survey else "scans")
    if todo & {"simulations", "matrix_simulations"}:
        spectra = inputs.spectra
        if config.simulations.lensed and importlib.util.find_spec("lenspyx") is None:
            raise InputError("simulations.lensed: needs lenspyx; pip install 'bkpure[lensing]'")
        if config.simulations.lensed and not spectra["unlensed"].pp.any():
            raise InputError("sky.unlensed: has no lensing potential (column PP), which lensed skies need")
        if isinstance(config.simulations.temperature, MapFile):
            inputs.temperature(config.simulations.temperature, (known.footprint or known).tiling.sky)
    if todo & {"spectra", "windows", "figures", "optimal"}:
        _check_reach(inputs)
        Estimators(known.coverage, inputs.bins, comm)
    for source in config.spectra.maps if todo & {"spectra", "figures"} else ():
        for each in (source, *on_root(comm, source.noise_maps)):
            read_observed(each, known.coverage, comm, with_t=True)
    if todo & {"splits", "null_tests"} and known.survey:
        config.splits.halves(known.survey)
    if config.spectra.bundles > 1 and known.survey:
        bundles(inputs.survey, config.spectra.bundles)
    if "noise_covariance" in todo:
        inputs.hits(known.coverage.pixels)
    if "purifier" in todo:
        config.purifier.method.check(known.problem(machine), comm)
    require_fit(stages, known, machine, comm)
