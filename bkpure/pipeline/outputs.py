"""The files for people and for other programs, written from the products: the summary, band powers and maps."""

import json
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import scipy.stats

from .. import plausibility
from ..arrays import Array, ratio
from ..errors import InputError
from ..estimators.estimators import BB
from ..grids.fits import write_map
from ..inference.likelihood import REstimate
from ..io.atomic import write_text
from ..io.product import Product
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, on_root
from ..sky.spectra import Spectra
from ..spectra.band_powers import BandPowers
from ..spectra.null_tests import NullTest
from ..spectra.results import Results
from ..spectra.statistics import r_limit
from ..version import __version__

log = logging.getLogger("bkpure")
Value = TypeVar("Value")
SUMMARY_VERSION = 1
UNLIKELY = 1e-3
"""A fit, or a set of null tests, with less than this probability gets a warning."""
_COSTS = ("wall_s", "cpu_s", "peak_rss_gb", "rank_rss_gb", "ranks")


@dataclass(frozen=True)
class RunFacts:
    """What the summary says of a run, beside its results. The dictionaries go into it as they are."""

    ranks: int
    simulations: str
    purifier: dict[str, Any]
    n_observed: int
    area_deg2: float
    matrix_entries: int
    noise: dict[str, Any] | None
    optimal: dict[str, Any] | None
    scans: dict[str, Any] | None
    costs: dict[str, dict[str, Any]]


@dataclass(frozen=True)
class Findings:
    """What a run found. The band `powers` for r and its `estimate` are None where a warning says why."""

    results: Results
    powers: BandPowers | None
    estimate: REstimate | None
    null_tests: list[NullTest]
    warnings: list[str]


def attempted(step: Callable[[], Value]) -> Value | None:
    """A step towards r. If the input does not allow it, the rest of the results are still worth having."""
    try:
        return step()
    except InputError as error:
        log.warning("r is not estimated: %s", error)
        return None


def warn_of(results: Results, estimate: REstimate | None, null_tests: Sequence[NullTest]) -> None:
    plausibility.warn_of_cut_windows(results.windows.window("normal"))
    for warning in results.warnings():
        log.warning("%s", warning)
    warn_of_fit(estimate)
    for test in (test for test in null_tests if test.probability < UNLIKELY / len(null_tests)):
        log.warning(
            "null test: %s of the split by %s has a probability of %.1g; look for what differs between its halves, and "
            "check [noise]", test.spectrum, test.split, test.probability,
        )  # fmt: skip


def warn_of_fit(estimate: REstimate | None) -> None:
    if estimate and estimate.dof and scipy.stats.chi2.sf(estimate.chi2, estimate.dof) < UNLIKELY:
        log.warning(
            "r: the model fits badly, with a chi-square of %.0f for %d degrees of freedom, so do not trust the "
            "estimate; check the noise, the units, the beam and the foregrounds", estimate.chi2, estimate.dof,
        )  # fmt: skip


def _r_entry(powers: BandPowers | None, estimate: REstimate | None) -> dict[str, Any] | None:
    if powers is None or estimate is None:
        return None
    numbers = {name: value for name, value in vars(estimate).items() if name not in ("r", "likelihood")}
    return numbers | {"estimator": powers.estimator, "source": powers.source, "stand_in": powers.simulated}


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


def summary(findings: Findings, tensor: Spectra, facts: RunFacts) -> dict[str, Any]:
    """The contents of summary.json (docs/formats.md). `tensor` has r = 1."""
    results = findings.results
    windows, names = results.windows, results.estimators
    expected = {name: windows.expected(name, Spectra(bb=tensor.bb))[BB] for name in names}
    entries: dict[str, Any] = {
        "format": "bkpure-summary",
        "version": SUMMARY_VERSION,
        "bkpure": __version__,
        "r_estimate": _r_entry(findings.powers, findings.estimate),
        "sigma_r": results.sigma_r(tensor),
        "sigma_r_bound": facts.optimal["sigma_r_bound"] if facts.optimal else None,
        "warnings": findings.warnings,
        "r_limit": results.limits(),
        "simulations": facts.simulations,
        "n_simulations": len(results.raw["scalar"]["normal"]),
    }
    if facts.noise:
        entries |= {"r_limit_noise": results.limits("scalar + noise"), "noise": facts.noise}
    if facts.optimal:
        entries["optimal"] = {name: facts.optimal[name] for name in ("noise_covariance", "depth_nk_deg")}
    if findings.null_tests:
        entries["null_tests"] = [
            {"split": t.split, "spectrum": t.spectrum, "chi2": t.chi2, "dof": len(t.deviations), "pte": t.probability}
            for t in findings.null_tests
        ]
    if "scalar through R" in results.raw:
        entries["r_limit_matrix_simulations"] = results.limits("scalar through R", "tensor through R")
    if "scalar" in windows.covariances:
        entries["r_limit_exact"] = {n: r_limit(expected[n], np.diag(windows.bb_covariance("scalar", n))) for n in names}
    entries |= {
        "ranks": facts.ranks,
        "solver": facts.purifier["solver"],
        "n_observed": facts.n_observed,
        "area_deg2": facts.area_deg2,
        "purifier": facts.purifier,
        "matrix_entries": facts.matrix_entries,
        "bins": windows.bins,
        "bb_window_centres": results.positions()[:, 1],
        "bb_window_edges": results.positions()[:, ::2],
        "bb_dof": {name: results.bb_dof(name, expected[name]) for name in names},
        "bb_suppression": {name: windows.suppression(name)[BB] for name in names},
        "bb_power_kept": ratio(results.tensor_mean("matrix"), results.tensor_mean("normal")),
        "bb_leakage": {name: results.corrected("scalar", name, leaky=False)[:, BB].mean(axis=0) for name in names},
        "data": [{"maps": list(pair), "noise": noise} for pair, noise in zip(results.data, results.noise, strict=True)],
        "stages": _cost_entries(facts.costs),
    }
    return _json_ready(entries | ({"scans": facts.scans} if facts.scans else {}))


def joint_summary(
    powers: BandPowers, estimate: REstimate | None, header: dict[str, Any], bins: Array,
    costs: dict[str, dict[str, Any]], warnings: list[str], simulated: bool,
) -> dict[str, Any]:  # fmt: skip
    """The contents of a joint analysis's summary.json. `header` is that of its cross_spectra.h5."""
    entries = {
        "format": "bkpure-joint-summary",
        "version": SUMMARY_VERSION,
        "bkpure": __version__,
        "r_estimate": _r_entry(powers, estimate),
        "sigma_r": {powers.estimator: estimate.sigma if estimate else None},
        "sigma_r_bound": None,
        "warnings": warnings,
        "channels": [{"name": c.name, "centre_ghz": c.bandpass and c.bandpass.centre} for c in powers.channels],
        "simulated_scans": simulated,
        "bundles": header["bundles"],
        "n_simulations": header["n_simulations"],
        "bins": bins,
        "bb_window_centres": powers.centres,
        "stages": _cost_entries(costs),
    }
    return _json_ready(entries)


def write_summary(folder: Path, entries: dict[str, Any], tables: dict[str, str], comm: Comm) -> None:
    """Collective: write summary.json, and the text of each of the `tables` to its file. An empty one is removed."""

    def write() -> None:
        for name, text in (tables | {"summary.json": json.dumps(entries, indent=1) + "\n"}).items():
            if text:
                write_text(folder / name, text)
            else:
                (folder / name).unlink(missing_ok=True)

    on_root(comm, write)


def write_pure_maps(folder: Path, figures: Product, polconv: Literal["COSMO", "IAU"], comm: Comm) -> None:
    """Collective: the data's map and its pure E and B parts; without data, those of a simulated sky with r = 0.1."""
    coverage = Coverage.restored(figures.header, figures.arrays)
    has_data = "maps/data" in figures.arrays
    source, prefix, other = ("data", "", "simulated_") if has_data else ("both", "simulated_", "")

    def write() -> None:
        for name, suffix in (("map", ""), ("pure_e", " pure E"), ("pure_b", " pure B")):
            whole = coverage.expand(figures.arrays[f"maps/{source}{suffix}"][:, :, None])[0]
            write_map(folder / f"{prefix}{name}.fits", coverage.grid, whole, True, polconv)
            (folder / f"{other}{name}.fits").unlink(missing_ok=True)

    on_root(comm, write)
