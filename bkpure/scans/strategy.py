"""A simulator of constant-elevation scans: BICEP2's strategy by default, and rising and setting scans elsewhere."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..errors import InputError
from ..settings import added
from ..sky.realise import random_stream
from .focal_plane import FocalPlane, read_focal_plane, tiled_plane
from .horizon import equatorial
from .pointing import horizon_to_sky
from .scanset import MAX_HALFSCANS, MAX_PAIRS, MAX_SAMPLES, Scanset
from .schedule import Schedule, read_schedule
from .survey import MAX_SCANSETS

POLAR_LATITUDE = 85.0


@dataclass(frozen=True)
class ScanStrategy:
    """Simulated constant-elevation scans; by default BICEP2's (paper, section 4.2). Angles are in degrees.

    Parameters
    ----------
    latitude
        Of the site.
    centre
        RA and Dec of the field.
    elevation
        Away from the poles, the field is scanned as it rises and sets through this.
    scansets, scansets_per_phase
        How many there are, in all and in a phase.
    elevation_steps, elevation_step
        The number and size of the boresight's steps in declination, from scanset to scanset.
    decks
        The deck turns to the next angle once the steps are all done.
    halfscans, samples
        How many there are in a scanset, and in a halfscan.
    throw, drift
        The azimuth of a halfscan, and the sky's rotation during a scanset.
    tile_side, field_of_view
        Four square tiles of this many pairs a side, and their diagonal.
    focal_plane
        In their place, a table with the columns name, x, y and angle, and perhaps wafer.
    weight_scatter, cut_fraction
        The log-normal width of the weights, and the share of pair-scansets with none.
    seed
        Fixes the weights, the cuts and the starting times.
    ra_steps, ra_step
        For a wide field, the scansets are shared in turn among so many centres, this far apart in RA.
    sample_rate_hz
        Of the samples' times.
    hwp
        Whether each row is a single detector, demodulated behind a half-wave plate.
    schedule
        A TOAST schedule file, which then gives the site and the scans. The first `scansets` of them are taken.
    patch
        A glob pattern: only the schedule's scans of patches with such a name count.
    scan_speed, turnaround_s
        With a schedule: degrees of azimuth a second, and the seconds between halfscans.
    """

    latitude: float = -90.0
    centre: tuple[float, float] = (0.0, -57.375)
    elevation: float = 50.0
    scansets: int = 80
    scansets_per_phase: int = 10
    elevation_steps: int = 20
    elevation_step: float = 0.25
    decks: tuple[float, ...] = (68.0, 113.0, 248.0, 293.0)
    halfscans: int = 106
    samples: int = 404
    throw: float = 56.4
    drift: float = 12.5
    tile_side: int = 8
    field_of_view: float = 19.0
    focal_plane: Path | None = None
    weight_scatter: float = 0.3
    cut_fraction: float = 0.05
    seed: int = 0
    ra_steps: int = added(1)
    ra_step: float = added(15.0)
    sample_rate_hz: float = added(20.0)
    hwp: bool = added(False)
    schedule: Path | None = added(None)
    patch: str = added("*")
    scan_speed: float = added(1.0)
    turnaround_s: float = added(2.0)
    _schedule: Schedule | None = field(init=False, repr=False, compare=False)
    _plane: FocalPlane = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        self._check_ranges()
        schedule = read_schedule(self.schedule, self.patch) if self.schedule else None
        object.__setattr__(self, "_schedule", schedule)
        if schedule:
            object.__setattr__(self, "scansets", min(self.scansets, len(schedule.scans)))
            if max(map(self.n_samples, range(self.scansets))) > MAX_SAMPLES:
                raise InputError(f"scans.simulate.sample_rate_hz: a scan would pass the limit of {MAX_SAMPLES} samples")
        else:
            # This refuses a field that the site cannot see.
            self._aim(0)
        if self.focal_plane:
            plane = read_focal_plane(self.focal_plane)
        else:
            plane = tiled_plane(self.tile_side, self.field_of_view)
        object.__setattr__(self, "_plane", plane)

    def _check_ranges(self) -> None:
        counts = {
            "scansets": MAX_SCANSETS,
            "scansets_per_phase": MAX_SCANSETS,
            "elevation_steps": MAX_SCANSETS,
            "ra_steps": self.scansets,
            "halfscans": MAX_HALFSCANS,
            "samples": MAX_SAMPLES // max(self.halfscans, 1),
            "tile_side": int(np.sqrt(MAX_PAIRS / 4)),
        }
        for name, largest in counts.items():
            if not 1 <= getattr(self, name) <= largest:
                raise InputError(
                    f"scans.simulate.{name}: {getattr(self, name)} must be from 1 to the limit of {largest}"
                )
        ranges = {"latitude": (-90, 90), "cut_fraction": (0, 1), "throw": (0, 360), "seed": (0, np.inf)}
        for name, (low, high) in ranges.items():
            if not low <= getattr(self, name) <= high:
                raise InputError(f"scans.simulate.{name}: {getattr(self, name)} must be from {low} to {high}")
        if not self.decks:
            raise InputError("scans.simulate.decks: needs at least one angle")
        if not (self.sample_rate_hz > 0 and self.scan_speed > 0 and self.turnaround_s >= 0):
            raise InputError(
                "scans.simulate: sample_rate_hz and scan_speed must be above 0, and turnaround_s at least 0"
            )

    @property
    def pairs(self) -> list[str]:
        return self._plane.names

    def n_samples(self, index: int) -> int:
        if self._schedule:
            return max(2, int(self._schedule.scans[index].seconds * self.sample_rate_hz))
        return self.halfscans * self.samples

    @property
    def period(self) -> int:
        """The scansets after which the coverage repeats."""
        if self._schedule or self.ra_steps > 1:
            return self.scansets
        return min(self.scansets, 2 * self.elevation_steps * len(self.decks))

    def phase(self, index: int) -> tuple[str, float]:
        """The name and deck angle of a scanset's phase. The deck turns once the elevation steps are all done."""
        if self._schedule:
            deck = self._schedule.scans[index].rotation
        else:
            deck = self.decks[index // self.elevation_steps % len(self.decks)]
        return f"phase{index // self.scansets_per_phase:05d}", deck

    def _aim(self, index: int) -> tuple[float, float, float]:
        """Azimuth, elevation and hour angle of a scanset's middle, in radians.

        Near a pole the field keeps its elevation and is scanned at any hour. Elsewhere it is caught as it crosses
        `elevation`, rising and setting by turns.
        """
        offset = self.elevation_step * (index % self.elevation_steps - (self.elevation_steps - 1) / 2)
        latitude, dec, elevation = np.radians([self.latitude, self.centre[1] + offset, self.elevation])
        if abs(self.latitude) >= POLAR_LATITUDE:
            # Steps of the golden angle spread any number of scansets evenly over the day.
            hour = 2 * np.pi * (0.381966 * index % 1)
        else:
            cosine = (np.sin(elevation) - np.sin(latitude) * np.sin(dec)) / (np.cos(latitude) * np.cos(dec))
            if not abs(cosine) <= 1:
                raise InputError(
                    f"scans.simulate.elevation: Dec {np.degrees(dec):.2f} never crosses {self.elevation} degrees "
                    f"at latitude {self.latitude}"
                )
            # Each step is seen rising in one round of the steps, and setting in the next.
            round_, step = divmod(index, self.elevation_steps)
            is_rising = (round_ + step) % 2 == 0
            hour = np.arccos(cosine)
            if is_rising:
                hour = -hour
        up = np.sin(latitude) * np.sin(dec) + np.cos(latitude) * np.cos(dec) * np.cos(hour)
        north = np.cos(latitude) * np.sin(dec) - np.sin(latitude) * np.cos(dec) * np.cos(hour)
        if up <= 0:
            raise InputError(f"scans.simulate.centre: Dec {self.centre[1]} is below the horizon at {self.latitude}")
        return np.arctan2(-np.cos(dec) * np.sin(hour), north), np.arcsin(min(up, 1)), hour

    def _time(self, index: int) -> Array:
        start = self._schedule.scans[index].start if self._schedule else 0
        return start + np.arange(self.n_samples(index)) / self.sample_rate_hz

    def _halfscans(self, index: int) -> Array:
        if self._schedule:
            scan = self._schedule.scans[index]
            return scan.azimuths(self._time(index) - scan.start, self.scan_speed, self.turnaround_s)[1]
        return self.samples * (np.arange(self.halfscans)[:, None] + [0, 1])

    def boresight(self, index: int) -> tuple[Array, Array]:
        """A scanset's azimuth (n_t,) and its boresight RA, Dec and angle (3, n_t), in degrees."""
        if self._schedule:
            scan = self._schedule.scans[index]
            time = self._time(index)
            az = scan.azimuths(time - scan.start, self.scan_speed, self.turnaround_s)[0]
            return az % 360, equatorial(time, az, scan.elevation, scan.rotation, self._schedule.site)
        middle, elevation, hour = self._aim(index)
        sweep = np.radians(self.throw) * ((np.arange(self.samples) + 0.5) / self.samples - 0.5)
        there_and_back = np.concatenate([sweep, sweep[::-1]])
        az = middle + np.resize(there_and_back, self.n_samples(index))
        # No two scansets start at quite the same sidereal time.
        late = random_stream(self.seed, "start", index).uniform(-0.02, 0.02)
        ra = self.centre[0] + self.ra_step * (index * self.ra_steps // self.scansets - (self.ra_steps - 1) / 2)
        sidereal = hour + np.radians(ra + self.drift * (np.linspace(-0.5, 0.5, len(az)) + late))
        ra, dec, angle = np.degrees(horizon_to_sky(az, elevation, np.radians(self.latitude), sidereal))
        return np.degrees(az) % 360, np.array([ra % 360, dec, angle + self.phase(index)[1]])

    def weights(self, index: int) -> Array:
        """(2, n_pair): a scanset's weights in T and in polarization. They vary with the pair and the weather.

        A pair that is cut has weight 0.
        """
        count = len(self.pairs)
        rng = random_stream(self.seed, "weights", index)
        own = random_stream(self.seed, "pairs").standard_normal(count)
        scatter = (own + rng.standard_normal((2, 1)) + rng.standard_normal((2, count))) / np.sqrt(3)
        return np.exp(self.weight_scatter * scatter) * (rng.random(count) >= self.cut_fraction)

    def scanset(self, index: int) -> Scanset:
        """One scanset, without timestreams."""
        az, boresight = self.boresight(index)
        phase, deck = self.phase(index)
        t, polarized = self.weights(index)
        if self.hwp:
            weights = {"weight_t": t, "weight_q": polarized, "weight_u": polarized}
        else:
            weights = {"weight_sum": t, "weight_diff": polarized}
        return Scanset(
            phase,
            az,
            self._halfscans(index),
            self.pairs,
            boresight=boresight,
            focal_plane=self._plane.places,
            deck=deck,
            name=f"simulated scanset {index}",
            time=self._time(index),
            demodulated=self.hwp,
            labels=self._plane.labels,
            **weights,
        )
