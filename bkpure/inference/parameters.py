"""Which parameters a fit frees, and the model as a function of those alone."""

from collections.abc import Mapping
from dataclasses import asdict, replace

import numpy as np

from ..arrays import Array
from ..errors import InputError, warn
from ..sky.foregrounds import Foregrounds
from ..spectra.band_powers import BandPowers, Theory
from .likelihood import forecast
from .model import BBModel
from .settings import AMPLITUDES, Parameters, Prior

BRIGHTEST = {"dust": 300.0, "sync": 20.0}
"""Amplitudes in uK^2 that a field chosen for r stays below. Data with a larger error say less than is known already."""
SYNC_BELOW_GHZ = 120.0
"""Above this synchrotron is too faint to matter, and a free amplitude would only take up errors in the dust's model."""
SAME_FREQUENCY = 1.05
"""Channels within this factor of each other count as one frequency."""


class FreeModel:
    """The model as a function of *points*, of shape (k, n_free). The first free parameter is r.

    `values` holds every parameter: the value of one that is fixed, and a first guess at one that has a prior.
    """

    def __init__(self, model: BBModel, values: Mapping[str, float], priors: Mapping[str, Prior]) -> None:
        self._model = model
        self.priors = dict(priors)
        self.names = list(priors)
        self.fixed = {name: value for name, value in values.items() if name not in priors}
        self.low, self.high = np.array([prior.bounds(name) for name, prior in priors.items()]).T
        self.guess = np.clip([values[name] for name in priors], self.low, self.high)
        self.is_amplitude = np.isin(self.names, AMPLITUDES)
        self.is_linear = bool(self.is_amplitude.all()) and not values["dust_sync_correlation"]
        if self.is_linear:
            self._base = self._evaluated(np.zeros((1, len(priors))))
            self._templates = self._evaluated(np.eye(len(priors))) - self._base

    def _evaluated(self, points: Array) -> Array:
        values = {name: np.array([value], float) for name, value in self.fixed.items()}
        return self._model(values | dict(zip(self.names, points.T, strict=True)))

    def __call__(self, points: Array) -> Array:
        """The band powers (k, n_spectrum, n_band)."""
        if self.is_linear:
            return self._base + np.tensordot(points, self._templates, 1)
        return self._evaluated(points)

    def has(self, amplitude: str) -> bool:
        """Whether a component is in the model: free, or fixed above zero."""
        return self.fixed.get(amplitude) != 0

    def lensing_alone(self, point: Array) -> Array:
        """The band powers (n_spectrum, n_band) of the sky at one point, without its tensors and foregrounds."""
        values = self.fixed | dict(zip(self.names, point, strict=True)) | {"r": 0.0, "dust": 0.0, "sync": 0.0}
        return self._model({name: np.array([value]) for name, value in values.items()})[0]

    @property
    def prior_errors(self) -> Array:
        """Each parameter's standard deviation under its prior alone, roughly. It is infinite for an unbounded one."""
        gaussian = [prior.sigma or np.inf for prior in self.priors.values()]
        return np.minimum(gaussian, (self.high - self.low) / np.sqrt(12))

    def slopes(self) -> Array:
        """The derivatives (n_free, n_spectrum, n_band) of the band powers, at the first guess."""
        if self.is_linear:
            return self._templates
        steps = 1e-5 * np.maximum(np.abs(self.guess), 1)
        return (self(self.guess + np.diag(steps)) - self(self.guess[None])) / steps[:, None, None]

    def forecast(self, covariance: Array) -> float:
        """The error on r at r = 0, with all the free parameters fitted. It does not depend on the measurement."""
        return forecast(self.slopes(), covariance, self.prior_errors)


def _frequencies(powers: BandPowers) -> list[float]:
    """The distinct ones in GHz, rising; or none, unless every map of the sky has a bandpass."""
    bandpasses = [channel.bandpass for channel in powers.channels if not channel.is_template]
    distinct: list[float] = []
    for ghz in sorted(each.centre for each in bandpasses if each and all(bandpasses)):
        if not distinct or ghz > SAME_FREQUENCY * distinct[-1]:
            distinct.append(ghz)
    return distinct


def _constrained(model: BBModel, powers: BandPowers, values: Mapping[str, float], candidates: list[str]) -> list[str]:
    """Those of the `candidates` among the amplitudes that the data can measure beside r."""
    frequencies = _frequencies(powers)
    if frequencies[0] > SYNC_BELOW_GHZ:
        candidates = [name for name in candidates if name != "sync"]
    chosen: list[str] = []

    def relative_error(name: str) -> float:
        priors = dict.fromkeys([name, "r", *chosen], Prior())
        linear = FreeModel(model, {**values, "dust_sync_correlation": 0.0}, priors)
        try:
            return linear.forecast(powers.covariance) / max(BRIGHTEST[name], values[name])
        except InputError:
            return np.inf

    # The CMB takes up one frequency, and each foreground another. The one that is measured best goes first.
    for name in sorted(candidates, key=relative_error):
        if len(chosen) < len(frequencies) - 1 and relative_error(name) < 1:
            chosen.append(name)
    return chosen


def free_model(powers: BandPowers, theory: Theory, foregrounds: Foregrounds | None, table: Parameters) -> FreeModel:
    """The model of BB band powers, with what `table` frees, and with the amplitudes that the frequencies constrain.

    With several frequencies, an amplitude that is not freed keeps its value in `foregrounds`. With one, or without
    `foregrounds`, it is zero.
    """
    model = BBModel(powers, theory)
    given = table.given()
    separable = foregrounds is not None and len(_frequencies(powers)) > 1
    values = asdict(foregrounds or Foregrounds())
    values |= {"r": 0.0, "lensing_amplitude": theory.lensing_amplitude}
    values |= {"dust_sync_correlation": 0.0, "dust_decorrelation": 1.0}

    priors = {}
    for name, choice in given.items():
        if not isinstance(choice, Prior):
            values[name] = choice
            continue
        priors[name] = choice
        if choice.mean is not None:
            values[name] = choice.mean

    if separable:
        not_fixed = [name for name in BRIGHTEST if name in priors or name not in given]
        priors = dict.fromkeys(_constrained(model, powers, values, not_fixed), Prior()) | priors
    else:
        values |= {name: 0.0 for name in BRIGHTEST if name not in given}
        if foregrounds is not None:
            _warn_of_missing_bandpass(powers)

    if "dust_sync_correlation" in priors or values["dust_sync_correlation"]:
        # Their correlated part goes as the root of their product.
        for name in priors.keys() & BRIGHTEST:
            priors[name] = replace(priors[name], min=max(priors[name].min or 0.0, 0.0))
    ordered = {name: priors[name] for name in vars(table) if name in priors}
    return FreeModel(model, values, {"r": Prior()} | ordered)


def _warn_of_missing_bandpass(powers: BandPowers) -> None:
    of_sky = [channel for channel in powers.channels if not channel.is_template]
    unknown = [channel.name for channel in of_sky if channel.bandpass is None]
    if unknown and len(of_sky) > 1:
        warn(
            "no-frequency",
            f"r: channel {unknown[0]} has no bandpass, so no foreground is fitted and any counts as r; give it one, or "
            "leave it out of fit.channels",
        )
