"""The purifier's solvers beside scipy.linalg.eigh, on real covariances and the same cores.

mpirun -n 2 python benchmarks/solvers.py [--size half]        (1 minute; 10 at half resolution)

With .venv-elpa/bin/python, SLEPc uses ELPA.
"""

import argparse

import numpy as np
import scipy.linalg

import bkpure
from bkpure.parallel.comm import together
from bkpure.parallel.node import borrowed_cores, neighbours
from bkpure.parallel.petsc import libraries
from common import COMM, SIZES, begin, clock, report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="third")
    size, results = SIZES[parser.parse_args().size], begin()
    libraries(COMM)
    matrix = size.matrix()
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(size.beam))
    coverage, results["order"] = matrix.coverage, e.order
    del matrix
    solvers = {
        "lapack": lambda: bkpure.eigen_purifier(coverage, e, b, solver="lapack"),
        "slepc": lambda: bkpure.eigen_purifier(coverage, e, b, solver="slepc"),
        "resolvent": lambda: bkpure.resolvent_purifier(coverage, e, b),
    }
    for name, solve in solvers.items():
        with clock() as cost:
            info = solve().info
        results[name] = cost | {"algorithm": info.get("algorithm", "cholesky"), "residual": info["residual"]}
    shift, cores = 0.01 * (e.trace() + b.trace()) / (2 * e.order), neighbours(COMM)
    pair = [c.multiply(np.eye(e.order)) + shift * np.eye(e.order) for c in (b, e)]
    with clock() as results["scipy.linalg.eigh"], together(COMM):
        if COMM.rank == 0:
            with borrowed_cores(cores):
                scipy.linalg.eigh(*pair)
    for name in solvers:
        results[name]["time over eigh"] = round(results[name]["wall_s"] / results["scipy.linalg.eigh"]["wall_s"], 2)
    report("solvers_elpa" if results["slepc"]["algorithm"] == "elpa" else "solvers", results)


if __name__ == "__main__":
    main()
