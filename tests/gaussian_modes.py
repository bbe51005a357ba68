"""Band powers of independent Gaussian E and B modes, whose windows and covariance are known in closed form."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

import bkpure
from bkpure.sky.spectra import to_dl
from bkpure.spectra.band_powers import all_spectra, shipped_theory

LMAX = 200
NO_FOREGROUNDS = bkpure.Foregrounds(dust=0.0, sync=0.0)


@dataclass(frozen=True)
class Experiment:
    """Channels at `ghz` with beams of `fwhm` arcmin and white noise of `depth` uK arcmin, in bands of `n_mode` modes.

    A mode gives `overlap` of its weight to each neighbouring band. With an `efficiency` there is a lensing template
    too, as the last channel. E and B weight a band's modes differently, as they do after a purifier.
    """

    ghz: tuple = (150,)
    fwhm: tuple = (30,)
    depth: tuple = (3.0,)
    n_mode: int = 40
    edges: tuple = (30, 60, 90, 120, 150)
    foregrounds: bkpure.Foregrounds = field(default=NO_FOREGROUNDS)
    efficiency: float | None = None
    lensing_amplitude: float = 1.0
    overlap: float = 0.15

    @cached_property
    def ell(self):
        """Of each mode."""
        bands = zip(self.edges[:-1], self.edges[1:], strict=True)
        within = (np.arange(self.n_mode) + 0.5) / self.n_mode
        return np.concatenate([low + (high - low) * within for low, high in bands]).astype(int)

    @cached_property
    def channels(self):
        channels = [bkpure.Channel(f"f{ghz}", bkpure.Bandpass.at(ghz)) for ghz in self.ghz]
        if self.efficiency is not None:
            channels.append(bkpure.Channel("lensing", efficiency=np.full(LMAX + 1, self.efficiency)))
        return channels

    @cached_property
    def spectra(self):
        """All but those with the template's E, which has no power."""
        template = len(self.ghz)
        return [
            (i, j, kind)
            for i, j, kind in all_spectra(len(self.channels))
            if (template, "E") not in ((i, kind[0]), (j, kind[1]))
        ]

    @cached_property
    def _maps(self):
        """Each spectrum's two maps. A channel's E is map 2 i, and its B is map 2 i + 1."""
        return np.array([(2 * i + "EB".index(kind[0]), 2 * j + "EB".index(kind[1])) for i, j, kind in self.spectra]).T

    @cached_property
    def _response(self):
        """Of each map to each mode of the sky, (n_map, n_mode)."""
        beams = [bkpure.gaussian_beam(fwhm, LMAX)[self.ell] for fwhm in (*self.fwhm, self.fwhm[0])]
        kept = [np.ones(len(self.ell)), self.ell / (self.ell + 60)]
        return np.array([beam * share for beam in beams[: len(self.channels)] for share in kept])

    @cached_property
    def _weights(self):
        """Of each mode in each band of each spectrum, such that a flat D_l gives itself."""
        n_band = len(self.edges) - 1
        by_band = np.eye(n_band) + self.overlap * (np.eye(n_band, k=1) + np.eye(n_band, k=-1))
        weights = np.repeat(by_band, self.n_mode, axis=1)
        first, second = self._maps
        return weights / ((self._response[first] * self._response[second]) @ weights.T)[:, :, None]

    def _sky(self, r, angles_deg):
        """The amplitudes (n_source, n_map, n_mode) that independent unit Gaussians give the maps."""
        theory = shipped_theory()
        n_sky = len(self.ghz)
        sources = []

        def add(factors, letter, cl):
            amplitudes = np.zeros((len(self.channels), len(self.ell)), complex)
            amplitudes[: len(factors)] = np.outer(factors, np.sqrt(cl[self.ell] * to_dl(self.ell)))
            amplitudes *= 1 if letter == "E" else 1j
            # E + iB turns as Q + iU does.
            amplitudes[:n_sky] *= np.exp(2j * np.radians(angles_deg) * np.ones(n_sky))[:, None]
            sources.append(np.stack([amplitudes.real, amplitudes.imag], axis=1).reshape(-1, len(self.ell)))

        lensing = self.lensing_amplitude * theory.lensed.bb
        found = [] if self.efficiency is None else [self.efficiency]
        add([1] * n_sky, "E", theory.lensed.ee)
        add([1] * n_sky, "B", r * theory.tensor.bb)
        add([1] * n_sky + found, "B", lensing)
        for share in found:
            add([0] * n_sky + [1], "B", share * (1 - share) * lensing)
        for name in ("dust", "sync"):
            factors = [self.foregrounds.scaling(name, channel.bandpass) for channel in self.channels[:n_sky]]
            bb = getattr(self.foregrounds, name) * self.foregrounds.template(name, LMAX)
            add(factors, "B", bb)
            add(factors, "E", self.foregrounds.ee_over_bb * bb)
        return np.array(sources) * self._response

    @cached_property
    def _noise(self):
        """The same for the noise, which no beam smooths."""
        sources = np.zeros((2 * len(self.ghz), *self._response.shape))
        for index in range(len(sources)):
            beam = bkpure.gaussian_beam(self.fwhm[index // 2], LMAX)[self.ell]
            level = np.radians(self.depth[index // 2] / 60) * np.sqrt(to_dl(self.ell))
            sources[index, index] = level * self._response[index] / beam
        return sources

    def _mean(self, sources):
        first, second = self._maps
        return np.einsum("sbm,ksm,ksm->sb", self._weights, sources[:, first], sources[:, second])

    def _covariance(self, r):
        sources = np.concatenate([self._sky(r, 0), self._noise])
        between = np.einsum("kam,kbm->abm", sources, sources)
        a, b = self._maps
        wick = between[np.ix_(a, a)] * between[np.ix_(b, b)] + between[np.ix_(a, b)] * between[np.ix_(b, a)]
        return np.einsum("sbm,stm,tcm->sbtc", self._weights, wick, self._weights)

    @cached_property
    def powers(self):
        """Whose values are the mean for r = 0."""
        first, second = self._maps
        per_mode = self._weights * (self._response[first] * self._response[second])[:, None]
        windows = per_mode @ np.eye(LMAX + 1)[self.ell]
        none, one, two = (self._covariance(r) for r in (0, 1, 2))
        square = (two - 2 * one + none) / 2
        fiducial = self._mean(self._sky(0, 0))
        return bkpure.BandPowers(
            self.channels, self.spectra, fiducial, self._mean(self._noise), fiducial, none, windows,
            growth=np.array([one - none - square, square]), edges=np.array(self.edges),
            theory=replace(shipped_theory(), lensing_amplitude=self.lensing_amplitude),
        )  # fmt: skip

    def _with_values(self, values, r):
        return replace(self.powers, values=values, theory=replace(self.powers.theory, simulated_r=r))

    def mean(self, r=0.0, angles_deg=0.0):
        """Band powers without any scatter."""
        return self._with_values(self._mean(self._sky(r, angles_deg)), r)

    def draws(self, count, seed, r=0.0, angles_deg=0.0):
        """The band powers of so many skies."""
        rng = np.random.default_rng(seed)
        sources = np.concatenate([self._sky(r, angles_deg), self._noise])
        first, second = self._maps
        for _ in range(count):
            maps = np.einsum("kam,km->am", sources, rng.standard_normal((len(sources), len(self.ell))))
            values = np.einsum("sbm,sm->sb", self._weights, maps[first] * maps[second])
            yield self._with_values(values - self.powers.noise, r)

    def linear_estimates(self, skies, r):
        """Each one's r by least squares with the true covariance, and their error. Any foregrounds are fitted too."""
        mean = self.mean(r).select().values
        templates = [self.mean(r + 1)]
        for name in ("dust", "sync")[: len(self.ghz) - 1]:
            brighter = replace(self.foregrounds, **{name: getattr(self.foregrounds, name) + 1})
            templates.append(replace(self, foregrounds=brighter).mean(r))
        design = np.array([(each.select().values - mean).ravel() for each in templates])
        covariance = replace(self.powers, covariance=self._covariance(r)).select().covariance
        weighted = np.linalg.solve(covariance.reshape(mean.size, -1), design.T)
        inverse = np.linalg.inv(design @ weighted)
        residuals = np.array([(each.select().values - mean).ravel() for each in skies])
        return r + residuals @ weighted @ inverse[0], np.sqrt(inverse[0, 0])


THREE = Experiment((93, 145, 225), (90, 60, 40), (2.5, 3.0, 6.0), foregrounds=bkpure.Foregrounds(dust=10.0))
