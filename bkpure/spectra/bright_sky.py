"""The sky that is left in differences of the data, when it is brighter than the CMB (method.md, equation 7.3).

Scansets filter and sample the sky each in their own way, so some of it survives a sign flip or the difference of a
split's halves. Simulations say how much, but only if they are as bright as the data, which may hold dust or tensors.
So two further sets of skies, with dust's red spectrum in E alone and in B alone, are added as far as the data ask.

In a deep map of few scansets that sky hides the noise. Most of it goes with the flips of the map's own Wiener estimate.
"""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from ..arrays import Array, ratio
from ..estimators.estimators import SPECTRA, Amplitudes, Estimators, Powers, map_count
from .noise import mean_powers
from .noise_level import Differences

SIGNIFICANT = 2.0
"""An excess of fewer standard deviations than this is taken for the CMB's own scatter."""
SHAPE_ERROR = 0.3
"""How far off the leftover of the excess may be, since its spectrum and its shape on the sky are guessed."""
_POWERS = [SPECTRA.index("EE"), SPECTRA.index("BB")]


class Seen(NamedTuple):
    """Raw EE and BB (k, 2, n_band) of k skies: of the `whole` map, and the mean of what differences leave."""

    whole: Array
    left: Array

    @property
    def signal(self) -> Array:
        """The mean power (2 n_band,) that differences cancel. The noise is the same in both, and drops out."""
        return (self.whole - self.left).mean(axis=0).ravel()


def excess_amplitudes(data: Seen, cmb: Seen, red: list[Seen]) -> Array:
    """The factor on the power of each `red` set that, with the `cmb`, best explains the data's signal."""
    templates = np.column_stack([each.signal for each in red])
    excess = data.signal - cmb.signal
    relative = ratio(cmb.whole.std(axis=0, ddof=1), cmb.whole.mean(axis=0)).ravel()
    floor = (cmb.whole.mean(axis=0) + data.left.mean(axis=0)).ravel()
    total = np.maximum(data.whole.ravel(), floor)
    # Weights from the data would favour bands that came out low, so a second fit takes them from the first.
    for _ in range(2):
        weights = ratio(1, relative * total)
        design = templates * weights[:, None]
        amplitudes = scipy.optimize.nnls(design, excess * weights)[0]
        total = floor + np.abs(templates @ amplitudes)
    significance = np.linalg.norm(templates * ratio(1, relative * floor)[:, None], axis=0) * amplitudes
    return amplitudes * (significance > SIGNIFICANT)


class FlippedSkies(NamedTuple):
    """Simulations side by side, each as it is and then under several sign flips: so many `versions` in all."""

    cmb: Amplitudes
    red: list[Amplitudes]
    versions: int

    def less(self, other: "FlippedSkies") -> "FlippedSkies":
        red = [_less(own, theirs) for own, theirs in zip(self.red, other.red, strict=True)]
        return FlippedSkies(_less(self.cmb, other.cmb), red, self.versions)

    def powers(self, measure: Estimators, skies: Amplitudes) -> tuple[Powers, Powers]:
        """Those of each simulation as it is, and their mean over its flips."""
        whole = {}
        left = {}
        for name, values in measure.powers(skies).items():
            by_version = values.reshape(-1, self.versions, *values.shape[1:])
            whole[name] = by_version[:, 0]
            left[name] = by_version[:, 1:].mean(axis=1)
        return whole, left


class FlippedEstimates(NamedTuple):
    """The Wiener estimates of the sky in some maps, under those maps' own flips (method.md, equation 7.4).

    They are of the `data`, of the simulated `skies`, and of simulations of `noise` alone, which are `plain_noise`.
    """

    data: Amplitudes
    skies: FlippedSkies
    noise: Amplitudes
    plain_noise: Amplitudes

    def noise_kept(self, measure: Estimators) -> Powers:
        """The share of the flips' noise power that is left, since an estimate takes some of the noise for sky."""
        before = self.skies.powers(measure, self.plain_noise)[1]
        after = self.skies.powers(measure, _less(self.plain_noise, self.noise))[1]
        # The estimates have no T, and so leave it alone.
        return {name: 1 - ratio(np.sum(own - after[name], axis=0), own.sum(axis=0)) for name, own in before.items()}


def _less(first: Amplitudes, second: Amplitudes) -> Amplitudes:
    return {field: values - second[field] for field, values in first.items()}


def _brightness(measure: Estimators, data: Amplitudes, flips: Amplitudes, skies: FlippedSkies) -> Array:
    """The factor on the power of each of the red skies."""
    # The last estimator is the purest, and so the best to tell B from E.
    purest = list(measure.fields)[-1]

    def seen(whole: Powers, left: Powers) -> Seen:
        return Seen(whole[purest][:, _POWERS], left[purest][:, _POWERS])

    cmb = seen(*skies.powers(measure, skies.cmb))
    red = [seen(*skies.powers(measure, each)) for each in skies.red]
    return excess_amplitudes(seen(measure.powers(data), mean_powers(measure, flips)), cmb, red)


def flip_differences(
    measure: Estimators,
    data: Amplitudes,
    flips: Amplitudes,
    skies: FlippedSkies,
    n_scanset: int,
    estimates: FlippedEstimates | None = None,
) -> Differences:
    """What the sign `flips` of the map `data` say of its noise, once any `estimates` of their sky are taken off."""
    amplitudes = _brightness(measure, data, flips, skies)
    # However many flips there are, they hold no more than n_scanset - 1 independent noise maps.
    worth = 1 / (1 / map_count(flips) + 1 / (n_scanset - 1))
    kept: Powers = {name: np.ones(1) for name in measure.fields}
    if estimates:
        flips = _less(flips, estimates.data)
        skies = skies.less(estimates.skies)
        kept = estimates.noise_kept(measure)
        worth *= min(1.0, np.mean([own[_POWERS] for own in kept.values()]))
    bright = dict(skies.cmb)
    for amplitude, each in zip(amplitudes, skies.red, strict=True):
        bright = {field: values + np.sqrt(amplitude) * each[field] for field, values in bright.items()}

    power = mean_powers(measure, flips)
    of_cmb = skies.powers(measure, skies.cmb)[1]
    sky = {}
    scatter = {}
    error = {}
    for name, left in skies.powers(measure, bright)[1].items():
        power[name] = ratio(power[name], kept[name])
        left = ratio(left, kept[name])
        sky[name] = left.mean(axis=0, keepdims=True)
        scatter[name] = left.std(axis=0, ddof=1, keepdims=True) * np.sqrt(1 + 1 / len(left))
        error[name] = SHAPE_ERROR * (sky[name] - ratio(of_cmb[name].mean(axis=0), kept[name]))
    return Differences(power, worth, sky, scatter, error)
