"""Probed windows beside exact ones and the paper's Monte Carlo windows, in one run.

mpirun -n 2 python benchmarks/windows.py CONFIG.toml [--probes 8 40 128] [--realisations 2]

It takes R and the estimator that r is fitted with from the configuration's run, and builds them if need be. For each
number of probes it gives how far the windows move BB, in units of its error bar without noise. Noise only lowers that.
Monte Carlo's cost is in proportion to its realisations, so a few are timed and scaled to 100.
"""

import argparse
from pathlib import Path

import numpy as np

import bkpure
from bkpure.estimators.estimators import BB
from common import COMM, begin, clock, report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--probes", type=int, nargs="+", default=[8, 40, 128])
    parser.add_argument("--realisations", type=int, default=0, help="of Monte Carlo windows; by default none")
    options = parser.parse_args()
    results = begin()

    with bkpure.Pipeline(options.config, COMM) as run:
        name = run.config.spectra.fitted_estimator
        run.build("optimal" if name == "optimal" else "purifier")
        job = run.runner.job(run.wiring.windows)
        estimators = run.wiring.one_estimator(name).read(job)
        matrix = run.wiring.matrix.read(job, temperature=False)
        beam = run.inputs.beam(run.inputs.window_lmax)
        lensed = run.inputs.lensed
    sky = bkpure.Spectra(ee=lensed.ee, bb=lensed.bb)
    results |= {"estimator": name, "lmax": len(beam) - 1, "modes": np.diff(estimators.starts).tolist()}

    def bb_and_error(probes: int | None) -> tuple[np.ndarray, np.ndarray, dict[str, float]]:
        """The mean raw BB of the lensed sky, its error, and the cost of the windows and covariance that give them."""
        with clock() as cost:
            windows = bkpure.exact_windows(matrix, estimators, beam, {"sky": sky.smoothed(beam)}, probes=probes)
        return windows.expected(name, sky)[BB], np.sqrt(np.diag(windows.bb_covariance("sky", name))), cost

    exact, exact_error, results["exact"] = bb_and_error(None)
    for count in options.probes:
        mean, error, cost = bb_and_error(count)
        results[f"{count} probes"] = cost | {
            "times faster than exact": round(results["exact"]["cpu_s"] / cost["cpu_s"], 1),
            "shift of BB over its error": np.round((mean - exact) / exact_error, 3).tolist(),
            "error over the exact one": np.round(error / exact_error, 3).tolist(),
        }
    if options.realisations:
        with clock() as cost:
            bkpure.monte_carlo_windows(matrix, estimators, beam, options.realisations)
        hundred = cost["cpu_s"] * 100 / options.realisations
        results["monte carlo"] = cost | {"100 realisations over exact": round(hundred / results["exact"]["cpu_s"], 1)}
    report("windows", results)


if __name__ == "__main__":
    main()
