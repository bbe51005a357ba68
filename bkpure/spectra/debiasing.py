"""The noise bias and the errors of each pair of maps.

Errors are the scatter of "nulls": simulated band powers of skies with r = 0, made from as many maps, with as much
noise, and with that noise taken off in the same way as for the data. docs/method.md gives the reasoning.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..arrays import Array, batches, ratio
from ..estimators.estimators import BB, SPECTRA, Estimators
from ..sky.realise import random_stream
from .pairs import paired_covariance, paired_growth

Amplitudes = dict[str, Array]
"""By field, (n_mode, k) for k maps."""
Powers = dict[str, Array]
"""By estimator, raw band powers (k, 6, n_band)."""
Level = dict[str, Array]
"""By field, a raw power (n_band,)."""
Treatment = Literal["subtracted", "none", "included", "independent"]
FEWEST_NOISE_MAPS = 20
"""Fewer noise maps give the noise's level well enough, but not its scatter."""
MAX_FLIPPED_SHARE = 0.9
FIELDS_DIFFER_BY = 0.3
"""About how far the noise of one polarized field may be from the level that the others suggest."""


@dataclass(frozen=True)
class MapNoise:
    """One map's noise: the `mean` power (k = 1) to take off its auto-spectra, and `maps` like it, or None.

    The mean is that of `count` maps. `nulls` are those of its auto-spectra, where they were simulated in full.
    Sign flips of the same data are not independent of each other, and then `stand_ins` are.
    """

    treatment: Treatment
    mean: Powers
    maps: Amplitudes | None = None
    count: float = np.inf
    nulls: Powers | None = None
    stand_ins: Amplitudes | None = None

    def independent(self, fields: Sequence[str], count: int, shift: int = 0) -> Array | float:
        """At most `count` independent noise maps, as the amplitudes of some fields: (n_field, n_mode, k); or 0."""
        maps = self.stand_ins or self.maps
        return np.array([np.roll(maps[field][:, :count], shift, axis=1) for field in fields]) if maps else 0.0

    @property
    def n_independent(self) -> float:
        maps = self.stand_ins or self.maps
        return maps["T"].shape[1] if maps else np.inf


@dataclass(frozen=True)
class FlipSimulations:
    """Lensed `skies`, B-only `b_skies` and `white` noise, each simulation as it is and then under several flips.

    If `exact`, the mean power under those is that under all of the data's flips; else they are a sample of them.
    """

    skies: Amplitudes
    b_skies: Amplitudes
    white: Amplitudes
    exact: bool
    n_scanset: int


def _columns(amplitudes: Amplitudes, count: int, shift: int = 0) -> Amplitudes:
    return {field: values[:, (np.arange(count) + shift) % values.shape[1]] for field, values in amplitudes.items()}


def summed(first: Amplitudes, second: Amplitudes) -> Amplitudes:
    """The sums of two sets of maps, as many as the smaller set has."""
    count = min(first["T"].shape[1], second["T"].shape[1])
    return {field: first[field][:, :count] + second[field][:, :count] for field in first}


def _mean(powers: Powers) -> Powers:
    return {name: values.mean(axis=0, keepdims=True) for name, values in powers.items()}


def _autos(measure: Estimators, powers: Powers) -> dict[str, Array]:
    """By field, its auto-power (k, n_band) among these."""
    return {
        field: powers[name][:, SPECTRA.index(2 * letter)]
        for name, fields in measure.fields.items()
        for letter, field in fields.items()
    }


def _noise_level(
    measure: Estimators, model: Powers, estimate: Powers, count: float = 1, beside: Powers | None = None,
    floor: Powers | None = None,
) -> Level:  # fmt: skip
    """The noise power N of each field, for the errors, from an `estimate` that may be rough.

    The estimate's variance is taken as r^2 N (N / count + beside) + floor^2, where r is the relative scatter of the
    `model` noise. A field with few modes leans on the other polarized fields, through the model's ratios between them.
    A level that the floor alone would often mimic counts as none.
    """
    models = _autos(measure, model)
    units = {field: powers.mean(axis=0) for field, powers in models.items()}

    def in_units(powers: Powers | None, group: list[str]) -> Array:
        """(n_field, n_band)."""
        return np.array([ratio(_autos(measure, powers)[field][0] if powers else 0, units[field]) for field in group])

    level: Level = {}
    for group in (["T"], [field for field in units if field != "T"]):
        own, floors = in_units(estimate, group), in_units(floor, group)
        guess = np.abs(np.median(own, axis=0))
        relative = np.array([ratio(models[field].std(axis=0), units[field]) for field in group])
        variance = relative**2 * guess * (guess / count + in_units(beside, group)) + floors**2
        pooled = ratio((own * ratio(1, variance)).sum(axis=0), ratio(1, variance).sum(axis=0))
        spread = (FIELDS_DIFFER_BY * pooled) ** 2
        fitted = np.maximum(pooled + (own - pooled) * ratio(spread, spread + variance), 0)
        fitted *= pooled > 1.5 * floors.min(axis=0)
        level |= {field: row * units[field] for field, row in zip(group, fitted, strict=True)}
    return level


def _scaled_to(measure: Estimators, maps: Amplitudes, level: Level, versions: int = 1) -> Amplitudes:
    """Scale each field, band by band, so that the first of every `versions` maps has this mean power."""
    found = {field: measure.band_sums(values[:, ::versions] ** 2).mean(axis=1) for field, values in maps.items()}
    return {
        field: maps[field] * np.sqrt(ratio(level[field], found[field]))[measure.transform.bands, None] for field in maps
    }


def _with_variance(samples: Array, variance: Array) -> Array:
    """Samples (k, ...) with their mean kept, and their scatter scaled to this variance."""
    mean = samples.mean(axis=0)
    return mean + (samples - mean) * np.sqrt(ratio(variance, samples.var(axis=0, ddof=1)))


def _white_noise(measure: Estimators, count: int, label: str = "") -> Amplitudes:
    """Apodized noise that is independent between pixels, with the variance that the weights give."""
    coverage, rng = measure.coverage, random_stream("stand-in noise" + label)
    inverse = coverage.inverse_weights
    rms = np.sqrt(np.column_stack([inverse[1][:, 0, 0], inverse[2][:, 0, 0], inverse[2][:, 1, 1]]))
    parts = []
    for part in batches(count, 64):
        white = rng.standard_normal((len(rms), 3, part.stop - part.start))
        parts.append(measure.analyse(coverage.apodize(rms[:, :, None] * white)))
    return {field: np.hstack([part[field] for part in parts]) for field in parts[0]}


def _related(maps: Amplitudes) -> bool:
    """Whether noise maps share their noise, as sign flips do: two that are alike in E are then alike in B too."""
    pairs, overlaps = np.triu_indices(maps["T"].shape[1], 1), []
    for field in ("E", "smith"):
        unit = maps[field] * ratio(1, np.sqrt((maps[field] ** 2).mean(axis=1, keepdims=True)))
        overlaps.append((unit.T @ unit)[pairs])
    return bool(overlaps[0] @ overlaps[1] > 0.3 * np.prod(np.linalg.norm(overlaps, axis=1)))


def no_noise(measure: Estimators) -> MapNoise:
    """That of a map that is said to have none."""
    return MapNoise("none", {name: np.zeros((1, len(SPECTRA), measure.n_band)) for name in measure.fields})


def simulated_noise(measure: Estimators, maps: Amplitudes, n_sky: int = 0, label: str = "") -> MapNoise:
    """That of a map with these noise maps. For the user's own, give `n_sky`: so many white ones may have to stand in.

    Those with another `label` are independent of them.
    """
    mean, count = _mean(measure.powers(maps)), maps["T"].shape[1]
    few = count < min(FEWEST_NOISE_MAPS, n_sky)
    if not n_sky or not (few or _related(maps)):
        return MapNoise("subtracted", mean, maps, count)
    white = _white_noise(measure, n_sky, label)
    white = _scaled_to(measure, white, _noise_level(measure, measure.powers(white), mean, count))
    return MapNoise("subtracted", mean, white if few else maps, count, stand_ins=white)


def unknown_noise(measure: Estimators, label: str, data: Mapping[str, Amplitudes], skies: Amplitudes) -> MapNoise:
    """That of a map whose noise is not given. None is taken off, but its errors need the level.

    That is its power beyond its cross-power with another map; or, if it is alone, beyond that of the `skies`.
    """
    auto = measure.powers(data[label])
    others = [other for name, other in data.items() if name != label]
    beside: Powers
    if others:
        quietest = min(others, key=lambda other: measure.powers(other)["normal"][0, BB].sum())
        signal, floor = measure.powers(data[label], quietest), None
        beside = {name: powers / 2 for name, powers in measure.powers(quietest).items()}
    else:
        simulated = measure.powers(skies)
        signal, floor = _mean(simulated), {name: p.std(axis=0, keepdims=True) for name, p in simulated.items()}
        beside = {name: 2 * powers for name, powers in signal.items()}
    white = _white_noise(measure, skies["T"].shape[1])
    excess = {name: auto[name] - signal[name] for name in auto}
    level = _noise_level(measure, measure.powers(white), excess, beside=beside, floor=floor)
    maps = _scaled_to(measure, white, level)
    return MapNoise("included", no_noise(measure).mean, maps)


def flipped_noise(measure: Estimators, data: Amplitudes, flips: Amplitudes, simulated: FlipSimulations) -> MapNoise:
    """The noise of the timestreams' map `data`, from its sign `flips` less the sky that those leave.

    That sky is taken as the simulations', plus a share f of whatever TT, EE or BB the data have beyond those:

        flipped = noise + simulated flipped + f (signal - simulated signal),  with  signal = total - noise.
    """
    count = flips["T"].shape[1]
    versions = simulated.skies["T"].shape[1] // count

    def split(amplitudes: Amplitudes) -> dict[str, tuple[Array, Array]]:
        """By estimator, the powers as they are (k, 6, n_band), and flipped (k, n_flip, 6, n_band)."""
        shaped = {n: p.reshape(-1, versions, *p.shape[1:]) for n, p in measure.powers(amplitudes).items()}
        return {name: (powers[:, 0], powers[:, 1:]) for name, powers in shaped.items()}

    sky, b_sky = split(simulated.skies), split(simulated.b_skies)
    shares: Powers = {}
    offsets: Powers = {}
    for name, (whole, turned) in sky.items():
        signal, left = whole.mean(axis=0), turned.mean(axis=(0, 1))
        share = np.zeros(signal.shape)
        share[:BB] = ratio(left, signal)[:BB]
        share[BB] = ratio(b_sky[name][1].mean(axis=(0, 1)), b_sky[name][0].mean(axis=0))[BB]
        shares[name] = np.minimum(share, MAX_FLIPPED_SHARE)
        offsets[name] = left - shares[name] * signal

    def noise_in(name: str, whole: Array, turned: Array) -> Array:
        return whole - (whole - turned.mean(axis=1) + offsets[name]) / (1 - shares[name])

    def as_for_data(name: str, estimates: Array, turned: Array) -> Array:
        """Take out the scatter that comes of a simulation having fewer flips than the data."""
        if simulated.exact:
            return estimates
        one_flip = turned.var(axis=1, ddof=1).mean(axis=0) / (1 - shares[name]) ** 2
        variance = estimates.var(axis=0, ddof=1)
        return _with_variance(
            estimates, np.maximum(variance - one_flip * (1 / (versions - 1) - 1 / count), variance / 4)
        )

    total, flipped = measure.powers(data), measure.powers(flips)
    mean = {name: noise_in(name, total[name], flipped[name][None]) for name in total}
    mimicked = {name: as_for_data(name, noise_in(name, *p), p[1]).std(axis=0, keepdims=True) for name, p in sky.items()}
    white = {name: whole for name, (whole, _) in split(simulated.white).items()}
    level = _noise_level(measure, white, mean, count=4, floor=mimicked)
    scaled = _scaled_to(measure, simulated.white, level, versions)
    noisy = split(summed(simulated.skies, scaled))
    nulls = {name: as_for_data(name, p[0] - noise_in(name, *p), p[1]) for name, p in noisy.items()}
    # However many flips there are, they hold no more than n_scanset - 1 independent noise maps.
    worth = 1 / (1 / count + 1 / (simulated.n_scanset - 1))
    stand_ins = {field: values[:, ::versions] for field, values in scaled.items()}
    return MapNoise("subtracted", mean, _scaled_to(measure, flips, level), worth, nulls, stand_ins)


def _observed(skies: Amplitudes, noise: MapNoise, shift: int) -> Amplitudes:
    return skies if noise.maps is None else summed(skies, _columns(noise.maps, skies["T"].shape[1], shift))


def auto_nulls(measure: Estimators, skies: Amplitudes, noise: MapNoise) -> Powers:
    """The nulls of one map's own spectra. Their scatter includes the error of the mean noise."""
    if noise.nulls is not None:
        return noise.nulls
    if noise.maps is None:
        return measure.powers(skies)
    alone, nulls = measure.powers(noise.maps), {}
    for name, powers in measure.powers(_observed(skies, noise, 0)).items():
        variance = powers.var(axis=0, ddof=1) + alone[name].var(axis=0, ddof=1) / noise.count
        nulls[name] = _with_variance(powers - alone[name].mean(axis=0), variance)
    return nulls


def cross_nulls(measure: Estimators, skies: Amplitudes, first: MapNoise, second: MapNoise, in_order: bool) -> Powers:
    """The nulls of two maps of one sky with independent noise. `in_order` tells a pair from its mirror image."""
    return measure.powers(_observed(skies, first, int(not in_order)), _observed(skies, second, int(in_order)))


def coadded_noise(measure: Estimators, first: MapNoise, second: MapNoise) -> Powers:
    """The noise power of the mean of two maps. Their cross-spectra do not hold it, but scatter much as if they did."""
    means = [_mean(measure.powers(each.maps)) if each.maps else no_noise(measure).mean for each in (first, second)]
    return {name: (means[0][name] + means[1][name]) / 4 for name in means[0]}


def null_covariance(
    measure: Estimators, skies: Amplitudes, tensors: Amplitudes, *noises: MapNoise
) -> tuple[dict[str, Array], dict[str, Array]]:
    """By estimator, the covariance (3, n_band, 3, n_band) of raw EE, BB and EB: of one map, or between two.

    It comes with its growth (2, 3, n_band, 3, n_band) in r and in r^2, from `tensors` with r = 1.
    """
    count = int(min(skies["T"].shape[1], tensors["T"].shape[1], *(noise.n_independent for noise in noises)))
    # Two maps may share their noise maps. Each then takes half of them, so that none meets itself.
    used = count // 2 if len(noises) == 2 and count >= 4 else count
    covariance, growth = {}, {}
    for name, fields in measure.fields.items():
        own = [fields["E"], fields["B"]]
        sky, tensor = (np.array([each[field][:, :count] for field in own]) for each in (skies, tensors))
        parts = [noise.independent(own, count, i * (count // 2)) + 0 * sky for i, noise in enumerate(noises)]
        maps = np.concatenate([sky + part for part in parts])[:, None, :, :used]
        last = len(maps) - 2
        spectra = [(0, last), (1, last + 1), (0, last + 1)]
        covariance[name] = paired_covariance(maps, spectra, measure.starts)
        if len(noises) == 1:
            covariance[name] += paired_covariance(parts[0][:, None], spectra, measure.starts) / noises[0].count
        signal = np.concatenate([tensor] * len(noises))[:, None, :, :used]
        growth[name] = paired_growth(maps, signal, spectra, measure.starts)
    return covariance, growth
