"""The trade between leakage, B power kept and the limit with noise, for the resolvent at several regularizations.

mpirun -n 2 python benchmarks/purity.py CONFIG.toml [--regularizations 1e-3 1e-4 1e-5]

It reuses the configuration's covariances and simulations, and sets its own purifier beside them.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import bkpure
from bkpure.covariance.blocks import StoredCovariance
from bkpure.parallel.node import limit_threads
from bkpure.pipeline.stages.ensembles import realisations
from common import COMM, machine, report


def figures(job: Any, purifier: Any, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    estimators = bkpure.Estimators(job.coverage, job.inputs.bins, COMM, purifier)
    amplitudes = {name: estimators.analyse(values) for name, values in maps.items()}
    pure = {name: fields["pure B"] for name, fields in amplitudes.items()}
    leak, tensor, noise, both = (
        estimators.band_sums(values**2)
        for values in (pure["scalar"], pure["tensor"], pure["noise"], pure["scalar"] + pure["noise"])
    )
    signal, unpurified = tensor.mean(axis=1), estimators.band_sums(amplitudes["tensor"]["B"] ** 2)

    def rounded(values: Any) -> Any:
        return [float(f"{value:.3g}") for value in values]

    return {
        "r_limit": bkpure.r_limit(signal, leak.var(axis=1, ddof=1)),
        "r_limit_noise": bkpure.r_limit(signal, both.var(axis=1, ddof=1)),
        "b_power_kept": rounded(signal / unpurified.mean(axis=1)),
        "leakage_as_r": rounded(leak.mean(axis=1) / signal),
        "noise_as_r": rounded(noise.mean(axis=1) / signal),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--regularizations", type=float, nargs="+", default=[1e-3, 1e-4, 1e-5])
    options = parser.parse_args()
    with bkpure.Pipeline(options.config, COMM) as job:
        limit_threads(COMM)
        results = machine()
        table: Any = job.config.purifier.method
        sets = {"scalar": "simulations", "tensor": "simulations", "noise": "noise"}
        maps = {
            name: np.concatenate(list(realisations(job.product(stage), name, job.coverage, job.comm)), axis=2)
            for name, stage in sets.items()
        }
        results |= {"interpolation": job.config.sky.interpolation, "bins": job.inputs.bins.tolist()}
        results[f"{table.kind} {table.regularization:g}"] = figures(job, job.load_purifier(("B",)), maps)
        e, b = (StoredCovariance(job.product("covariance"), name, COMM) for name in "eb")
        for value in options.regularizations:
            purifier = bkpure.resolvent_purifier(job.coverage, e, b, value)
            results[f"resolvent {value:g}"] = figures(job, purifier, maps)
            del purifier
    report(f"purity_{options.config.stem}", results)


if __name__ == "__main__":
    main()
