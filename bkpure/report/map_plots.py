"""Figures of maps. They return a matplotlib Figure, and take compact maps: one value per covered pixel."""

from collections.abc import Mapping
from typing import Any

import healpy as hp
import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Normalize, SymLogNorm
from matplotlib.figure import Figure

from ..arrays import Array
from ..grids.grid import RaDecGrid
from ..observation.coverage import Coverage
from ..observation.tiling import Tiling

WIDTH_INCHES = 11.0
PROJECTED_PIXELS = 400


def _projection(coverage: Coverage) -> tuple[Array, list[float], float, tuple[str, str]]:
    """The grid pixel at each image pixel, the image's extent and aspect, and its axis labels. East is to the left."""
    grid = coverage.grid
    if isinstance(grid, RaDecGrid):
        aspect = 1 / np.cos(np.radians(np.mean(grid.dec)))
        pixels = np.arange(grid.size).reshape(grid.shape)[:, ::-1]
        return pixels, [grid.ra[1], grid.ra[0], *grid.dec], aspect, ("RA [deg]", "Dec [deg]")
    theta, phi = grid.centres(coverage.pixels)
    points = hp.ang2vec(np.clip(theta, 0, np.pi), phi).T
    mean = np.mean(points, axis=1) + np.array([1e-9, 0, 0])
    ra, dec = (float(angle[0]) for angle in hp.vec2ang(mean, lonlat=True))
    frame = np.array([hp.ang2vec(ra + 90, 0, lonlat=True), np.zeros(3), mean / np.linalg.norm(mean)])
    frame[1] = np.cross(frame[2], frame[0])
    east, north, up = frame @ points
    reach = [np.abs(side * np.sqrt(2 / (1 + 1e-9 + up))).max() + grid.resolution for side in (east, north)]
    x, y = np.meshgrid(*(np.linspace(-side, side, PROJECTED_PIXELS) for side in reach))
    shrink = np.sqrt(np.maximum(1 - (x * x + y * y) / 4, 0))
    directions = np.stack([-x * shrink, y * shrink, 1 - (x * x + y * y) / 2], axis=-1) @ frame
    pixels = grid.pixels(*hp.vec2ang(directions)).reshape(x.shape)
    wide, high = np.degrees(reach)
    labels = f"east of RA {ra:.0f} [deg, equal area]", f"north of Dec {dec:.0f} [deg]"
    return np.where(shrink > 0, pixels, -1), [wide, -wide, -high, high], 1.0, labels


def plot_maps(
    coverage: Coverage, maps: Mapping[str, Array], unit: str = "\N{MICRO SIGN}K", columns: int = 2, log: bool = False
) -> Figure:
    """A figure with a panel for each map, each with its own colour scale.

    Parameters
    ----------
    coverage
        Of the maps.
    maps
        By title, arrays of shape (n_pixel,) on `coverage.pixels`.
    unit
        For the colour bars.
    columns
        Of panels.
    log
        Whether to show four decades either side of 0.
    """
    pixels, extent, aspect, labels = _projection(coverage)
    rows = -(-len(maps) // columns)
    shape = np.clip(aspect * abs((extent[3] - extent[2]) / (extent[1] - extent[0])), 0.25, 1.1)
    figure = Figure((WIDTH_INCHES, rows * (0.78 * WIDTH_INCHES / columns * shape + 0.75)), layout="constrained")
    for index, (title, values) in enumerate(maps.items()):
        whole = np.full(coverage.grid.size + 1, np.nan)
        whole[coverage.pixels] = np.where(coverage.z.any(axis=1), values, np.nan)
        values = values[np.isfinite(values)]
        top = float(np.abs(values).max() if log or (values >= 0).all() else np.quantile(np.abs(values), 0.998)) or 1.0
        signed = bool((values < 0).any() or not values.any())
        norm: Any = SymLogNorm(1e-4 * top, vmin=-top, vmax=top) if log else Normalize(-top if signed else 0, top)
        colours = colormaps["RdBu_r" if signed or log else "viridis"].with_extremes(bad="0.85")
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=labels[0], ylabel=labels[1])
        image = axes.imshow(whole[pixels], colours, norm, aspect=aspect, origin="lower", extent=extent)
        axes.set_title(title, fontsize=11, parse_math=False)
        bar = figure.colorbar(image, axes.inset_axes((1.02, 0, 0.025, 1)), label=unit)
        if log:
            decade = 10 ** np.floor(np.log10(top))
            bar.set_ticks([-decade, -decade / 100, 0, decade / 100, decade])
    return figure


def plot_sources(coverage: Coverage, ra_dec: Array) -> Figure:
    """The apodization of Q and U, with a ring at each of the positions (n, 2), in degrees, that lies on the map."""
    figure = plot_maps(coverage, {"sources": coverage.z[:, 1]}, unit="weight", columns=1)
    pixels, (left, right, bottom, top), _, _ = _projection(coverage)
    x = np.linspace(left, right, 2 * pixels.shape[1] + 1)[1::2]
    y = np.linspace(bottom, top, 2 * pixels.shape[0] + 1)[1::2]
    for pixel in coverage.grid.pixels(np.radians(90 - ra_dec[:, 1]), np.radians(ra_dec[:, 0])):
        rows, columns = np.nonzero((pixels == pixel) & (pixel >= 0))
        if len(rows):
            figure.axes[0].plot(x[columns].mean(), y[rows].mean(), "o", ms=9, mfc="none", mec="red", mew=1.5)
    return figure


def plot_fill(tiling: Tiling) -> Figure:
    """A figure of which entries of R are stored, in the T block and in each Q, U block (paper, section 4.14).

    Parameters
    ----------
    tiling
        A matrix's `tiling`.
    """
    figure = Figure((WIDTH_INCHES, 3.6), layout="constrained")
    edges = np.linspace(0, len(tiling.sky), min(300, len(tiling.sky)) + 1)
    room = np.histogram(np.arange(len(tiling.sky)), edges)[0]
    for axes, (c, name) in zip(figure.subplots(1, 2), ((1, "T block"), (2, "Q, U blocks")), strict=True):
        if c not in tiling.blocks:
            axes.set(title=f"{name}: not built", xticks=[], yticks=[])
            continue
        fill = np.array([np.histogram(own, edges)[0] / np.maximum(room, 1) for own in tiling.columns[c]])
        mesh = axes.pcolormesh(edges, tiling.bounds, fill, cmap="Greys", vmin=0, vmax=1)
        share = tiling.shapes(c).prod(axis=1).sum() / (c * c * tiling.bounds[-1] * len(tiling.sky))
        axes.set(title=f"{name}: {share:.1%} stored", xlabel="sky pixel seen, in RING order", ylabel="map pixel hit")
    figure.colorbar(mesh, label="fraction stored")
    return figure
