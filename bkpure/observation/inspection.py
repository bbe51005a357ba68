"""What a pass over the scans notes of each scanset, for the checks of plausibility."""

import numpy as np
from mpi4py import MPI

from .. import plausibility
from ..filters.fits import Ground
from ..filters.settings import Filters
from ..filters.step import check_step
from ..filters.track import Track
from ..parallel.comm import Comm, combine
from ..scans.survey import Survey

SAMPLES_SEEN = 256
"""The ranges of a track's angles are judged from about this many of its samples."""


class Inspector:
    """Gathers extremes track by track. The checks are collective, and do nothing for a survey that waives them."""

    def __init__(self, survey: Survey) -> None:
        self.survey = survey
        self._extremes = np.full((len(survey.headers), 8), -1.0)
        self._peaks = np.full((len(survey.headers), 2), -1.0)
        self._weights = np.zeros(3)
        self._steps_checked = False

    def check_steps(self, track: Track) -> None:
        """Not collective: try the filter steps on the first track that has samples, before they are relied on."""
        if len(track.rows) and not self._steps_checked:
            for step in track.filters.chain or ():
                check_step(step, track.samples)
            self._steps_checked = True

    def add_pointing(self, track: Track) -> None:
        samples, known = track.samples, self._extremes[track.scanset]
        if not self.survey.check or not len(track.rows):
            return
        some = slice(None, None, 1 + len(track.rows) // SAMPLES_SEEN)
        ra = np.abs((np.degrees(samples.phi[some]) + 180) % 360 - 180).max()
        dec = np.abs(90 - np.degrees(samples.theta[some])).max()
        alpha, beta = samples.gains[some].T
        psi = np.degrees(np.abs(np.arctan2(beta, alpha))).max() / 2
        longest = int(np.argmax(np.diff(samples.bounds)))
        ends = samples.bounds[longest : longest + 2] - [0, 1]
        theta, phi = samples.theta[ends], samples.phi[ends]
        cosine = np.cos(theta).prod() + np.sin(theta).prod() * np.cos(phi[1] - phi[0])
        sweep = np.degrees(np.arccos(np.clip(cosine, -1, 1)))
        throw = abs((samples.az[ends[1]] - samples.az[ends[0]] + 180) % 360 - 180)
        gain = -1.0
        if track.weight_diff:
            gain = np.mean(alpha**2 + beta**2)
            self._weights += track.weight_maps[:, 1:].sum(axis=0)
        kept = known[-1]
        if kept < 1e-9:
            probe = np.random.default_rng(0).standard_normal((len(track.rows), 1))
            kept = np.mean(track.filtered(probe, "diff") ** 2)
        np.maximum(known, [ra, dec, np.abs(samples.az[some]).max(), psi, throw, sweep, gain, kept], out=known)

    def add_timestreams(self, track: Track) -> None:
        for column, values in enumerate((track.samples.sum, track.samples.diff)):
            if values is not None and len(values):
                self._peaks[track.scanset, column] = max(self._peaks[track.scanset, column], np.abs(values).max())

    @property
    def _names(self) -> list[str]:
        return [header.name for header in self.survey.headers]

    def check_pointing(self, filters: Filters, comm: Comm) -> None:
        if self.survey.check:
            found = plausibility.ScanExtremes(*combine(comm, self._extremes, MPI.MAX).T)
            ground_bins = any(isinstance(step, Ground) and step.bin_deg for step in filters.steps)
            plausibility.check_pointing(self._names, found, ground_bins)
            plausibility.check_angles(self.survey.name, found, combine(comm, self._weights))

    def check_timestreams(self, comm: Comm) -> None:
        if self.survey.check:
            plausibility.check_timestreams(self._names, combine(comm, self._peaks, MPI.MAX), self.survey.unit_known)
