"""A sample of a survey's tracks, from which R and N are built in place of them all (method.md, section 9).

R, N and the weights are sums over tracks. A track that is drawn with probability p has its weights divided by p, so
the sample's sums estimate the whole survey's. The sample is then just another `Survey`, and every pass serves it.

What the filters tie together is drawn together, as a *lot*: a pair's whole phase if it is deprojected, and a group of
detectors if a step couples them. Otherwise a lot is one track. The lots of one scanset, or phase, form a *stratum*.
Every random number is a hash of the names of what it decides on. So the sample depends on no number of ranks, and a
cut or a new scanset changes little of it.
"""

import hashlib
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import PurePath

import numpy as np

from ..arrays import Array, offsets
from ..errors import InputError
from ..filters.settings import Filters
from ..scans.survey import Kept, Survey
from ..scans.timeline import COUPLING_GAIN
from .observation import Selection

GROUP_DETECTORS = 10
"""About so many of a scanset's detectors stand for all of them in a step that couples them. With fewer, their mean is
noisier; with more, the sample holds fewer scansets."""


@dataclass(frozen=True, eq=False)
class Sample:
    """Some of a survey's tracks, weighted to stand for all. `draw_sample` makes one.

    Parameters
    ----------
    survey
        The tracks that were drawn. Each scanset keeps its index, even if none of its tracks was drawn.
    tracks, of
        How many were drawn, and how many the whole survey has that have any weight.
    halves
        Two selections that share out the sample, and scatter independently. There are none if every track was drawn.
    leak_factor
        What turns the power of half the difference between the halves' maps into that of the sample's own error
        (method.md, equation 9.5). It is 1 for a small share of the survey, and 0 for all of it.
    """

    survey: Survey
    tracks: int
    of: int
    halves: tuple[Selection, ...]
    leak_factor: float


def _hashed(*key: object) -> int:
    return int.from_bytes(hashlib.blake2b(" ".join(map(str, key)).encode(), digest_size=8).digest(), "little")


def _uniform(keys: Array, salt: int) -> Array:
    """A number between 0 and 1 for each uint64 key, by the SplitMix64 mixer. Another salt gives independent ones."""
    mixed = keys * np.uint64(0x9E3779B97F4A7C15) + np.uint64(salt)
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(multiplier)
    return ((mixed >> np.uint64(12)) + 0.5) / 2.0**52


@dataclass(frozen=True)
class _Lots:
    """A stratum's live tracks, each with its `scanset`, `row` and `lot`; and each lot's key and weight."""

    scanset: Array
    row: Array
    lot: Array
    keys: Array
    weights: Array

    @property
    def n_tracks(self) -> Array:
        return np.bincount(self.lot, minlength=len(self.keys))


class _Strata:
    """Divides a survey into strata, and those into lots, as its filters demand."""

    def __init__(self, survey: Survey, filters: Filters, seed: int) -> None:
        self.headers = survey.headers
        self.coupled = filters.couples_detectors
        self.scansets = [[index] for index in range(len(survey.headers))]
        names = [(header.phase, PurePath(header.name).name) for header in survey.headers]
        if filters.deproject:
            self.scansets = list(survey.phases.values())
            names = [(phase, "") for phase in survey.phases]

        # Scansets that were made in memory may all have one name.
        seen: Counter[tuple[str, str]] = Counter()
        self.salts = []
        for name in names:
            self.salts.append(_hashed(seed, *name, seen[name]))
            seen[name] += 1
        self._detector_key = cache(_hashed)

    def __len__(self) -> int:
        return len(self.scansets)

    def lots(self, stratum: int) -> _Lots:
        """Made afresh each time, since those of a whole season would take gigabytes."""
        tracks = []
        for index in self.scansets[stratum]:
            header = self.headers[index]
            live = np.flatnonzero(header.track_weights)
            keys = np.fromiter(map(self._detector_key, header.pairs), np.uint64, len(header.pairs))
            tracks.append((np.full(len(live), index), live, keys[live], header.track_weights[live]))
        scanset, row, keys, weights = map(np.concatenate, zip(*tracks, strict=True))
        if self.coupled:
            n_group = max(1, round(len(np.unique(keys)) / GROUP_DETECTORS))
            keys = (n_group * _uniform(keys, _hashed(self.salts[stratum], "group"))).astype(np.uint64)
        keys, lot = np.unique(keys, return_inverse=True)
        return _Lots(scanset, row, lot, keys, np.bincount(lot, weights, len(keys)))


def _probabilities(weights: Array, sizes: Array, total: float) -> Array:
    """In proportion to the `weights`, but at most 1, such that the sum of `sizes` times them is `total`."""
    certain = np.zeros(len(weights), bool)
    while not certain.all():
        scale = (total - sizes.sum(where=certain)) / (sizes * weights).sum(where=~certain, dtype=float)
        probabilities = np.where(certain, 1, scale * weights)
        if probabilities.max() <= 1:
            return probabilities
        certain |= probabilities >= 1
    return np.ones(len(weights))


def _turns(probabilities: Array, salt: int) -> tuple[Array, Array]:
    """When each of a stratum's draws falls due, in order, and the half that it goes to (method.md, equation 9.3).

    The draws come at even steps from a random start, so that by the time 1 the stratum has had its expected number,
    rounded up or down. Each half has a start of its own, which makes the two independent.
    """
    expected = probabilities.sum()
    n_lot = len(probabilities)
    starts = _uniform(np.arange(3, dtype=np.uint64), _hashed(salt, "start"))
    # The draws end near the time 1, so those far beyond it need not be listed.
    steps = np.arange(min(n_lot, 2 * int(expected) + 4))
    if 2 * np.ceil(expected / 2) > n_lot:
        # Independent halves could ask for more lots than there are, so here they take turns.
        return (steps + starts[0]) / expected, (steps + (starts[2] < 0.5)) % 2
    times = np.concatenate([(steps + start) / (expected / 2) for start in starts[:2]])
    first = np.argsort(times)[: len(steps)]
    return times[first], first // len(steps)


def _deal_halves(probabilities: Sequence[Array], salts: Sequence[int], n_lot: int) -> list[Array]:
    """For each stratum, the half (0 or 1) of each of its draws, of `n_lot` in all. Certain lots come first."""
    n_certain = [int(np.sum(own == 1)) for own in probabilities]
    times, halves = [], []
    for own, salt, certain, before in zip(probabilities, salts, n_certain, offsets(n_certain), strict=False):
        due, half = np.zeros(0), np.zeros(0, int)
        if certain < len(own):
            due, half = _turns(own[own < 1], salt)
        times.append(np.concatenate([np.zeros(certain), due]))
        halves.append(np.concatenate([(before + np.arange(certain)) % 2, half]))
    end = np.sort(np.concatenate(times))[:n_lot][-1]
    return [half[due <= end] for due, half in zip(times, halves, strict=True)]


def _in_drawing_order(lots: _Lots, probabilities: Array, salt: int) -> Array:
    """Pareto's order sampling: the first few lots are a sample with these probabilities (method.md, equation 9.2)."""
    random = _uniform(lots.keys, salt)
    return np.argsort(random / (1 - random) * (1 - probabilities) / probabilities, kind="stable")


def _kept(rows: Array, factors: Array, n_live: int, coupled: bool) -> Kept:
    """What stays of a scanset that has `n_live` tracks."""
    n_drawn = len(rows)
    if not coupled or n_drawn < 2:
        return Kept(rows, factors)
    # A detector is part of the mean that it loses, and a larger part among few (method.md, equation 9.4).
    gain = n_drawn * (n_live - 1) / ((n_drawn - 1) * n_live)
    return Kept(rows, factors, {COUPLING_GAIN: np.full(n_drawn, gain)})


def draw_sample(survey: Survey, tracks: int, filters: Filters, seed: int = 0) -> Sample:
    """Draw tracks in proportion to their weights, evenly from the scansets. Not collective, and it opens no scanset.

    Parameters
    ----------
    survey
        The whole survey, after any cuts.
    tracks
        How many to draw. With deprojection, or a step that couples detectors, the number is only near this.
    filters
        They decide which tracks must be drawn together.
    seed
        Another seed gives an independent sample.

    Returns
    -------
    Sample
        Its `survey` takes the whole one's place in an `Observation`, for R, N and simulations.
    """
    if tracks < 2:
        raise InputError(f"scans.sample: {tracks} must be at least 2")
    n_live = [int(np.count_nonzero(header.track_weights)) for header in survey.headers]
    if tracks >= sum(n_live):
        return Sample(survey, sum(n_live), sum(n_live), (), 0.0)

    strata = _Strata(survey, filters, seed)
    lot_weights, lot_sizes = [], []
    for stratum in range(len(strata)):
        lots = strata.lots(stratum)
        lot_weights.append(lots.weights.astype(np.float32))
        lot_sizes.append(lots.n_tracks.astype(np.int32))
    bounds = offsets([len(own) for own in lot_weights])
    weights = np.concatenate(lot_weights)
    n_lot = max(2, round(_probabilities(weights, np.concatenate(lot_sizes), tracks).sum(dtype=float)))
    if n_lot >= len(weights):
        return Sample(survey, sum(n_live), sum(n_live), (), 0.0)
    probabilities = np.split(_probabilities(weights, np.ones(len(weights), np.int8), n_lot), bounds[1:-1])
    dealt = _deal_halves(probabilities, strata.salts, n_lot)
    return _sample_of(survey, strata, probabilities, dealt, n_live)


def _sample_of(
    survey: Survey, strata: _Strata, probabilities: Sequence[Array], dealt: Sequence[Array], n_live: Sequence[int]
) -> Sample:
    """Fill the draws that each stratum was `dealt` with its lots."""
    kept = dict.fromkeys(range(len(survey.headers)), Kept(np.zeros(0, int)))
    halves: tuple[list[tuple[int, str]], ...] = ([], [])
    scatter = error = 0.0
    for stratum in np.flatnonzero([len(draws) for draws in dealt]):
        lots = strata.lots(stratum)
        own = probabilities[stratum].astype(float)
        drawn = _in_drawing_order(lots, own, strata.salts[stratum])[: len(dealt[stratum])]
        half_of_lot = np.full(len(own), -1)
        half_of_lot[drawn] = dealt[stratum]

        # Every lot adds to the halves' difference, but to the sample's error only as far as it might have been missed.
        squares = (lots.weights[drawn] / own[drawn]) ** 2
        scatter += squares.sum()
        error += squares @ (1 - own[drawn])

        for index in strata.scansets[stratum]:
            chosen = (lots.scanset == index) & (half_of_lot[lots.lot] >= 0)
            rows, lot = lots.row[chosen], lots.lot[chosen]
            kept[index] = _kept(rows, 1 / own[lot], n_live[index], strata.coupled)
            for row, half in zip(rows, half_of_lot[lot], strict=True):
                halves[half].append((index, survey.headers[index].pairs[row]))
    if not all(halves):
        raise InputError("scans.sample: so few tracks cannot show the sample's own error; raise it")
    selections = tuple(Selection(tracks=frozenset(half)) for half in halves)
    return Sample(survey.view(kept), sum(map(len, halves)), sum(n_live), selections, float(error / scatter))
