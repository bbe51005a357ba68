"""Hundreds of skies through one analysis, whose matrices and weights are built once.

Every sky is mapped from timestreams with its own noise, in one pass over the scans. The pipeline's own stage then
measures each in memory, with that sky's map and sign flips in place of the stored ones.
"""

import logging
from contextlib import contextmanager
from dataclasses import dataclass, replace

import ducc0
import healpy as hp
import numpy as np

import bkpure
from bkpure.estimators.estimators import side_by_side
from bkpure.observation.mapper import Feed, map_timestreams
from bkpure.pipeline.stages.cross import Part
from bkpure.pipeline.stages.simulations import SignFlipStage
from bkpure.pipeline.stages.views import Analyser
from bkpure.scans.instrument import NoiseSpectrum
from bkpure.simulations.noise import all_flip_signs, noise_feed
from bkpure.simulations.signal import polarized_feed
from bkpure.spectra.bundle_tests import bundle_tests


class Sky:
    """healpy's draws of E and B at each frequency, as a_lm (2, n_lm) without a beam."""

    def __init__(self, lmax, foregrounds, seed):
        self.lmax = lmax
        self.foregrounds = foregrounds
        self.seed = seed
        self.lensed, self.tensor = (bkpure.fiducial_spectra(name) for name in ("lensed", "tensor"))

    def gaussian(self, cl, *key):
        np.random.seed([self.seed, *key])
        return hp.synalm(cl[: self.lmax + 1], self.lmax)

    def null(self, index, ghz, angle_deg=0.0):
        """With r = 0."""
        e, b = self.gaussian(self.lensed.ee, index, 0), self.gaussian(self.lensed.bb, index, 1)
        for number, name in enumerate(("dust", "sync"), 1):
            if amplitude := getattr(self.foregrounds, name):
                cl = amplitude * self.foregrounds.template(name, self.lmax)
                scaling = self.foregrounds.scaling(name, bkpure.Bandpass.at(ghz))
                e += scaling * self.gaussian(self.foregrounds.ee_over_bb * cl, index, 2 * number)
                b += scaling * self.gaussian(cl, index, 2 * number + 1)
        return turned(e, b, angle_deg)

    def tensors(self, index, angle_deg=0.0):
        """With r = 1, and nothing else."""
        return turned(self.gaussian(self.tensor.ee, index, 6), self.gaussian(self.tensor.bb, index, 7), angle_deg)

    def template(self, index, efficiency):
        found = efficiency * self.gaussian(self.lensed.bb, index, 1)
        return np.array([0 * found, found + self.gaussian(efficiency * (1 - efficiency) * self.lensed.bb, index, 8)])

    def white(self, index, number, depth):
        """The noise of another experiment's map, in uK arcmin."""
        cl = np.where(np.arange(self.lmax + 1) < 2, 0, np.radians(depth / 60) ** 2)
        return np.array([self.gaussian(cl, index, 9, number, letter) for letter in range(2)])

    def smoothed(self, alm, fwhm):
        return np.array([hp.almxfl(each, bkpure.gaussian_beam(fwhm, self.lmax)) for each in alm])


def turned(e, b, angle_deg):
    cosine, sine = np.cos(2 * np.radians(angle_deg)), np.sin(2 * np.radians(angle_deg))
    return np.array([cosine * e - sine * b, sine * e + cosine * b])


def _exact_source(observation, footprint, draw, count, lmax, comm):
    """Timestreams without our simulator: ducc's synthesis at each sample's own position."""
    places, rows = [], {}

    def note(track, _):
        if (track.scanset, track.pair) not in rows:
            start = sum(map(len, places))
            places.append(np.column_stack([track.samples.theta, track.samples.phi % (2 * np.pi)]))
            rows[track.scanset, track.pair] = slice(start, start + len(places[-1]))

    map_timestreams(observation, footprint, {"places": Feed(1, None, note)}, comm)
    where = np.concatenate(places)
    qu = np.empty((count, 2, len(where)), np.float32)
    for index in range(count):
        qu[index] = ducc0.sht.synthesis_general(alm=draw(index), spin=2, lmax=lmax, loc=where, epsilon=1e-6)

    def source(track, stream):
        return np.einsum("kcn,nc->nk", qu[:, :, rows[track.scanset, track.pair]], track.samples.gains_of(stream))

    return source


def timestream_feeds(run, sky, ghz, angle_deg, count, seed, independent):
    """Of the skies with r = 0 and their noise, and of tensors alone."""
    observation, footprint = run.wiring.map.scans.observation, run.wiring.first_pass
    fwhm = run.config.sky.beam_fwhm_arcmin

    def source(draw):
        def smoothed(index):
            return sky.smoothed(draw(index), fwhm)

        if independent:
            return _exact_source(observation, footprint, smoothed, count, sky.lmax, run.comm)
        return polarized_feed([smoothed(index) for index in range(count)], footprint.region, run.comm).qu

    def numpy_noise(track, stream):
        rng = np.random.default_rng([seed, track.scanset, *track.pair.encode()])
        return rng.standard_normal((len(track.samples.theta), count)) / np.sqrt(track.weights[stream])

    noise = numpy_noise if independent else noise_feed(NoiseSpectrum(), 1.0, seed, range(count), False).qu
    signal = source(lambda index: sky.null(index, ghz, angle_deg))
    return {
        "null": Feed(count, None, lambda track, stream: signal(track, stream) + noise(track, stream)),
        "tensor": Feed(count, None, source(lambda index: sky.tensors(index, angle_deg))),
    }


def mapped(run, part, feeds):
    """By feed, the amplitudes (n_mode, n_sky, 1 + 2 n_flip) of each field.

    They are of the sky as it is, then under the run's flips, and then of its Wiener estimate under those.
    """
    footprint, estimators = run.wiring.first_pass, part.observer.estimators
    noise, count = part.reads.recorded.noise, feeds["null"].count
    signs = np.ones((len(footprint.scanset_weights), 1))
    if flips := noise.flips:
        signs = np.hstack([signs, all_flip_signs(footprint.scanset_weights, flips.seed, range(flips.count))])

    def apodized(feeds, signs):
        every = np.broadcast_to(signs[:, None], (len(signs), count, signs.shape[1]))
        feeds = {name: replace(feed, signs=every) for name, feed in feeds.items()}
        maps = map_timestreams(run.wiring.map.scans.observation, footprint, feeds, run.comm)
        return {name: estimators.coverage.apodize(own).reshape(len(own), 3, count, -1) for name, own in maps.items()}

    maps = apodized(feeds, signs)
    if stage := noise.flipped_estimates:
        estimate = stage.estimator(run.runner.job(stage))
        for name, own in maps.items():
            feed = polarized_feed(estimate(own[..., 0]), footprint.region, run.comm)
            maps[name] = np.concatenate([own, apodized({name: feed}, signs[:, 1:])[name]], axis=3)
    found = {}
    for name, own in maps.items():
        own = own.reshape(len(own), 3, -1)
        batches = [estimators.analyse(own[:, :, start : start + 512]) for start in range(0, own.shape[2], 512)]
        found[name] = {field: values.reshape(len(values), count, -1) for field, values in side_by_side(batches).items()}
    return found


class _OneSky(Analyser):
    """It gives `data`, which is set for each sky, in place of the run's map and flips. It reads all else once."""

    def __init__(self, own):
        super().__init__(own.job, own.estimators)
        self.data = None
        self._read = {}

    def stored(self, stage, name):
        return {field: values[:, :1] for field, values in self.data.items()}

    def simulated(self, stage, name):
        if isinstance(stage, SignFlipStage) or name == "data":
            return {field: np.hsplit(values[:, 1:], 2)[name == "data"] for field, values in self.data.items()}
        if (stage.name, name) not in self._read:
            self._read[stage.name, name] = super().simulated(stage, name)
        return self._read[stage.name, name]


@dataclass(frozen=True, eq=False)
class _OthersMaps(Part):
    def observed(self, sky_maps):
        n_map = len(sky_maps.alms.value)
        return [{field: values[:, [index]] for field, values in self.analyse.data.items()} for index in range(n_map)]


class ManySkies:
    """The band powers of any of the skies at any r. `amplitudes` gives those of one part, as `mapped` does."""

    def __init__(self, crossed, powers, amplitudes):
        self._stage = crossed.stage
        self._powers = powers
        job = crossed.runner.job(self._stage)
        opened = self._stage.opened(job)
        self._amplitudes = [amplitudes(part) for part in opened.parts]
        parts = []
        for part in opened.parts:
            part.analyse.job.__dict__["product"] = _kept(part.analyse.job.product)
            parts.append(
                (_OthersMaps if part.reads.sky_maps else Part)(**vars(part) | {"analyse": _OneSky(part.analyse)})
            )
        self._opened = opened._replace(parts=parts)

    def _measured(self, index, r):
        for part, own in zip(self._opened.parts, self._amplitudes, strict=True):
            null, tensor = own["null"], own["tensor"]
            part.analyse.data = {field: null[field][:, index] + np.sqrt(r) * tensor[field][:, index] for field in null}
        return self._stage.measured(self._opened)

    def null_probabilities(self, index):
        """Of the tests between the first channel's bundles, at r = 0."""
        if not any(part.reads.bundle for part in self._opened.parts):
            return []
        arrays = self._stage.null_deviations(self._opened, *self._measured(index, 0.0)[1:])
        return [test.probability for test in bundle_tests(arrays, 0)]

    def band_powers(self, index, r):
        measurement = self._measured(index, r)[0]
        theory = replace(self._powers.theory, simulated_r=r)
        return measurement.band_powers(self._powers.channels, theory=theory, edges=self._powers.edges)


def _kept(read):
    """Products are opened once, and not for every sky."""
    products = {}
    return lambda stage: products.get(stage.name) or products.setdefault(stage.name, read(stage))


@contextmanager
def warnings_by_entry():
    """A list of the entries in docs/warnings.md of what is logged meanwhile."""
    entries = []
    handler = logging.Handler(logging.WARNING)
    handler.emit = lambda record: entries.append(record.getMessage().rpartition("#")[2].rstrip(")"))
    logging.getLogger("bkpure").addHandler(handler)
    try:
        yield entries
    finally:
        logging.getLogger("bkpure").removeHandler(handler)
