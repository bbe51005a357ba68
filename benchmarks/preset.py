"""A whole run, from scans to its report, with a core's DGEMM rate in the same run.

bkpure init fast && mpirun -n 2 python benchmarks/preset.py fast.toml

It writes the run's summary, with `dgemm_gflops`, to benchmarks/results/fast.json. Stages that are up to date are not
run again, and keep the costs that they had.
"""

import argparse
import json
from pathlib import Path

from bkpure import cli
from bkpure.pipeline.config import load_config
from common import COMM, machine

RESULTS = Path(__file__).parent / "results"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", type=Path)
    parser.add_argument("--results", type=Path, default=RESULTS, help="the folder to write to")
    options = parser.parse_args()
    status = cli.main(["run", str(options.config)])
    if status:
        raise SystemExit(status)
    rate = machine()["dgemm_gflops_per_core"]
    if COMM.rank == 0:
        summary = json.loads((load_config(options.config).output / "summary.json").read_text())
        text = json.dumps(summary | {"dgemm_gflops": rate}, indent=1)
        (options.results / f"{options.config.stem}.json").write_text(text + "\n")
        minutes = sum(stage["wall_s"] for stage in summary["stages"].values()) / 60
        peak = max(stage["peak_rss_gb"] for stage in summary["stages"].values())
        print(f"{minutes:.1f} minutes and {peak:.1f} GB, at {rate} GFlop/s a core; sigma(r) {summary['sigma_r']}")


if __name__ == "__main__":
    main()
