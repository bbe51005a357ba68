"""Whether a map from someone else's map-maker was made from the scans that are given for it.

If it was not, R describes other data than the map's, and E leaks into B unseen. The map's weights give that away.
"""

from collections.abc import Sequence

import healpy as hp
import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError, warn
from ..grids.grid import Grid
from .coverage import Coverage

CELL_NSIDE = 32
"""Weights are compared in cells of 1.8 degrees, which hide the stripes of single tracks."""
TOLERANCE = 0.1
"""Hits differ from weights, and one map-maker's weights from another's, by up to this share in the rms."""
SIGMAS = 3.0


def _shares(grid: Grid, pixels: Array, weights: Array) -> Array:
    """Each cell's share of the total weight."""
    cells = hp.ang2pix(CELL_NSIDE, *grid.centres(pixels))
    return ratio(np.bincount(cells, weights, 12 * CELL_NSIDE**2), weights.sum())


def _scan_shares(coverage: Coverage) -> Array:
    _, qq, _, uu = coverage.weights.T
    return _shares(coverage.grid, coverage.pixels, qq + uu)


def weight_mismatch(
    weights: Array, coverage: Coverage, halves: Sequence[Coverage] = (), leak_factor: float = 1.0
) -> tuple[float, float]:
    """The relative rms by which a map's weights differ in shape from the scans', and how much of it a sample explains.

    Parameters
    ----------
    weights : ndarray, shape (n_grid_pixel,)
        The map's hits, or its inverse variance in Q or U, in any unit. NaN and UNSEEN count as 0.
    coverage
        That of the scans, or of a sample of their tracks.
    halves, leak_factor
        For a sample, the coverages of its two halves and its `leak_factor`.
    """
    pixels = np.flatnonzero(np.isfinite(weights) & (weights > 0))
    scans = _scan_shares(coverage)
    size = np.linalg.norm(scans)
    difference = np.linalg.norm(_shares(coverage.grid, pixels, weights[pixels]) - scans)
    scatter = 0.0
    if halves:
        first, second = map(_scan_shares, halves)
        scatter = np.sqrt(leak_factor) * np.linalg.norm(first - second) / 2
    return float(difference / size), float(scatter / size)


def check_map_weights(
    source: object, weights: Array, coverage: Coverage, halves: Sequence[Coverage] = (), leak_factor: float = 1.0
) -> None:
    """Warn if the weights of the map `source` do not match its scans'. The others are as for `weight_mismatch`."""
    if not np.any(weights > 0):
        raise InputError(f"{source}: its weights are zero everywhere")
    difference, scatter = weight_mismatch(weights, coverage, halves, leak_factor)
    allowed = np.hypot(TOLERANCE, SIGMAS * scatter)
    if difference > allowed:
        warn(
            "map-weights",
            f"{source}: the map's weights do not match its scans': they differ by {difference:.0%} across the field, "
            f"where up to {allowed:.0%} is expected. R then leaks E into B; give the very scansets, cuts and detector "
            "weights that made this map",
        )
