"""Products that hold sets of simulated maps: one unapodized block for each realisation."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ...arrays import Array, batches
from ...io.product import Product, ProductWriter
from ...observation.coverage import Coverage
from ...parallel.comm import Comm, together
from ...runner.stage import Job

log = logging.getLogger("bkpure")
MAPS_AT_ONCE = 64
PIXELS_AT_ONCE = 1 << 23
Indices = dict[Any, list[int]]


@dataclass(frozen=True)
class Ensemble:
    """counts[name] realisations of each set, made `per_pass` at a time.

    Each is one map; or, in the sets that `versions` lists, so many side by side.
    """

    counts: Mapping[Any, int]
    per_pass: int
    versions: Mapping[Any, int] = field(default_factory=dict)

    def write(
        self, job: Job, coverage: Coverage, simulate: Callable[[Indices, str], Mapping[str, Array]], **facts: Any
    ) -> None:
        """Collective: keep what an earlier job finished, and have `simulate` make the compact maps of the rest."""
        stage = job.path.stem
        comm = job.comm
        header, arrays = coverage.stored()
        shapes = {name: [len(coverage.pixels), 3] for name in self.counts}
        for name, versions in self.versions.items():
            shapes[name].append(versions)
        families = {name: np.tile(shapes[name], (count, 1)) for name, count in self.counts.items()}
        writer = ProductWriter(job.path, stage, comm, job.header | header | facts, arrays, families, resume=True)
        missing = {name: np.flatnonzero(~done).tolist() for name, done in writer.done.items()}
        longest = max(map(len, missing.values()))
        if longest < max(self.counts.values()):
            log.info("%s: resuming with %d realisations of each set left", stage, longest)
        passes = range(0, longest, self.per_pass)
        for number, first in enumerate(passes, 1):
            job.control.stop_if_asked(comm)
            indices = {name: left[first : first + self.per_pass] for name, left in missing.items() if left[first:]}
            maps = simulate(indices, f"{stage}: pass {number} of {len(passes)}")
            with together(comm):
                for name, part in indices.items():
                    blocks = np.split(maps[name], len(part), axis=2)
                    for column in range(comm.rank, len(part), comm.size):
                        writer.put(name, part[column], blocks[column].reshape(shapes[name]))
            writer.sync()
            del maps
        writer.commit()
        job.checkpoint().discard(comm)


def maps_at_once(n_pixel: int) -> int:
    """How many compact maps to read in one batch."""
    return max(1, min(MAPS_AT_ONCE, PIXELS_AT_ONCE // n_pixel))


def realisations(product: Product, name: str, coverage: Coverage, comm: Comm) -> Iterator[Array]:
    """Collective: a set's apodized compact maps, in batches."""
    shapes = product.shapes[name]
    for part in batches(len(shapes), max(1, maps_at_once(shapes[0, 0]) // shapes[0, 2:].prod())):
        with together(comm):
            maps = np.dstack([product.block(name, index) for index in range(part.start, part.stop)])
        yield coverage.apodize(maps)


def stored_map(product: Product, name: str, coverage: Coverage) -> Array:
    """A product's array as an apodized compact map (n_pixel, 3, 1). It may hold more pixels than the coverage."""
    places = np.searchsorted(product.arrays["pixels"], coverage.pixels)
    return coverage.apodize(product.arrays[name][places, :, None])
