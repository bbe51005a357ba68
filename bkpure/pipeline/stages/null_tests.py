"""The stage that measures the difference maps of the jackknife splits, in the data and in timestream simulations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, batches, ratio
from ...errors import InputError
from ...estimators.estimators import BB, Estimators
from ...io.product import save_arrays
from ...observation.footprint import Footprint, find_footprints
from ...observation.mapper import Feed, recorded
from ...observation.splits import Splits
from ...runner.stage import Given, Job, Stage
from ...scans.instrument import NoiseSpectrum
from ...settings import unkeyed
from ...simulations.noise import noise_feed, white_depth
from ...simulations.signal import Mismatch, sky_feed
from ...spectra.null_tests import half_difference
from .purifiers import PurifierStage
from .scans import ScanPass
from .simulations import Skies, leak_of, map_pass
from .spectra import SpectraStage


@dataclass(frozen=True, kw_only=True)
class NullTestsStage(Stage):
    """Raw EE, BB and EB by the normal estimator. The halves see the sky differently, so the simulations include it.

    Their noise is modelled, with this `spectrum`. Given the spectra of a run with `flipped` noise, it is scaled in each
    band to the noise that they found in pure B. That stage's key stands apart, since the skies have spectra too.
    """

    name = "null_tests"
    scans: ScanPass
    timestreams: Given[None]
    splits: Splits
    skies: Skies
    mismatch: Given[Mismatch | None]
    count: int
    spectrum: NoiseSpectrum | None
    depth_nk_deg: float | None
    purifier: PurifierStage
    bins: list[float]
    flipped: SpectraStage | None = unkeyed()
    flipped_key: Given[None]
    per_pass: int = unkeyed()

    def _differences(
        self, job: Job, measure: Estimators, halves: Mapping[str, Footprint], feeds: Mapping[str, Feed], label: str
    ) -> dict[str, Array]:
        """One pass: by `<split>/<feed>`, the amplitudes (2, n_mode, k) of E and B; and the whole noise map's pure B."""
        parts = {f"{half}/{name}": replace(f, part=halves[half]) for half in halves for name, f in feeds.items()}
        whole = {"whole": feeds["noise"]} if self.flipped and "noise" in feeds else {}
        maps = map_pass(self.scans, job, parts | whole, label, f"{self.name}: {label}", data="data" in feeds)
        coverage, found = measure.coverage, {}
        for split in dict.fromkeys(self.splits.by):
            first, second = f"{split}_a", f"{split}_b"
            factor = half_difference(*(halves[half].coverage.on_pixels(coverage.pixels) for half in (first, second)))
            if not factor[coverage.polarized].any():
                raise InputError(
                    f"splits.by: the halves by {split} share no pixel in Q and U, so they have no null test"
                )
            for name in feeds:
                fields = measure.analyse(
                    coverage.apodize(factor * (maps[f"{first}/{name}"] - maps[f"{second}/{name}"]))
                )
                found[f"{split}/{name}"] = np.array([fields["E"], fields["B"]])
        return found | {name: measure.analyse(coverage.apodize(maps[name]))["pure B"] for name in whole}

    def _all_passes(self, job: Job, measure: Estimators) -> dict[str, Array]:
        observation, footprint, comm = self.scans.observation, self.scans.footprint.read(job), job.comm
        footprints = find_footprints(observation, comm, self.splits.halves(observation.survey), job.control)
        halves, saved = dict(zip(self.splits.names, footprints, strict=True)), job.checkpoint("_passes")
        model, leak = self.skies.model, leak_of(self.mismatch.value, footprint, job)
        scale = self.depth_nk_deg / white_depth(footprint.coverage) if self.depth_nk_deg else 1.0
        if earlier := saved.restore("nullsums", comm):
            found, done = earlier.arrays, earlier.header["done"]
        else:
            found, done = self._differences(job, measure, halves, {"data": Feed(1, None, recorded)}, "the data"), 0
        for part in batches(self.count - done, self.per_pass):
            indices = range(done + part.start, done + part.stop)
            feeds = {"sky": replace(sky_feed(model, "gaussian", indices, footprint.region, comm, False, leak), t=None)}
            if self.spectrum:
                feeds["noise"] = replace(noise_feed(self.spectrum, scale, model.seed, indices, False), t=None)
            more = self._differences(job, measure, halves, feeds, f"simulations {indices.start + 1} to {indices.stop}")
            found |= {key: np.concatenate([found[key], new], -1) if key in found else new for key, new in more.items()}
            save_arrays(saved.path, "nullsums", comm, {"key": saved.key, "done": indices.stop}, found)
        return found

    def make(self, job: Job) -> None:
        measure = Estimators(self.purifier.coverage, self.bins, job.comm, self.purifier.read(job, ("B",)))
        found, level, arrays = self._all_passes(job, measure), np.ones(measure.n_band), {}
        if self.flipped:
            measured = job.product(self.flipped).arrays["noise of data 0/matrix"][0, BB]
            level = np.maximum(ratio(measured, measure.band_sums(found["whole"] ** 2).mean(axis=1)), 0)
        scales = np.sqrt(level)[measure.transform.bands, None]
        for split in dict.fromkeys(self.splits.by):
            simulated = found[f"{split}/sky"] + scales * found.get(f"{split}/noise", 0)
            for name, (e, b) in (("data", found[f"{split}/data"]), ("simulated", simulated)):
                arrays[f"{split}/{name}"] = np.array([measure.band_sums(p) for p in (e * e, b * b, e * b)]).transpose(
                    2, 0, 1
                )
        save_arrays(job.path, self.name, job.comm, job.header, arrays)
        for part in ("", "_passes"):
            job.checkpoint(part).discard(job.comm)
