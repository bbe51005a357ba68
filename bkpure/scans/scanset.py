"""One scanset, and the checked samples of one detector pair in it."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NoReturn

import numpy as np

from ..arrays import Array, kernel, offsets
from ..errors import InputError
from .pointing import boresight_frames, offset_pointing

MAX_SAMPLES = 20_000_000
MAX_PAIRS = 100_000
MAX_HALFSCANS = 20_000
PER_SAMPLE = ("ra", "dec", "psi", "psi_b", "flags", "sum", "diff")


@kernel
def _falling(az: Array, spans: Array) -> Array:
    """Whether the azimuth falls over each span, allowing for wraps and passing over what is not finite."""
    falls = np.zeros(len(spans), np.bool_)
    for half in range(len(spans)):
        values = az[spans[half, 0] : spans[half, 1]]
        values = values[np.isfinite(values)]
        steps = values[1:] - values[:-1]
        falls[half] = (steps - 360 * np.floor(steps / 360 + 0.5)).sum() < 0
    return falls


class Rows:
    """An (n_pair, n_t) array whose rows are computed when read."""

    def __init__(self, shape: tuple[int, int], dtype: Any, row: Callable[[int], Array]) -> None:
        self.shape, self.dtype, self._row = shape, np.dtype(dtype), row

    def __getitem__(self, pair: int) -> Array:
        return self._row(pair).astype(self.dtype)


@dataclass(frozen=True)
class Samples:
    """The n unflagged samples of one pair, halfscan by halfscan, those of rising azimuth first.

    Halfscan h holds samples bounds[h]:bounds[h + 1], and the first `rising` halfscans have rising azimuth.
    `az` is in degrees as given; `position` counts from the halfscan's start; `theta`, `phi` are in radians;
    `axis` is exp(i angle) of the focal plane's x axis; difference = gains[:, 0] Q + gains[:, 1] U, in COSMO.
    `hidden` counts the NaN values that were read and left out. Pairs with the same `index` may share one `memo`, for
    what is worked out from the azimuths alone.
    """

    index: Array
    bounds: Array
    rising: int
    az: Array
    position: Array
    theta: Array
    phi: Array
    axis: Array
    gains: Array
    weight_sum: float | None
    weight_diff: float | None
    sum: Array | None
    diff: Array | None
    hidden: int
    memo: dict[Any, Any]


@dataclass(eq=False)
class Scanset:
    """One scanset, as in its file (docs/formats.md; paper, sections 4.2 and 4.3). Angles are in degrees.

    Give either `ra`, `dec` and `psi`, or `boresight` and `focal_plane`. Arrays of shape (n_pair, n_t) may be anything
    with `shape` that yields rows by index, such as HDF5 datasets.

    Parameters
    ----------
    phase
        Each pair is deprojected over the scansets that share this name.
    az : ndarray, shape (n_t,)
        The boresight's azimuth.
    halfscans : ndarray, shape (n_half, 2)
        The first sample of each, and the one after its last.
    pairs
        The names of the detector pairs.
    ra, dec, psi : shape (n_pair, n_t)
        The pointing, and detector A's angle.
    psi_b : shape (n_pair, n_t), optional
        Detector B's angle, by default psi + 90.
    boresight : ndarray, shape (3, n_t)
        Its RA and Dec, and the angle of the focal plane's x axis.
    focal_plane : ndarray, shape (n_pair, 3)
        Each pair's x and y, and detector A's angle from the x axis.
    weight_sum, weight_diff : ndarray, shape (n_pair,), optional
        In 1 / uK^2; by default the inverse variance of the filtered timestream, or 1 without one.
    flags : shape (n_pair, n_t), optional
        A sample with a non-zero flag is left out.
    sum, diff : shape (n_pair, n_t), optional
        The timestreams (A + B) / 2 and (A - B) / 2, in uK.
    polconv
        The sense of the angles: "COSMO" or "IAU".
    deck
        The deck angle, for the split by deck.
    name
        What messages call it.
    """

    phase: str
    az: Array
    halfscans: Array
    pairs: Sequence[str]
    ra: Any = None
    dec: Any = None
    psi: Any = None
    psi_b: Any = None
    boresight: Any = None
    focal_plane: Any = None
    weight_sum: Any = None
    weight_diff: Any = None
    flags: Any = None
    sum: Any = None
    diff: Any = None
    polconv: str = "COSMO"
    deck: float | None = None
    name: str = "scanset"

    def __post_init__(self) -> None:
        if np.ndim(self.az) != 1 or len(self.az) > MAX_SAMPLES:
            self._refuse("az", f"shape {np.shape(self.az)} must be (n_t,), within the limit of {MAX_SAMPLES} samples")
        if self.polconv not in ("COSMO", "IAU"):
            self._refuse("polconv", f"{self.polconv!r} is neither COSMO nor IAU")
        if repeated := [name for name, count in Counter(self.pairs).items() if count > 1]:
            self._refuse("pairs", f"{repeated[0]!r} is listed more than once")
        n_pair, n_t = len(self.pairs), len(self.az)
        by_boresight = self.ra is None and (self.boresight is not None or self.focal_plane is not None)
        for name in ("boresight", "focal_plane") if by_boresight else ("ra", "dec", "psi"):
            if getattr(self, name) is None:
                self._refuse(name, "missing; pointing needs ra, dec and psi, or boresight and focal_plane")
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(PER_SAMPLE, (n_pair, n_t))
        shapes |= {"boresight": (3, n_t), "focal_plane": (n_pair, 3), "weight_sum": (n_pair,), "weight_diff": (n_pair,)}
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is not None and tuple(value.shape) != shape:
                self._refuse(name, f"shape {tuple(value.shape)} should be {shape}: {n_pair} pairs, {n_t} samples")
            if value is not None and name not in PER_SAMPLE:
                setattr(self, name, np.asarray(value, float))
        self.az, self._hidden = np.asarray(self.az, float), 0
        self._memo: dict[Any, Any] = {}
        self._check_halfscans()
        for name in ("weight_sum", "weight_diff"):
            weights = getattr(self, name)
            if weights is not None and (weights < 0).any():
                pair = int(np.argmax(weights < 0))
                self._refuse(name, f"negative weight {weights[pair]:g} for pair {self.pairs[pair]!r}")

    def _refuse(self, field: str, cause: str) -> NoReturn:
        raise InputError(f"{self.name}: {field}: {cause}")

    def _check_halfscans(self) -> None:
        shape = np.shape(self.halfscans)
        if len(shape) != 2 or shape[1] != 2 or shape[0] > MAX_HALFSCANS:
            self._refuse("halfscans", f"shape {shape} must be (n_half, 2), within the limit of {MAX_HALFSCANS}")
        spans = np.asarray(self.halfscans)
        if (spans != np.round(spans)).any():
            self._refuse("halfscans", "must hold whole sample numbers")
        self.halfscans = spans = spans.astype(np.int64)
        outside = (spans[:, 0] < 0) | (spans[:, 1] > len(self.az)) | (spans[:, 0] > spans[:, 1])
        if outside.any():
            self._refuse("halfscans", f"{spans[outside][0].tolist()} is out of range for {len(self.az)} samples")
        spans = spans[spans[:, 1] > spans[:, 0]]
        spans = spans[np.argsort(spans[:, 0])]
        overlap = np.flatnonzero(spans[1:, 0] < spans[:-1, 1])
        if len(overlap):
            self._refuse("halfscans", f"{spans[overlap[0]].tolist()} and {spans[overlap[0] + 1].tolist()} overlap")

    @cached_property
    def _layout(self) -> tuple[Array, Array, Array, int]:
        """Index and position of the samples in halfscans, the halfscans' bounds, and how many of them rise."""
        falls = _falling(self.az, self.halfscans)
        spans = self.halfscans[np.argsort(falls, kind="stable")]
        lengths = spans[:, 1] - spans[:, 0]
        bounds = offsets(lengths)
        position = np.arange(bounds[-1]) - np.repeat(bounds[:-1], lengths)
        return position + np.repeat(spans[:, 0], lengths), position, bounds, len(falls) - int(np.sum(falls))

    def _frames_at(self, index: Array) -> Array:
        ra, dec, angle = np.radians(self.boresight[:, index])
        with np.errstate(invalid="ignore"):
            return boresight_frames(np.pi / 2 - dec, ra, self._sign * angle)

    @cached_property
    def _every_frame(self) -> Array:
        return self._frames_at(np.arange(len(self.az)))

    @cached_property
    def _halfscan_frames(self) -> Array:
        return self._frames_at(self._layout[0])

    @property
    def _sign(self) -> int:
        """IAU angles turn the other way from COSMO's, which mirrors the focal plane's y axis too."""
        return -1 if self.polconv == "IAU" else 1

    def row(self, name: str, pair: int) -> Array:
        """One pair's values (n_t,) of a per-sample array."""
        try:
            return np.asarray(getattr(self, name)[pair])
        except OSError as error:
            cause = "its compression filter failed, or the file is" if "filter" in str(error) else "the file is"
            self._refuse(name, f"cannot be read; {cause} truncated or damaged ({error})")

    def _finite(self, name: str, pair: int, index: Array, values: Array | None = None) -> Array:
        if values is None:
            row = self.row(name, pair)
            values = row[index].astype(float, copy=False)
            self._hidden += int(np.isnan(row).sum()) if len(index) < len(row) else 0
        if not np.isfinite(values).all():
            sample = index[np.argmin(np.isfinite(values))]
            self._refuse(name, f"NaN or infinity in unflagged sample {sample} of pair {self.pairs[pair]!r}")
        return values

    def _pointing(self, pair: int, index: Array, kept: Array | slice | None) -> tuple[Array, Array, Array, Array]:
        """theta, phi, and exp(i angle) of the x axis and of detector A, for the samples `index`.

        Those are the ones `kept` of the halfscans' samples, or with None all of the scanset's.
        """
        if self.focal_plane is not None and not np.isfinite(self.focal_plane[pair]).all() and len(index):
            self._refuse("focal_plane", f"NaN or infinity for pair {self.pairs[pair]!r}")
        x, y, angle = (0, 0, 0) if self.focal_plane is None else np.radians(self.focal_plane[pair])
        turn = np.exp(1j * self._sign * angle)
        if self.ra is None:
            found = offset_pointing(self._every_frame if kept is None else self._halfscan_frames, x, self._sign * y)
            theta, phi, axis = found if kept is None else (part[kept] for part in found)
            self._finite("boresight", pair, index, theta + axis.real)
            return theta, phi, axis, axis * turn
        ra, dec, psi = (self._finite(name, pair, index) for name in ("ra", "dec", "psi"))
        if len(dec) and np.abs(dec).max() > 90:
            self._refuse("dec", f"{dec[np.argmax(np.abs(dec))]:g} of pair {self.pairs[pair]!r} is beyond 90 degrees")
        detector = self._phasor(psi)
        return np.radians(90 - dec), np.radians(ra - 360 * np.floor(ra / 360)), detector / turn, detector

    def _phasor(self, degrees: Array) -> Array:
        angle, out = self._sign * np.radians(degrees), np.empty(len(degrees), complex)
        out.real, out.imag = np.cos(angle), np.sin(angle)
        return out

    def pointing(self, pair: int) -> tuple[Array, Array, Array, Array]:
        """For every sample, flagged or not: theta, phi, and exp(i angle) of the x axis and of detector A."""
        return self._pointing(pair, np.arange(len(self.az)), None)

    def samples(self, pair: int, data: bool = False) -> Samples:
        """Read and check one pair. Timestreams are read if `data` is set, or if they must give the weights."""
        index, position, bounds, rising = self._layout
        self._hidden, memo = 0, self._memo
        weights = {name: getattr(self, f"weight_{name}") for name in ("sum", "diff")}
        weights = {name: None if value is None else float(value[pair]) for name, value in weights.items()}
        keep = None if self.flags is None else self.row("flags", pair)[index] == 0
        if weights["sum"] == weights["diff"] == 0:
            keep = np.zeros(len(index), bool)
        kept: Array | slice = slice(None)
        if keep is not None and not keep.all():
            kept, memo = np.flatnonzero(keep), {}
            index, position, bounds = index[kept], position[kept], np.searchsorted(kept, bounds)
        streams: dict[str, Array | None] = {}
        for name, weight in weights.items():
            if weight is not None and not np.isfinite(weight) and len(index):
                self._refuse(f"weight_{name}", f"NaN or infinity for pair {self.pairs[pair]!r}")
            wanted = getattr(self, name) is not None and (weight is None or (data and weight > 0))
            streams[name] = self._finite(name, pair, index) if wanted else None
        theta, phi, axis, detector = self._pointing(pair, index, kept)
        gains: Array = detector * detector
        if self.psi_b is not None:
            gains = (gains - self._phasor(2 * self._finite("psi_b", pair, index))) / 2
        az = self._finite("az", pair, index, self.az[index])
        return Samples(
            index, bounds, rising, az, position, theta, phi, axis, gains.view(float).reshape(-1, 2),
            weights["sum"], weights["diff"], streams["sum"], streams["diff"], self._hidden, memo,
        )  # fmt: skip
