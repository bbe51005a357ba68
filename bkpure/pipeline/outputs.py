"""The files for people and for other programs, written from the products: the summary, band powers and maps."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..arrays import ratio
from ..grids.fits import write_map
from ..io.atomic import write_text
from ..io.product import Product
from ..observation.coverage import Coverage
from ..parallel.comm import Comm, on_root
from ..sky.spectra import Spectra
from ..spectra.estimators import BB
from ..spectra.results import Results
from ..spectra.statistics import r_limit
from ..version import __version__

SUMMARY_VERSION = 1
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
    scans: dict[str, Any] | None
    costs: dict[str, dict[str, Any]]


def _json_ready(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _json_ready(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | list):
        return [_json_ready(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if np.isfinite(value) else None
    return value


def summary(results: Results, tensor: Spectra, facts: RunFacts) -> dict[str, Any]:
    """The contents of summary.json (docs/formats.md). `tensor` has r = 1."""
    windows, names = results.windows, results.estimators
    expected = {name: windows.expected(name, Spectra(bb=tensor.bb))[BB] for name in names}
    entries: dict[str, Any] = {
        "format": "bkpure-summary",
        "version": SUMMARY_VERSION,
        "bkpure": __version__,
        "r_limit": results.limits(),
        "simulations": facts.simulations,
        "n_simulations": len(results.raw["scalar"]["normal"]),
    }
    if facts.noise:
        entries |= {"r_limit_noise": results.limits("scalar + noise"), "noise": facts.noise}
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
        "stages": {stage: {name: cost[name] for name in _COSTS} for stage, cost in facts.costs.items()},
    }
    return _json_ready(entries | ({"scans": facts.scans} if facts.scans else {}))


def write_summary(folder: Path, entries: dict[str, Any], results: Results, comm: Comm) -> None:
    """Collective: write summary.json and bandpowers.txt."""
    on_root(comm, lambda: write_text(folder / "bandpowers.txt", results.table()))
    on_root(comm, lambda: write_text(folder / "summary.json", json.dumps(entries, indent=1) + "\n"))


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
