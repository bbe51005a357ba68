"""The files for people and for other programs, written from the products: the summary, band powers and maps."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..estimators.estimators import BB
from ..grids.fits import write_map
from ..io.atomic import write_text
from ..io.product import Product
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, on_root
from ..sky.spectra import Spectra
from ..spectra.null_tests import NullTest
from ..spectra.results import Results
from ..spectra.statistics import r_limit
from ..version import __version__
from .findings import Findings, bb_power_kept

SUMMARY_VERSION = 1
_COSTS = ("wall_s", "cpu_s", "peak_rss_gb", "rank_rss_gb", "ranks")


def _cost_entries(costs: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return {stage: {name: cost[name] for name in _COSTS} for stage, cost in costs.items()}


def _json_ready(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _json_ready(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | list):
        return [_json_ready(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if np.isfinite(value) else None
    return value


def _null_test_entries(by_channel: Mapping[str, Sequence[NullTest]]) -> list[dict[str, Any]]:
    entries = []
    for channel, tests in by_channel.items():
        for test in tests:
            entry = {"split": test.split, "spectrum": test.spectrum, "chi2": test.chi2, "dof": len(test.deviations)}
            entries.append(entry | {"pte": test.probability} | ({"channel": channel} if channel else {}))
    return entries


def _limit_entries(results: Results, tensor: Spectra) -> dict[str, Any]:
    """The paper's limits on r and degrees of freedom, as far as the run has what they need."""
    windows = results.windows
    names = results.estimators
    expected = {name: windows.expected(name, Spectra(bb=tensor.bb))[BB] for name in names}
    entries: dict[str, Any] = {"n_simulations": 0}
    if "scalar" in results.raw:
        entries["r_limit"] = results.limits()
        entries["n_simulations"] = len(results.raw["scalar"][names[0]])
        entries["bb_leakage"] = {n: results.corrected("scalar", n, leaky=False)[:, BB].mean(axis=0) for n in names}
    else:
        leakages = {name: results.polarized(name, 0) for name in names}
        entries["bb_leakage"] = {name: own.leakage[own.row("BB")] for name, own in leakages.items()}
    if "scalar + noise" in results.raw:
        entries["r_limit_noise"] = results.limits("scalar + noise")
    if "scalar through R" in results.raw:
        entries["r_limit_matrix_simulations"] = results.limits("scalar through R", "tensor through R")
    if "scalar" in windows.covariances:
        entries["r_limit_exact"] = {n: r_limit(expected[n], np.diag(windows.bb_covariance("scalar", n))) for n in names}
    if "tensor" in windows.covariances or "tensor" in results.raw:
        entries["bb_dof"] = {name: results.bb_dof(name, expected[name]) for name in names}
    return entries


def result_entries(results: Results, tensor: Spectra) -> dict[str, Any]:
    """What the summary says of the map of all the scans. `tensor` has r = 1."""
    windows = results.windows
    positions = results.positions(results.shown_estimator)
    return _limit_entries(results, tensor) | {
        "sigma_r": results.sigma_r(tensor),
        "errors": "matrices" if results.exact else "simulations",
        "windows_error": windows.probing_error(results.fitted_estimator),
        "bb_window_centres": positions[:, 1],
        "bb_window_edges": positions[:, ::2],
        "bb_suppression": {name: windows.suppression(name)[BB] for name in results.estimators},
        "bb_power_kept": bb_power_kept(results, tensor),
        "data": [{"maps": list(pair), "noise": noise} for pair, noise in zip(results.data, results.noise, strict=True)],
    }


def summary(kind: str, findings: Findings, entries: dict[str, Any], costs: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """The contents of a summary.json of this `kind` (docs/formats.md), with the `entries` that are its own."""
    fit = findings.fit
    found: dict[str, Any] = {"format": kind, "version": SUMMARY_VERSION, "bkpure": __version__, "r_estimate": None}
    found |= fit.summary() if fit else {}
    found |= {"sigma_r": {}, "sigma_r_bound": None, "warnings": findings.warnings}
    if fit:
        found["bb_window_centres"] = fit.powers.centres
    found |= entries
    if fit and fit.sigma is not None:
        # The fit's own forecast allows for its bundles, its bands and its free parameters.
        found["sigma_r"][fit.powers.estimator] = fit.sigma
    if tests := _null_test_entries(findings.null_tests):
        found["null_tests"] = tests
    return _json_ready(found | {"stages": _cost_entries(costs)})


def write_summary(folder: Path, entries: dict[str, Any], tables: dict[str, str], comm: Comm) -> None:
    """Collective: write summary.json, and the text of each of the `tables` to its file. An empty one is removed."""

    def write() -> None:
        for name, text in (tables | {"summary.json": json.dumps(entries, indent=1) + "\n"}).items():
            if text:
                write_text(folder / name, text)
            else:
                (folder / name).unlink(missing_ok=True)

    on_root(comm, write)


def write_pure_maps(folder: Path, figures: Product, polconv: Literal["COSMO", "IAU"], blind: bool, comm: Comm) -> None:
    """Collective: the data's map and its pure E and B parts; without data, those of a simulated sky with r = 0.1.

    A map that the run does not have is removed, and so is the data's B in a `blind` run.
    """
    coverage = Coverage.restored(figures.header, figures.arrays)
    wanted = {}
    for name, suffix in (("map", ""), ("pure_e", " pure E"), ("pure_b", " pure B")):
        wanted[f"{name}.fits"] = None if blind and name == "pure_b" else f"maps/data{suffix}"
        wanted[f"simulated_{name}.fits"] = None if "maps/data" in figures.arrays else f"maps/both{suffix}"

    def write() -> None:
        for file, key in wanted.items():
            if key in figures.arrays:
                whole = coverage.expand(figures.arrays[key][:, :, None])[0]
                write_map(folder / file, coverage.grid, whole, True, polconv)
            else:
                (folder / file).unlink(missing_ok=True)

    on_root(comm, write)
