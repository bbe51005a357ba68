"""`bkpure fit`: from a file of anyone's band powers to summary.json and report.html. It needs no run and no PETSc."""

import io
import logging
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..exchange.cmblikes import read_cmblikes
from ..exchange.sacc_file import read_sacc
from ..inference.estimate import Fit, fit_band_powers
from ..inference.settings import Calibration, FitSettings
from ..io.fits import is_fits
from ..parallel.comm import Comm, on_root, together
from ..runner.notes import captured
from ..sky.foregrounds import Foregrounds
from ..sky.tables import SpectraFile, load_spectra
from ..spectra.band_powers import BandPowers, shipped_theory
from ..version import __version__
from . import outputs
from .config import VERSION, load_toml
from .schema import plain

log = logging.getLogger("bkpure")
FORMAT = "bkpure-fit-summary"


@dataclass(frozen=True)
class TheoryFiles:
    """Tables of spectra in place of those that the band powers carry, or of the shipped ones."""

    lensed: SpectraFile | None = None
    tensor: SpectraFile | None = None


@dataclass(frozen=True)
class SaccFiles:
    """The arguments of `read_sacc`, for files whose names do not show that they belong together."""

    noise: Path | None = None
    fiducial: Path | None = None
    covariance: Path | None = None


@dataclass(frozen=True)
class FitConfig:
    version: int = VERSION
    fit: FitSettings = field(default_factory=FitSettings)
    foregrounds: Foregrounds = field(default_factory=Foregrounds)
    calibration: Calibration = field(default_factory=Calibration)
    sky: TheoryFiles = field(default_factory=TheoryFiles)
    sacc: SaccFiles = field(default_factory=SaccFiles)


def _read(path: Path, config: FitConfig) -> BandPowers:
    if not path.is_file():
        raise InputError(f"{path}: no such file; give a CMBlikes .dataset, or a SACC file")
    if is_fits(path) or path.suffix.lower() in (".fits", ".sacc", ".h5", ".hdf5"):
        powers = read_sacc(path, **vars(config.sacc))
    elif config.sacc != SaccFiles():
        raise InputError(f"sacc: applies only to a SACC file, and {path} is not one")
    else:
        powers = read_cmblikes(path)
    theory = powers.theory or shipped_theory()
    if config.sky.lensed:
        theory = replace(theory, lensed=load_spectra(config.sky.lensed, "lensed"))
    if config.sky.tensor:
        theory = replace(theory, tensor=load_spectra(config.sky.tensor, "tensor"))
    return replace(powers, theory=theory)


def _require_own_folder(folder: Path) -> None:
    """A run's folder has files of the same names, and they are not to be lost."""
    summary = folder / "summary.json"
    if summary.is_file() and FORMAT.encode() not in summary.read_bytes():
        raise InputError(f"{summary}: is not that of an earlier `bkpure fit`; choose another folder with -o")


def _summary(fit: Fit, warnings: list[str]) -> dict[str, Any]:
    channels = [
        {"name": channel.name, "centre_ghz": channel.bandpass and channel.bandpass.centre}
        for channel in fit.powers.select(channels=fit.settings.channels).channels
    ]
    return {
        "format": FORMAT,
        "version": outputs.SUMMARY_VERSION,
        "bkpure": __version__,
        **fit.summary(),
        "sigma_r": fit.sigma,
        "warnings": warnings,
        "likelihood": "Gaussian" if fit.powers.gaussian else "Hamimeche-Lewis",
        "channels": channels,
        "bands": list(fit.settings.bands or (1, len(fit.powers.centres))),
        "bb_window_centres": fit.powers.centres.tolist(),
    }


def _samples_table(fit: Fit) -> str:
    """Nothing, if the fit is blind or r is its only parameter."""
    if fit.estimate is None or not fit.estimate.foregrounds:
        return ""
    samples = fit.samples()
    header = f"bkpure-samples version 1: of the posterior with r from 0 up, all of equal weight\n{' '.join(samples)}"
    text = io.StringIO()
    np.savetxt(text, np.column_stack(list(samples.values())), "%.6g", header=header)
    return text.getvalue()


def _log_result(fit: Fit) -> None:
    if fit.estimate is None:
        log.info("the fit is blind; the forecast error on r is %.2g", fit.sigma)
        return
    found = fit.estimate
    log.info(
        "r = %.3g, from %.3g to %.3g at 68%%, and below %.3g at 95%%",
        found.value,
        found.low,
        found.high,
        found.upper_95,
    )
    for name, value in found.foregrounds.items():
        log.info("%s = %.3g +- %.2g", name, value, found.errors[name])


def fit_file(path: Path, config_path: Path | None, folder: Path, comm: Comm) -> None:
    """Collective: fit the band powers in a file, and write the results to a folder. The first rank does the work."""
    from ..report.fit import fit_page
    from ..report.page import write_page

    with together(comm):
        config = load_toml(config_path, lambda _: FitConfig) if config_path else FitConfig()

    def fitted() -> tuple[Fit, str]:
        _require_own_folder(folder)
        fit = fit_band_powers(_read(path, config), config.foregrounds, config.fit, config.calibration)
        return fit, _samples_table(fit)

    with captured(comm) as warnings:
        fit, samples = on_root(comm, fitted)
    summary = _summary(fit, warnings)
    tables = {"bandpowers.txt": fit.powers.table(config.fit.blind), "samples.txt": samples}
    outputs.write_summary(folder, summary, tables, comm)
    write_page(folder, lambda: fit_page(str(path), plain(config), summary, fit), comm)
    _log_result(fit)
    log.info("results are in %s", folder)
