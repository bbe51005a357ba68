"""Each piece of bkpure's own numerics beside the library that could replace it, in one run.

mpirun -n 2 python benchmarks/own_code.py [--order 6000]        (3 minutes)

A piece stays only if it is at least 1.3 times faster, or does what the library cannot.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import ducc0
import healpy as hp
import numpy as np
import scipy.linalg
from mpi4py import MPI

from bkpure.covariance.blocks import Covariance
from bkpure.obsmat.scatter import scatter, stretches
from bkpure.parallel.comm import together
from bkpure.parallel.node import borrowed_cores, neighbours
from bkpure.parallel.petsc import libraries
from bkpure.purification import lapack, slepc
from bkpure.purification.cholesky import Cholesky
from bkpure.scans.instrument import NoiseSpectrum, noise_keys
from bkpure.sky.pixels import bilinear_pixels, nearest_pixels
from common import COMM, SIZES, begin, clock, report


def fastest(work: Callable[[], Any]) -> float:
    seconds = []
    for _ in range(5):
        start = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def compared(own: float, library: float) -> dict[str, float]:
    return {"own_s": float(f"{own:.3g}"), "library_s": float(f"{library:.3g}"), "factor": round(library / own, 2)}


def small_pieces() -> dict[str, Any]:
    """On one of the paper's tracks."""
    samples = SIZES["full"].strategy().scanset(0).samples(0)
    theta, phi, index = samples.theta, samples.phi, samples.index
    base, keys, rng = ducc0.healpix.Healpix_Base(512, "RING"), noise_keys(range(64), 0), np.random.SFC64(0)
    libraries_ang2pix = (lambda: base.ang2pix(np.column_stack([theta, phi])), lambda: hp.ang2pix(512, theta, phi))
    return {
        "ang2pix": compared(fastest(lambda: nearest_pixels(512, theta, phi)), min(map(fastest, libraries_ang2pix))),
        "bilinear weights": compared(
            fastest(lambda: bilinear_pixels(512, theta, phi)), fastest(lambda: hp.get_interp_weights(512, theta, phi))
        ),
        "random generator": compared(
            fastest(lambda: NoiseSpectrum().draw("diff", index, keys)),
            fastest(lambda: np.random.Generator(rng).standard_normal((len(index), 64), np.float32)),
        ),
    }


def sums_into_tiles() -> dict[str, float]:
    """A steady track's patch added to the Q, U block: by our kernel, and by a PetscSF with a leaf for each entry.

    Nothing crosses between ranks here, so this is the least that the PetscSF could cost.
    """
    petsc = libraries(COMM)[0]
    tile, values = np.zeros((472, 20_000)), np.random.default_rng(0).random((200, 1500))
    rows, columns, mix = np.arange(200), 3000 + np.arange(1500), np.array([[0.5, 0.2], [0.2, 0.5]])

    def by_forest() -> None:
        places = (np.arange(400)[:, None] * tile.shape[1] + 6000 + np.arange(3000)).ravel().astype(petsc.IntType)
        forest, leaves = petsc.SF().create(petsc.COMM_SELF), np.kron(values, mix)
        forest.setGraph(tile.size, None, np.column_stack([0 * places, places]))
        forest.reduceBegin(MPI.DOUBLE, leaves, tile, MPI.SUM)
        forest.reduceEnd(MPI.DOUBLE, leaves, tile, MPI.SUM)
        forest.destroy()

    return compared(fastest(lambda: scatter(tile, rows, stretches(columns), values, mix)), fastest(by_forest))


def random_covariance(order: int, seed: int) -> Covariance:
    factor = np.random.default_rng(seed).standard_normal((order, order // 2)) * np.geomspace(1, 1e-3, order // 2)
    bounds = np.linspace(0, order, order // 400 + 1).astype(int)
    keys = [(i, j) for i in range(len(bounds) - 1) for j in range(i + 1)][COMM.rank :: COMM.size]
    parts = np.split(factor, bounds[1:-1])
    return Covariance(bounds, {(i, j): parts[i] @ parts[j].T for i, j in keys}, COMM)


def dense_pieces(order: int) -> dict[str, Any]:
    e, b, shift = random_covariance(order, 0), random_covariance(order, 1), 1.0
    lapack.solve_lapack(random_covariance(800, 0), random_covariance(800, 1), shift, 10)
    with clock() as own_factor:
        Cholesky.of(e, shift)
    mat = slepc._regularized(e, shift)
    ksp = libraries(COMM)[0].KSP().create(COMM)
    ksp.setOperators(mat)
    ksp.getPC().setType("cholesky")
    with clock() as library_factor:
        ksp.setUp()
    ksp.destroy()
    mat.destroy()
    with clock() as own:
        lapack.solve_lapack(e, b, shift, order // 4)
    pair, cores = [lapack._lower_triangle(c, shift) for c in (b, e)], neighbours(COMM)
    with clock() as library, together(COMM):
        if COMM.rank == 0:
            with borrowed_cores(cores):
                scipy.linalg.eigh(*pair, overwrite_a=True, overwrite_b=True, check_finite=False)
    memory = {"own_gb": own["rank_rss_gb"], "library_gb": library["rank_rss_gb"]}
    return {
        "order": order,
        "Cholesky factor": compared(own_factor["wall_s"], library_factor["wall_s"]),
        "two-stage eigensolver": compared(own["wall_s"], library["wall_s"]) | memory,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--order", type=int, default=6000)
    order, results = parser.parse_args().order, begin()
    report("own_code", results | small_pieces() | {"sums into tiles": sums_into_tiles()} | dense_pieces(order))


if __name__ == "__main__":
    main()
