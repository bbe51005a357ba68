"""What an analysis says of its samples of tracks, and of the maps that a user gives for its bundles."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..errors import warn
from ..estimators.estimators import BB
from ..grids.fits import read_apodization
from ..observation.coverage import Coverage
from ..observation.sample_size import leak_of_one_track, tracks_needed
from ..observation.weight_check import check_map_weights
from ..parallel.comm import on_root
from ..sky.hdf5_maps import open_map
from ..sky.map_files import MapFile, map_layers
from ..spectra.measure import Measurement
from .run import Run
from .stages.sampling import half_coverages

_WEIGHT_COLUMN = re.compile(r"n?_?hits?|n_?obs|weights?|ivar", re.IGNORECASE)
LARGE_LEAK = 0.5
"""In sigma(r). The leak is known to some tens of percent, so beyond this what is left of it starts to matter."""


def sampling_entry(
    runs: Sequence[Run], measurement: Measurement, estimator: str, channel: int = 0
) -> dict[str, Any] | None:
    """Collective: the summary's `sampling` for the run of one `channel`, or for its bundles.

    It warns if the sample is too small. For bundles `leakage_r` is the power of the leak in their mean map. Their
    samples are independent, so their cross-spectra have only its variance.
    """
    if runs[0].config.scans.sample is None:
        return None
    tracks = 0
    of = 0
    leak = np.zeros(measurement.raw.shape[1])
    for run in runs:
        sample = run.inputs.scans.sample
        live = run.inputs.scans.whole.n_live_tracks
        tracks += sample.tracks if sample else live
        of += live
        if sample:
            leak += run.product("sampling").arrays[f"leak/{estimator}"][0, BB] / len(runs) ** 2

    row = measurement.spectra.index((channel, channel, "BB"))
    tensor = runs[0].inputs.spectra["tensor"].bb
    leakage_r = float(measurement.amplitude_weights(row, tensor) @ leak)
    sigma = measurement.amplitude_error(row, tensor)
    if leakage_r > LARGE_LEAK * sigma:
        needed = tracks_needed(sigma, leak_of_one_track(leakage_r, tracks, of), of)
        warn(
            "small-sample",
            f"scans.sample: {tracks} tracks leak r = {leakage_r:.2g}, beside a sigma(r) of {sigma:.2g}. That is "
            f"allowed for, but only roughly, and it widens the errors; raise scans.sample to {needed} or more",
        )
    return {"tracks": tracks, "of": of, "leakage_r": leakage_r}


def check_weights(bundle: Run, source: MapFile, coverage: Coverage, halves: Sequence[Coverage]) -> None:
    """Collective: hold a bundle's map of weights against the `coverage` of its scans, or of their sample."""
    sample = bundle.inputs.scans.sample
    weights = on_root(bundle.comm, partial(read_apodization, source, coverage.grid))
    check_map_weights(source.file, weights, coverage, halves, sample.leak_factor if sample else 0.0)


def _weights_within(source: MapFile) -> MapFile | None:
    """The column of hits or weights in a map's own file, if it has one."""
    with open_map(source.file) as hdus:
        names = [layer.name for layer in map_layers(source, hdus)]
    name = next(filter(_WEIGHT_COLUMN.fullmatch, names), None)
    return replace(source, columns=(name,), unit=None) if name else None


def weighted_bundles(run: Run) -> list[tuple[Run, MapFile]]:
    """Collective: the bundles whose maps come with their weights, and where those are."""
    found = []
    for bundle, table in zip(run.bundles, run.config.spectra.given_bundles, strict=False):
        if source := table.weights or on_root(run.comm, partial(_weights_within, table.map)):
            found.append((bundle, source))
    return found


def check_bundle_weights(run: Run) -> None:
    """Collective: check the weights of every bundle of a run, from its products."""
    for bundle, source in weighted_bundles(run):
        coverage = bundle.wiring.first_pass.coverage
        halves = half_coverages(bundle.product("sampling"), coverage) if bundle.inputs.scans.sample else []
        check_weights(bundle, source, coverage, halves)
