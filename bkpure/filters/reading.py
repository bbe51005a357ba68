"""Reading a detector's whole scanset for a chain, with what its steps need from the other streams and detectors."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import cast

import numpy as np

from ..arrays import Array
from ..scans.samples import Samples
from ..scans.scanset import Reach, Scanset
from ..scans.timeline import STOKES, AzimuthStats, Stream, Timeline
from .chain import Chain
from .coupled import CoupledStep
from .leakage import LeakageSubtraction
from .settings import Filters
from .shared_template import SharedTemplate

Statistics = Mapping[str, AzimuthStats]


def _temperature(scanset: Scanset, row: int, samples: Samples, timeline: Timeline) -> Array:
    """The detector's T, which has not been read if it has no weight."""
    name = scanset.streams[0]
    if (values := samples.values[name]) is not None:
        return values
    if getattr(scanset, name) is None:
        timeline.refuse(f"{name}: missing, and the filter t-to-p subtracts it")
    values = scanset.row(name, row).astype(float)
    if not np.isfinite(values[timeline.good]).all():
        timeline.refuse(f"{name}: NaN or infinity in {timeline.detector!r}, and the filter t-to-p subtracts it")
    return np.where(np.isfinite(values), values, 0)


def _without_leakage(scanset: Scanset, row: int, filters: Filters, samples: Samples, timeline: Timeline) -> Samples:
    """The subtraction is done first. That is the same as in its place, if the steps before it treat T alike."""
    values = dict(samples.values)
    for stream, polarized in samples.values.items():
        for place, step in enumerate(filters.steps):
            if polarized is None or not (isinstance(step, LeakageSubtraction) and step.acts_on(stream)):
                continue
            earlier = [each for each in filters.steps[:place] if not isinstance(each, LeakageSubtraction)]
            signatures = [
                Chain(tuple(each for each in earlier if each.acts_on(name))).signature(timeline.of(name))
                for name in (scanset.streams[0], stream)
            ]
            if signatures[0] != signatures[1] or any(isinstance(each, CoupledStep) for each in earlier):
                step.refuse(f"the steps before it must filter T and {STOKES[stream]} alike, and each detector alone")
            coefficient = timeline.of(stream).parameter(step.coefficient)
            polarized = polarized - coefficient * _temperature(scanset, row, samples, timeline)
            values[stream] = polarized
    return replace(samples, values=values)


def read_whole(
    scanset: Scanset, row: int, filters: Filters, statistics: Statistics, data: bool
) -> tuple[Samples, Timeline] | None:
    """As `Scanset.whole`, on the samples that the filters reach. The timestreams are freed of T-to-P leakage."""
    reach = max(filters.chains[stream].reach for stream in scanset.streams)
    if scanset.sweep_directions is not None:
        # sotodlib fits each end sweep together with its turnaround.
        reach = max(reach, Reach.UNFLAGGED)
    whole = scanset.whole(row, reach, data)
    if whole is None:
        return None
    samples, timeline = whole
    timeline = replace(timeline, azimuth_stats=statistics, row=row, recorded=data)
    if scanset.azimuth_stats:
        timeline = replace(timeline, downsampled_by=float(scanset.attributes.get("downsampled_by", 1)))
    return _without_leakage(scanset, row, filters, samples, timeline), timeline


def _weighted_streams(scanset: Scanset) -> list[Stream]:
    given = {stream: getattr(scanset, f"weight_{stream}") for stream in scanset.streams}
    return [stream for stream, weights in given.items() if weights is None or weights.any()]


def _measure(
    scanset: Scanset, filters: Filters, place: int, streams: list[Stream], known: Statistics
) -> dict[str, AzimuthStats]:
    """The statistics of some streams, as the template at this place in the chain finds them."""
    step = filters.steps[place]
    assert isinstance(step, SharedTemplate)
    means = {stream: np.full((len(scanset.pairs), step.bins), np.nan) for stream in streams}
    sigmas = {stream: own.copy() for stream, own in means.items()}
    centres = None
    for row in range(len(scanset.pairs)):
        whole = read_whole(scanset, row, filters, known, data=True)
        if whole is None:
            continue
        samples = whole[0]
        timeline = whole[1].as_recorded()
        bins = step.own_bins(timeline)
        centres = bins.centres
        for stream in streams:
            if (values := samples.values[stream]) is None:
                continue
            # An earlier template's shared amounts leave the data themselves unchanged, so its own part is all of it.
            before = Chain(tuple(each for each in filters.steps[:place] if each.acts_on(stream)))
            data = before.apply(values[:, None].copy(), timeline.of(stream))
            means[stream][row], variances = step.statistics(data, timeline.of(stream), bins)
            sigmas[stream][row] = np.sqrt(np.abs(variances))
    if centres is None:
        return {}

    # Of bins that span the whole horizon, a scanset has only a few.
    filled = np.flatnonzero(np.any([np.isfinite(own).any(axis=0) for own in means.values()], axis=0))
    if len(filled) < 2:
        step.refuse(f"{scanset.name} has samples in under 2 bins; check range_deg")
    kept = slice(filled[0], filled[-1] + 1)
    return {
        step.stats_name(STOKES[stream]): AzimuthStats(
            centres[kept], means[stream][:, kept].copy(), sigmas[stream][:, kept].copy()
        )
        for stream in streams
    }


def azimuth_statistics(scanset: Scanset, filters: Filters) -> Statistics:
    """What the shared templates are linearised about: as stored in the scanset, or else from its timestreams."""
    found: dict[str, AzimuthStats] = {}
    for place, step in enumerate(filters.steps):
        if not isinstance(step, SharedTemplate):
            continue
        lacking = []
        for stream in filter(step.acts_on, _weighted_streams(scanset)):
            name = step.stats_name(STOKES[stream])
            if name in scanset.azimuth_stats:
                found[name] = scanset.azimuth_stats[name]
            elif getattr(scanset, stream) is None:
                step.refuse(
                    f"{scanset.name} has neither the azimuth statistics {name} nor the timestream {stream} to measure "
                    "them from; convert the observation with its azss_stats"
                )
            else:
                lacking.append(stream)
        if lacking:
            found |= _measure(scanset, filters, place, lacking, found)
    return found


def sigma_signs(scanset: Scanset, row: int, filters: Filters, statistics: Statistics) -> dict[str, Array]:
    """The signs that one detector's sigmas have lost, by the statistics' names, if its timestreams can tell."""
    if not statistics or not scanset.held_streams or scanset.attributes.get("downsampled_by", 1) != 1:
        return {}
    whole = read_whole(scanset, row, filters, statistics, data=True)
    if whole is None:
        return {}
    samples = whole[0]
    timeline = whole[1].as_recorded()
    signs = {}
    for stream, values in samples.values.items():
        steps = filters.chains[stream].steps
        places = [place for place, step in enumerate(steps) if isinstance(step, SharedTemplate)]
        if values is None or not places:
            continue
        data = values[:, None].copy()
        for start, place in pairwise([0, *places]):
            data = Chain(steps[start:place]).apply(data, timeline.of(stream))
            step = cast(SharedTemplate, steps[place])
            signs[step.stats_name(STOKES[stream])] = step.sigma_signs(data.copy(), timeline.of(stream))
    return signs
