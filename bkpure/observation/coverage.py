"""The weight maps of a survey, and the normalisation and apodization that follow from them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property
from typing import Any

import numpy as np

from .. import plausibility
from ..arrays import Array, ratio
from ..errors import InputError
from ..grids.grid import Grid, grid_from

MIN_RECIPROCAL_CONDITION = 1e-3
SMOOTHING_DEG = 0.5


class Block(IntEnum):
    """The two blocks of R, which no filter mixes. Each is its number of components, c."""

    T = 1
    QU = 2

    @property
    def stokes(self) -> slice:
        """Its place among T, Q and U."""
        return slice(0, 1) if self is Block.T else slice(1, 3)

    @property
    def column(self) -> int:
        """Its place in arrays that have one column for T and one for Q and U, as the apodization has."""
        return self - 1

    @property
    def family(self) -> str:
        """Its name in stored products."""
        return self.name.lower()


STOKES: dict[int, slice] = {block: block.stokes for block in Block}
_BY_STOKES = [Block.T.column, Block.QU.column, Block.QU.column]
"""Spreads an array with one column for T and one for Q and U over T, Q and U."""


def isotropic_weights(t: Array, qu: Array) -> Array:
    """A coverage's `weights` (n, 4), from that of T and one that Q and U each have, uncorrelated."""
    return np.column_stack([t, qu, np.zeros(len(qu)), qu]).astype(float)


@dataclass(frozen=True, eq=False)
class Coverage:
    """The n sorted grid `pixels` that are hit, their `weights` and the apodization Z.

    `weights` (n, 4) holds the sums of w+ and of w- times alpha^2, alpha beta and beta^2; `apodization` (n, 2) holds Z
    for T and for Q, U, or is None. Inside bkpure a stack of k maps is compact, (n, 3, k), and zero where unobserved.
    A polarization vector holds Q, U of each `polarized` pixel in turn: (n_observed, k).
    """

    grid: Grid
    pixels: Array
    weights: Array
    apodization: Array | None = None

    @cached_property
    def separable(self) -> Array:
        """Where the angles separate Q from U."""
        _, aa, ab, bb = self.weights.T
        # The eigenvalues of the 2 x 2 weight are (trace +- spread) / 2.
        trace = aa + bb
        spread = np.hypot(aa - bb, 2 * ab)
        return (trace > 0) & (trace - spread >= MIN_RECIPROCAL_CONDITION * (trace + spread))

    @property
    def _observed(self) -> Array:
        """(n, 2): where T is observed, and where Q and U are."""
        return np.column_stack([self.weights[:, 0] > 0, self.separable])

    @cached_property
    def z(self) -> Array:
        """(n, 2): the apodization of T and of Q, U; 1 without one, and 0 where unobserved."""
        return self._observed * (1.0 if self.apodization is None else self.apodization)

    @cached_property
    def polarized(self) -> Array:
        """Where Q and U are observed, and not apodized away."""
        return self.z[:, Block.QU.column] > 0

    @property
    def n_observed(self) -> int:
        """The length of a polarization vector, and the order of the eigenproblem."""
        return 2 * int(self.polarized.sum())

    @cached_property
    def inverse_weights(self) -> dict[int, Array]:
        """W^-1: by block, the inverse (n, c, c) of each pixel's weight matrix, or 0 where it is unobserved."""
        t, aa, ab, bb = self.weights.T
        inverse = np.array([[bb, -ab], [-ab, aa]]) * ratio(self.separable, aa * bb - ab * ab)
        return {Block.T: ratio(1, t)[:, None, None], Block.QU: np.ascontiguousarray(inverse.transpose(2, 0, 1))}

    @cached_property
    def normaliser(self) -> dict[int, Array]:
        """Z W^-1: by block, what takes noise-weighted sums to the observed map (method.md, equation 2.1)."""
        return {block: self.inverse_weights[block] * self.z[:, block.column, None, None] for block in Block}

    def normalise(self, sums: Array) -> Array:
        """Compact maps from compact noise-weighted sums."""
        return np.concatenate([self.normaliser[block] @ sums[:, block.stokes] for block in Block], axis=1)

    def on_pixels(self, pixels: Array) -> "Coverage":
        """The same weights, unapodized, among more pixels."""
        weights = np.zeros((len(pixels), 4))
        weights[np.searchsorted(pixels, self.pixels)] = self.weights
        return Coverage(self.grid, pixels, weights)

    def apodize(self, maps: Array) -> Array:
        """Z times compact maps."""
        return maps * self.z[:, _BY_STOKES, None]

    def inverse_variance(self, smoothing_deg: float = SMOOTHING_DEG) -> Array:
        """(n, 2): the inverse variance of T and of Q, U, smoothed by a Gaussian of this sigma."""
        mean_variance = np.trace(self.inverse_weights[Block.QU], axis1=1, axis2=2) / 2
        raw = (self.weights[:, 0], ratio(1, mean_variance))
        if smoothing_deg:
            return np.column_stack([self.grid.smooth(self.pixels, w, np.radians(smoothing_deg)) for w in raw])
        return np.column_stack(raw)

    def apodized(self, *masks: Array | str, smoothing_deg: float = SMOOTHING_DEG) -> "Coverage":
        """With Z the geometric mean of `masks`, or with none if there are none.

        Each is a map (n_grid_pixel,), or "inverse-variance" for the smoothed inverse variance with a peak of 1.
        """
        if not masks:
            return replace(self, apodization=None)
        factors = [self._factor(mask, smoothing_deg) for mask in masks]
        return replace(self, apodization=np.prod(factors, axis=0) ** (1 / len(factors)))

    def _factor(self, mask: Array | str, smoothing_deg: float) -> Array:
        """(n, 2): one mask's values for T and for Q, U."""
        if isinstance(mask, str):
            if mask != "inverse-variance":
                raise InputError(f'apodization: {mask!r} is neither a map nor "inverse-variance"')
            weights = self.inverse_variance(smoothing_deg)
            return ratio(weights, weights.max(axis=0))
        if np.shape(mask) != (self.grid.size,) or not (np.asarray(mask)[self.pixels] >= 0).all():
            raise InputError(f"apodization: must have shape ({self.grid.size},), and be neither negative nor NaN")
        return np.asarray(mask, float)[self.pixels, None] * np.ones(2)

    def expand(self, maps: Array) -> Array:
        """Whole maps (k, 3, n_grid_pixel), NaN where unobserved, from compact ones."""
        out = np.full((maps.shape[2], 3, self.grid.size), np.nan)
        out[:, :, self.pixels] = np.where(self._observed[:, _BY_STOKES, None], maps, np.nan).transpose(2, 1, 0)
        return out

    def _inside(self, maps: Array) -> Array:
        """Whole maps on the covered pixels, as (n, 3, k)."""
        maps = np.ma.filled(np.ma.asarray(maps, float), np.nan)
        if maps.shape[-2:] != (3, self.grid.size):
            raise InputError(f"map: shape {maps.shape} should end in (3, {self.grid.size})")
        return maps.reshape(-1, 3, self.grid.size)[:, :, self.pixels].transpose(2, 1, 0)

    def compact(self, maps: Array) -> Array:
        """Compact maps from whole ones, (3, n_grid_pixel) or (k, 3, n_grid_pixel). NaN and UNSEEN become 0."""
        inside = self._inside(maps)
        return np.where((np.abs(inside) < plausibility.MAX_MICROKELVIN) & (self.z[:, _BY_STOKES, None] > 0), inside, 0)

    def require_complete(self, maps: Array, source: Any = "map", temperature: bool = False) -> None:
        """Refuse whole maps with holes where Q and U are observed; or, if asked, with T in just part of the field."""
        inside = self._inside(maps)
        plausibility.check_complete(source, "Q, U", np.hstack([inside[self.polarized, 1], inside[self.polarized, 2]]).T)
        t = inside[self.z[:, 0] > 0, 0].T
        if temperature and (np.abs(t) < plausibility.MAX_MICROKELVIN).any():
            # Other map-makers drop T along with Q and U where the angles are poor.
            plausibility.check_complete(source, "T", inside[(self.z > 0).all(axis=1), 0].T)

    def vectors(self, maps: Array) -> Array:
        """Polarization vectors from compact maps."""
        return maps[self.polarized, 1:].reshape(self.n_observed, -1)

    def with_vectors(self, maps: Array, vectors: Array) -> Array:
        """Compact maps with the T of `maps` and the Q, U of `vectors`."""
        out = np.zeros(maps.shape)
        out[:, 0] = maps[:, 0]
        out[self.polarized, 1:] = vectors.reshape(-1, 2, maps.shape[2])
        return out

    def stored(self) -> tuple[dict[str, Any], dict[str, Array]]:
        """Its entries in a product's header and arrays."""
        arrays = {"pixels": self.pixels, "weights": self.weights}
        if self.apodization is not None:
            arrays["z"] = self.apodization
        return {"map": self.grid.describe()}, arrays

    @classmethod
    def restored(cls, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> "Coverage":
        return cls(grid_from(header["map"]), arrays["pixels"], arrays["weights"], arrays.get("z"))
