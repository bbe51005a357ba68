"""One scanset: of detector pairs, or of single detectors demodulated behind a half-wave plate."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import cached_property, partial
from typing import Any, NoReturn

import numpy as np

from ..arrays import Array, kernel, offsets
from ..errors import InputError, raise_if_exhausted
from .flag_ranges import FlagRanges, span_mask
from .on_demand import OnDemand, Rows, transformed
from .pointing import boresight_frames, offset_pointing
from .samples import HalfscanSamples, Samples
from .timeline import AzimuthStats, Clock, Stream, Timeline

MAX_SAMPLES = 20_000_000
MAX_PAIRS = 100_000
MAX_HALFSCANS = 20_000
PAIR_STREAMS: tuple[Stream, ...] = ("sum", "diff")
DEMODULATED_STREAMS: tuple[Stream, ...] = ("t", "q", "u")
STREAMS = (*PAIR_STREAMS, *DEMODULATED_STREAMS)
WEIGHTS = tuple(f"weight_{stream}" for stream in STREAMS)
PER_SAMPLE = ("ra", "dec", "psi", "psi_b", "flags", *STREAMS)


class Reach(IntEnum):
    """The samples whose values can find their way through some filters into the map."""

    GOOD = 0
    """Those that are unflagged and in a halfscan."""
    UNFLAGGED = 1
    ALL = 2


@kernel
def _falling(az: Array, spans: Array) -> Array:
    """Whether the azimuth falls over each span, allowing for wraps and passing over what is not finite."""
    falls = np.zeros(len(spans), np.bool_)
    for half in range(len(spans)):
        values = az[spans[half, 0] : spans[half, 1]]
        values = values[np.isfinite(values)]
        steps = values[1:] - values[:-1]
        falls[half] = (steps - 360 * np.floor(steps / 360 + 0.5)).sum() < 0
    return falls


def _time_order(spans: Array) -> Array:
    """The indices of the spans that are not empty, earliest first."""
    order = np.argsort(spans[:, 0])
    return order[spans[order, 1] > spans[order, 0]]


@dataclass(frozen=True)
class _Layout:
    """The samples of all the halfscans, flagged or not, with the fields that HalfscanSamples gives the unflagged."""

    index: Array
    position: Array
    bounds: Array
    rising: int


@dataclass(eq=False)
class Scanset:
    """One scanset, as in its file (docs/formats.md; paper, sections 4.2 and 4.3). Angles are in degrees.

    Give either `ra`, `dec` and `psi`, or `boresight` and `focal_plane`. Arrays of shape (n_pair, n_t) may be anything
    with `shape` that yields rows by index, such as HDF5 datasets.

    Parameters
    ----------
    phase
        Each pair is deprojected over the scansets that share this name.
    az : ndarray, shape (n_t,)
        The boresight's azimuth.
    halfscans : ndarray, shape (n_half, 2)
        The first sample of each, and the one after its last.
    pairs
        The names of the detector pairs, or of the demodulated detectors.
    ra, dec, psi : shape (n_pair, n_t)
        The pointing, and detector A's angle.
    psi_b : shape (n_pair, n_t), optional
        Detector B's angle, by default psi + 90.
    boresight : ndarray, shape (3, n_t)
        Its RA and Dec, and the angle of the focal plane's x axis.
    focal_plane : ndarray, shape (n_pair, 3)
        Each pair's x and y, and detector A's angle from the x axis.
    weight_sum, weight_diff : ndarray, shape (n_pair,), optional
        In 1 / uK^2; by default the inverse variance of the filtered timestream, or 1 without one.
    flags : shape (n_pair, n_t), optional
        A sample with a non-zero flag is left out.
    sum, diff : shape (n_pair, n_t), optional
        The timestreams (A + B) / 2 and (A - B) / 2, in uK.
    polconv
        The sense of the angles: "COSMO" or "IAU".
    deck
        The deck angle, for the split by deck.
    name
        What messages call it.
    time : ndarray, shape (n_t,), optional
        In seconds. Fourier filters need it.
    sweeps : ndarray, shape (n_sweep, 2), optional
        Each halfscan with its share of the turnarounds. By default they meet halfway.
    parameters
        By name, arrays of shape (n_pair,) that filter steps can name, such as each detector's knee frequency.
    demodulated
        Whether the rows are single detectors behind a half-wave plate, with `t`, `q` and `u` for `sum` and `diff`.
    t, q, u : shape (n_pair, n_t), optional
        Their timestreams in uK: t = T, and q + i u = (Q + i U) exp(-2 i psi).
    weight_t, weight_q, weight_u : ndarray, shape (n_pair,), optional
        As for pairs.
    sky_frame
        Whether q and u are already turned to the sky's frame, so that they are Q and U whatever psi is.
    labels
        By name, arrays of shape (n_pair,) with a text for each detector, such as its wafer. Splits can name them.
    attributes
        By name, a number or a text for the whole scanset, such as its elevation. Splits can name them.
    sweep_directions : ndarray, shape (n_sweep,), optional
        1 where the azimuth rises, -1 where it falls, and 0 for a sweep that filters of one direction leave alone.
    azimuth_stats
        The timestreams' means in bins of azimuth, for the template that the detectors share. The keys are "t", "q" and
        "u", followed by "_rising" or "_falling" if they are for one direction.
    weight_factors : ndarray, shape (n_pair,), optional
        They multiply the default weights, where none are given. `select` sets them, and files do not hold them.
    """

    phase: str
    az: Array
    halfscans: Array
    pairs: Sequence[str]
    ra: Any = None
    dec: Any = None
    psi: Any = None
    psi_b: Any = None
    boresight: Any = None
    focal_plane: Any = None
    weight_sum: Any = None
    weight_diff: Any = None
    flags: Any = None
    sum: Any = None
    diff: Any = None
    polconv: str = "COSMO"
    deck: float | None = None
    name: str = "scanset"
    time: Any = None
    sweeps: Any = None
    parameters: Mapping[str, Array] = field(default_factory=dict)
    demodulated: bool = False
    t: Any = None
    q: Any = None
    u: Any = None
    weight_t: Any = None
    weight_q: Any = None
    weight_u: Any = None
    sky_frame: bool = False
    labels: Mapping[str, Array] = field(default_factory=dict)
    attributes: Mapping[str, float | str] = field(default_factory=dict)
    sweep_directions: Any = None
    azimuth_stats: Mapping[str, AzimuthStats] = field(default_factory=dict)
    weight_factors: Any = None

    def __post_init__(self) -> None:
        if np.ndim(self.az) != 1 or len(self.az) > MAX_SAMPLES:
            self._refuse("az", f"shape {np.shape(self.az)} must be (n_t,), within the limit of {MAX_SAMPLES} samples")
        if self.polconv not in ("COSMO", "IAU"):
            self._refuse("polconv", f"{self.polconv!r} is neither COSMO nor IAU")
        if repeated := [name for name, count in Counter(self.pairs).items() if count > 1]:
            self._refuse("pairs", f"{repeated[0]!r} is listed more than once")
        self._check_presence()
        self._check_shapes()

        # All but the arrays of each detector's samples are small, and are held in memory.
        for name in ("az", "boresight", "focal_plane", "time", *WEIGHTS):
            if getattr(self, name) is not None:
                setattr(self, name, np.asarray(getattr(self, name), float))
        self.halfscans = self._checked_spans("halfscans")
        if self.sweeps is not None:
            self.sweeps = self._checked_spans("sweeps")
        if self.sweep_directions is not None:
            self.sweep_directions = self._checked_directions()
        for name in WEIGHTS:
            weights = getattr(self, name)
            if weights is not None and (weights < 0).any():
                pair = int(np.argmax(weights < 0))
                self._refuse(name, f"negative weight {weights[pair]:g} for pair {self.pairs[pair]!r}")
        # How many NaN the latest `_read` found among the samples that it left out.
        self._hidden = 0
        self._memo: dict[Any, Any] = {}

    def _check_presence(self) -> None:
        """That there is pointing, and nothing that belongs to the other kind of detector."""
        pointing: tuple[str, ...] = ("ra", "dec", "psi")
        if self.ra is None and (self.boresight is not None or self.focal_plane is not None):
            pointing = ("boresight", "focal_plane")
        for name in pointing:
            if getattr(self, name) is None:
                self._refuse(name, "missing; pointing needs ra, dec and psi, or boresight and focal_plane")

        foreign = [name for stream in STREAMS if stream not in self.streams for name in (stream, f"weight_{stream}")]
        other_kind = "demodulated detectors"
        if self.demodulated:
            foreign.append("psi_b")
            other_kind = "pairs"
        for name in foreign:
            if getattr(self, name) is not None:
                self._refuse(name, f"is for {other_kind}, and these are not")

    def _check_shapes(self) -> None:
        n_pair = len(self.pairs)
        n_t = len(self.az)
        for columns in (self.parameters, self.labels):
            if isinstance(columns, OnDemand):
                continue  # A file offers only those of the right shape, and to look would read them all.
            for name, values in columns.items():
                if np.shape(values) != (n_pair,):
                    self._refuse(name, f"shape {np.shape(values)} should be {(n_pair,)}: a value for each detector")
        shapes: dict[str, tuple[int, ...]] = dict.fromkeys(PER_SAMPLE, (n_pair, n_t))
        shapes |= {"boresight": (3, n_t), "focal_plane": (n_pair, 3), "time": (n_t,)}
        shapes |= dict.fromkeys((*WEIGHTS, "weight_factors"), (n_pair,))
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is not None and tuple(value.shape) != shape:
                self._refuse(name, f"shape {tuple(value.shape)} should be {shape}: {n_pair} pairs, {n_t} samples")

    def _checked_directions(self) -> Array:
        directions = np.asarray(self.sweep_directions)
        if self.sweeps is None or directions.shape != (len(self.sweeps),) or not np.isin(directions, (-1, 0, 1)).all():
            self._refuse("sweep_directions", "must hold 1, -1 or 0 for each of the sweeps")
        return directions.astype(np.int8)

    def _refuse(self, field: str, cause: str) -> NoReturn:
        raise InputError(f"{self.name}: {field}: {cause}")

    @property
    def streams(self) -> tuple[Stream, ...]:
        return DEMODULATED_STREAMS if self.demodulated else PAIR_STREAMS

    @property
    def held_streams(self) -> tuple[Stream, ...]:
        """Those of which it has the timestreams."""
        return tuple(stream for stream in self.streams if getattr(self, stream) is not None)

    @property
    def rate_hz(self) -> float | None:
        """The usual rate of the samples, whatever gaps there are; None if `time` does not give one."""
        if self.time is None:
            return None
        steps = np.diff(self.time)
        steps = steps[steps > 0]
        if not len(steps):
            return None
        # The mean is the more exact where times are rounded, and the median tells the gaps.
        return float(1 / steps[steps < 1.5 * np.median(steps)].mean())

    def select(self, rows: Array, factors: Array | None = None) -> "Scanset":
        """The same scanset with only some of its pairs or detectors. Nothing is read until it is needed.

        Parameters
        ----------
        rows : ndarray, shape (n,)
            Their indices.
        factors : ndarray, shape (n,), optional
            What each one's weights are multiplied by.
        """
        rows = np.asarray(rows, int)
        changes: dict[str, Any] = {}
        for name in PER_SAMPLE:
            values = getattr(self, name)
            if isinstance(values, FlagRanges):
                changes[name] = values.select(rows)
            elif values is not None:
                changes[name] = Rows((len(rows), len(self.az)), values.dtype, partial(self._row_among, name, rows))
        for name in ("focal_plane", "weight_factors", *WEIGHTS):
            if getattr(self, name) is not None:
                changes[name] = getattr(self, name)[rows]
        if factors is not None:
            changes.setdefault("weight_factors", np.ones(len(rows)))
            for name in changes.keys() & {"weight_factors", *WEIGHTS}:
                changes[name] = changes[name] * factors
        return replace(
            self,
            pairs=[self.pairs[row] for row in rows],
            parameters=transformed(self.parameters, lambda values: np.asarray(values)[rows]),
            labels=transformed(self.labels, lambda values: np.asarray(values)[rows]),
            azimuth_stats=transformed(
                self.azimuth_stats, lambda stats: replace(stats, means=stats.means[rows], sigmas=stats.sigmas[rows])
            ),
            **changes,
        )

    def without_timestreams(self) -> "Scanset":
        nothing: dict[str, Any] = dict.fromkeys(self.streams)
        return replace(self, **nothing)

    def _row_among(self, name: str, rows: Array, index: int) -> Array:
        return self.row(name, int(rows[index]))

    def _checked_spans(self, name: str) -> Array:
        shape = np.shape(getattr(self, name))
        if len(shape) != 2 or shape[1] != 2 or shape[0] > MAX_HALFSCANS:
            self._refuse(name, f"shape {shape} must be (n_half, 2), within the limit of {MAX_HALFSCANS}")
        spans = np.asarray(getattr(self, name))
        if (spans != np.round(spans)).any():
            self._refuse(name, "must hold whole sample numbers")
        spans = spans.astype(np.int64)
        outside = (spans[:, 0] < 0) | (spans[:, 1] > len(self.az)) | (spans[:, 0] > spans[:, 1])
        if outside.any():
            self._refuse(name, f"{spans[outside][0].tolist()} is out of range for {len(self.az)} samples")
        ordered = spans[_time_order(spans)]
        overlap = np.flatnonzero(ordered[1:, 0] < ordered[:-1, 1])
        if len(overlap):
            self._refuse(name, f"{ordered[overlap[0]].tolist()} and {ordered[overlap[0] + 1].tolist()} overlap")
        return spans

    @cached_property
    def _layout(self) -> _Layout:
        falls = _falling(self.az, self.halfscans)
        spans = self.halfscans[np.argsort(falls, kind="stable")]
        lengths = spans[:, 1] - spans[:, 0]
        bounds = offsets(lengths)
        position = np.arange(bounds[-1]) - np.repeat(bounds[:-1], lengths)
        index = position + np.repeat(spans[:, 0], lengths)
        return _Layout(index, position, bounds, rising=int(np.sum(~falls)))

    def _frames_at(self, index: Array) -> Array:
        ra, dec, angle = np.radians(self.boresight[:, index])
        with np.errstate(invalid="ignore"):
            return boresight_frames(np.pi / 2 - dec, ra, self._sign * angle)

    @cached_property
    def _every_frame(self) -> Array:
        return self._frames_at(np.arange(len(self.az)))

    @cached_property
    def _halfscan_frames(self) -> Array:
        return self._frames_at(self._layout.index)

    @property
    def _sign(self) -> int:
        """IAU angles turn the other way from COSMO's, which mirrors the focal plane's y axis too."""
        return -1 if self.polconv == "IAU" else 1

    def row(self, name: str, pair: int) -> Array:
        """One pair's values (n_t,) of a per-sample array."""
        try:
            return np.asarray(getattr(self, name)[pair])
        except OSError as error:
            raise_if_exhausted(error)
            cause = "the file is"
            if "filter" in str(error):
                cause = "its compression filter or its checksum failed, or the file is"
            self._refuse(name, f"cannot be read; {cause} truncated or damaged ({error})")

    def _values(self, name: str, pair: int, index: Array) -> Array:
        """One pair's values of a per-sample array at the samples `index`, all of which must be finite."""
        row = self.row(name, pair)
        if len(index) < len(row):
            self._hidden += int(np.isnan(row).sum())
        return self._finite(name, pair, index, row[index].astype(float, copy=False))

    def _finite(self, name: str, pair: int, index: Array, values: Array) -> Array:
        if not np.isfinite(values).all():
            sample = index[np.argmin(np.isfinite(values))]
            self._refuse(name, f"NaN or infinity in unflagged sample {sample} of pair {self.pairs[pair]!r}")
        return values

    def _pointing(self, pair: int, index: Array, kept: Array | slice, whole: bool) -> tuple[Array, Array, Array, Array]:
        """theta, phi, and exp(i angle) of the x axis and of detector A, for the samples `index`.

        Those are the ones `kept` of the `whole` scanset's samples, or else of the halfscans'.
        """
        if self.focal_plane is not None and not np.isfinite(self.focal_plane[pair]).all() and len(index):
            self._refuse("focal_plane", f"NaN or infinity for pair {self.pairs[pair]!r}")
        place = np.zeros(3) if self.focal_plane is None else self.focal_plane[pair]
        x, y, angle = np.radians(place)
        turn = np.exp(1j * self._sign * angle)
        if self.ra is None:
            frames = self._every_frame if whole else self._halfscan_frames
            theta, phi, axis = (part[kept] for part in offset_pointing(frames, x, self._sign * y))
            self._finite("boresight", pair, index, theta + axis.real)
            return theta, phi, axis, axis * turn
        ra, dec, psi = (self._values(name, pair, index) for name in ("ra", "dec", "psi"))
        if len(dec) and np.abs(dec).max() > 90:
            self._refuse("dec", f"{dec[np.argmax(np.abs(dec))]:g} of pair {self.pairs[pair]!r} is beyond 90 degrees")
        detector = self._phasor(psi)
        theta = np.radians(90 - dec)
        phi = np.radians(ra - 360 * np.floor(ra / 360))
        return theta, phi, detector / turn, detector

    def _phasor(self, degrees: Array) -> Array:
        """exp(i angle) in COSMO. A sine and a cosine are quicker than a complex exponential."""
        angle = self._sign * np.radians(degrees)
        out = np.empty(len(degrees), complex)
        out.real = np.cos(angle)
        out.imag = np.sin(angle)
        return out

    def pointing(self, pair: int) -> tuple[Array, Array, Array, Array]:
        """For every sample, flagged or not: theta, phi, and exp(i angle) of the x axis and of detector A."""
        return self._pointing(pair, np.arange(len(self.az)), slice(None), True)

    def _weights(self, pair: int) -> dict[Stream, float | None]:
        given = {stream: getattr(self, f"weight_{stream}") for stream in self.streams}
        return {stream: None if values is None else float(values[pair]) for stream, values in given.items()}

    def _wanted(self, pair: int, data: bool) -> list[Stream]:
        """The timestreams to read: those that must give the weights, and with `data` all that have weight."""
        weights = self._weights(pair)
        return [stream for stream in self.held_streams if (weight := weights[stream]) is None or (data and weight > 0)]

    def _read(self, pair: int, data: bool, index: Array, kept: Array | slice, whole: bool) -> Samples:
        """One pair's samples `index`, checked. `kept` and `whole` are as for `_pointing`."""
        self._hidden = 0
        weights = self._weights(pair)
        for stream, weight in weights.items():
            if weight is not None and not np.isfinite(weight) and len(index):
                self._refuse(f"weight_{stream}", f"NaN or infinity for pair {self.pairs[pair]!r}")
        values: dict[Stream, Array | None] = dict.fromkeys(self.streams)
        for stream in self._wanted(pair, data):
            values[stream] = self._values(stream, pair, index)

        theta, phi, axis, detector = self._pointing(pair, index, kept, whole)
        # The responses to Q and to U, as one complex number.
        gains: Array = np.ones(len(index), complex) if self.sky_frame else detector * detector
        if self.psi_b is not None:
            gains = (gains - self._phasor(2 * self._values("psi_b", pair, index))) / 2
        az = self._finite("az", pair, index, self.az[index])
        gains = gains.view(float).reshape(-1, 2)
        factor = 1.0 if self.weight_factors is None else float(self.weight_factors[pair])
        return Samples(index, az, theta, phi, axis, gains, self._sign, weights, values, self._hidden, factor)

    def _dead(self, pair: int) -> bool:
        return all(weight == 0 for weight in self._weights(pair).values())

    def samples(self, pair: int, data: bool = False) -> HalfscanSamples:
        """Read and check one pair. Timestreams are read if `data` is set, or if they must give the weights."""
        layout = self._layout
        keep = None
        if self._dead(pair):
            keep = np.zeros(len(layout.index), bool)
        elif self.flags is not None:
            keep = self.row("flags", pair)[layout.index] == 0

        # The pairs that lose no sample share a memo.
        kept: Array | slice = slice(None)
        memo = self._memo
        if keep is not None and not keep.all():
            kept = np.flatnonzero(keep)
            memo = {}
            layout = _Layout(
                layout.index[kept], layout.position[kept], np.searchsorted(kept, layout.bounds), layout.rising
            )
        found = vars(self._read(pair, data, layout.index, kept, whole=False))
        return HalfscanSamples(**found, bounds=layout.bounds, rising=layout.rising, position=layout.position, memo=memo)

    @cached_property
    def _in_time_order(self) -> dict[str, Any]:
        """What the timelines of all the detectors share."""
        halfscans = self.halfscans[_time_order(self.halfscans)]
        directions = None
        if self.sweeps is None:
            meetings = (halfscans[:-1, 1] + halfscans[1:, 0]) // 2
            sweeps = np.column_stack([[0, *meetings], [*meetings, len(self.az)]])
        else:
            order = _time_order(self.sweeps)
            sweeps = self.sweeps[order]
            if self.sweep_directions is not None:
                directions = self.sweep_directions[order]
        unwrapped = np.unwrap(self.az[np.isfinite(self.az)], period=360)
        return {
            "edges": np.arange(len(self.az) + 1),
            "az": self.az,
            "az_range": (unwrapped.min(initial=np.inf), unwrapped.max(initial=-np.inf)),
            "halfscans": halfscans,
            "sweeps": sweeps,
            "directions": directions,
            "falling": _falling(self.az, halfscans),
            "clock": Clock(self.name, self.time, self.az),
        }

    @cached_property
    def _outside(self) -> Array:
        return ~span_mask(self.halfscans, len(self.az))

    def _unknown(self, pair: int, data: bool) -> Array:
        """(n_t,): where the pointing, or a timestream that is read, is not finite."""
        names = [name for name in ("ra", "dec", "psi", "psi_b") if getattr(self, name) is not None]
        # A sum is finite only if all its terms are.
        total = self.az
        if self.ra is None:
            total = total + self.boresight.sum(axis=0)
        for name in (*names, *self._wanted(pair, data)):
            total = total + self.row(name, pair)
        return ~np.isfinite(total)

    def whole(self, pair: int, reach: Reach, data: bool = False) -> tuple[Samples, Timeline] | None:
        """As `samples`, but all of them in time order; None if none is good.

        Those beyond the filters' `reach` may hold anything, so they are given the values of a neighbour.
        """
        flagged = np.zeros(len(self.az), bool) if self.flags is None else self.row("flags", pair) != 0
        if self._dead(pair) or (flagged | self._outside).all():
            return None
        needed = ~(flagged | self._outside)
        if reach > Reach.GOOD:
            unknown = self._unknown(pair, data) & ~needed
            if reach == Reach.ALL and unknown.any():
                self._refuse(
                    "flags",
                    f"sample {np.argmax(unknown)} of {self.pairs[pair]!r} is NaN in its pointing or a timestream, and "
                    'the filters would spread it; put a step of kind "gapfill" before them',
                )
            flagged |= unknown
            needed = ~flagged | (reach == Reach.ALL)
        index = np.arange(len(needed))
        if needed.all():
            samples = self._read(pair, data, index, slice(None), whole=True)
        else:
            nearest = np.maximum.accumulate(np.where(needed, index, np.argmax(needed)))
            samples = replace(self._read(pair, data, nearest, nearest, whole=True), index=index)
        own = transformed(self.parameters, lambda values: float(values[pair]))
        return samples, Timeline(**self._in_time_order, flagged=flagged, detector=self.pairs[pair], parameters=own)

    @cached_property
    def speeds(self) -> tuple[float, float]:
        """How far, in radians, the beam moves on the sky and the response to Q and U turns, from sample to sample."""
        for pair in range(len(self.pairs)):
            samples = self.samples(pair)
            # A few thousand steps between neighbours, of the first pair that has any, are enough.
            steps = np.flatnonzero(np.diff(samples.index) == 1)[:: 1 + len(samples.index) // 4096]
            if len(steps):
                theta, phi, gains = (x[steps + 1] - x[steps] for x in (samples.theta, samples.phi, samples.gains))
                arcs = np.hypot(theta, np.sin(samples.theta[steps]) * 2 * np.sin(phi / 2))
                return float(np.quantile(arcs, 0.9)), float(np.quantile(np.linalg.norm(gains, axis=1), 0.9))
        return np.inf, np.inf
