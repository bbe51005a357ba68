"""Noise whose shape a model gives, and whose level is measured on differences of the data (method.md, equation 7.5).

Sign flips and the scatter between bundles both measure the noise, with few degrees of freedom and with some sky left in
them. So the level in each band is not taken as it comes. It is fitted by a constant, plus a rise towards low l, plus a
scatter from band to band, and the last two are allowed only if the data ask for them.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..arrays import Array, ratio
from ..estimators.estimators import SPECTRA, Amplitudes, Estimators, Powers, map_count
from .noise import MapNoise, mean_level, mean_powers, scaled_to

WEIGHTS_GOOD_TO = 0.25
"""The prior scatter of the level about the model's own. The data overrule it if they disagree."""
RISES = (0.0, 0.3, 3.0)
SCATTERS = (0.0, 0.1, 0.3, 1.0)
"""The sizes that are tried for the two departures from a constant, relative to the level."""
FREE = 3.0
"""The size of one that the data ask for."""
EVIDENCE = 2.0
"""The gain in ln L for which the fit takes each step away from the simplest case."""
SURE_SHARE = 0.9
"""Of the correlations between bands. They come from probes, so a difference that they cancel is not trusted."""
SKY_SHARE_ERROR = 0.5
"""How far off the sky in the differences of bundles may be, since it is scaled from that of a fiducial sky."""


@dataclass(frozen=True, eq=False)
class NoiseModel:
    """The `mean` raw power (k = 1) of a model of noise, the `scatter` of one map's, and simulations if it has any.

    A model from the matrices also has the `correlation` (6, n_band, 6, n_band) of that scatter, by estimator.
    """

    mean: Powers
    scatter: Powers
    maps: Amplitudes | None = None
    correlation: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def simulated(cls, measure: Estimators, maps: Amplitudes) -> "NoiseModel":
        scatter = {name: values.std(axis=0, ddof=1, keepdims=True) for name, values in measure.powers(maps).items()}
        return cls(mean_powers(measure, maps), scatter, maps)

    def scaled(self, measure: Estimators, factors: Powers) -> "NoiseModel":
        """With its power in each band and spectrum times these."""
        mean = {name: self.mean[name] * factors[name] for name in self.mean}
        scatter = {name: self.scatter[name] * factors[name] for name in self.mean}
        maps = self.maps and scaled_to(measure, self.maps, mean_level(measure, mean))
        return replace(self, mean=mean, scatter=scatter, maps=maps)

    def as_it_is(self) -> MapNoise:
        count = map_count(self.maps) if self.maps else np.inf
        return MapNoise("subtracted", self.mean, self.mean, self.maps, count)


@dataclass(frozen=True, eq=False)
class Differences:
    """What differences of the data show, each as raw powers with k = 1.

    Parameters
    ----------
    power
        Their mean power.
    count
        The number of independent noise maps that they are worth.
    sky, sky_scatter
        The mean power of the sky that is left in them, and its scatter from one sky to another.
    sky_error
        How far that mean may be off, in all bands together.
    """

    power: Powers
    count: float
    sky: Powers
    sky_scatter: Powers
    sky_error: Powers


class Fit(NamedTuple):
    """The `level` in each band, its `covariance`, and whether it comes mostly from the model's own."""

    level: Array
    covariance: Array
    from_model: bool


def _posterior(found: Array, data_covariance: Array, rise: Array, guess: Array) -> tuple[Array, Array]:
    """The mean and covariance of the level, with those departures from the model's own that what was `found` asks for.

    They are sized by an earlier `guess`.
    """
    typical = np.median(guess)
    loose = 10 * max(1.0, float(np.abs(found).max()))

    def prior(width: float, slope: float, scatter: float) -> Array:
        covariance = width**2 + (slope * typical) ** 2 * np.outer(rise, rise)
        # The last term keeps it positive where the data are far more precise than the prior.
        return covariance + np.diag((scatter * np.maximum(guess, typical)) ** 2 + 1e-13 * width**2)

    def cost(sizes: tuple[float, float, float]) -> float:
        """-ln L, and the evidence that is asked of each departure."""
        width, slope, scatter = sizes
        factor = scipy.linalg.cho_factor(prior(*sizes) + data_covariance)
        chi2 = (found - 1) @ scipy.linalg.cho_solve(factor, found - 1)
        return (
            chi2 / 2 + np.log(np.diag(factor[0])).sum() + EVIDENCE * np.count_nonzero([width == loose, slope, scatter])
        )

    width, slope, scatter = min(itertools.product((WEIGHTS_GOOD_TO, loose), RISES, SCATTERS), key=cost)
    # A departure that is there at all is left free, since a narrow prior would pull it towards zero.
    chosen = prior(width, FREE * bool(slope), FREE * bool(scatter))
    gain = scipy.linalg.solve(chosen + data_covariance, chosen, assume_a="pos").T
    return 1 + gain @ (found - 1), gain @ data_covariance


def _fit(name: str, rows: list[int], model: NoiseModel, differences: Differences, centres: Array) -> Fit:
    """The level of one estimator's auto-spectra in these `rows` of SPECTRA, as a factor on the model's power."""
    unit = model.mean[name][0, rows].ravel()

    def in_units(powers: Powers) -> Array:
        return ratio(powers[name][0, rows].ravel(), unit)

    sky = in_units(differences.sky)
    found = in_units(differences.power) - sky
    relative_variance = in_units(model.scatter) ** 2 / differences.count
    sky_error = in_units(differences.sky_error)
    scatter = in_units(differences.sky_scatter)
    # The same few modes of the sky survive in every band, so they also scatter together.
    of_sky = np.diag(scatter**2) + np.outer(scatter, scatter) + np.outer(sky_error, sky_error)
    correlation = np.eye(len(unit))
    if name in model.correlation:
        between = model.correlation[name][rows][:, :, rows].reshape(correlation.shape)
        correlation += SURE_SHARE * ((between + between.T) / 2 - np.diag(np.diag(between)))
    rise = np.tile((centres[0] / centres) ** 2, len(rows))

    # The scatter of what was found depends on the level itself, so a first guess is improved twice.
    level = np.full(len(found), np.abs(np.median(found)))
    for _ in range(3):
        deviations = np.sqrt(np.abs(relative_variance * level * (level + 2 * sky)))
        data_covariance = of_sky + correlation * np.outer(deviations, deviations) + np.diag(unit == 0)
        level, covariance = _posterior(found, data_covariance, rise, level)
        level = np.maximum(level, 0)
    information = np.linalg.pinv(data_covariance, hermitian=True).sum()
    return Fit(level, covariance, bool(information * np.mean(level) ** 2 < WEIGHTS_GOOD_TO**-2))


class FittedLevel(NamedTuple):
    """The `factors` on a model's power, and the `covariance` (6, n_band, 6, n_band) of the power that they give.

    If the level is `unmeasured`, the differences were too weak, and it is mostly the model's own.
    """

    factors: Powers
    covariance: dict[str, Array]
    unmeasured: bool


def fitted_level(measure: Estimators, model: NoiseModel, differences: Differences) -> FittedLevel:
    """The level of a model's noise that the differences show."""
    centres = (measure.bins[1:] + measure.bins[:-1]) / 2
    groups = [letters for letters in ("T", "EB") if set(letters) <= set(measure.letters)]
    factors: Powers = {}
    covariance = {}
    unmeasured = False
    for name, mean in model.mean.items():
        amplitude = dict.fromkeys("TEB", np.zeros(measure.n_band))
        covariance[name] = np.zeros((len(SPECTRA), measure.n_band) * 2)
        for letters in groups:
            rows = [SPECTRA.index(2 * letter) for letter in letters]
            if not mean[0, rows].any():
                continue
            fit = _fit(name, rows, model, differences, centres)
            amplitude |= zip(letters, np.sqrt(fit.level).reshape(len(rows), -1), strict=True)
            unit = mean[0, rows]
            block = np.ix_(rows, range(measure.n_band), rows, range(measure.n_band))
            covariance[name][block] = fit.covariance.reshape(unit.shape * 2) * np.multiply.outer(unit, unit)
            # The last estimator is the purest, and the one that r is fitted with.
            unmeasured = fit.from_model
        factors[name] = np.array([[amplitude[spectrum[0]] * amplitude[spectrum[1]] for spectrum in SPECTRA]])
    return FittedLevel(factors, covariance, unmeasured)


def bundle_differences(
    measure: Estimators, maps: Sequence[Amplitudes], sky_share: Powers, models: Sequence[NoiseModel]
) -> tuple[NoiseModel, Differences]:
    """The mean of some maps' noise `models`, and what the scatter between the `maps` says of it.

    Their own power exceeds their cross-power by the noise, and by the `sky_share` of that cross-power, since each sees
    the sky in its own way.
    """
    pairs = list(itertools.permutations(maps, 2))
    own = _mean([measure.powers(each) for each in maps])
    crossed = _mean([measure.powers(first, second) for first, second in pairs])
    model = NoiseModel(_mean([each.mean for each in models]), _mean([each.scatter for each in models]))
    power = {}
    sky = {}
    scatter = {}
    error = {}
    for name in own:
        power[name] = own[name] - crossed[name]
        sky[name] = np.abs(sky_share[name] * crossed[name])
        scatter[name] = sky[name] * ratio(model.scatter[name], model.mean[name])
        error[name] = SKY_SHARE_ERROR * sky[name]
    return model, Differences(power, len(maps) - 1, sky, scatter, error)


def _mean(powers: Sequence[Powers]) -> Powers:
    return {name: np.mean([each[name] for each in powers], axis=0) for name in powers[0]}
