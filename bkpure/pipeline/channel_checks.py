"""What the runs of a joint analysis must have in common, and what they must not. Everything here is collective."""

import itertools
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, warn
from .run import Run

ALIKE = 0.9
"""Channels whose apodizations have a cosine below this with their common one are all given that."""


def _what_must_agree(run: Run) -> dict[str, Any]:
    config = run.config
    simulate = config.scans.simulate
    found = {
        "the map's grid": run.inputs.grid.describe(),
        "spectra.bins": run.inputs.bins.tolist(),
        "purifier.basis_deg": config.purifier.rows.spacing_deg,
        "spectra.bundles": config.spectra.n_bundle,
        "simulations.lensing_amplitude": config.simulations.lensing_amplitude,
        "sky.lensed and sky.tensor": run.runner.identity([config.sky.lensed, config.sky.tensor]),
        "the kind of data": "none",
        "scans.simulate.r and lensing_amplitude": None,
    }
    if simulate and simulate.timestreams:
        found["the kind of data"] = "simulated timestreams"
        found["scans.simulate.r and lensing_amplitude"] = [simulate.r, run.inputs.simulated_lensing]
    elif run.inputs.has_data or config.spectra.maps or config.spectra.given_bundles:
        found["the kind of data"] = "their own"
    return found


def require_agreement(runs: Mapping[str, Run], source: object) -> None:
    """Refuse channels, given by name, whose grids, bins or kinds of data disagree."""
    (first, wanted), *others = ((name, _what_must_agree(run)) for name, run in runs.items())
    for name, own in others:
        for key in (key for key in own if own[key] != wanted[key]):
            raise InputError(
                f"{source}: channels: {first} and {name} differ in {key}, which all must share: "
                f"{wanted[key]} against {own[key]}"
            )


def _data_of(run: Run) -> set[str]:
    """What identifies each file that a run's data come from: its path, and its contents where those are at hand."""
    config = run.config
    if config.scans.simulate:
        return set()
    if run.inputs.has_data:
        paths = {os.path.realpath(header.name) for header in run.inputs.scans.whole.headers}
        # Different bands of one observation may share its files, and be told apart by their cuts.
        return (set() if config.scans.cuts else paths) | {run.inputs.scans.whole_identity.timestreams}
    maps = [bundle.map for bundle in config.spectra.given_bundles] or config.spectra.maps[:1]
    return {str(run.runner.identity(source)) for source in maps}


def require_own_data(runs: Mapping[str, Run], source: object) -> None:
    """Refuse two channels with the same data, whose noise their cross-spectrum would take for sky."""
    data = {name: _data_of(run) for name, run in runs.items()}
    for first, second in itertools.combinations(data, 2):
        if data[first] & data[second]:
            raise InputError(
                f"{source}: channels: {first} and {second} have the same scans or maps, so their cross-spectrum would "
                "take the noise for sky; give each its own"
            )


def common_masks(runs: Mapping[str, Run]) -> dict[str, Array]:
    """By channel, the factor (n_grid_pixel,) that brings its apodization to the geometric mean of all; or none.

    A foreground is taken out by comparing the channels, which works only as far as they weight the same sky. Channels
    that are alike need no such factor, and keep the products of their own runs.
    """
    apodizations = {}
    for name, run in runs.items():
        apodizations[name] = np.zeros(run.coverage.grid.size)
        apodizations[name][run.coverage.pixels] = run.coverage.z[:, 1]
    common = np.prod(list(apodizations.values()), axis=0) ** (1 / len(runs))
    if not common.any():
        raise InputError(f"channels: {', '.join(runs)} have no sky in common")
    cosines = {name: own @ common / np.linalg.norm(own) / np.linalg.norm(common) for name, own in apodizations.items()}
    outside = {name: own[common == 0].sum() / own.sum() for name, own in apodizations.items()}
    if min(cosines.values()) > ALIKE and max(outside.values()) < 1 - ALIKE:
        return {}
    most = max(outside, key=outside.__getitem__)
    warn(
        "footprints-differ",
        f"channels: their footprints differ, so all are analysed on the sky that they share, which leaves out "
        f"{outside[most]:.0%} of the weight of {most}",
    )
    return {name: ratio(common / common.max(), own) for name, own in apodizations.items()}
