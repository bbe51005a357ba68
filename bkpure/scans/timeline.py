"""One detector's whole scanset in time order, as the filters see it."""

import re
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NoReturn

import numpy as np

from ..arrays import Array
from ..errors import InputError

Stream = Literal["sum", "diff", "t", "q", "u"]
STOKES: dict[Stream, str] = {"sum": "T", "diff": "QU", "t": "T", "q": "Q", "u": "U"}
"""What a configuration calls each stream: a pair's sum and difference, or a demodulated detector's three."""
MAX_JITTER = 0.1
"""For even sampling: how far a step in time may be from the mean, in steps."""
MAX_DRIFT = 2.0
"""The same for a sample and its place."""
SCAN_FREQUENCY = "scan_hz"
COUPLING_GAIN = "coupling_gain"
SAMPLING_FACTOR = "sampling_factor"
_MULTIPLE = re.compile(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*\*\s*(\S+)\s*")


@dataclass(frozen=True, eq=False)
class Clock:
    """A scanset's sample times (n_t,) in seconds, or None, and its azimuths. `name` is what messages call it."""

    name: str
    time: Array | None
    az: Array | None = None

    @cached_property
    def rate_hz(self) -> float:
        """As sotodlib counts it: the samples over the time from the first to the last."""
        if self.time is None:
            raise InputError(
                f"{self.name}: time: missing, and the filters need it; add it, or set scans.sample_rate_hz"
            )
        if not self.time[-1] > self.time[0]:
            raise InputError(f"{self.name}: time: must rise, and runs from {self.time[0]:g} to {self.time[-1]:g}")
        return len(self.time) / float(self.time[-1] - self.time[0])

    @cached_property
    def scan_hz(self) -> float:
        """How often the telescope would sweep there and back at its median speed, as in sotodlib's get_scan_freq."""
        assert self.rate_hz and self.time is not None and self.az is not None
        known = np.isfinite(self.az)
        az = np.unwrap(self.az[known], period=360)
        speed = np.median(np.abs(np.diff(az)) / np.diff(self.time[known]))
        if not speed > 0:
            raise InputError(f"{self.name}: az: stands still most of the time, so there is no {SCAN_FREQUENCY}")
        return float(speed / (2 * np.ptp(az)))

    @cached_property
    def unevenness(self) -> str | None:
        """What is wrong with the sampling for a Fourier transform, if anything."""
        assert self.rate_hz and self.time is not None
        steps = (self.time - self.time[0]) * (len(self.time) - 1) / (self.time[-1] - self.time[0])
        jitter = np.nan_to_num(np.abs(np.diff(steps) - 1), nan=np.inf)
        if jitter.max() > MAX_JITTER:
            worst = int(np.argmax(jitter))
            return f"the step after sample {worst} is {steps[worst + 1] - steps[worst]:.3g} times the mean"
        drift = np.abs(steps - np.arange(len(steps))).max()
        return f"the rate drifts, by {drift:.3g} samples" if drift > MAX_DRIFT else None


@dataclass(frozen=True, eq=False)
class AzimuthStats:
    """One stream of all a scanset's detectors, binned in azimuth, as sotodlib's get_azss stores it.

    Parameters
    ----------
    az : ndarray, shape (n_bin,)
        The centres of the bins in degrees, rising.
    means, sigmas : ndarray, shape (n_detector, n_bin)
        Each detector's mean in each bin and its error, in uK. They are NaN where it has no sample.
    """

    az: Array
    means: Array
    sigmas: Array


@dataclass(frozen=True, eq=False)
class Timeline:
    """The n cells on which a filter step works: all of one detector's samples in a scanset, flagged ones too.

    A cell is one sample, unless the timeline is thinned. It then stands for the mean of a short run of samples, which
    share their flags and their halfscan. Besides the fields below it offers `len()`, `count`, `centre`, `seconds`,
    `rate_hz`, `good` and `parameter`.

    Parameters
    ----------
    edges : ndarray, shape (n + 1,)
        Cell i holds the samples edges[i]:edges[i + 1].
    az : ndarray, shape (n,)
        The boresight's azimuth in degrees.
    az_range
        The least and the greatest azimuth of the samples, unwrapped.
    flagged : bool ndarray, shape (n,)
        Cells that must take no part in a fit.
    halfscans, sweeps : ndarray, shape (n_half, 2)
        The first cell of each halfscan, and the one after its last; and the same with its share of the turnarounds.
    falling : bool ndarray, shape (n_half,)
        Whether the azimuth falls in each halfscan.
    clock
        Its `time` holds the samples' times in seconds, or is None.
    detector
        The name of the detector or pair.
    parameters
        Its own values of the scanset's per-detector datasets.
    stream
        What is being filtered: "T", "Q" or "U", or "QU" for a pair's difference.
    blocks : ndarray, shape (n_block + 1,), optional
        If thinned: the edges, in samples, of even blocks that each hold whole cells.
    directions : ndarray, shape (n_sweep,), optional
        1 for each sweep of rising azimuth, -1 for one of falling azimuth, and 0 for a partial one at an end, to which
        sotodlib gives no direction. By default a sweep has the direction of its halfscan.
    azimuth_stats
        What templates that detectors share are linearised about, by names such as "q_rising".
    row
        The detector's row in those.
    sigma_signs
        By the same names, what the detector's own timestreams add to them (`filters.shared_template`).
    recorded
        Whether the timestreams to be filtered are the scanset's own, of which those are the statistics.
    downsampled_by
        How many of the samples that those were made from each sample stands for.
    """

    edges: Array
    az: Array
    az_range: tuple[float, float]
    flagged: Array
    halfscans: Array
    sweeps: Array
    falling: Array
    clock: Clock
    detector: str
    parameters: Mapping[str, float]
    stream: str = "T"
    blocks: Array | None = None
    directions: Array | None = None
    azimuth_stats: Mapping[str, AzimuthStats] = field(default_factory=dict)
    row: int = 0
    sigma_signs: Mapping[str, Array] = field(default_factory=dict)
    recorded: bool = False
    downsampled_by: float = 1.0
    _memo: dict[Any, Any] = field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.edges) - 1

    def of(self, stream: Stream) -> "Timeline":
        """The same for one of the detector's streams."""
        return replace(self, stream=STOKES[stream])

    @property
    def coupling_gain(self) -> float:
        """In a sample of k of a scanset's N detectors, k (N - 1) / ((k - 1) N); and otherwise 1 (`filters.coupled`)."""
        return self.parameters.get(COUPLING_GAIN, 1.0)

    @property
    def rough(self) -> bool:
        """Whether it is thinned, or stands for other tracks in a sample.

        Either errs by a part in a thousand or more, so the filters then take short cuts that err by a part in 1e5.
        """
        return self.blocks is not None or (SAMPLING_FACTOR in self.parameters and not self.recorded)

    def as_recorded(self) -> "Timeline":
        """The same as the detector's own data are filtered: `recorded`, and with no coupling gain."""
        if self.coupling_gain == 1 and (self.recorded or not self.azimuth_stats):
            return self
        parameters = ChainMap({COUPLING_GAIN: 1.0}, self.parameters)  # type: ignore[arg-type]
        return replace(self, parameters=parameters, recorded=True, _memo={})

    def remembered(self, key: Any, make: Any) -> Any:
        """What `make()` gives, worked out once for this detector and scanset. The streams share it."""
        if key not in self._memo:
            self._memo[key] = make()
        return self._memo[key]

    @property
    def n_sample(self) -> int:
        return int(self.edges[-1])

    @property
    def count(self) -> Array:
        """(n,): the samples in each cell."""
        return self.remembered("count", lambda: np.diff(self.edges).astype(float))

    @property
    def centre(self) -> Array:
        """(n,): each cell's mean sample number."""
        return self.remembered("centre", lambda: (self.edges[:-1] + self.edges[1:] - 1) / 2)

    @property
    def seconds(self) -> Array:
        """(n,): each cell's time since the first sample."""
        assert self.rate_hz and self.clock.time is not None
        return np.interp(self.centre, np.arange(self.n_sample), self.clock.time - self.clock.time[0])

    @property
    def rate_hz(self) -> float:
        """Of the samples, whatever the thinning."""
        return self.clock.rate_hz

    def samples_in(self, seconds: float | None, otherwise: int) -> int:
        """A length that a step gives in `seconds` if it does, and `otherwise` in samples."""
        if seconds is None:
            return otherwise
        # `rate_hz` counts one sample more than there are steps.
        return round(seconds * self.rate_hz * (1 - 1 / self.n_sample))

    @property
    def unwrapped_az(self) -> Array:
        """(n,): the azimuth within `az_range`, and the middle of that where it is not known."""
        middle = sum(self.az_range) / 2
        az = np.where(np.isfinite(self.az), self.az, middle)
        if np.abs(az - middle).max() > 180:
            return np.unwrap(az, period=360)
        return az

    @property
    def direction(self) -> Array:
        """(n,): 1 in the sweeps of rising azimuth, -1 in those of falling azimuth, and 0 elsewhere."""

        def make() -> Array:
            sweep = span_numbers(self.sweeps, len(self))
            signs = np.zeros(len(self.sweeps) + 1, np.int8)
            if self.directions is None:
                signs[sweep[self.halfscans[:, 0]]] = np.where(self.falling, -1, 1)
            else:
                signs[:-1] = self.directions
            # The last entry serves the cells of no sweep.
            signs[-1] = 0
            return signs[sweep]

        return self.remembered("direction", make)

    @property
    def halfscan(self) -> Array:
        """(n,): each cell's halfscan, or -1."""
        return self.remembered("halfscan", lambda: span_numbers(self.halfscans, len(self)))

    @property
    def good(self) -> Array:
        """(n,): whether a cell is in a halfscan and unflagged. Only those are binned."""
        return self.remembered("good", lambda: (self.halfscan >= 0) & ~self.flagged)

    def in_blocks(self) -> tuple[Array, Array, Array]:
        """If thinned: each cell's block, and its means of x and x^2, where x runs from -1/2 to 1/2 in the block."""
        assert self.blocks is not None
        block = np.searchsorted(self.blocks, self.edges[:-1], "right") - 1
        width = np.diff(self.blocks)[block]
        x = (self.centre + 0.5 - self.blocks[block]) / width - 0.5
        return block, x, x**2 + (self.count / width) ** 2 / 12

    def refuse(self, cause: str) -> NoReturn:
        raise InputError(f"{self.clock.name}: {cause}")

    def parameter(self, value: float | str) -> float:
        """A step's setting: a number as it is, or this detector's entry in the dataset that it names.

        "{stream}" in the name stands for t, q or u, and a factor may come first, as in "0.1 * scan_hz". That name is
        the scan frequency, which is worked out from the azimuth unless the scanset gives it.
        """
        if not isinstance(value, str):
            return value
        if multiple := _MULTIPLE.fullmatch(value):
            return float(multiple[1]) * self.parameter(multiple[2])
        name = value.replace("{stream}", self.stream.lower())
        if name == SCAN_FREQUENCY and name not in self.parameters:
            return self.clock.scan_hz
        if name not in self.parameters:
            known = ", ".join(sorted(self.parameters)) or "none"
            self.refuse(f"{name}: this per-detector dataset is missing, and filters.chain names it; it has {known}")
        if not np.isfinite(self.parameters[name]):
            self.refuse(f"{name}: NaN or infinity for {self.detector!r}; mend it, or give that detector no weight")
        return float(self.parameters[name])

    def thinned(self, edges: Array, blocks: Array) -> "Timeline":
        """The same on longer cells, whose `edges` include those of the flags, the halfscans, sweeps and `blocks`."""
        first = self.az[edges[:-1]]
        last = self.az[edges[1:] - 1]
        return replace(
            self,
            edges=edges,
            az=first + ((last - first + 180) % 360 - 180) / 2,
            flagged=self.flagged[edges[:-1]],
            halfscans=np.searchsorted(edges, self.halfscans),
            sweeps=np.searchsorted(edges, self.sweeps),
            blocks=blocks,
            _memo={},
        )


def span_numbers(spans: Array, length: int) -> Array:
    """(length,): which of these [start, stop) each place is in, or -1."""
    numbers = np.full(length, -1, np.int32)
    for number, (start, stop) in enumerate(spans.tolist()):
        numbers[start:stop] = number
    return numbers


def true_spans(mask: Array) -> Array:
    """(n, 2): the [start, stop) of each run of true values."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
