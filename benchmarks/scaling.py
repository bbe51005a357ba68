"""Strong and weak scaling of the matrix and the covariances, with one thread a rank, and a plot.

python benchmarks/scaling.py --ranks 1 2 4 [--size half] [--repeats 3] [--launcher "srun -n"]

Run it alone: it starts the parallel jobs. Weak scaling multiplies the scansets by the ranks, which leaves the
covariance the same problem, so that has strong scaling only.
"""

import argparse
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

OUT = Path("out/benchmarks")


def measure(size_name: str, weak: bool) -> None:
    """One point, as the body of a parallel job."""
    import logging
    import logging.handlers
    import tempfile

    import bkpure
    from bkpure.covariance.observed import write_covariances
    from common import COMM, SIZES, begin, clock

    size, results, records = SIZES[size_name], begin(), logging.handlers.BufferingHandler(10**6)
    logging.getLogger("bkpure").addHandler(records)
    logging.getLogger("bkpure").setLevel(logging.INFO)
    observation = size.observation(scansets=80 * (COMM.size if weak else 1))
    with clock() as results["obsmat"]:
        matrix = bkpure.build_matrix(observation, COMM).apodized("inverse-variance")
    results["obsmat"]["bytes_sent"] = sum(getattr(record, "bytes_sent", 0) for record in records.buffer)
    results["obsmat"]["pair_scansets"] = observation.survey.n_pair_scansets
    if not weak:
        OUT.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=OUT) as folder, clock() as results["covariance"]:
            spectra = dict(zip("eb", bkpure.red_spectra(size.beam), strict=True))
            write_covariances(matrix, spectra, Path(COMM.bcast(folder), "covariance.h5"), {"key": ""})
    if COMM.rank == 0:
        print("result", json.dumps(results))


def launch(launcher: str, ranks: int, size: str, weak: bool, repeats: int) -> dict[str, Any]:
    """One point: the fastest of `repeats` jobs, stage by stage, since a shared machine only ever adds time."""
    command = [*shlex.split(launcher), str(ranks), sys.executable, "-m", "mpi4py", __file__, "--size", size]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parent)}
    command += ["--measure", "weak" if weak else "strong"]
    texts = [subprocess.check_output(command, env=environment, text=True) for _ in range(repeats)]
    runs = [json.loads(text.rsplit("result ", 1)[1]) for text in texts]
    point = runs[0]
    for stage in point.keys() & {"obsmat", "covariance"}:
        walls = [run[stage]["wall_s"] for run in runs]
        point[stage] = runs[walls.index(min(walls))][stage] | {"every_wall_s": walls}
    return point


def plot(strong: list[dict[str, Any]], weak: list[dict[str, Any]]) -> Figure:
    figure = Figure((11, 3.5), layout="constrained")
    speed, memory, steady = figure.subplots(1, 3)
    ranks = [point["ranks"] for point in strong]
    for stage in ("obsmat", "covariance"):
        speed.plot(ranks, [point[stage]["speed_up"] for point in strong], "o-", label=stage)
        memory.plot(ranks, [point[stage]["memory_ratio"] for point in strong], "o-")
    steady.plot(ranks, [point["obsmat"]["speed_up"] for point in weak], "o-")
    speed.plot(ranks, [count / ranks[0] for count in ranks], ":", color="0.4", label="ideal")
    titles = {
        speed: "strong scaling: speed-up",
        memory: "memory per rank, relative",
        steady: "weak scaling: efficiency",
    }
    for axes, title in titles.items():
        axes.set(title=title, xlabel="ranks", xticks=ranks, ylim=(0, None))
    speed.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--size", choices=["tiny", "third", "half", "full"], default="half")
    parser.add_argument("--launcher", default="mpirun -n", help="the command that the rank count is appended to")
    parser.add_argument("--repeats", type=int, default=1, help="jobs for each point, of which the fastest counts")
    parser.add_argument("--measure", choices=["strong", "weak"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.size, options.measure == "weak")
        return
    strong = [launch(options.launcher, ranks, options.size, False, options.repeats) for ranks in options.ranks]
    weak = [
        {key: value for key, value in point.items() if key != "covariance"}
        if point["ranks"] == 1
        else launch(options.launcher, point["ranks"], options.size, True, options.repeats)
        for point in strong
    ]
    for series in (strong, weak):
        for point, stage in (
            (point, stage) for point in series for stage in ("obsmat", "covariance") if stage in point
        ):
            point[stage]["speed_up"] = round(series[0][stage]["wall_s"] / point[stage]["wall_s"], 2)
            point[stage]["memory_ratio"] = round(point[stage]["rank_rss_gb"] / series[0][stage]["rank_rss_gb"], 2)
    results = {"format": "bkpure-benchmark", "version": 1, "size": options.size, "strong": strong, "weak": weak}
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / "scaling.json").write_text(json.dumps(results, indent=1) + "\n")
    plot(strong, weak).savefig(OUT / "scaling.png")
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
