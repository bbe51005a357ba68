"""A run's results and purifier, read from its products alone: without its scans, and without PETSc or MPI."""

import dataclasses
import glob
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import InputError, warn
from ..io.product import Product, open_product
from ..parallel.comm import Comm, together
from ..spectra.results import Results
from ..spectra.stored_results import restore_results
from .config import Config, load_config
from .schema import plain

_MAKES_PURIFIER = ("scans", "sky", "map", "filters", "purifier")
_MEASUREMENT = ("purifier", "bins", "purify_e", "estimators", "optimal", "only", "temperature")


def results_of(spectra: Product, windows: Product, earlier_errors: Product | None = None) -> Results:
    arrays = spectra.arrays | (earlier_errors.arrays if earlier_errors else {})
    return restore_results(windows.arrays, arrays, spectra.header)


def load_results(folder: str | Path) -> Results:
    """Read the windows and band powers that a run left in its output folder. Not collective.

    Parameters
    ----------
    folder
        It needs only spectra.h5 and windows.h5; and errors.h5, if an earlier release ran the optimal estimator.
    """
    spectra = Product(Path(folder) / "spectra.h5", "spectra")
    settings = spectra.header["settings"]
    names = ["windows", "errors"] if "optimal" in settings and "estimators" not in spectra.header else ["windows"]
    products = [Product(Path(folder) / f"{name}.h5", name) for name in names]
    for product in products:
        for key in (key for key in _MEASUREMENT if product.header["settings"].get(key) != settings.get(key)):
            raise InputError(f"{product.path}: was made for another {key} than spectra.h5; run `bkpure spectra` again")
    return results_of(spectra, products[0], products[1] if len(products) > 1 else None)


def _beside_missing_input(path: Path) -> Path | None:
    """The purifier that was made with this configuration, if some of the input that it names is not here."""
    config = load_config(path)
    file = config.output / "purifier.h5"
    missing = _missing_files(config)
    if not (missing and file.exists()):
        return None
    then = Product(file, "purifier").header.get("config", {})
    now = plain(config, Path(os.path.abspath(path)).parent)
    if not all(_still_holds(then.get(table), now[table]) for table in _MAKES_PURIFIER):
        raise InputError(f"{missing[0]}: missing, and {file} was made with other settings; name that file to use it")
    warn("purifier-unchecked", f"{missing[0]}: missing, so {file} is used without checking that it was made from that")
    return file


def _still_holds(then: Any, now: Any) -> bool:
    """Whether stored settings are today's, but for keys that either lacks."""
    if isinstance(then, dict) and isinstance(now, dict):
        return all(_still_holds(then[key], now[key]) for key in then.keys() & now.keys())
    return (then.get("file") if isinstance(then, dict) else then) == (now.get("file") if isinstance(now, dict) else now)


def _missing_files(config: Config) -> list[Path]:
    """Of those that the purifier is made from. The simulator's own files do not count, since it writes them again."""
    scans = replace(config.scans, files=None) if config.scans.simulate else config.scans
    paths = _paths([scans, *(getattr(config, table) for table in _MAKES_PURIFIER[1:])])
    return [path for path in paths if not (path.exists() or glob.glob(str(path)))]


def _paths(value: Any) -> list[Path]:
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, tuple | list):
        return [path for item in value for path in _paths(item)]
    return [value] if isinstance(value, Path) else []


def sent_purifier(path: Path, comm: Comm) -> Product | None:
    """Collective: the purifier at this path or in this folder; or that of a configuration whose input is elsewhere."""
    with together(comm):
        if path.is_dir():
            file: Path | None = path / "purifier.h5"
        else:
            file = path if path.suffix in (".h5", ".hdf5") else _beside_missing_input(path)
    return open_product(file, "purifier", comm) if file else None
