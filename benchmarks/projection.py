"""A projection, not a measurement: larger problems on 64 to 1,024 ranks, from measured compute and bytes.

python benchmarks/projection.py [--bandwidth-gb 1.0]

It reads the summaries and the scaling run in benchmarks/results, and prints Markdown tables.
"""

import argparse
import json
from pathlib import Path

from bkpure.parallel.progress import duration

RESULTS = Path(__file__).parent / "results"
THREE_YEARS = 17_000 / 80
TILES = 86
"""Of R at the paper's size. The covariance and the Cholesky factor can use one rank per tile."""
DUPLICATED = 0.025
"""The Fourier analysis, which beyond a few ranks each repeats, over half of the covariance's CPU time."""


def tenth_of_the_sky(bandwidth: float) -> None:
    """On the basis, to l = 300, from the preset `wide`: splines 1.5 times closer, and a sky of twice its Nside."""
    wide = json.loads((RESULTS / "wide.json").read_text())
    cpu, area = {name: cost["cpu_s"] for name, cost in wide["stages"].items()}, 4125 / wide["area_deg2"]
    rows, columns = area * 1.5**2, area * 4
    order, entries = rows * wide["n_observed"], rows * columns * wide["matrix_entries"]
    print(f"\nA tenth of the sky to l = 300: order {order:.0f}, and {8e-9 * entries:.0f} GB of R.\n")
    print("| ranks | R and N, for 10,000 detector-hours | covariances | resolvent purifier | windows |")
    print("| --- | --- | --- | --- | --- |")
    for ranks in (32, 128):
        times = (
            # A track meets 1.5^2 times the rows, and twice the samples after thinning.
            cpu["obsmat"] * 1.5**2 * 2 * 10_000 / wide["scans"]["pair_scansets"] / ranks,
            cpu["covariance"] * rows**2 * columns / ranks + 16 * entries / bandwidth,
            cpu["purifier"] * rows**3 / (ranks / 2) + 8 * order**2 / bandwidth,
            cpu["windows"] * rows * columns / ranks,
        )
        print(f"| {ranks} | " + " | ".join(map(duration, times)) + " |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--bandwidth-gb", type=float, default=1.0, help="GB/s that each rank can receive")
    bandwidth = 1e9 * parser.parse_args().bandwidth_gb
    paper, preset, scaling = (
        json.loads((RESULTS / f"{n}.json").read_text()) for n in ("bicep2", "recommended", "scaling")
    )
    stages, sent = paper["stages"], scaling["strong"][-1]["obsmat"]
    # With many ranks nearly every piece leaves the rank that made it: take a whole scalar block, 150 x 530.
    piece = max(sent["bytes_sent"] / sent["pair_scansets"], 8 * 150 * 530)
    build = stages["footprint"]["cpu_s"] + stages["obsmat"]["cpu_s"]
    entries, order, pieces = paper["matrix_entries"], paper["n_observed"], paper["scans"]["pair_scansets"]
    print("| projected problem | ranks | matrix | covariances | resolvent purifier | GB of matrices a rank |")
    print("| --- | --- | --- | --- | --- | --- |")
    # A field 10 times larger, of the same shape and scans: 10 times the rows and the entries of R, and of tiles.
    for name, data, area in (("BICEP2, three years", THREE_YEARS, 1), ("ten times the field", 10 * THREE_YEARS, 10)):
        for ranks in (64, 256, 1024):
            busy, covariance = min(ranks, TILES * area), stages["covariance"]["cpu_s"]
            # For the covariance a rank receives all of R, and about as much again of C times R on its own rings.
            times = (
                data * (build + pieces * piece / bandwidth) / ranks,
                covariance * (area**2 / busy + area * DUPLICATED / 2) + 2 * 8 * entries * area / bandwidth,
                preset["stages"]["purifier"]["cpu_s"] * area**3 / (busy / 2) + 8 * (order * area) ** 2 / bandwidth,
            )
            memory = 8e-9 * max(entries * area, (order * area) ** 2) / busy
            print(f"| {name} | {ranks} | " + " | ".join(map(duration, times)) + f" | {memory:.1f} |")
    tenth_of_the_sky(bandwidth)


if __name__ == "__main__":
    main()
