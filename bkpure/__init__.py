"""Matrix-based E/B purification of filtered CMB polarization maps. The names here are the public API (docs/api.md).

They load on first use, so that importing bkpure does not start MPI.
"""

import importlib
from typing import Any

from .version import __version__

_MODULES = {
    "errors": ["BkpureError", "InputError", "SolverError"],
    "sky.spectra": ["Spectra"],
    "sky.tables": ["fiducial_spectra", "read_spectra"],
    "sky.beams": ["gaussian_beam", "read_beam"],
    "sky.map_files": ["MapFile"],
    "simulations.skies": ["SkyModel"],
    "grids.grid": ["CarGrid", "HealpixGrid", "RaDecGrid"],
    "grids.fits": ["read_geometry", "read_map", "write_map"],
    "scans.scanset": ["Scanset"],
    "scans.survey": ["Survey"],
    "scans.file_reader": ["read_scanset"],
    "scans.file_writer": ["write_scanset"],
    "scans.files": ["open_survey"],
    "scans.strategy": ["ScanStrategy"],
    "scans.simulate": ["simulate_survey"],
    "filters.settings": ["Filters"],
    "observation.observation": ["Observation"],
    "observation.sampling": ["Sample", "draw_sample"],
    "observation.mapper": ["make_map"],
    "obsmat.matrix": ["ObservationMatrix"],
    "obsmat.build": ["build_matrix"],
    "obsmat.coadd": ["coadd_matrices"],
    "exchange.sotodlib": ["scanset_from_sotodlib"],
    "exchange.toast_matrix": ["read_toast_matrix"],
    "exchange.toast_files": ["ToastMatrix"],
    "exchange.toast_export": ["write_toast_matrix"],
    "exchange.cmbjl": ["CmbjlMatrix", "read_cmbjl_file", "read_cmbjl_matrix", "write_cmbjl_matrix"],
    "covariance.closed_form": ["pixel_covariance"],
    "covariance.blocks": ["Covariance"],
    "covariance.observed": ["observed_covariance"],
    "purification.purifier": ["Purifier", "eigen_purifier", "red_spectra", "resolvent_purifier"],
    "estimators.estimators": ["Estimators"],
    "spectra.windows": ["Windows"],
    "spectra.exact": ["exact_windows"],
    "spectra.monte_carlo": ["monte_carlo_windows"],
    "spectra.statistics": ["r_limit", "window_statistics"],
    "spectra.results": ["Results"],
    "report.map_plots": ["plot_fill", "plot_maps"],
    "report.spectrum_plots": [
        "plot_comparison", "plot_eigenvalues", "plot_leakage", "plot_noisy", "plot_spectra", "plot_suppression",
        "plot_tensors", "plot_windows",
    ],
    "sky.bandpass": ["Bandpass", "read_bandpass"],
    "sky.foregrounds": ["Foregrounds"],
    "spectra.band_powers": ["BandPowers", "Channel", "Theory"],
    "inference.settings": ["Calibration", "FitSettings"],
    "inference.estimate": ["Fit", "REstimate", "estimate_r", "fit_band_powers"],
    "spectra.null_tests": ["NullTest"],
    "exchange.cmblikes": ["read_cmblikes", "write_cmblikes"],
    "exchange.sacc_file": ["read_sacc", "write_sacc"],
    "report.r_plots": ["plot_band_powers", "plot_likelihood"],
    "pipeline.pipeline": ["Pipeline"],
    "pipeline.joint": ["Joint"],
    "pipeline.stored": ["load_results"],
    "settings": ["register"],
    "filters.step": ["FilterStep"],
    "scans.timeline": ["Timeline"],
    "filters.registry": ["filter_step"],
    "purification.method": ["Projector", "PurifierMethod", "StoredProjector"],
    "estimators.estimator": ["Estimator", "Field"],
    "parallel.resources": ["Cost"],
}  # fmt: skip
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = ["__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'bkpure' has no attribute {name!r}")
    return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)


def __dir__() -> list[str]:
    return __all__
