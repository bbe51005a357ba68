"""A toy filter step, purifier and estimator, written against the public API alone. Copy them to start your own."""

from dataclasses import dataclass

import numpy as np

import bkpure


@bkpure.register
@dataclass(frozen=True)
class Echo(bkpure.FilterStep):
    """Takes a share of each sample off the next one."""

    kind = "echo"
    strength: float = 0.5

    def apply(self, data, timeline):
        data[1:] -= self.strength * data[:-1]
        return data

    def transpose(self, data, timeline):
        data[:-1] -= self.strength * data[1:]
        return data

    def seconds(self, n_sample):
        return 2e-9 * n_sample


@dataclass(frozen=True)
class WholeMatrix(bkpure.Projector):
    matrix: np.ndarray
    rank: int

    def project(self, vectors):
        return self.matrix @ vectors

    def stored(self, mode):
        return bkpure.StoredProjector(shapes=[self.matrix.shape], blocks={0: self.matrix} if self.rank == 0 else {})


@bkpure.register
@dataclass(frozen=True)
class Dense(bkpure.PurifierMethod):
    """The resolvent, inverted whole on every rank."""

    kind = "dense"
    softness: float = 0.01

    def build(self, e, b, control):
        identity = np.eye(e.order)
        shift = self.softness * (e.trace() + b.trace()) / (2 * e.order)
        inverses = {mode: np.linalg.inv(c.multiply(identity) / shift + identity) for mode, c in (("B", e), ("E", b))}
        return {mode: WholeMatrix(inverse, e.comm.rank) for mode, inverse in inverses.items()}, {"sigma2": shift}

    @classmethod
    def restore(cls, product, mode, comm):
        return WholeMatrix(product.block(mode, 0), comm.rank)

    def cost(self, size):
        memory = np.full(size.machine.ranks, 32.0 * size.order**2)
        return bkpure.Cost(memory, disk=16.0 * size.order**2, flops=4.0 * size.order**3)


@bkpure.register
@dataclass(frozen=True)
class Scaled(bkpure.Estimator):
    """The normal estimator, with B multiplied by a factor that the windows then take out again."""

    kind = "scaled"
    factor: float = 2.0

    def fields(self, modes):
        def scale(maps):
            return self.factor * maps

        return modes.field("E"), modes.field("B").after("scaled B", scale, scale)

    def cost(self, n_pixel, ranks):
        return bkpure.Cost(np.zeros(ranks), plain_seconds=2e-9 * n_pixel)
