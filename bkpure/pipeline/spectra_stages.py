"""Stages that make windows and band powers."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array
from ..io.product import save_arrays
from ..obsmat.band_limited import band_limited
from ..simulations.skies import SkyModel
from ..spectra.estimators import Estimators
from ..spectra.exact import exact_windows
from ..spectra.monte_carlo import monte_carlo_windows
from ..spectra.sampling import sampling_window
from .simulation_stages import realisations, sky_counts
from .stage import Stage

if TYPE_CHECKING:
    from .pipeline import Pipeline


def estimators(job: "Pipeline") -> Estimators:
    purify_e = job.config.spectra.purify_e
    purifier = job.load_purifier(("E", "B") if purify_e else ("B",))
    return Estimators(job.coverage, job.inputs.bins, job.comm, purifier, purify_e)


def _estimator_settings(job: "Pipeline") -> dict[str, Any]:
    return {"purifier": job.key("purifier"), "bins": job.inputs.bins.tolist(), "purify_e": job.config.spectra.purify_e}


def _windows_settings(job: "Pipeline") -> dict[str, Any]:
    table, sky = job.config.windows, job.config.sky
    settings = {"method": table.method, "lmax": job.inputs.window_lmax, "sky": job.config.simulation_kind}
    if table.method == "montecarlo":
        return (
            _estimator_settings(job)
            | settings
            | {"realisations": table.realisations, "seed": job.config.simulations.seed}
        )
    spectra = job.inputs.identity([sky.unlensed, sky.tensor])
    return _estimator_settings(job) | settings | {"covariances": sorted(table.covariances), "spectra": spectra}


def _make_windows(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    config, lmax = job.config, job.inputs.window_lmax
    beam, checkpoint = job.inputs.beam(lmax), job.checkpoint("windows")
    if config.simulation_kind == "timestream":
        beam = beam * sampling_window(job.plain_coverage, config.sky.nside, config.sky.interpolation, lmax)
    if config.windows.method == "exact":
        model = SkyModel(beam, 0, None, **job.inputs.spectra)
        models = {str(kind): model.spectra(kind) for kind in config.windows.covariances}
        matrix = band_limited(job.load_matrix(), lmax, use_up=True)
        windows = exact_windows(matrix, estimators(job), beam, models, job.control, checkpoint)
    else:
        count, seed = config.windows.realisations, config.simulations.seed
        windows = monte_carlo_windows(job.load_matrix(), estimators(job), beam, count, seed, job.control, checkpoint)
    save_arrays(path, "windows", job.comm, header, windows.stored() | {"beam": beam})
    checkpoint.discard(job.comm)


def signal_stage(job: "Pipeline") -> str:
    """The stage whose simulations give the errors and the limits."""
    return "simulations" if job.config.simulation_kind == "timestream" else "matrix_simulations"


def _sources(job: "Pipeline") -> list[str]:
    stages = {signal_stage(job), "matrix_simulations"}
    stages |= {"noise"} if job.inputs.noise_kind != "none" else set()
    stages |= {"map"} if job.inputs.has_data else set()
    return sorted(stages | ({"leakage"} if job.config.simulation_kind == "timestream" else set()))


def data_maps(job: "Pipeline") -> dict[str, Array]:
    """The apodized compact maps whose spectra are wanted: that of the timestreams, and the files in spectra.maps."""
    maps = {}
    if job.inputs.has_data:
        maps["timestreams"] = job.coverage.apodize(job.product("map").arrays["tqu"][:, :, None])
    for number, source in enumerate(job.config.spectra.maps, 1):
        maps[f"{number}: {source.file.name}"] = job.read_observed(source)[0]
    return maps


def _make_spectra(job: "Pipeline", path: Path, header: dict[str, Any]) -> None:
    """Raw band powers (k, 6, n_band) of every set of maps, as `<set>/<estimator>`."""
    sources, measure = _sources(job), estimators(job)

    def analysed(stage: str, name: str) -> dict[str, Array]:
        parts = [measure.analyse(maps) for maps in realisations(job, job.product(stage), name)]
        return {field: np.hstack([part[field] for part in parts]) for field in parts[0]}

    sets: dict[str, dict[str, Array]] = {kind: analysed(signal_stage(job), kind) for kind in sky_counts(job)}
    if "simulations" in sources:
        sets |= {f"{kind} through R": analysed("matrix_simulations", kind) for kind in sky_counts(job)}
    if "noise" in sources:
        sets["noise"] = noise = analysed("noise", "noise")
        for kind in {"scalar", "lensed"} & set(sets):
            count = min(sets[kind]["T"].shape[1], noise["T"].shape[1])
            sets[f"{kind} + noise"] = {f: sets[kind][f][:, :count] + noise[f][:, :count] for f in noise}
    if "leakage" in sources:
        product = job.product("leakage")
        for cause in product.header["causes"]:
            sets[f"leakage by {cause}"] = measure.analyse(
                job.coverage.apodize(product.arrays[f"maps/{cause}"][:, :, None])
            )
    powers = {name: measure.powers(amplitudes) for name, amplitudes in sets.items()}
    data = {name: measure.analyse(maps) for name, maps in data_maps(job).items()}
    pairs = [(first, second) for first in data for second in data]
    for index, (first, second) in enumerate(pairs):
        powers[f"data {index}"] = measure.powers(data[first], data[second])
    arrays = {f"{name}/{estimator}": values for name, by in powers.items() for estimator, values in by.items()}
    header |= {"simulations": job.config.simulation_kind, "data": pairs}
    save_arrays(path, "spectra", job.comm, header, arrays | {"bins": measure.bins})


def _spectra_settings(job: "Pipeline") -> dict[str, Any]:
    maps = [[source.file.name, job.inputs.identity(source)] for source in job.config.spectra.maps]
    return _estimator_settings(job) | {stage: job.key(stage) for stage in _sources(job)} | {"maps": maps}


WINDOWS = Stage("windows", lambda job: ["obsmat", "purifier"], _windows_settings, _make_windows)
SPECTRA = Stage("spectra", lambda job: ["purifier", *_sources(job)], _spectra_settings, _make_spectra)
