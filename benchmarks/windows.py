"""Exact windows and covariance beside the paper's Monte Carlo windows, for all three estimators.

mpirun -n 2 python benchmarks/windows.py [--size third] [--realisations 100]

Monte Carlo's cost is in proportion to its realisations, so by default 4 are timed and scaled to 100.
"""

import argparse

import numpy as np

import bkpure
from common import COMM, SIZES, begin, clock, report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", choices=SIZES, default="third")
    parser.add_argument("--realisations", type=int, default=4)
    options, results = parser.parse_args(), begin()
    size = SIZES[options.size]
    matrix, beam = size.matrix(), size.beam
    e, b = (bkpure.observed_covariance(matrix, spectra) for spectra in bkpure.red_spectra(beam))
    purifier = bkpure.eigen_purifier(matrix.coverage, e, b, solver="lapack")
    # The paper's bins end just under half way to its windows' last multipole; so do these.
    bins = np.linspace(20, 335 / size.coarse, 1 + max(1, round(9 / size.coarse)))
    estimators = bkpure.Estimators(matrix.coverage, bins, COMM, purifier)
    results |= {"lmax": len(beam) - 1, "bins": bins.round(1).tolist(), "realisations timed": options.realisations}
    with clock() as results["monte carlo"]:
        bkpure.monte_carlo_windows(matrix, estimators, beam, options.realisations)
    hundred = results["monte carlo"]["cpu_s"] * 100 / options.realisations
    model = bkpure.SkyModel(beam)
    cases = {
        "windows": [],
        "windows and BB covariance": ["tensor"],
        "windows and both covariances": ["tensor", "scalar"],
    }
    for name, kinds in cases.items():
        with clock() as cost:
            bkpure.exact_windows(matrix, estimators, beam, {kind: model.spectra(kind) for kind in kinds})
        results[f"exact {name}"] = cost | {"times cheaper than 100 realisations": round(hundred / cost["cpu_s"], 1)}
    report("windows", results)


if __name__ == "__main__":
    main()
