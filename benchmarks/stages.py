"""Every stage of a configuration against the DGEMM rate of the same run, and its memory against the plan's.

mpirun -n 2 python benchmarks/stages.py CONFIG.toml

Stages that are up to date are not run again, so start with an empty output folder.
"""

import argparse
from pathlib import Path

import bkpure
from bkpure.parallel.node import limit_threads
from bkpure.parallel.petsc import libraries
from bkpure.pipeline import plan
from common import COMM, machine, report


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    path, pipeline = parser.parse_args().config, bkpure.Pipeline
    libraries(COMM)
    limit_threads(COMM)
    with pipeline(path, COMM) as job:
        sizes, planned = job.sizes(), job.machine()
        stages = [job.wiring.stage(name) for name in job.closure(*job.targets)]
        predicted = plan.predict(stages, sizes, planned)
    results = machine()
    with pipeline(path, COMM) as job:
        summary = job.run()
    rate = 1e9 * results["dgemm_gflops_per_core"]
    for stage, cost in predicted.items():
        measured = summary["stages"][stage]
        results[stage] = measured | {
            "teraflop_of_dgemm_in_that_cpu_time": round(measured["cpu_s"] * rate / 1e12, 3),
            "planned_over_measured_time": round(cost.seconds(rate) / measured["wall_s"], 2),
            "planned_over_measured_memory": round(planned.rank_bytes(cost).max() / 1e9 / measured["rank_rss_gb"], 2),
        }
    report(f"stages_{path.stem}", results | {"r_limit": summary.get("r_limit")})


if __name__ == "__main__":
    main()
