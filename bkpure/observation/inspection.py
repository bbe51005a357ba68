"""What a pass over the scans notes of each scanset, for the checks of plausibility."""

import logging
from dataclasses import fields

import numpy as np

from .. import plausibility
from ..arrays import Array, offsets
from ..filters.chain_track import ChainTrack, thinning_error
from ..filters.fits import Ground
from ..filters.settings import Filters
from ..filters.step import FilterStep, check_step
from ..filters.track import Track
from ..filters.user import PythonFunction
from ..parallel.comm import Comm, combine
from ..parallel.mpi import MPI
from ..scans.survey import Survey
from ..scans.timeline import STOKES, Stream

log = logging.getLogger("bkpure")
MAX_THINNING_ERROR = 0.05
SAMPLES_SEEN = 256
"""The ranges of a track's angles are judged from about this many of its samples."""
NOTHING_KEPT = 1e-9


def _about_zero(degrees: Array) -> Array:
    return (degrees + 180) % 360 - 180


def _longest_halfscan(track: Track, good: Array) -> dict[str, float]:
    """In degrees, its `throw` in azimuth and its `sweep` on the sky. `good` lists the track's good samples."""
    longest = int(np.argmax(track.lengths))
    start, stop = offsets(track.lengths)[longest : longest + 2]
    ends = good[[start, stop - 1]]
    theta = track.samples.theta[ends]
    phi = track.samples.phi[ends]
    az = track.samples.az[ends]
    cosine = np.cos(theta).prod() + np.sin(theta).prod() * np.cos(phi[1] - phi[0])
    return {"throw": float(abs(_about_zero(az[1] - az[0]))), "sweep": np.degrees(np.arccos(np.clip(cosine, -1, 1)))}


def _power_kept(track: Track, streams: list[Stream]) -> float:
    """The share of white noise's power that the filters leave in the last stream, which is polarized if any is.

    The others go through their filters too, so that a step's faults come up in the first pass.
    """
    probe = np.random.default_rng(0).standard_normal((len(track.rows), 1))
    powers = [np.mean(track.filtered(probe.copy(), stream)[track.good] ** 2) for stream in streams]
    return powers[-1] if powers else 1.0


class Inspector:
    """Gathers extremes track by track. The checks are collective, and do nothing for a survey that waives them."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._extremes = {field.name: np.full(len(survey.headers), -1.0) for field in fields(plausibility.ScanExtremes)}
        self._peaks = np.full((len(survey.headers), 2), -1.0)
        self._weights = np.zeros(3)
        self._checked: set[FilterStep] = set()
        self._thinning_noted = False

    def check_steps(self, track: Track) -> None:
        """Not collective: look for the steps' parameters, and try each of the user's own steps once."""
        if not (isinstance(track, ChainTrack) and track.alive):
            return
        for stream in track.streams:
            chain = track.filters.chains[stream]
            timeline = track.timeline_of(stream)
            chain.signature(timeline)
            for step in set(chain.steps) - self._checked:
                self._checked.add(step)
                if isinstance(step, PythonFunction) or not type(step).__module__.startswith("bkpure."):
                    check_step(step, timeline)

    def _note_thinning(self, track: Track, thin: Track) -> None:
        self._thinning_noted = True
        ell, error = thinning_error(track, thin)
        log.info(
            "footprint: thinning changes the map of %r in %s by %.2g%% of a wave with l = %.0f",
            track.pair, self._names[track.scanset], 100 * error, ell,
        )  # fmt: skip
        if error > MAX_THINNING_ERROR:
            cause = f"thinning changes a filtered map by {error:.0%}, so some step acts on faster changes"
            plausibility.refuse("filters.thin_arcmin", f"{cause}; lower it, or set it to 0", plausibility.SCANS_KEY)

    def add_pointing(self, track: Track, thin: Track) -> None:
        """Note the extremes of a track, which `thin` is once thinned."""
        if not self.survey.check or not len(track.rows):
            return
        if thin is not track and track.alive and not self._thinning_noted:
            self._note_thinning(track, thin)
        samples = track.samples
        good = np.arange(len(track.rows))[track.good]
        some = good[:: 1 + len(good) // SAMPLES_SEEN]
        alpha, beta = samples.gains[some].T
        found = _longest_halfscan(track, good) | {
            "ra": np.abs(_about_zero(np.degrees(samples.phi[some]))).max(),
            "dec": np.abs(90 - np.degrees(samples.theta[some])).max(),
            "az": np.abs(samples.az[some]).max(),
            "psi": np.degrees(np.abs(np.arctan2(beta, alpha))).max() / 2,
        }
        if track.weight_qu:
            found["gain"] = np.mean(alpha**2 + beta**2)
            self._weights += thin.weight_maps[:, 1:].sum(axis=0)
        # It costs a pass through the filters, so it is measured only until one of the scanset's tracks keeps something.
        if self._extremes["kept"][track.scanset] < NOTHING_KEPT:
            found["kept"] = _power_kept(thin, track.streams)
        for name, value in found.items():
            known = self._extremes[name]
            known[track.scanset] = np.maximum(known[track.scanset], value)

    def add_timestreams(self, track: Track) -> None:
        for stream, values in track.samples.values.items():
            if values is not None and len(values):
                place = track.scanset, int(STOKES[stream] != "T")
                self._peaks[place] = max(self._peaks[place], np.abs(values).max())

    @property
    def _names(self) -> list[str]:
        return [header.name for header in self.survey.headers]

    def check_pointing(self, filters: Filters, comm: Comm) -> None:
        if self.survey.check:
            extremes = {name: combine(comm, values, MPI.MAX) for name, values in self._extremes.items()}
            found = plausibility.ScanExtremes(**extremes)
            ground_bins = any(isinstance(step, Ground) and step.bin_deg for step in filters.steps)
            plausibility.check_pointing(self._names, found, ground_bins)
            plausibility.check_angles(self.survey.name, found, combine(comm, self._weights))

    def check_timestreams(self, comm: Comm) -> None:
        if self.survey.check:
            plausibility.check_timestreams(self._names, combine(comm, self._peaks, MPI.MAX), self.survey.unit_known)
