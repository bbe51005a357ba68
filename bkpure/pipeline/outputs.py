"""The files for people and for other programs, written from the products: summary, band powers, maps and report."""

import json
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ..arrays import Array, ratio
from ..grids.fits import write_map
from ..io.atomic import write_text
from ..parallel.comm import on_root
from ..sky.spectra import Spectra
from ..spectra.estimators import BB
from ..spectra.statistics import r_limit
from ..version import __version__

if TYPE_CHECKING:
    from .pipeline import Pipeline

SUMMARY_VERSION = 1


def _json_ready(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _json_ready(item) for name, item in value.items()}
    if isinstance(value, np.ndarray | list):
        return [_json_ready(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if np.isfinite(value) else None
    return value


def _stage_costs(job: "Pipeline") -> dict[str, Any]:
    """The cost of each stage of this configuration, whichever job built it."""
    used = {*job.closure(*job.targets), "simulate", "report"}
    names = ("wall_s", "cpu_s", "peak_rss_gb", "rank_rss_gb", "ranks")
    return {
        stage: {name: cost[name] for name in names} for stage, cost in job.workspace.costs().items() if stage in used
    }


def summary(job: "Pipeline") -> dict[str, Any]:
    """Collective: the contents of summary.json (docs/formats.md)."""
    results, purifier = job.results(), job.product("purifier").header["purifier"]
    windows, names, tensor = results.windows, results.estimators, Spectra(bb=job.inputs.spectra["tensor"].bb)
    expected = {name: windows.expected(name, tensor)[BB] for name in names}
    entries: dict[str, Any] = {
        "format": "bkpure-summary", "version": SUMMARY_VERSION, "bkpure": __version__,
        "r_limit": results.limits(), "simulations": job.config.simulation_kind,
        "n_simulations": len(results.raw["scalar"]["normal"]),
    }  # fmt: skip
    if "noise" in results.raw:
        entries["r_limit_noise"] = results.limits("scalar + noise")
        entries["noise"] = {"kind": job.inputs.noise_kind, "depth_nk_deg": job.product("noise").header["depth_nk_deg"]}
    if "scalar through R" in results.raw:
        entries["r_limit_matrix_simulations"] = results.limits("scalar through R", "tensor through R")
    if "scalar" in windows.covariances:
        entries["r_limit_exact"] = {n: r_limit(expected[n], np.diag(windows.bb_covariance("scalar", n))) for n in names}
    entries |= {
        "ranks": job.comm.size, "solver": purifier["solver"], "n_observed": job.coverage.n_observed,
        "purifier": purifier, "matrix_entries": int(job.tiling.entries.sum()), "bins": windows.bins,
        "bb_window_centres": results.positions()[:, 1], "bb_window_edges": results.positions()[:, ::2],
        "bb_dof": {name: results.bb_dof(name, expected[name]) for name in names},
        "bb_suppression": {name: windows.suppression(name)[BB] for name in names},
        "bb_power_kept": ratio(results.tensor_mean("matrix"), results.tensor_mean("normal")),
        "bb_leakage": {name: results.corrected("scalar", name, leaky=False)[:, BB].mean(axis=0) for name in names},
        "stages": _stage_costs(job),
    }  # fmt: skip
    if job.config.has_scans:
        entries["scans"] = {
            "simulated": bool(job.config.scans.simulate),
            "pair_scansets": job.inputs.survey.n_pair_scansets,
        }
        entries["scans"] |= job.footprint.counts
    return _json_ready(entries)


def write_summary(job: "Pipeline") -> dict[str, Any]:
    """Collective: write summary.json and bandpowers.txt."""
    entries, results, folder = summary(job), job.results(), job.config.output
    job.workspace.lock()
    on_root(job.comm, lambda: write_text(folder / "bandpowers.txt", results.table()))
    on_root(job.comm, lambda: write_text(folder / "summary.json", json.dumps(entries, indent=1) + "\n"))
    return entries


def write_observed(job: "Pipeline", path: Any, whole: Array, apodized: bool = True) -> None:
    """Collective: write a whole map in the configured convention."""
    on_root(job.comm, partial(write_map, path, job.coverage.grid, whole, apodized, job.config.map.polconv))


def write_pure_maps(job: "Pipeline") -> None:
    """Collective: the data's map and its pure E and B parts; without data, those of a simulated sky with r = 0.1."""
    maps = job.product("figures").arrays
    job.workspace.lock()
    source, prefix, other = ("data", "", "simulated_") if "maps/data" in maps else ("both", "simulated_", "")
    for name, suffix in (("map", ""), ("pure_e", " pure E"), ("pure_b", " pure B")):
        whole = job.coverage.expand(maps[f"maps/{source}{suffix}"][:, :, None])[0]
        write_observed(job, job.config.output / f"{prefix}{name}.fits", whole)
        on_root(job.comm, partial((job.config.output / f"{other}{name}.fits").unlink, missing_ok=True))


def write_report(job: "Pipeline") -> None:
    """Collective: write report.html and purification.png. The ranks share the drawing."""
    from ..report.content import Sources
    from ..report.page import write_page

    job.build("spectra", "windows", "figures")
    job.workspace.lock()
    sources = Sources(
        str(job.path), job.described, summary(job), job.results(), job.product("figures"), job.inputs.spectra,
        job.inputs.beam(job.inputs.window_lmax),
    )  # fmt: skip
    with job.workspace.measuring("report", job.key("figures")):
        write_page(job.config.output, sources, job.comm)
