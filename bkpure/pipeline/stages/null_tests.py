"""The stage that measures the difference maps of the jackknife splits, in the data and in timestream simulations."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from ...arrays import Array, batches
from ...errors import InputError
from ...estimators.estimators import Estimators
from ...io.product import save_arrays
from ...observation.coverage import Coverage
from ...observation.footprint import Footprint, find_footprints
from ...observation.mapper import Feed, recorded
from ...observation.splits import Splits
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job, Stage
from ...scans.instrument import NoiseSpectrum
from ...settings import unkeyed
from ...simulations.noise import noise_feed, white_depth
from ...simulations.signal import Mismatch, sky_feed
from ...spectra.bright_sky import Seen, excess_amplitudes
from ...spectra.null_tests import half_difference
from .pass_costs import mapping_pass
from .scans import ScanPass
from .simulations import RED_SKIES, Skies, leak_of, map_pass, red_feed
from .sizes import PlannedStage, Sizes
from .views import analysis_bytes

WHOLE = ""
"""In place of a split's name: the map of all the scans."""


@dataclass(frozen=True, kw_only=True)
class NullTestsStage(PlannedStage):
    """Raw EE, BB and EB by the normal estimator. The halves see the sky differently, so the simulations include it.

    Their sky is as bright as the data's (version 2). Their noise is modelled, with this `spectrum`; it is scaled
    in each band by the stage that finds its `level` in sign flips of the data, if there is one.
    """

    name = "null_tests"
    version = 2
    scans: ScanPass
    timestreams: Given[None]
    splits: Given[Splits]
    apodized: Given[Callable[[Coverage], Coverage]]
    skies: Skies
    mismatch: Given[Mismatch | None]
    count: int
    spectrum: NoiseSpectrum | None
    depth_nk_deg: float | None
    level: Stage | None
    bins: list[float]
    per_pass: int = unkeyed()

    def _differences(
        self, job: Job, measure: Estimators, halves: Mapping[str, Footprint], feeds: Mapping[str, Feed], label: str
    ) -> dict[str, Array]:
        """One pass: by `<split>/<feed>`, E and B (2, n_mode, k) of each difference and of the WHOLE."""
        parts = {f"{half}/{name}": replace(f, part=halves[half]) for half in halves for name, f in feeds.items()}
        parts |= {f"{WHOLE}/{name}": feed for name, feed in feeds.items()}
        maps = map_pass(self.scans, job, parts, label, f"{self.name}: {label}", data="data" in feeds)
        coverage = measure.coverage
        wanted = {f"{WHOLE}/{name}": maps[f"{WHOLE}/{name}"] for name in feeds}
        for split in dict.fromkeys(self.splits.value.by):
            first, second = (f"{split}_{half}" for half in "ab")
            factor = half_difference(*(halves[half].coverage.on_pixels(coverage.pixels) for half in (first, second)))
            if not factor[coverage.polarized].any():
                raise InputError(
                    f"splits.by: the halves by {split} share no pixel in Q and U, so they have no null test"
                )
            for name in feeds:
                wanted[f"{split}/{name}"] = factor * (maps[f"{first}/{name}"] - maps[f"{second}/{name}"])
        analysed = {key: measure.analyse(coverage.apodize(values)) for key, values in wanted.items()}
        return {f"of {key}": np.array([fields["E"], fields["B"]]) for key, fields in analysed.items()}

    def _all_passes(self, job: Job, measure: Estimators, footprint: Footprint) -> dict[str, Array]:
        observation = self.scans.observation
        splits = self.splits.value
        footprints = find_footprints(observation, job.comm, splits.halves(observation.survey), job.control)
        halves = dict(zip(splits.names, footprints, strict=True))
        model = self.skies.model
        leak = leak_of(self.mismatch.value, footprint, job)
        scale = self.depth_nk_deg / white_depth(footprint.coverage) if self.depth_nk_deg else 1.0

        saved = job.checkpoint("_passes")
        if earlier := saved.restore("nullsums", job.comm):
            found = earlier.arrays
            done = earlier.header["done"]
        else:
            found = self._differences(job, measure, halves, {"data": Feed(1, None, recorded)}, "the data")
            done = 0
        for part in batches(self.count - done, self.per_pass):
            indices = range(done + part.start, done + part.stop)
            feeds = {"sky": sky_feed(model, "gaussian", indices, footprint.region, job.comm, False, leak, with_t=False)}
            feeds |= {name: red_feed(name, model, indices, footprint, job) for name in RED_SKIES}
            if self.spectrum:
                feeds["noise"] = replace(noise_feed(self.spectrum, scale, model.seed, indices, False), t=None)
            more = self._differences(job, measure, halves, feeds, f"simulations {indices.start + 1} to {indices.stop}")
            found |= {key: np.concatenate([found[key], new], -1) if key in found else new for key, new in more.items()}
            save_arrays(saved.path, "nullsums", job.comm, {"key": saved.key, "done": indices.stop}, found)
        return found

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        """As the simulations of three skies and the noise, for the whole and for each half of each split."""
        parts = 1 + len(self.splits.value.names)
        one = mapping_pass(sizes, machine, [self.count] * (2 + len(RED_SKIES)), self.per_pass, 2, versions=parts)
        memory = one.memory + analysis_bytes(sizes, 2 * parts * self.count, n_field=2)
        return Cost(memory, 1e5, 0, 0.5 * parts * one.plain_seconds)

    def make(self, job: Job) -> None:
        footprint = self.scans.footprint.read(job)
        coverage = self.apodized.value(footprint.coverage)
        measure = Estimators(coverage, self.bins, job.comm, only="normal", temperature=False)
        found = self._all_passes(job, measure, footprint)

        def maps(split: str, name: str) -> Array:
            return found.get(f"of {split}/{name}", 0 * found[f"of {split}/sky"])

        def powers(amplitudes: Array) -> Array:
            """(k, 3, n_band): EE, BB and EB."""
            e, b = amplitudes
            products = (e * e, b * b, e * b)
            return np.array([measure.band_sums(each) for each in products]).transpose(2, 0, 1)

        noise_scales = np.ones((2, len(measure.transform.bands), 1))
        if self.level:
            factors = job.product(self.level).arrays["levels"]
            noise_scales = np.sqrt(factors)[:, measure.transform.bands, None]

        # The noise is what the simulations say, so the whole map's power beyond it is the sky's.
        noise = powers(noise_scales * maps(WHOLE, "noise"))[:, :2].mean(axis=0, keepdims=True)
        data = Seen(powers(maps(WHOLE, "data"))[:, :2], noise)
        skies = [Seen(powers(maps(WHOLE, name))[:, :2], 0 * noise) for name in ("sky", *RED_SKIES)]
        excess = dict(zip(RED_SKIES, excess_amplitudes(data, skies[0], skies[1:]), strict=True))

        arrays = {}
        for split in dict.fromkeys(self.splits.value.by):
            simulated = maps(split, "sky") + noise_scales * maps(split, "noise")
            for name, amplitude in excess.items():
                simulated += np.sqrt(amplitude) * maps(split, name)
            arrays[f"{split}/data"] = powers(maps(split, "data"))
            arrays[f"{split}/simulated"] = powers(simulated)
        save_arrays(job.path, self.name, job.comm, job.header | {"n_simulations": self.count}, arrays)
        for part in ("", "_passes"):
            job.checkpoint(part).discard(job.comm)
