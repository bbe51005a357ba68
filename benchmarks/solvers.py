"""The purifier's solvers side by side, on real covariances and the same cores.

mpirun -n 2 python benchmarks/solvers.py [--size large --fraction 0.1]        (2 minutes; 20 with these)

With .venv-elpa/bin/python, SLEPc uses ELPA.
"""

import argparse

import bkpure
from bkpure.parallel.petsc import libraries
from common import COMM, SIZES, begin, clock, report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="third")
    parser.add_argument("--fraction", type=float, default=0.25)
    options = parser.parse_args()
    size, results = SIZES[options.size], begin() | {"fraction": options.fraction}
    libraries(COMM)
    matrix = size.matrix()
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(size.beam))
    coverage, results["order"] = matrix.coverage, e.order
    del matrix
    solvers = {
        "lapack": lambda: bkpure.eigen_purifier(coverage, e, b, fraction=options.fraction, solver="lapack"),
        "slepc": lambda: bkpure.eigen_purifier(coverage, e, b, fraction=options.fraction, solver="slepc"),
        "resolvent": lambda: bkpure.resolvent_purifier(coverage, e, b),
    }
    for name, solve in solvers.items():
        with clock() as cost:
            info = solve().info
        results[name] = cost | {"algorithm": info.get("algorithm", "cholesky"), "residual": info["residual"]}
    for name in solvers:
        results[name]["time over lapack"] = round(results[name]["wall_s"] / results["lapack"]["wall_s"], 2)
    report("solvers_elpa" if results["slepc"]["algorithm"] == "elpa" else "solvers", results)


if __name__ == "__main__":
    main()
