"""What each command does."""

import logging
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

from .cli import PRESETS
from .errors import InputError
from .io.atomic import write_text
from .obsmat.toast_export import healpix_nside, write_toast_matrix
from .parallel.comm import Comm, on_root
from .parallel.node import limit_threads
from .parallel.petsc import libraries
from .parallel.progress import Control
from .pipeline import outputs, preflight
from .pipeline.info import describe_file
from .pipeline.pipeline import Pipeline
from .pipeline.scan_stages import write_simulated_scans
from .scans.toast import convert_observations
from .sky.map_files import MapFile
from .sky.maps import read_sky, sky_at
from .spectra.cmblikes import write_cmblikes

log = logging.getLogger("bkpure")


def _init(preset: str, folder: Path) -> None:
    text, path = (PRESETS / f"{preset}.toml").read_text(), folder / f"{preset}.toml"
    if path.exists() and path.read_bytes() != text.encode():
        raise InputError(f"{path}: exists and differs from the preset; move it away, or choose another folder")
    write_text(path, text)
    print(f"Wrote {path}. Next: mpirun -n 2 bkpure run {path}")


def _plan(job: Pipeline, options: Namespace) -> None:
    for name in ("ranks", "ranks_per_node", "memory_gb"):
        if (value := getattr(options, name)) is not None and not 0 < value <= 1_000_000:
            raise InputError(f"--{name.replace('_', '-')}: {value} must be above 0 and at most 1000000")
    ranks = options.ranks or job.machine.ranks
    per_node = min(ranks, options.ranks_per_node or options.ranks or job.machine.per_node)
    machine = replace(job.machine, ranks=ranks, per_node=per_node)
    if options.memory_gb:
        machine = replace(machine, memory=1e9 * options.memory_gb, limit="--memory-gb")
    text, sizes, pending = preflight.plan(job, machine)
    on_root(job.comm, lambda: print(text, flush=True))
    preflight.check(job, pending, sizes, machine)
    on_root(job.comm, lambda: print("\nThe input is good, and the run fits."))


def _input_map(options: Namespace) -> MapFile:
    if not options.input.is_file():
        raise InputError(f"{options.input}: no such file")
    columns = tuple(map(_name_or_number, options.columns.split(","))) if options.columns else None
    hdu = _name_or_number(options.hdu) if options.hdu else None
    header = options.unit, options.coord, options.polconv, options.ordering
    return MapFile(options.input, *header, columns=columns, hdu=hdu, check=not options.no_check)


def _name_or_number(text: str) -> int | str:
    return int(text) if text.strip().isdecimal() else text.strip()


def _observe(job: Pipeline, options: Namespace) -> None:
    source, patch = _input_map(options), job.tiling.sky
    sky = on_root(job.comm, lambda: sky_at(read_sky(source, patch), patch))
    matrix = job.load_matrix()
    apodized = bool(job.config.map.masks) and not options.unapodized
    outputs.write_observed(
        job, options.output, (matrix if apodized else matrix.apodized()).observe_patch(sky), apodized
    )


def _map(job: Pipeline, options: Namespace) -> None:
    maps, apodized = job.product("map").arrays["tqu"][:, :, None], bool(job.config.map.masks) and not options.unapodized
    outputs.write_observed(
        job, options.output, job.coverage.expand(job.coverage.apodize(maps) if apodized else maps)[0], apodized
    )


def _purify(job: Pipeline, options: Namespace) -> None:
    apodized = True if options.apodized else False if options.unapodized else None
    maps, temperature = job.read_observed(replace(_input_map(options), apodized=apodized))
    pure = job.coverage.expand(job.load_purifier((options.mode,)).apply(maps, options.mode))[0]
    pure[0] = temperature
    outputs.write_observed(job, options.output, pure)


def _export(job: Pipeline, options: Namespace) -> None:
    if not options.obsmat and not options.cmblikes:
        raise InputError("export: needs --obsmat OUT.npz or --cmblikes OUT.dataset")
    if options.obsmat:
        healpix_nside(job.inputs.grid)
        matrix = job.load_matrix()
        write_toast_matrix(matrix.apodized() if options.unapodized else matrix, options.obsmat)
        log.info("wrote %s", options.obsmat)
    if options.cmblikes:
        results, path = job.results(), options.cmblikes
        path = path if path.suffix == ".dataset" else path / "bkpure.dataset"
        on_root(job.comm, lambda: write_cmblikes(results, path))
        log.info("wrote %s", path)


def _log_limits(job: Pipeline, summary: dict) -> None:
    limits = ", ".join(f"{name} {value:.2g}" for name, value in summary["r_limit"].items() if value is not None)
    log.info(
        "limit on r, from %d %s simulations without noise: %s", summary["n_simulations"], summary["simulations"], limits
    )
    log.info("results are in %s", job.config.output)


def _stage(job: Pipeline, options: Namespace) -> None:
    command = options.command
    if command == "run":
        _log_limits(job, job.run())
    elif command == "simulate":
        write_simulated_scans(job)
    elif command == "spectra":
        _log_limits(job, outputs.write_summary(job))
    elif command == "report":
        outputs.write_report(job)
        _log_limits(job, outputs.write_summary(job))
    elif command == "simulations":
        job.build(*(stage for stage in job.closure("spectra") if stage in ("simulations", "noise", "leakage")))
    else:
        job.build(command)
    log.info("%s: up to date", command)


def execute(options: Namespace, comm: Comm, control: Control) -> None:
    """Collective: run a parsed command."""
    if options.command == "init":
        on_root(comm, lambda: _init(options.preset, options.dir))
    elif options.command == "info":
        text = describe_file(options.file, comm)
        on_root(comm, lambda: print(text))
    elif options.command == "convert":
        convert_observations(
            options.observations, options.output, comm, options.intervals, options.signal, options.phase, options.band
        )
    else:
        libraries()
        threads = limit_threads(comm)
        log.info("bkpure %s on %d rank(s) of %d thread(s)", options.command, comm.size, threads)
        actions = {"plan": _plan, "observe": _observe, "map": _map, "purify": _purify, "export": _export}
        with Pipeline(options.config, comm, control) as job:
            actions.get(options.command, _stage)(job, options)
        if getattr(options, "output", None):
            log.info("wrote %s", options.output)
