"""Strong and weak scaling of the matrix and the covariances, with one thread a rank, and a plot.

python benchmarks/scaling.py --ranks 1 2 4 [--size half] [--repeats 3] [--ceiling | --matrix] [--launcher "srun -n"]

Run it alone: it starts the parallel jobs. As in the pipeline, the times include writing R, reading it, and writing the
covariances. Weak scaling multiplies the scansets by the ranks, which leaves the covariance the same problem, so that
has strong scaling only. For --ceiling every rank does the whole problem by itself, side by side with the others: that
is the speed-up that the machine allows when nothing is shared. It needs one rank's memory for each.
--matrix times just the strong scaling of the matrix, which is the shorter stage and so the one that needs repeats.
"""

import argparse
import itertools
import json
import os
import shlex
import subprocess
import sys
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

OUT = Path("out/benchmarks")
STAGES = ("obsmat", "covariance")


def measure(size_name: str, kind: str) -> None:
    """One point, as the body of a parallel job."""
    import logging
    import logging.handlers
    import tempfile

    from mpi4py import MPI

    import bkpure
    from bkpure.covariance.observed import write_covariances
    from common import COMM, SIZES, begin, clock

    size, results, records = SIZES[size_name], begin(), logging.handlers.BufferingHandler(10**6)
    logging.getLogger("bkpure").addHandler(records)
    logging.getLogger("bkpure").setLevel(logging.INFO)
    observation = size.observation(scansets=80 * (COMM.size if kind == "weak" else 1))
    comm = MPI.COMM_SELF if kind == "ceiling" else COMM
    OUT.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUT) as own_folder:
        folder = Path(comm.bcast(own_folder))
        with clock() as results["obsmat"]:
            bkpure.build_matrix(observation, comm).save(folder / "obsmat.h5")
        results["obsmat"]["bytes_sent"] = sum(getattr(record, "bytes_sent", 0) for record in records.buffer)
        results["obsmat"]["pair_scansets"] = observation.survey.n_pair_scansets
        if kind in ("strong", "ceiling"):
            with clock() as results["covariance"]:
                matrix = bkpure.ObservationMatrix.load(folder / "obsmat.h5", comm).apodized("inverse-variance")
                spectra = dict(zip("eb", bkpure.red_spectra(size.beam), strict=True))
                write_covariances(matrix, spectra, folder / "covariance.h5", {"key": ""})
    if COMM.rank == 0:
        print("result", json.dumps(results))


def launch(launcher: str, size: str, kind: str, ranks: int) -> dict[str, Any]:
    command = [*shlex.split(launcher), str(ranks), sys.executable, "-m", "mpi4py", __file__, "--size", size]
    environment = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(Path(__file__).parent)}
    text = subprocess.check_output([*command, "--measure", kind], env=environment, text=True)
    run: dict[str, Any] = json.loads(text.rsplit("result ", 1)[1])
    print(kind, ranks, *(f"{stage} {run[stage]['wall_s']} s" for stage in STAGES if stage in run), file=sys.stderr)
    return run


def fastest(runs: list[dict[str, Any]]) -> dict[str, Any]:
    """Stage by stage, since a shared machine only ever adds time."""
    point = dict(runs[0])
    for stage in point.keys() & STAGES:
        walls = [run[stage]["wall_s"] for run in runs]
        point[stage] = runs[walls.index(min(walls))][stage] | {"every_wall_s": walls}
        point[stage]["every_stolen_s"] = [run[stage]["stolen_s"] for run in runs]
    return point


def plot(strong: list[dict[str, Any]], weak: list[dict[str, Any]]) -> Figure:
    figure = Figure((11, 3.5), layout="constrained")
    speed, memory, steady = figure.subplots(1, 3)
    ranks = [point["ranks"] for point in strong]
    for stage in STAGES:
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
    extent = parser.add_mutually_exclusive_group()
    extent.add_argument("--matrix", action="store_true", help="only the matrix, without weak scaling or a plot")
    extent.add_argument("--ceiling", action="store_true", help="also time independent jobs side by side")
    parser.add_argument("--measure", choices=["strong", "weak", "ceiling", "matrix"], help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.measure:
        measure(options.size, options.measure)
        return
    kinds = ["matrix"] if options.matrix else ["strong", "weak", *["ceiling"] * options.ceiling]
    jobs = [(kind, ranks) for kind in kinds for ranks in options.ranks if kind == kinds[0] or ranks > 1]
    # The repeats take turns, so that a slow spell of the machine falls on all points alike.
    rounds = [{job: launch(options.launcher, options.size, *job) for job in jobs} for _ in range(options.repeats)]
    results: dict[str, Any] = {"format": "bkpure-benchmark", "version": 1, "size": options.size}
    for kind in kinds:
        series = [fastest([runs[kind if n > 1 else kinds[0], n] for runs in rounds]) for n in options.ranks]
        for point, stage in itertools.product(series, STAGES):
            if stage == "covariance" and kind in ("weak", "matrix"):
                point.pop(stage, None)
                continue
            first, work = series[0][stage], point["ranks"] / series[0]["ranks"] if kind == "ceiling" else 1
            point[stage]["speed_up"] = round(work * first["wall_s"] / point[stage]["wall_s"], 2)
            point[stage]["memory_ratio"] = round(point[stage]["rank_rss_gb"] / first["rank_rss_gb"], 2)
        results[kind] = series
    OUT.mkdir(parents=True, exist_ok=True)
    (OUT / "scaling.json").write_text(json.dumps(results, indent=1) + "\n")
    if not options.matrix:
        plot(results["strong"], results["weak"]).savefig(OUT / "scaling.png")
    print(json.dumps(results, indent=1))


if __name__ == "__main__":
    main()
