"""The template in azimuth that a scanset's detectors share, as in sotodlib's subtract_azss_template.

With B[d, k] the mean of detector d in azimuth bin k, and W = 1 / sigma^2 its weight, that step takes off c[d] t[k]:

    t[k] = sum_d W B / sum_d W,        c[d] = sum_k W t B / sum_k W t^2.

This is not linear in the timestreams. The sky is a small change to data that are mostly ground and noise, so what acts
on it is the derivative at the data's own B, with W held fixed:

    dt[k] = sum_d W dB / sum_d W,
    dc[d] = sum_k W (t dB + (B - 2 c t) dt) / sum_k W t^2,
    d(c t) = t dc + c dt.

The part of dc in dB is a fit of t to each detector alone, and dt are the shared amounts. Since c t doubles when B
does, the derivative applied to the data themselves gives c t exactly: their map is sotodlib's.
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


@dataclass(frozen=True)
class _Linearised:
    """The derivative for one detector. Its vectors are on the bins that every detector has a mean in.

    `means` (n_cell, n_bin) takes those means, and `lines` (n_cell, n_bin) joins them. `own` is dc / dB, and `mixing`
    is d(c t) / dt.
    """

    means: Modes
    lines: Modes
    weights: Array
    template: Array
    own: Array
    mixing: Array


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

    def statistics(self, data: Array, timeline: Timeline) -> tuple[Array, Array]:
        """One detector's means in the step's own bins, and their errors, from its timestream (n_sample, 1)."""
        bins = self.own_bins(timeline)
        labels, weights = self.binning(timeline, bins)
        weighted = weights * self.before_binning.apply(data, timeline)[:, 0]
        totals = np.bincount(labels, weights, bins.count)
        totals[totals == 0] = np.nan
        means = np.bincount(labels, weighted, bins.count) / totals
        # The weights are squared with the samples, as sotodlib has it.
        squares = np.bincount(labels, weighted**2, bins.count) / totals
        return means, np.sqrt(np.abs(squares - means**2) / totals)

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
        stats = timeline.azimuth_stats[self.stats_name(timeline.stream)]
        shared, all_weights = self._shared_bins(stats, timeline)
        all_means = np.where(all_weights > 0, stats.means[:, shared], 0)
        template = ratio((all_weights * all_means).sum(axis=0), all_weights.sum(axis=0))

        weights = all_weights[timeline.row]
        means = all_means[timeline.row]
        scaled = ratio(weights, weights @ template**2)
        own = scaled * template
        amplitude = own @ means
        mixing = amplitude * np.eye(len(template)) + np.outer(template, scaled * (means - 2 * amplitude * template))

        bins = Bins.around(stats.az)
        chosen = bins.in_bins(stats.az[shared]).astype(int)
        take_means, lines = timeline.remembered(
            (self, bins, chosen.tobytes()), lambda: self._on_cells(timeline, bins, chosen)
        )
        return _Linearised(take_means, lines, weights, template, own, mixing)

    def _on_cells(self, timeline: Timeline, bins: Bins, chosen: Array) -> tuple[Modes, Modes]:
        """What takes the means of the `chosen` bins, and what joins them by lines."""
        labels, weights = self.binning(timeline, bins)
        totals = np.bincount(labels, weights, bins.count)
        place = np.full(bins.count, -1)
        place[chosen] = np.arange(len(chosen))
        shares = ratio(weights, totals[labels]) * (place[labels] >= 0)
        knots, between = joined_by_lines(bins.position(timeline), chosen + 0.5)
        lines = Modes.of(knots, between * self.treated(timeline)[:, None], len(chosen))
        return Modes.of(place[labels], shares, len(chosen)), lines

    def _linearised(self, timeline: Timeline) -> _Linearised:
        return timeline.remembered((self, "linearised", timeline.stream), lambda: self._linearise(timeline))

    def factored(self, timeline: Timeline) -> list[Term]:
        linear = self._linearised(timeline)
        if timeline.coupling_gain != 1:
            mixing = np.outer(linear.template, linear.own) - (timeline.coupling_gain - 1) * linear.mixing
            return [self.subtraction(linear.lines, mixing, linear.means, timeline)]

        # There is just the one mode t, and the prefilter can go into the measure of its amount once and for all.
        mode = linear.lines.spread(linear.template[:, None], np.zeros((len(timeline), 1)))
        measure = linear.means.spread(linear.own[:, None], np.zeros((len(timeline), 1)))
        measure = self.before_binning.transpose(measure, timeline)
        return [Correction(Modes.of(np.zeros(1, int), mode, 1), Modes.of(np.zeros(1, int), measure, 1))]

    def sharing(self, timeline: Timeline) -> Sharing:
        linear = self._linearised(timeline)
        measures = linear.means.scaled(timeline.coupling_gain * linear.weights)
        return Sharing(measures, linear.lines, linear.weights, self.before_binning, linear.mixing)
