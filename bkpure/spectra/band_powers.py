"""Measured E and B band powers of one or more channels, with all that a likelihood needs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..sky.bandpass import Bandpass
from ..sky.spectra import Spectra, padded, to_dl

Spectrum = tuple[int, int, str]


@dataclass(frozen=True, eq=False)
class Channel:
    """One frequency of an experiment.

    Parameters
    ----------
    name
        What exported files call it.
    bandpass
        Its response by frequency. A single run does not need one.
    beam : ndarray, shape (lmax + 1,), optional
        B_l, for the record only: band powers and windows are corrected for it.
    """

    name: str
    bandpass: Bandpass | None = None
    beam: Array | None = None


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

    def __post_init__(self) -> None:
        shape = (len(self.spectra), np.shape(self.values)[-1])
        wanted: dict[str, tuple[int, ...]] = dict.fromkeys(("values", "noise", "fiducial"), shape)
        wanted["covariance"] = (*shape, *shape)
        if self.growth is not None:
            wanted["growth"] = (2, *shape, *shape)
        for name, own in (wanted | {"windows": (*shape, np.shape(self.windows)[-1])}).items():
            if np.shape(getattr(self, name)) != own or not np.isfinite(getattr(self, name)).all():
                raise InputError(f"band powers: {name}: must be finite, with shape {own}")
        powers = np.array([[i == j and kind in ("EE", "BB")] for i, j, kind in self.spectra], bool).reshape(-1, 1)
        object.__setattr__(self, "noise", np.where(powers, np.maximum(self.noise, 0), self.noise))

    def select(self, kinds: Sequence[str] = ("BB",), bands: slice = slice(None)) -> "BandPowers":
        """Some of the spectra and bands.

        Parameters
        ----------
        kinds
            Of "EE", "EB", "BE" and "BB".
        bands
            Counted from 0.
        """
        rows = [index for index, spectrum in enumerate(self.spectra) if spectrum[2] in kinds]
        parts = {name: getattr(self, name)[rows][:, bands] for name in ("values", "noise", "fiducial", "windows")}
        for name in ("covariance", "growth"):
            if (square := getattr(self, name)) is not None:
                parts[name] = square[..., rows, bands, :, :][..., rows, bands]
        return replace(self, spectra=[self.spectra[row] for row in rows], **parts)

    def binned(self, cl: Array) -> Array:
        """What each band of each spectrum would measure of a sky.

        Parameters
        ----------
        cl : ndarray, shape (lmax + 1,)
            C_l in uK^2, without the beam.

        Returns
        -------
        ndarray, shape (n_spectrum, n_band)
        """
        ell = np.arange(self.windows.shape[2])
        return self.windows @ (padded(cl, ell[-1]) * to_dl(ell))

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
        is_bb = np.array([[kind == "BB"] for _, _, kind in self.spectra])
        linear, square = self.growth
        return replace(
            self,
            fiducial=self.fiducial + r * is_bb * self.binned(tensor.bb),
            covariance=self.covariance + r * linear + r**2 * square,
            growth=np.array([linear + 2 * r * square, square]),
        )

    @property
    def centres(self) -> Array:
        """The mean l of each band, of shape (n_band,), over the windows of BB."""
        return (self.select().windows @ np.arange(self.windows.shape[2])).mean(axis=0)

    @property
    def errors(self) -> Array:
        """The standard deviations of `values`, in their shape."""
        return np.sqrt(np.einsum("ibib->ib", self.covariance))

    def table(self) -> str:
        """The band powers and their errors, as text."""
        lines = [
            "# bkpure-crosspowers version 1: D_l in uK^2, less leakage and noise, over the suppression",
            f"# {self.estimator} estimator, of {self.source}; errors are for r = 0; centre is of the BB windows",
            "# first second spectrum bin centre value error noise",
        ]
        for (i, j, kind), *columns in zip(self.spectra, self.values, self.errors, self.noise, strict=True):
            for band, (centre, *row) in enumerate(zip(self.centres, *columns, strict=True), 1):
                numbers = " ".join(f"{value:.6e}" for value in row)
                lines.append(f"{self.channels[i].name} {self.channels[j].name} {kind} {band} {centre:.2f} {numbers}")
        return "\n".join(lines) + "\n"


def all_spectra(n_channel: int) -> list[Spectrum]:
    pairs = [(i, j) for i in range(n_channel) for j in range(i, n_channel)]
    return [(i, j, kind) for i, j in pairs for kind in ("EE", "EB", "BE", "BB") if i < j or kind != "BE"]
