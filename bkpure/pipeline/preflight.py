"""What is checked before heavy work, by every command and in full by `bkpure plan`."""

import importlib.util
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .. import plausibility
from ..errors import InputError, warn
from ..estimators.estimators import Estimators
from ..observation.footprint import Footprint, find_footprints, require_polarization
from ..observation.rows import MapRows
from ..observation.tiling import Tiling
from ..parallel.comm import on_root
from ..parallel.resources import Machine
from ..runner.stage import Stage
from ..scans.simulate import simulate_survey
from ..scans.survey import Survey
from ..sky.map_files import MapFile
from ..sky.tables import needed_spectra
from .inputs import ROLES, Inputs
from .observed import read_observed
from .plan import require_fit
from .stages.scans import FootprintStage, log_footprint
from .stages.sizes import Sizes

_POLARIZED = {"covariance", "sky_covariance", "purifier", "noise", "spectra", "windows", "figures"}


def sizes(
    inputs: Inputs,
    rows: MapRows,
    tiling: Tiling,
    footprint: Footprint | None,
    survey: Survey | None,
    scale: float = 1,
) -> Sizes:
    return Sizes(
        rows, tiling, footprint, survey, inputs.config.filters.filters, inputs.simulation_lmax, inputs.bins, scale
    )


def surveyed_sizes(inputs: Inputs, stage: FootprintStage) -> Sizes:
    """Collective: the sizes from a pass that checks all the scans, and writes no product.

    The simulator's coverage repeats, so two rounds of its decks stand for a longer survey.
    """
    config = inputs.config
    simulate = config.scans.simulate
    survey = inputs.scans.survey
    scale = 1.0
    if simulate and survey is inputs.simulated_survey:
        survey = simulate_survey(replace(simulate, scansets=simulate.period))
        survey.check = config.scans.check
        scale = simulate.scansets / simulate.period
    (footprint,) = find_footprints(
        stage.blind_observation(survey), inputs.comm, control=inputs.runner.control, data=True
    )
    log_footprint(footprint)
    if config.filters.template and config.filters.filters.deproject:
        inputs.temperature(config.filters.template, footprint.tiling.sky)
    rows = config.purifier.rows.on(inputs.apodized(footprint.coverage))
    tiling = inputs.source.stored_tiling((footprint.coverage, footprint.tiling))
    if not inputs.needs_t:
        tiling = tiling.without_t()
    return sizes(inputs, rows, tiling, footprint, survey, scale)


def _check_reach(inputs: Inputs) -> None:
    """Refuse a table, a beam or an lmax that ends before the bins do."""
    config = inputs.config
    bins = inputs.bins
    if not (inputs.spectra and config.spectra.check):
        return
    for role in ROLES:
        source = getattr(config.sky, role)
        last = min(int(np.flatnonzero(getattr(inputs.spectra[role], name))[-1]) for name in needed_spectra(role))
        plausibility.check_reach(source.file if source else f"sky.{role}: the shipped table", last, bins)
        if role == "unlensed" and source and last < min(inputs.window_lmax, 1.5 * bins[-1]):
            warn(
                "short-table",
                f"{source.file}: ends at l = {last}, so the simulations lack the leakage from beyond; "
                "give a longer table",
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
        warn(
            "beam-faded",
            f"spectra.bins: the beam has faded by l = {inputs.beam_lmax}, before the last bin ends; end them sooner",
        )
    elif config.purifier.lmax < bins[-1] - 1:
        warn(
            "purifier-short",
            "purifier.lmax: ends before the last bin does (spectra.bins), which will be poorly purified; raise it",
        )


def check_maps(inputs: Inputs, known: Sizes) -> None:
    """Collective: read the user's maps of a run, or of a bundle."""
    config = inputs.config
    for source in config.spectra.maps:
        for each in (source, *on_root(inputs.comm, source.noise_maps)):
            read_observed(each, known.coverage, inputs.comm, with_t=config.measures_t)


def check(inputs: Inputs, stages: Sequence[Stage], known: Sizes, machine: Machine) -> None:
    """Collective: meet now every bad input that one of these stages would meet later, and refuse what cannot fit."""
    config = inputs.config
    comm = inputs.comm
    todo = {stage.name for stage in stages}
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
    if todo & {"spectra", "windows", "figures", "optimal"} or inputs.share.whole:
        _check_reach(inputs)
        Estimators(known.coverage, inputs.bins, comm)
    # A bundle's map is read by the stage that crosses it, which is not among its own.
    if todo & {"spectra", "figures"} or inputs.share.whole:
        check_maps(inputs, known)
    if todo & {"splits", "null_tests"}:
        config.splits.halves(inputs.scans.whole)
    if config.spectra.n_bundle > 1:
        _ = inputs.own_scans.bundles
    if "noise_covariance" in todo:
        inputs.hits(known.coverage.pixels)
    if "purifier" in todo:
        config.purifier.method.check(known.problem(machine), comm)
    cheaper_key = config.purifier.rows.cheaper_key(inputs.bins[-1], inputs.grid)
    require_fit(stages, known, machine, config.output, comm, cheaper_key)
