"""The `bkpure` command: its arguments, and the one guard that ends a failed job on every rank."""

import argparse
import atexit
import errno
import gc
import logging
import os
import re
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NoReturn

from .errors import BkpureError, InputError, Interrupted
from .pipeline import PRESETS
from .version import __version__

STAGE_COMMANDS = {
    "run": "the whole chain, to summary.json and report.html",
    "simulate": "write scanset files from the built-in simulator",
    "obsmat": "build the observation matrix",
    "splits": "build the matrices of the jackknife splits",
    "covariance": "build the observed E and B covariances",
    "purifier": "build the purifier",
    "simulations": "simulate observed maps of signal and noise",
    "spectra": "measure band powers; write bandpowers.txt and summary.json",
    "windows": "compute the band-power windows and covariances",
    "report": "write report.html",
}
MAP_UNITS = ("K", "mK", "uK", "K_RJ", "mK_RJ", "uK_RJ", "MJy/sr", "kJy/sr", "Jy/sr")
AGREEMENT_SECONDS = 5.0
_PETSC_OUT_OF_MEMORY = 55
_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE")
_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK")


Command = Callable[..., argparse.ArgumentParser]
"""Adds a command, given its name and its line of help. It takes a configuration, unless `config` is False."""


class _Parser(argparse.ArgumentParser):
    """Every rank parses the same arguments, so only the first speaks."""

    def _print_message(self, message: str, file: Any = None) -> None:
        if all(os.environ.get(name, "0") == "0" for name in _LAUNCHER_RANKS):
            super()._print_message(message, file)

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _add_preparation(command: Command) -> None:
    init = command("init", "write a commented configuration, DIR/PRESET.toml", config=False)
    init.add_argument("preset", choices=sorted(path.stem for path in PRESETS.glob("*.toml")))
    init.add_argument("dir", type=Path, nargs="?", default=Path())
    plan = command("plan", "check all input, and predict each stage's memory, disk and time")
    plan.add_argument("-n", "--ranks", type=int, help="plan for this many ranks (default: this job's)")
    plan.add_argument("--ranks-per-node", type=int, help="default: all on one node")
    plan.add_argument("--memory-gb", type=float, help="memory of a node (default: this node's limit)")


def _add_maps(command: Command) -> None:
    observe = command("observe", "pass a T, Q, U sky, on HEALPix or CAR pixels, through R")
    mapper = command("map", "map the timestreams in the scansets, through the same filters")
    purify = command("purify", "pass an observed map through the purifier; T is unchanged", config=False)
    purify.add_argument("config", type=Path, help="the TOML configuration, or a run's folder or its purifier.h5")
    purify.add_argument("--mode", choices=["B", "E"], type=str.upper, default="B")
    state = purify.add_mutually_exclusive_group()
    state.add_argument("--apodized", action="store_true", help="the input is apodized already")
    state.add_argument("--unapodized", action="store_true", help="the input is not apodized yet, as TOAST's maps")
    for sub in (observe, purify):
        sub.add_argument("input", type=Path, help="a FITS map")
        sub.add_argument("--unit", choices=MAP_UNITS, help="the input's unit, if its header does not say")
        sub.add_argument("--frequency", type=float, metavar="GHZ", help="its frequency, for K_RJ or Jy/sr")
        sub.add_argument("--coord", choices=["equatorial", "galactic", "ecliptic"], type=str.lower, help="its frame")
        sub.add_argument("--polconv", choices=["COSMO", "IAU"], type=str.upper, help="its convention")
        sub.add_argument("--ordering", choices=["RING", "NESTED"], type=str.upper, help="its pixel order")
        sub.add_argument("--columns", metavar="T,Q,U", help="its columns or planes, by name or by number from 1")
        sub.add_argument("--hdu", help="its extension, by name or by number from 0")
        sub.add_argument("--no-check", action="store_true", help="take values that look wrong as they are")
    for sub in (observe, mapper, purify):
        sub.add_argument("-o", "--output", type=Path, required=True, help="the FITS file to write")
    for sub in (observe, mapper):
        sub.add_argument("--unapodized", action="store_true", help="leave out the apodization")


def _add_export(command: Command) -> None:
    export = command("export", "write products in other programs' formats")
    export.add_argument("--obsmat", type=Path, metavar="OUT.npz", help="R as TOAST writes it (HEALPix grids)")
    export.add_argument("--petsc", type=Path, metavar="OUT.dat", help="R in PETSc's binary format")
    export.add_argument("--cmbjl", type=Path, metavar="OUT.h5", help="R in the sparse HDF5 layout of CMB.jl")
    export.add_argument("--unapodized", action="store_true", help="leave the apodization out of R")
    export.add_argument("--cmblikes", type=Path, metavar="OUT.dataset", help="band powers for Cobaya and CosmoMC")
    export.add_argument("--sacc", type=Path, metavar="OUT.fits", help="band powers in SACC's format, as for BBPower")


def _add_convert(command: Command) -> None:
    convert = command("convert", "turn TOAST's or sotodlib's HDF5 observations into scanset files", config=False)
    convert.add_argument("observations", type=Path, nargs="+")
    convert.add_argument("-o", "--output", type=Path, required=True, help="the folder to write to")
    convert.add_argument("--intervals", help="the intervals that are halfscans (default: scanning)", default="scanning")
    convert.add_argument("--signal", default="signal", help="the detector data to take (default: signal)")
    convert.add_argument("--phase", help="one phase for all (default: each observation is its own)")
    convert.add_argument("--band", help="keep only the detectors of this band: its name, or its GHz")
    convert.add_argument("--unit", choices=["K", "mK", "uK"], help="of the timestreams (default: the file's, or K)")
    convert.add_argument(
        "--weights",
        metavar="HOW",
        help="variance, uniform, or the name of a field with a weight or a noise level for each detector (default: the "
        "map-maker's own noise fit, or else variance)",
    )
    convert.add_argument(
        "--no-timestreams", dest="timestreams", action="store_false", help="write small scansets, with all that R needs"
    )
    convert.add_argument(
        "--flags",
        nargs="+",
        metavar="FIELD",
        help="sotodlib's flags of bad samples (default: glitch_flags, or glitches)",
    )
    convert.add_argument(
        "--frame",
        choices=["equatorial", "horizontal", "galactic", "ecliptic"],
        type=str.lower,
        help="of TOAST's demodulated Q and U",
    )
    convert.add_argument(
        "--no-wobble",
        dest="wobble",
        action="store_false",
        help="do not deflect the pointing by sotodlib's wobble_params",
    )
    convert.add_argument("--group", help="the observation's HDF5 group, in files that hold several")
    convert.add_argument("--polconv", choices=["COSMO", "IAU"], type=str.upper, help="of TOAST's demodulated Q and U")
    convert.add_argument(
        "--site", nargs=3, type=float, metavar=("LAT", "LON", "METRES"), help="for sotodlib's files (default: its own)"
    )
    convert.add_argument("--no-refraction", action="store_true", help="as sotodlib's weather = 'vacuum'")
    convert.add_argument("--rate", type=float, dest="rate_hz", metavar="HZ", help="low-pass, and downsample to this")


def _add_fit(command: Command) -> None:
    fit = command("fit", "fit r to anyone's band powers; write summary.json and report.html", config=False)
    fit.add_argument("file", type=Path, metavar="FILE", help="a CMBlikes .dataset, or a SACC file")
    fit.add_argument("--config", type=Path, metavar="FIT.toml", help="with [fit], [foregrounds] and [calibration]")
    fit.add_argument("-o", "--output", type=Path, required=True, metavar="DIR", help="the folder to write to")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="bkpure",
        description="Matrix-based E/B purification. Each command runs alone, under mpirun or under srun, and first "
        "builds whatever it needs that is missing or out of date. PETSc options, such as -eps_view, may come last.",
    )
    top.add_argument("--version", action="version", version=f"bkpure {__version__}")
    commands = top.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, config: bool = True) -> argparse.ArgumentParser:
        sub = commands.add_parser(name, help=text, description=text)
        if config:
            sub.add_argument("config", type=Path, help="the TOML configuration")
        return sub

    _add_preparation(command)
    for name, text in STAGE_COMMANDS.items():
        command(name, text)
    _add_maps(command)
    _add_export(command)
    _add_convert(command)
    _add_fit(command)
    command("info", "show what a file holds and what it was made from", config=False).add_argument("file", type=Path)
    return top


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Everything from the first PETSc option on (one dash, then a name with an underscore) goes to PETSc."""
    first = next((i for i, word in enumerate(arguments) if re.match(r"-[a-z]{2,}_", word)), len(arguments))
    if petsc := arguments[first:]:
        os.environ["PETSC_OPTIONS"] = " ".join([os.environ.get("PETSC_OPTIONS", ""), *petsc]).strip()
    return parser().parse_args(arguments[:first])


def _describe(error: BaseException) -> tuple[str, int]:
    """The message and the exit status (docs/commands.md). Only a bug gets a traceback."""
    if isinstance(error, BkpureError):
        return str(error), error.status
    number = getattr(error, "errno", None)
    petsc_number = getattr(error, "ierr", None)
    if isinstance(error, MemoryError) or number == errno.ENOMEM or petsc_number == _PETSC_OUT_OF_MEMORY:
        return f"out of memory ({error}); `bkpure plan` gives each stage's need", 1
    if isinstance(error, OSError) and number:
        message = f"{error.filename or 'a file'}: {error.strerror}; finished products are unharmed"
        if isinstance(error, PermissionError | IsADirectoryError | NotADirectoryError | FileExistsError):
            return message, InputError.status
        return message, 1
    return "unexpected failure\n" + "".join(traceback.format_exception(error)).rstrip(), 1


def _fail(error: BaseException, guard: Any) -> int:
    """If every rank fails, the first reports and all exit. If some are still at work, report and abort the job."""
    from .parallel.comm import wait

    message, status = _describe(error)
    # Staggered, so that of several ranks that fail alone it is the lowest that speaks and aborts.
    everyone = wait(guard.Ibarrier(), AGREEMENT_SECONDS * (1 + guard.rank / guard.size))
    if guard.rank == 0 or not everyone:
        where = "" if everyone else f" on rank {guard.rank}"
        word = "note" if status == Interrupted.status else "error"
        print(f"bkpure: {word}{where}: {message}", file=sys.stderr, flush=True)
    if not everyone:
        guard.Abort(status)
    guard.Barrier()
    return status


def _require_one_job(comm: Any) -> None:
    """Refuse tasks that a launcher started and that MPI does not join up, each of which would do the whole job."""
    launched = next((os.environ[name] for name in _LAUNCHER_SIZES if name in os.environ), "1")
    # A shell inside a Slurm step inherits the step's size. Only the tasks of a step that is not a terminal count.
    launcher = any(name in os.environ for name in _LAUNCHER_SIZES)
    if not launcher and "SLURM_PROCID" in os.environ and "SLURM_PTY_PORT" not in os.environ:
        launched = os.environ.get("SLURM_STEP_NUM_TASKS", "1")
    if comm.size == 1 and launched != "1":
        raise InputError(
            f"{launched} tasks were started, but MPI sees each alone; use mpi4py's own mpirun, or srun --mpi=pmix. "
            "To run one task by itself, unset SLURM_STEP_NUM_TASKS"
        )


@contextmanager
def _job_context(speak: bool, stop: Callable[[], None]) -> Iterator[None]:
    """Log with the time to standard output, and turn the scheduler's signals into a request to stop."""
    log = logging.getLogger("bkpure")
    handler = logging.StreamHandler(sys.stdout) if speak else logging.NullHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(message)s", "%H:%M:%S"))
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    before = {number: signal.signal(number, lambda *_: stop()) for number in (signal.SIGTERM, signal.SIGUSR1)}
    try:
        yield
    finally:
        log.removeHandler(handler)
        for number, action in before.items():
            signal.signal(number, action)


def _import_commands_quickly() -> None:
    """For a process that is bkpure's own. Every rank of every job pays for these imports."""
    if "matplotlib" not in sys.modules:
        # healpy would load all of pyplot for its viewers, which we never use. It does without if it cannot.
        sys.modules["matplotlib"] = None  # type: ignore[assignment]
        try:
            import healpy  # noqa: F401
        finally:
            del sys.modules["matplotlib"]
    from . import commands  # noqa: F401

    # What is loaded by now stays to the end, so the garbage collector need never look through it again.
    gc.freeze()
    gc.enable()


def _execute(options: argparse.Namespace, comm: Any, control: Any, own_process: bool) -> None:
    """`init` and `info` are answered here, without loading the analysis."""
    from .parallel.comm import on_root, private

    if options.command == "init":
        on_root(private(comm), lambda: _write_preset(options.preset, options.dir))
    elif options.command == "info":
        from .pipeline.info import describe_file

        text = describe_file(options.file, private(comm))
        on_root(private(comm), lambda: print(text))
    else:
        _require_one_job(comm)
        if own_process:
            _import_commands_quickly()
        from .commands import execute

        execute(options, comm, control)


def _write_preset(preset: str, folder: Path) -> None:
    from .io.atomic import write_text

    text = (PRESETS / f"{preset}.toml").read_text()
    path = folder / f"{preset}.toml"
    if path.exists() and path.read_bytes() != text.encode():
        raise InputError(f"{path}: exists and differs from the preset; move it away, or choose another folder")
    write_text(path, text)
    print(f"Wrote {path}. Next: mpirun -n 2 bkpure run {path}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. Without `arguments` it takes the process's own, and the process."""
    own_process = arguments is None
    if own_process:
        gc.disable()  # Until the imports are done, which make no garbage and would set off many searches for it.
        atexit.register(gc.freeze)  # Nor is there any use in a search on the way out.
    words = sys.argv[1:] if arguments is None else list(arguments)
    if not {"-h", "--help", "--version"}.isdisjoint(words):
        # The parser answers these and exits, so MPI need not start. A mistake is reported below, by one rank.
        with suppress(InputError):
            _parse(words)

    from .parallel.mpi import MPI
    from .parallel.progress import Control

    comm = MPI.COMM_WORLD
    guard = comm.Dup()
    control = Control()
    with _job_context(comm.rank == 0, lambda: setattr(control, "stop", True)):
        try:
            _execute(_parse(words), comm, control, own_process)
        except KeyboardInterrupt:
            return _fail(BkpureError("interrupted"), guard)
        except Exception as error:
            return _fail(error, guard)
    return 0
