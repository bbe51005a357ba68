"""Measured E and B band powers of one or more channels, with all that a likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from ..arrays import Array, ratio
from ..errors import InputError
from ..sky.bandpass import Bandpass
from ..sky.spectra import Spectra, padded, to_dl
from ..sky.tables import fiducial_spectra

Spectrum = tuple[int, int, str]
KINDS = ("EE", "EB", "BE", "BB")


@dataclass(frozen=True, eq=False)
class Theory:
    """The CMB for which band powers were made, and with which they are fitted.

    Parameters
    ----------
    lensed, tensor
        The spectra of a sky with r = 0 and all of its lensing, and of tensors with r = 1.
    lensing_amplitude
        The share of the lensing's BB that is in the maps. It is below 1 if they were delensed.
    simulated_r
        The r that was put into simulated data. The fit uses it only to judge whether its result is plausible.
    """

    lensed: Spectra
    tensor: Spectra
    lensing_amplitude: float = 1.0
    simulated_r: float = 0.0


@cache
def shipped_theory() -> Theory:
    return Theory(fiducial_spectra("lensed"), fiducial_spectra("tensor"))


@dataclass(frozen=True, eq=False)
class Channel:
    """One frequency of an experiment, or a template of the lensing B modes.

    Parameters
    ----------
    name
        What exported files call it.
    bandpass
        Its response by frequency. A single run does not need one.
    beam : ndarray, shape (lmax + 1,), optional
        B_l, for the record only: band powers and windows are corrected for it.
    efficiency : ndarray, shape (lmax + 1,), optional
        Only a lensing template has one: the share of lensing's BB that it holds, by l. It is Wiener-filtered, so both
        its own BB, with no noise taken off, and its BB with any other channel are that share of lensing's.
    """

    name: str
    bandpass: Bandpass | None = None
    beam: Array | None = None
    efficiency: Array | None = None

    def __post_init__(self) -> None:
        if self.efficiency is not None and not (np.min(self.efficiency) >= 0 and np.max(self.efficiency) <= 1):
            raise InputError(f"channels.efficiency: that of {self.name} must be from 0 to 1 at every l")

    @property
    def is_template(self) -> bool:
        """Whether it is a lensing template, which holds neither tensors nor foregrounds."""
        return self.efficiency is not None


@dataclass(frozen=True, eq=False)
class BandPowers:
    """Band powers of the sky, as D_l in uK^2 of the CMB's temperature, less noise and leakage (paper, section 7.3).

    Parameters
    ----------
    channels
        In the order of their numbers in `spectra`.
    spectra
        Each is two channels' numbers, the lower first, and "EE", "EB", "BE" or "BB", with the first channel's letter
        first. A channel with itself has no "BE".
    values : ndarray, shape (n_spectrum, n_band)
        The measurement.
    noise : ndarray, shape (n_spectrum, n_band)
        The noise power that was taken off; or, for cross-spectra of bundles, that of their mean map. Where noise is
        far below the sky its estimate can be negative; EE and BB then have zero here, as a likelihood needs.
    fiducial : ndarray, shape (n_spectrum, n_band)
        The mean of `values` for the sky that the covariance describes.
    covariance : ndarray, shape (n_spectrum, n_band, n_spectrum, n_band)
        In uK^4, with noise.
    windows : ndarray, shape (n_spectrum, n_band, lmax + 1)
        The weight of the sky's D_l in each band power. Each sums to 1.
    estimator, source
        Words on what was measured, and how.
    simulated
        Whether `values` are of a simulation that stands in for data.
    growth : ndarray, shape (2, n_spectrum, n_band, n_spectrum, n_band), optional
        With tensors the covariance is `covariance + r * growth[0] + r**2 * growth[1]`.
    theory
        The CMB that they were made for. Without it, a fit takes the spectra that come with bkpure.
    edges : ndarray, shape (n_band + 1,), optional
        The multipoles between which the bands were meant to lie.
    gaussian
        Whether `noise` and `fiducial` are unknown, as in some published files. The likelihood is then Gaussian.
    """

    channels: Sequence[Channel]
    spectra: Sequence[Spectrum]
    values: Array
    noise: Array
    fiducial: Array
    covariance: Array
    windows: Array
    estimator: str = ""
    source: str = ""
    simulated: bool = False
    growth: Array | None = None
    theory: Theory | None = None
    edges: Array | None = None
    gaussian: bool = False

    def __post_init__(self) -> None:
        shape = (len(self.spectra), np.shape(self.values)[-1])
        wanted: dict[str, tuple[int, ...]] = dict.fromkeys(("values", "noise", "fiducial"), shape)
        wanted["covariance"] = (*shape, *shape)
        wanted["windows"] = (*shape, np.shape(self.windows)[-1])
        if self.growth is not None:
            wanted["growth"] = (2, *shape, *shape)
        if self.edges is not None:
            wanted["edges"] = (shape[1] + 1,)
        for name, own in wanted.items():
            if np.shape(getattr(self, name)) != own or not np.isfinite(getattr(self, name)).all():
                raise InputError(f"band powers: {name}: must be finite, with shape {own}")
        is_power = np.array([i == j and kind in ("EE", "BB") for i, j, kind in self.spectra], bool)
        object.__setattr__(self, "noise", np.where(is_power[:, None], np.maximum(self.noise, 0), self.noise))

    def select(
        self, kinds: Sequence[str] = ("BB",), bands: slice = slice(None), channels: Sequence[str] | None = None
    ) -> "BandPowers":
        """Some of the spectra, bands and channels.

        Parameters
        ----------
        kinds
            Of "EE", "EB", "BE" and "BB".
        bands
            Counted from 0.
        channels
            Their names; by default all. They keep the order that they have here.
        """
        names = [channel.name for channel in self.channels]
        for name in channels or ():
            if name not in names:
                raise InputError(f"band powers: have no channel {name!r}, only {', '.join(names)}")
        kept = [number for number, name in enumerate(names) if channels is None or name in channels]
        rows = [row for row, (i, j, kind) in enumerate(self.spectra) if kind in kinds and i in kept and j in kept]
        spectra = [(kept.index(i), kept.index(j), kind) for i, j, kind in (self.spectra[row] for row in rows)]

        parts = {name: getattr(self, name)[rows][:, bands] for name in ("values", "noise", "fiducial", "windows")}
        for name in ("covariance", "growth"):
            if (square := getattr(self, name)) is not None:
                parts[name] = square[..., rows, bands, :, :][..., rows, bands]
        parts["edges"] = self._edges_of(bands)
        return replace(self, channels=[self.channels[number] for number in kept], spectra=spectra, **parts)

    def _edges_of(self, bands: slice) -> Array | None:
        """Bands that are not neighbours share no edges, and so get none."""
        kept = range(self.values.shape[1])[bands]
        if self.edges is None or kept.step != 1 or not kept:
            return None
        return np.asarray(self.edges)[kept.start : kept.stop + 1]

    @property
    def of_sky(self) -> Array:
        """Whether each spectrum is between two maps of the sky, and so has no lensing template in it."""
        return np.array(
            [not (self.channels[i].is_template or self.channels[j].is_template) for i, j, _ in self.spectra]
        )

    def binned(self, cl: Array) -> Array:
        """What each band of each spectrum would measure of a sky.

        Parameters
        ----------
        cl : ndarray, shape (lmax + 1,) or (n_spectrum, lmax + 1)
            C_l in uK^2, without the beam.

        Returns
        -------
        ndarray, shape (n_spectrum, n_band)
        """
        ell = np.arange(self.windows.shape[2])
        dl = np.array([padded(row, ell[-1]) for row in np.atleast_2d(cl)]) * to_dl(ell)
        return (self.windows @ dl[:, :, None])[:, :, 0]

    def with_tensors(self, r: float, tensor: Spectra) -> "BandPowers":
        """The same measurement, with the `fiducial` BB and the `covariance` of a sky that has tensors too.

        Parameters
        ----------
        r
            Such as `REstimate.fiducial_r`, for a sampler to see what bkpure's own fit does.
        tensor
            The spectra for r = 1, with which `growth` was found.
        """
        if r == 0:
            return self
        if self.growth is None or not r > 0:
            raise InputError("band powers: adding tensors needs their `growth`, and an r that is not negative")
        has_tensors = self.of_sky & [kind == "BB" for _, _, kind in self.spectra]
        linear, square = self.growth
        return replace(
            self,
            fiducial=self.fiducial + r * has_tensors[:, None] * self.binned(tensor.bb),
            covariance=self.covariance + r * linear + r**2 * square,
            growth=np.array([linear + 2 * r * square, square]),
        )

    @property
    def centres(self) -> Array:
        """The mean l of each band, of shape (n_band,), over the windows of BB."""
        windows = self.windows[[kind == "BB" for _, _, kind in self.spectra]]
        return ratio(windows @ np.arange(windows.shape[2]), windows.sum(axis=2)).mean(axis=0)

    @property
    def errors(self) -> Array:
        """The standard deviations of `values`, in their shape."""
        return np.sqrt(np.einsum("ibib->ib", self.covariance))

    def table(self, blind: bool = False) -> str:
        """The band powers and their errors, as text.

        Parameters
        ----------
        blind
            Whether to leave out BB.
        """
        lines = [
            "# bkpure-crosspowers version 1: D_l in uK^2, less leakage and noise, over the suppression",
            f"# {self.estimator} estimator, of {self.source}; errors are for r = 0; centre is of the BB windows",
            "# first second spectrum bin centre value error noise",
        ]
        centres = self.centres
        for (i, j, kind), *columns in zip(self.spectra, self.values, self.errors, self.noise, strict=True):
            if blind and kind == "BB":
                continue
            for band, (centre, *row) in enumerate(zip(centres, *columns, strict=True), 1):
                numbers = " ".join(f"{value:.6e}" for value in row)
                lines.append(f"{self.channels[i].name} {self.channels[j].name} {kind} {band} {centre:.2f} {numbers}")
        return "\n".join(lines) + "\n"


def all_spectra(n_channel: int) -> list[Spectrum]:
    pairs = [(i, j) for i in range(n_channel) for j in range(i, n_channel)]
    return [(i, j, kind) for i, j in pairs for kind in KINDS if i < j or kind != "BE"]


def ordered_spectrum(i: int, j: int, kind: str) -> Spectrum:
    """The spectrum between channels i and j, in either order, as `BandPowers.spectra` lists it."""
    if i > j or (i == j and kind == "BE"):
        return j, i, kind[::-1]
    return i, j, kind
