"""What each command does."""

import logging
from argparse import Namespace
from dataclasses import fields, replace
from functools import partial
from typing import Any, Literal

from .arrays import Array
from .errors import InputError, warn
from .exchange.cmbjl import write_cmbjl_matrix
from .exchange.toast_export import healpix_nside, write_toast_matrix
from .grids.fits import write_map
from .inference.estimate import Fit
from .observation.coverage import Coverage
from .obsmat.aij import write_petsc_matrix
from .parallel import node
from .parallel.comm import Comm, on_root, private, together
from .parallel.mpi import FAULT
from .parallel.petsc import libraries
from .parallel.progress import Control
from .pipeline.config import JointConfig, load_any_config
from .pipeline.findings import attempted
from .pipeline.joint import Joint
from .pipeline.observed import read_observed
from .pipeline.pipeline import Pipeline
from .pipeline.planning import Planner
from .pipeline.run import Run
from .pipeline.stored import sent_purifier
from .purification.purifier import Purifier
from .sky.map_files import MapFile
from .sky.maps import read_sky, sky_at

log = logging.getLogger("bkpure")
WITHOUT_PETSC = ("purify", "spectra", "report", "export")
"""Commands that may only have to read products. They load PETSc if they come to need it; the others do so at once."""


def _input_map(options: Namespace) -> MapFile:
    if not options.input.is_file():
        raise InputError(f"{options.input}: no such file")
    columns = tuple(map(_name_or_number, options.columns.split(","))) if options.columns else None
    hdu = _name_or_number(options.hdu) if options.hdu else None
    header = options.unit, options.coord, options.polconv, options.ordering
    return MapFile(
        options.input, *header, columns=columns, hdu=hdu, check=not options.no_check, frequency_ghz=options.frequency
    )


def _name_or_number(text: str) -> int | str:
    return int(text) if text.strip().isdecimal() else text.strip()


def _write_output(job: Run, options: Namespace, whole: Array, apodized: bool = True) -> None:
    on_root(job.comm, partial(write_map, options.output, job.inputs.grid, whole, apodized, job.config.map.polconv))


def _observe(job: Run, options: Namespace) -> None:
    source = _input_map(options)
    patch = job.wiring.layout[1].sky
    if not job.config.purifier.rows.holds_apodization:
        # The field is known before R is built, so a bad map is refused first.
        on_root(job.comm, lambda: len(sky_at(read_sky(source, patch), patch)))
    matrix = job.full_matrix()
    patch = matrix.tiling.sky
    with together(job.comm):
        sky = sky_at(read_sky(source, patch), patch) if job.comm.rank == 0 else None
    apodized = bool(job.config.map.masks) and not options.unapodized
    _write_output(job, options, (matrix if apodized else matrix.apodized()).observe_patch(sky), apodized)


def _map(job: Pipeline, options: Namespace) -> None:
    product = job.product("map")
    coverage = job.inputs.apodized(Coverage.restored(product.header, product.arrays))
    maps = product.arrays["tqu"][:, :, None]
    apodized = bool(job.config.map.masks) and not options.unapodized
    _write_output(job, options, coverage.expand(coverage.apodize(maps) if apodized else maps)[0], apodized)


def _purify_with(purifier: Purifier, polconv: Literal["COSMO", "IAU"], options: Namespace) -> None:
    apodized = True if options.apodized else False if options.unapodized else None
    coverage = purifier.coverage
    maps, temperature = read_observed(replace(_input_map(options), apodized=apodized), coverage, purifier.comm)
    pure = coverage.expand(purifier.apply(maps, options.mode))[0]
    pure[0] = temperature
    on_root(purifier.comm, partial(write_map, options.output, coverage.grid, pure, True, polconv))


def _purify(options: Namespace, comm: Comm, control: Control) -> None:
    """With the purifier that was sent to a collaborator, if that is what there is; else with the configuration's."""
    product = sent_purifier(options.config, comm)
    if product:
        polconv = product.header.get("config", {}).get("map", {}).get("polconv", "COSMO")
        return _purify_with(Purifier.restored(product, comm, (options.mode,)), polconv, options)
    with Pipeline(options.config, comm, control) as job:
        _input_map(options)
        _purify_with(job.load_purifier((options.mode,)), job.config.map.polconv, options)


def _export(job: Pipeline | Joint, options: Namespace) -> None:
    writers: dict[str, Any] = {"obsmat": write_toast_matrix, "petsc": write_petsc_matrix, "cmbjl": write_cmbjl_matrix}
    if not any(getattr(options, flag) for flag in (*writers, "cmblikes", "sacc")):
        raise InputError(
            "export: needs --obsmat OUT.npz, --petsc OUT.dat, --cmbjl OUT.h5, --cmblikes OUT.dataset or --sacc OUT.fits"
        )
    for flag, write in writers.items():
        if path := getattr(options, flag):
            if isinstance(job, Joint):
                raise InputError(f"--{flag}: each channel has its own R, so give the configuration of one")
            if options.obsmat:
                healpix_nside(job.inputs.grid)
            matrix = job.load_matrix()
            write(matrix.apodized() if options.unapodized else matrix, path)
            del matrix
            log.info("wrote %s", path)
    if not (options.cmblikes or options.sacc):
        return
    from .exchange.cmblikes import write_cmblikes
    from .exchange.sacc_file import write_sacc

    powers = job.band_powers()
    dataset = options.cmblikes
    if powers.simulated and dataset and isinstance(job, Pipeline):
        raise InputError("spectra.maps: empty, and the scansets hold no timestreams, so there is no data to export")
    if powers.simulated:
        warn("no-data", f"there are no data, so the band powers are those of {powers.source}")
    fit = attempted(job.fit) or Fit(powers, job.config.fit)
    powers = fit.exported()
    if fit.estimate and fit.estimate.fiducial_r:
        log.info("the exported fiducial sky and covariance have r = %.3g, as in the fit", fit.estimate.fiducial_r)
    dataset = dataset if dataset is None or dataset.suffix == ".dataset" else dataset / "bkpure.dataset"
    for path, write in ((dataset, write_cmblikes), (options.sacc, write_sacc)):
        if path:
            on_root(job.comm, partial(write, powers, path))
            log.info("wrote %s", path)


def _log_results(job: Pipeline | Joint, summary: dict[str, Any]) -> None:
    if "r_limit" in summary:
        limits = ", ".join(f"{name} {value:.2g}" for name, value in summary["r_limit"].items() if value is not None)
        count = summary["n_simulations"]
        kind = summary["simulations"]
        log.info("limit on r, from %d %s simulations without noise: %s", count, kind, limits)
    if found := summary["r_estimate"]:
        numbers = (found[name] for name in ("value", "low", "high", "upper_95"))
        log.info("r = %.3g, from %.3g to %.3g at 68%%, and below %.3g at 95%%, for %s", *numbers, found["source"])
    log.info("results are in %s", job.config.output)


def _planner(comm: Comm, options: Namespace) -> Planner:
    return Planner(comm, options.ranks, options.ranks_per_node, options.memory_gb)


def _plan(job: Pipeline, options: Namespace) -> None:
    _planner(job.comm, options).pipeline(job)


def _joint(job: Joint, options: Namespace) -> None:
    if options.command == "export":
        _export(job, options)
    elif options.command == "plan":
        _planner(job.comm, options).joint(job)
    elif options.command in ("run", "spectra", "report"):
        _log_results(job, job.run())
    else:
        raise InputError(f"{job.path}: channels: `{options.command}` takes the configuration of one channel")


def _stage(job: Pipeline, options: Namespace) -> None:
    command = options.command
    if command == "run":
        _log_results(job, job.run())
    elif command == "simulate":
        job.inputs.simulated_files.write(job.workspace, job.control)
    elif command == "spectra":
        _log_results(job, job.write_summary())
    elif command == "report":
        job.write_report()
        _log_results(job, job.write_summary())
    elif command == "simulations":
        over_scans = ("simulations", "noise", "noise_shape", "flip_simulations", "leakage")
        job.build(*(stage for stage in job.closure("spectra") if stage in over_scans))
    else:
        job.build(command)
    log.info("%s: up to date", command)


def _with_config(options: Namespace, comm: Comm, control: Control) -> None:
    with together(comm):
        joint = isinstance(load_any_config(options.config), JointConfig)
    if joint:
        with Joint(options.config, comm, control) as channels:
            return _joint(channels, options)
    actions: dict[str, Any] = {"plan": _plan, "observe": _observe, "map": _map, "export": _export}
    with Pipeline(options.config, comm, control) as job:
        actions.get(options.command, _stage)(job, options)


def execute(options: Namespace, comm: Comm, control: Control) -> None:
    """Collective: run a parsed command."""
    comm = private(comm)
    if options.command == "fit":
        from .pipeline.fitting import fit_file

        fit_file(options.file, options.config, options.output, comm)
    elif options.command == "convert":
        from .exchange.convert import convert_observations
        from .exchange.foreign import Choices

        choices = Choices(**{field.name: getattr(options, field.name) for field in fields(Choices)})
        convert_observations(options.observations, options.output, comm, choices)
    else:
        if options.command not in WITHOUT_PETSC or (FAULT and options.command != "purify"):
            libraries(comm)
        threads = node.limit_threads(comm)
        log.info("bkpure %s on %d rank(s) of %d thread(s)", options.command, comm.size, threads)
        if options.command == "purify":
            _purify(options, comm, control)
        else:
            _with_config(options, comm, control)
        if getattr(options, "output", None):
            log.info("wrote %s", options.output)
