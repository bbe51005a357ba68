"""The stages of a run whose R is built from a sample of the tracks."""

from dataclasses import dataclass, replace

import numpy as np

from ...estimators.estimators import BB
from ...io.product import Product, save_arrays
from ...observation.coverage import Coverage
from ...observation.footprint import find_footprints
from ...observation.mapper import map_timestreams
from ...observation.sampling import Sample
from ...parallel.resources import Cost, Machine
from ...runner.stage import Given, Job
from ...settings import unkeyed
from ...simulations.signal import sky_feed
from ...simulations.skies import SkyModel
from ...spectra.noise import mean_powers
from ...spectra.null_tests import half_difference
from .pass_costs import mapping_pass
from .scans import FootprintStage, ScanPass
from .sizes import PlannedStage, Sizes
from .views import Estimation

LEAK_SKIES = 16
"""Their own scatter then adds less to the leak's error than the halves' does."""
BUILT_FROM_R = ("matrix", "optimal")
"""These estimators remove the E modes of the sample's R, and so miss the data's. The others' windows have the leak."""


class WholeFootprintStage(FootprintStage):
    """The weights of all the tracks, which the map of their timestreams needs."""

    name = "whole_footprint"


@dataclass(frozen=True, kw_only=True)
class SamplingStage(PlannedStage):
    """The mean raw BB that a sample leaks (method.md, equation 9.5), and the weights of its halves.

    `skies` with only E modes go through the halves' timestreams, which costs a small part of building their matrices.
    The key of the scans covers the `sample`.
    """

    name = "sampling"
    scans: ScanPass
    estimation: Estimation
    skies: Given[SkyModel]
    sample: Given[Sample] = unkeyed()

    def cost(self, sizes: Sizes, machine: Machine) -> Cost:
        mapping = mapping_pass(sizes, machine, [LEAK_SKIES, LEAK_SKIES], 1)
        return replace(mapping, memory=np.maximum(mapping.memory, self.estimation.cost(sizes, machine).memory))

    def make(self, job: Job) -> None:
        observation = replace(self.scans.observation, temperature=False)
        sample = self.sample.value
        footprint = self.scans.footprint.read(job)
        halves = find_footprints(observation, job.comm, sample.halves, job.control)
        skies = sky_feed(self.skies.value, "scalar", range(LEAK_SKIES), footprint.region, job.comm, by_direction=False)
        feeds = {name: replace(skies, t=None, part=half) for name, half in zip("ab", halves, strict=True)}
        maps = map_timestreams(observation, footprint, feeds, job.comm, label=self.name, control=job.control)

        first, second = (half.coverage.on_pixels(footprint.coverage.pixels) for half in halves)
        errors = np.sqrt(sample.leak_factor) * half_difference(first, second) * (maps["a"] - maps["b"])
        estimators = self.estimation.read(job)
        powers = mean_powers(estimators, estimators.analyse(estimators.coverage.apodize(errors)))
        arrays = {"weights_a": first.weights, "weights_b": second.weights}
        for name, values in powers.items():
            leak = np.zeros(values.shape)
            if name in BUILT_FROM_R:
                leak[:, BB] = values[:, BB]
            arrays[f"leak/{name}"] = leak
        save_arrays(job.path, self.name, job.comm, job.header, arrays)


def half_coverages(product: Product, whole: Coverage) -> list[Coverage]:
    """Those of a sample's halves, on the pixels of the `whole` sample, from the product of `SamplingStage`."""
    return [replace(whole, weights=product.arrays[f"weights_{half}"]) for half in "ab"]
