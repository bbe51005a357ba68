"""What is known of one map's noise: from noise maps, from a model, or only from the map's own excess power."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from ..arrays import Array, batches, ratio
from ..estimators.estimators import BB, SPECTRA, Amplitudes, Estimators, Powers, map_count, side_by_side
from ..sky.realise import random_stream

Level = dict[str, Array]
"""By field, a raw power (n_band,)."""
Treatment = Literal["subtracted", "none", "included"]
FEWEST_NOISE_MAPS = 20
"""Fewer noise maps give the noise's level well enough, but not its scatter."""
FIELDS_DIFFER_BY = 0.3
"""About how far the noise of one polarized field may be from the level that the others suggest."""
WHITE_MAPS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class MapNoise:
    """One map's noise.

    Parameters
    ----------
    treatment
        Whether it is taken off the map's own spectra, is said to be absent, or is unknown and so stays in them.
    bias
        The mean power (k = 1) that is taken off.
    power
        The mean power that the errors assume. It is smoother than a rough `bias`, and is there even if none is.
    maps
        Independent simulations with that power. Errors from the matrices need none.
    count
        The bias is as uncertain as the mean power of so many noise maps.
    bias_covariance
        By estimator, any further covariance (6, n_band, 6, n_band) of the bias.
    """

    treatment: Treatment
    bias: Powers
    power: Powers
    maps: Amplitudes | None = None
    count: float = np.inf
    bias_covariance: dict[str, Array] = field(default_factory=dict)

    def plus(self, measure: Estimators, extra: Powers) -> "MapNoise":
        """With some more power that acts as noise does, and whose mean is known."""
        power = {name: self.power[name] + extra[name] for name in extra}
        maps = self.maps and scaled_to(measure, self.maps, mean_level(measure, power))
        return replace(self, bias={name: self.bias[name] + extra[name] for name in extra}, power=power, maps=maps)


def mean_powers(measure: Estimators, maps: Amplitudes) -> Powers:
    return {name: values.mean(axis=0, keepdims=True) for name, values in measure.powers(maps).items()}


def autos(measure: Estimators, powers: Powers) -> dict[str, Array]:
    """By field, its auto-power (k, n_band) among these."""
    return {
        field: powers[name][:, SPECTRA.index(2 * letter)]
        for name, fields in measure.fields.items()
        for letter, field in fields.items()
    }


def mean_level(measure: Estimators, powers: Powers) -> Level:
    return {field: np.maximum(values.mean(axis=0), 0) for field, values in autos(measure, powers).items()}


def scaled_to(measure: Estimators, maps: Amplitudes, level: Level) -> Amplitudes:
    """Scale each field, band by band, so that the maps have this mean power."""
    scaled = {}
    for name, amplitudes in maps.items():
        found = measure.band_sums(amplitudes**2).mean(axis=1)
        scaled[name] = amplitudes * np.sqrt(ratio(level[name], found))[measure.transform.bands, None]
    return scaled


def _pooled_level(
    measure: Estimators,
    model: Powers,
    estimate: Powers,
    count: float = 1,
    beside: Powers | None = None,
    floor: Powers | None = None,
) -> Level:
    """The noise power N of each field, for the errors, from an `estimate` that may be rough.

    The estimate's variance is taken as r^2 N (N / count + beside) + floor^2, where r is the relative scatter of the
    `model` noise. A field with few modes leans on the other polarized fields, through the model's ratios between them.
    A level that the floor alone would often mimic counts as none.
    """
    models = autos(measure, model)
    units = {name: powers.mean(axis=0) for name, powers in models.items()}

    def in_units(powers: Powers | None, group: list[str]) -> Array:
        """(n_field, n_band)."""
        if powers is None:
            return np.zeros((len(group), measure.n_band))
        return np.array([ratio(autos(measure, powers)[name][0], units[name]) for name in group])

    level: Level = {}
    scalar = [name for name in units if name == "T"]
    polarized = [name for name in units if name != "T"]
    for group in filter(None, (scalar, polarized)):
        own = in_units(estimate, group)
        floors = in_units(floor, group)
        guess = np.abs(np.median(own, axis=0))
        relative = np.array([ratio(models[name].std(axis=0), units[name]) for name in group])
        variance = relative**2 * guess * (guess / count + in_units(beside, group)) + floors**2
        pooled = ratio((own * ratio(1, variance)).sum(axis=0), ratio(1, variance).sum(axis=0))
        spread = (FIELDS_DIFFER_BY * pooled) ** 2
        fitted = np.maximum(pooled + (own - pooled) * ratio(spread, spread + variance), 0)
        fitted *= pooled > 1.5 * floors.min(axis=0)
        level |= {name: row * units[name] for name, row in zip(group, fitted, strict=True)}
    return level


def _white_noise(measure: Estimators, count: int, label: str = "") -> Amplitudes:
    """Apodized noise that is independent between pixels, with the variance that the weights give."""
    coverage = measure.coverage
    rng = random_stream("stand-in noise" + label)
    inverse = coverage.inverse_weights
    rms = np.sqrt(np.column_stack([inverse[1][:, 0, 0], inverse[2][:, 0, 0], inverse[2][:, 1, 1]]))
    parts = []
    for part in batches(count, WHITE_MAPS_AT_ONCE):
        white = rng.standard_normal((len(rms), 3, part.stop - part.start))
        parts.append(measure.analyse(coverage.apodize(rms[:, :, None] * white)))
    return side_by_side(parts)


def _related(measure: Estimators, maps: Amplitudes) -> bool:
    """Whether noise maps share their noise, as sign flips do: two that are alike in E are then alike in B too."""
    pairs = np.triu_indices(map_count(maps), 1)
    fields = measure.fields.get("smith") or next(iter(measure.fields.values()))
    overlaps = []
    for letter in "EB":
        amplitudes = maps[fields[letter]]
        unit = amplitudes * ratio(1, np.sqrt((amplitudes**2).mean(axis=1, keepdims=True)))
        overlaps.append((unit.T @ unit)[pairs])
    return bool(overlaps[0] @ overlaps[1] > 0.3 * np.prod(np.linalg.norm(overlaps, axis=1)))


def no_noise(measure: Estimators) -> MapNoise:
    """That of a map that is said to have none."""
    zero = {name: np.zeros((1, len(SPECTRA), measure.n_band)) for name in measure.fields}
    return MapNoise("none", zero, zero)


def simulated_noise(measure: Estimators, maps: Amplitudes) -> MapNoise:
    """That of a map of whose noise these are independent simulations."""
    mean = mean_powers(measure, maps)
    return MapNoise("subtracted", mean, mean, maps, map_count(maps))


def noise_of_files(measure: Estimators, maps: Amplitudes, n_sky: int, label: str = "") -> MapNoise:
    """That of a map with the user's noise maps. If they are few or related, `n_sky` white ones stand in for the errors.

    Stand-ins with another `label` are independent of these.
    """
    noise = simulated_noise(measure, maps)
    if noise.count >= min(FEWEST_NOISE_MAPS, n_sky) and not _related(measure, maps):
        return noise
    white = _white_noise(measure, n_sky, label)
    white = scaled_to(measure, white, _pooled_level(measure, measure.powers(white), noise.bias, noise.count))
    return replace(noise, power=mean_powers(measure, white), maps=white)


def unknown_noise(
    measure: Estimators, label: str, data: Mapping[str, Amplitudes], sky: Powers, scatter: Powers, n_sky: int
) -> MapNoise:
    """That of a map whose noise is not given. None is taken off, but its errors need the level.

    That is its power beyond its cross-power with another of the `data`; or, if it is alone, beyond the mean power of
    the `sky`, which has this `scatter`.
    """
    auto = measure.powers(data[label])
    others = [other for name, other in data.items() if name != label]
    beside: Powers
    if others:
        first = next(iter(measure.fields))
        quietest = min(others, key=lambda other: measure.powers(other)[first][0, BB].sum())
        signal = measure.powers(data[label], quietest)
        beside = {name: powers / 2 for name, powers in measure.powers(quietest).items()}
    else:
        signal = sky
        beside = {name: 2.0 * powers for name, powers in signal.items()}
    white = _white_noise(measure, n_sky)
    excess = {name: auto[name] - signal[name] for name in auto}
    level = _pooled_level(measure, measure.powers(white), excess, beside=beside, floor=None if others else scatter)
    maps = scaled_to(measure, white, level)
    return MapNoise("included", no_noise(measure).bias, mean_powers(measure, maps), maps)
