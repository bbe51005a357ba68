"""The template in azimuth that a scanset's detectors share, as in sotodlib's subtract_azss_template.

With B[d, k] the mean of detector d in azimuth bin k, and W = 1 / sigma^2 its weight, that step takes off c[d] t[k]:

    t[k] = sum_d W B / sum_d W,        c[d] = sum_k W t B / sum_k W t^2.

This is not linear in the timestreams. The sky is a small change to data that are mostly ground and noise, so what acts
on it is the derivative at the data's own B:

    dt[k] = sum_d (W dB + (B - t) dW) / sum_d W,
    dc[d] = sum_k (W t dB + (B - c t) t dW + W (B - 2 c t) dt) / sum_k W t^2,
    d(c t) = t dc + c dt.

The part of dc without dt is a fit of t to each detector alone, and dt are the shared amounts.

A bin's scatter hardly feels the sky, so dW would be 0. But sotodlib squares the window w of the mean with the samples,
and where w tapers off, its sigma follows B itself. With n the sum of w, and u the sum of w^2 over n,

    n sigma^2 = |u variance - (1 - u) B^2|,        so  dW / W = +-2 (1 - u) B dB / (n sigma^2).

The recorded timestreams are filtered with dW = 0. Since c t doubles when B does, that gives c t exactly: their map is
sotodlib's. For the same reason R takes dW = 0 wherever the sky is no small part of B, as in simulations of it alone.
"""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array, ratio
from ..scans.timeline import AzimuthStats, Timeline
from ..settings import register
from .azss import AzimuthStep, Bins, joined_by_lines
from .coupled import CoupledStep, Sharing
from .sparse import Modes
from .step import NO_BREAKS
from .terms import Correction, Term

SKY_IN_T_UK = 30.0
SKY_IN_QU_UK = 0.3
"""About what the CMB adds to a bin's mean."""
BRIGHTER_THAN_SKY = 30.0
"""How many times more than that a mean must be, for the sky to count as a small change to it."""


@dataclass(frozen=True)
class _Binning:
    """One detector's part in the bins that every detector has a mean in.

    `means` takes those means and `lines` joins them; each is (n_cell, n_bin). `n` and `u` (n_bin,) are as above.
    """

    means: Modes
    lines: Modes
    n: Array
    u: Array


@dataclass(frozen=True)
class _Linearised:
    """The derivative for one detector. `own` is dc / dB, `mixing` is d(c t) / dt, and dt sums `weights` `pull` dB."""

    binning: _Binning
    template: Array
    weights: Array
    pull: Array
    own: Array
    mixing: Array


def _weight_slopes(means: Array, weights: Array, signs: Array, binning: _Binning, sky: float) -> Array:
    """d ln W / dB in each of one detector's bins. `signs` are those that sigma has lost, or 0 where not known."""
    from_mean = (1 - binning.u) * means**2
    # A bin that downsampling has emptied held only the toe of a taper, where u is nearly 0.
    size = np.where(binning.n > 0, ratio(binning.n, weights), from_mean * (weights > 0))
    # The bins in which B counts least give the samples' variance, and that gives the likelier sign in the others.
    plain = from_mean <= np.quantile(from_mean, 0.25)
    variance = np.median(ratio(size + from_mean, binning.u)[plain])
    likelier = np.sign(binning.u * variance - from_mean)
    slopes = ratio(2 * (1 - binning.u) * means, np.where(signs, signs, likelier) * size)
    sky_is_small = (np.abs(means) > BRIGHTER_THAN_SKY * sky) & (np.abs(slopes) * sky < 1)
    return slopes * sky_is_small


@register
@dataclass(frozen=True)
class SharedTemplate(AzimuthStep, CoupledStep):
    """Removes from each detector its multiple of the template that all of them share.

    It is linearised about the timeline's `azimuth_stats`, whose bins take the place of `bins` and `range_deg`.
    """

    kind = "azss-template"

    def stats_name(self, stream: str) -> str:
        """What a scanset calls the statistics of a stream such as "Q": "q", "q_rising" or "q_falling"."""
        if self.direction == "both":
            return stream.lower()
        return f"{stream.lower()}_{self.direction}"

    def seconds(self, n_sample: int) -> float:
        return 1e-9 * n_sample

    def breaks(self, timeline: Timeline) -> Array:
        every = {Bins.around(stats.az) for stats in timeline.azimuth_stats.values()}
        return np.concatenate([NO_BREAKS, *(bins.breaks(timeline) for bins in every)])

    def signature(self, timeline: Timeline) -> str:
        return timeline.stream

    def statistics(self, data: Array, timeline: Timeline, bins: Bins) -> tuple[Array, Array]:
        """One detector's B and +-sigma^2 in some bins, from its timestream (n_sample, 1), which is overwritten."""
        labels, weights, _ = self._windows(timeline, bins)
        weighted = weights * self.before_binning.apply(data, timeline)[:, 0]
        totals = np.bincount(labels, weights, bins.count)
        totals[totals == 0] = np.nan
        means = np.bincount(labels, weighted, bins.count) / totals
        squares = np.bincount(labels, weighted**2, bins.count) / totals
        return means, (squares - means**2) / totals

    def sigma_signs(self, data: Array, timeline: Timeline) -> Array:
        """The signs that this detector's sigmas have lost; 0 where its timestream does not give those sigmas."""
        stats = timeline.azimuth_stats[self.stats_name(timeline.stream)]
        bins = Bins.around(stats.az)
        variances = self.statistics(data, timeline, bins)[1][bins.in_bins(stats.az).astype(int)]
        same = np.isclose(np.sqrt(np.abs(variances)), stats.sigmas[timeline.row], rtol=0.2, atol=0)
        return np.where(same, np.sign(variances), 0).astype(np.int8)

    def _shared_bins(self, stats: AzimuthStats, timeline: Timeline) -> tuple[Array, Array]:
        """Which bins have a mean in every detector that has any; and W (n_detector, n_bin) in those."""
        known = np.isfinite(stats.means) & (stats.sigmas > 0)
        alive = known.any(axis=1)
        shared = known[alive].all(axis=0)
        if shared.sum() < 2:
            timeline.refuse(
                f"az: under 2 bins of the filter azss-template have samples of every detector in {timeline.stream}; "
                "leave out the detectors that are flagged over most of the throw"
            )
        sigmas = np.where(alive[:, None], stats.sigmas[:, shared], np.inf)
        return shared, sigmas.astype(float) ** -2

    def _linearise(self, timeline: Timeline) -> _Linearised:
        name = self.stats_name(timeline.stream)
        stats = timeline.azimuth_stats[name]
        shared, all_weights = self._shared_bins(stats, timeline)
        all_means = np.where(all_weights > 0, stats.means[:, shared], 0)
        template = ratio((all_weights * all_means).sum(axis=0), all_weights.sum(axis=0))

        bins = Bins.around(stats.az)
        chosen = bins.in_bins(stats.az[shared]).astype(int)
        binning = timeline.remembered((self, bins, chosen.tobytes()), lambda: self._binning(timeline, bins, chosen))

        weights = all_weights[timeline.row]
        means = all_means[timeline.row]
        scaled = ratio(weights, weights @ template**2)
        amplitude = (scaled * template) @ means
        slopes = np.zeros(len(means))
        if not timeline.recorded:
            signs = timeline.sigma_signs.get(name, np.zeros(len(shared)))
            sky = SKY_IN_T_UK if timeline.stream == "T" else SKY_IN_QU_UK
            slopes = _weight_slopes(means, weights, signs[shared], binning, sky)
        return _Linearised(
            binning,
            template,
            weights,
            pull=1 + slopes * (means - template),
            own=scaled * template * (1 + slopes * (means - amplitude * template)),
            mixing=amplitude * np.eye(len(means)) + np.outer(template, scaled * (means - 2 * amplitude * template)),
        )

    def _windows(self, timeline: Timeline, bins: Bins) -> tuple[Array, Array, Array]:
        """Each cell's bin, and its sums of w and of w^2."""

        def make() -> tuple[Array, Array, Array]:
            labels, inside = bins.labels(timeline)
            count = timeline.count * inside
            if timeline.blocks is None:
                window = self.window(timeline, timeline.centre)
                return labels, count * window, count * window**2
            # The outermost bins hold only the toe of a taper, for which a cell's centre will not do.
            offset = np.sqrt((timeline.count**2 - 1) / 12)
            early, late = (self.window(timeline, timeline.centre + side * offset) for side in (-1, 1))
            return labels, count * (early + late) / 2, count * (early**2 + late**2) / 2

        return timeline.remembered((self, bins), make)

    def _binning(self, timeline: Timeline, bins: Bins, chosen: Array) -> _Binning:
        labels, weights, squares = self._windows(timeline, bins)
        totals = np.bincount(labels, weights, bins.count)
        means = Modes.of(labels, ratio(weights, totals[labels]), bins.count)
        u = ratio(np.bincount(labels, squares, bins.count), totals)

        # After downsampling, an outermost bin may have no sample left. Its neighbour's mean then stands in.
        filled = np.flatnonzero(totals)
        source = chosen
        if len(filled):
            source = filled[np.abs(filled - chosen[:, None]).argmin(axis=1)]
        knots, between = joined_by_lines(bins.position(timeline), chosen + 0.5)
        return _Binning(
            means=Modes.of_matrix(means.matrix[:, source]),
            lines=Modes.of(knots, between * self.treated(timeline)[:, None], len(chosen)),
            n=timeline.downsampled_by * totals[chosen],
            u=u[chosen],
        )

    def _linearised(self, timeline: Timeline) -> _Linearised:
        return timeline.remembered((self, "linearised", timeline.stream), lambda: self._linearise(timeline))

    def factored(self, timeline: Timeline) -> list[Term]:
        linear = self._linearised(timeline)
        if timeline.coupling_gain != 1:
            mixing = np.outer(linear.template, linear.own) - (timeline.coupling_gain - 1) * linear.mixing * linear.pull
            return [self.subtraction(linear.binning.lines, mixing, linear.binning.means, timeline)]

        # There is just the one mode t, and the prefilter can go into the measure of its amount once and for all.
        mode = linear.binning.lines.times(linear.template[:, None])
        measure = linear.binning.means.times(linear.own[:, None])
        measure = self.before_binning.transpose(measure, timeline)
        return [Correction(Modes.of(np.zeros(1, int), mode, 1), Modes.of(np.zeros(1, int), measure, 1))]

    def sharing(self, timeline: Timeline) -> Sharing:
        linear = self._linearised(timeline)
        measures = linear.binning.means.scaled(timeline.coupling_gain * linear.weights * linear.pull)
        return Sharing(measures, linear.binning.lines, linear.weights, self.before_binning, linear.mixing)
