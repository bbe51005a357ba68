"""A whole simulated season, from its pointing and four bundles of maps to r.

mpirun -n 2 python benchmarks/season.py SCHEDULE [--tenth] [--sotodlib .venv-so/bin/python]
python benchmarks/season.py SCHEDULE --scans 100 --sample 320 --map-sample 1200 --coarse 4      (4 CPU minutes)

SCHEDULE is in TOAST's format; the default patch suits CMB-S4's simulated schedule for a small aperture in Chile. The
telescope has a half-wave plate and the Simons Observatory's filters, and its scansets are made on demand.

No workstation can filter such a season. So the bundles' maps, which a team would bring from its own map-maker, are
made through an independent and larger sample of the tracks, with the noise of the whole season. That is timed apart.
They hold a small leak of their own, which is in each bundle independently and so leaves the cross-spectra unbiased.
A few skies with only E modes are mapped likewise. The r that the analysis finds in those is its bias.
"""

import argparse
import itertools
import json
import logging
import shutil
import subprocess
import sys
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

import bkpure
from bkpure.estimators.estimators import BB
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams
from bkpure.observation.observation import Selection
from bkpure.observation.sampling import draw_sample
from bkpure.parallel.comm import on_root
from bkpure.scans.instrument import NoiseSpectrum
from bkpure.simulations.noise import noise_feed, white_depth
from bkpure.simulations.signal import sky_feed
from common import COMM, OUT, begin, clock, report
from season_scans import CHAIN, N_WAFER, Season

N_BUNDLE = 4
N_E_SKY = 7
BEAM_ARCMIN = 30.0
RATE_HZ = 2.5
KNEE_HZ = 0.02
SLOPE = 1.5
SO_SIDE = Path(__file__).parents[1] / "tests" / "external" / "so_side.py"
RECORDED = ("patch", "scans", "sample", "map_sample", "coarse", "basis_deg", "probes", "depth_uk_arcmin", "resume")
FOLDER = OUT.absolute() / "season"


def map_grid(options: argparse.Namespace) -> Any:
    return bkpure.HealpixGrid(256 // options.coarse)


def make_season(options: argparse.Namespace, n_detector: int) -> Season:
    return Season(options.schedule, options.patch, options.scans, n_detector, RATE_HZ / options.coarse, N_BUNDLE)


def make_maps(options: argparse.Namespace) -> dict[str, Any]:
    """Write each bundle's map and weights, of a Gaussian sky with lensing and the tensors of `options.r`."""
    survey = make_season(options, options.detectors).survey(COMM)
    filters = bkpure.Filters(chain=tuple(bkpure.filter_step(**step) for step in CHAIN))
    sample = draw_sample(survey, options.map_sample, filters, seed=1)
    grid = map_grid(options)
    observation = bkpure.Observation(sample.survey, grid, filters, nside=64, temperature=False)
    selections = [Selection()]
    for number in range(N_BUNDLE):
        own = (index for index, header in enumerate(survey.headers) if header.name.startswith(f"bundle{number}"))
        selections.append(Selection(scansets=frozenset(own)))
    whole, *bundles = find_footprints(observation, COMM, selections)

    lensed = bkpure.fiducial_spectra("lensed")
    tensor = bkpure.fiducial_spectra("tensor")
    beam = bkpure.gaussian_beam(BEAM_ARCMIN * options.coarse, 600 // options.coarse)
    model = bkpure.SkyModel(beam, options.seed, lensed=replace(lensed, bb=lensed.bb + options.r * tensor.bb))
    sky = sky_feed(model, "gaussian", [0], whole.region, COMM, by_direction=False, with_t=False)
    spectrum = NoiseSpectrum(0, KNEE_HZ, SLOPE, RATE_HZ / options.coarse)
    noise = noise_feed(spectrum, depth_nk_deg(options) / white_depth(whole.coverage), options.seed, [0])

    e_skies = sky_feed(model, "scalar", range(N_E_SKY), whole.region, COMM, by_direction=False, with_t=False)

    def timestreams(track: Any, stream: Any) -> Any:
        """The recorded one, and then those of the skies without B."""
        recorded = sum(feed.timestreams(track, stream) for feed in (sky, noise))  # type: ignore[misc]
        return np.column_stack([recorded, e_skies.timestreams(track, stream)])  # type: ignore[list-item]

    feeds = {str(index): Feed(1 + N_E_SKY, None, timestreams, part=bundle) for index, bundle in enumerate(bundles)}
    maps = list(map_timestreams(observation, whole, feeds, COMM).values())
    coverages = [bundle.coverage.on_pixels(whole.coverage.pixels) for bundle in bundles]
    if COMM.rank == 0:
        write_maps(whole.coverage, coverages, [own[:, :, :1] for own in maps], 1.5 * options.coarse)
        np.savez(FOLDER / "e_maps.npz", pixels=whole.coverage.pixels, maps=np.array(maps)[..., 1:])
    area = grid.areas(whole.coverage.pixels).sum() * np.degrees(1) ** 2
    return {"tracks": sample.tracks, "area_deg2": round(area)}


def write_maps(whole: Any, coverages: list[Any], maps: list[Any], smoothing_deg: float) -> None:
    """Each bundle's map and weights, and one apodization that is 0 wherever any of the maps is unobserved."""

    def write_weights(name: str, values: Any) -> None:
        weights = np.zeros(whole.grid.size)
        weights[whole.pixels] = values
        hp.write_map(FOLDER / name, weights, coord="C", dtype=float, overwrite=True)

    for index, (coverage, own) in enumerate(zip(coverages, maps, strict=True)):
        bkpure.write_map(FOLDER / f"map{index}.fits", whole.grid, coverage.expand(own)[0], apodized=False)
        write_weights(f"weights{index}.fits", coverage.inverse_variance(0)[:, 1])
    in_all = np.all([coverage.separable for coverage in coverages], axis=0)
    write_weights("apodization.fits", in_all * whole.apodized("inverse-variance", smoothing_deg=smoothing_deg).z[:, 1])


def depth_nk_deg(options: argparse.Namespace) -> float:
    return options.depth_uk_arcmin * 1e3 / 60


def inline(table: dict[str, Any]) -> str:
    """In TOML."""
    return "{ " + ", ".join(f"{key} = {json.dumps(value)}" for key, value in table.items()) + " }"


def configuration(options: argparse.Namespace, name: str) -> str:
    coarse = options.coarse
    spacing = options.basis_deg * coarse
    bundles = [
        {"scans": f"bundle{index}_*", "map": f"map{index}.fits", "weights": f"weights{index}.fits"}
        for index in range(N_BUNDLE)
    ]
    edges = [30, 60, 90, 120, 160, 200] if coarse == 1 else np.linspace(20, 200 / coarse, 3).tolist()
    return f"""
        output = "{name}"
        scans = {{ sample = {options.sample} }}
        sky = {{ nside = {128 // coarse}, beam_fwhm_arcmin = {BEAM_ARCMIN * coarse}, interpolation = "bilinear" }}
        map = {{ grid = "healpix", nside = {map_grid(options).nside}, apodization = "apodization.fits" }}
        filters = {{ chain = [{", ".join(map(inline, CHAIN))}] }}
        purifier = {{ method = "resolvent", regularization = "auto", basis_deg = {spacing}, spline_degree = 5 }}
        simulations = {{ count = 0 }}
        noise = {{ depth_nk_deg = {depth_nk_deg(options)}, knee_diff_hz = {KNEE_HZ}, slope = {SLOPE} }}
        windows = {{ method = "probed", probes = {options.probes} }}
        [spectra]
        bins = {edges}
        optimal = true
        compare = false
        bundles = [{", ".join(map(inline, bundles))}]
    """


def bias_in_r(job: Any) -> Any:
    """The r in the cross-spectra of each sky without B, after the leakage that the analysis subtracts."""
    crossed = job.crossed
    stored = np.load(FOLDER / "e_maps.npz")
    amplitudes = []
    for part, maps in zip(crossed.stage.opened(crossed.runner.job(crossed.stage)).parts, stored["maps"], strict=True):
        estimators = part.observer.estimators
        # The apodization is 0 in any pixel that these maps lack.
        places = np.searchsorted(stored["pixels"], estimators.coverage.pixels).clip(max=len(maps) - 1)
        amplitudes.append(estimators.analyse(estimators.coverage.apodize(maps[places])))
    pairs = itertools.combinations(amplitudes, 2)
    raw = np.mean([estimators.powers(*pair)["optimal"][:, BB] for pair in pairs], axis=0)
    measurement = crossed.measurement
    row = measurement.row("BB")
    weights = measurement.amplitude_weights(row, bkpure.fiducial_spectra("tensor").bb)
    return (raw - measurement.errors.leakage[row]) @ weights


def analyse(options: argparse.Namespace, n_detector: int) -> dict[str, Any]:
    """From the scansets and the maps to r."""
    name = f"detectors{n_detector}"
    path = FOLDER / f"{name}.toml"
    if COMM.rank == 0 and not options.resume:
        shutil.rmtree(FOLDER / name, ignore_errors=True)
    if COMM.rank == 0:
        path.write_text(textwrap.dedent(configuration(options, name)))
    with clock() as cost:
        season = make_season(options, n_detector)
        survey = season.survey(COMM)
        with bkpure.Pipeline(path, COMM, survey=survey, survey_key=name) as job:
            summary = job.summary()
    # Each stage starts its own record of the peak.
    del cost["rank_rss_gb"]
    cost["peak_rss_gb"] = max(stage["peak_rss_gb"] for stage in summary["stages"].values())
    logging.info("%s: %s", name, summary | {"cost": cost})
    with bkpure.Pipeline(path, COMM, survey=survey, survey_key=name) as job:
        biases = bias_in_r(job)
    fit = summary["r_estimate"]
    return {
        "detectors": N_WAFER * season.per_wafer,
        "hours": round(season.hours, 1),
        "cost": cost,
        "stages_cpu_s": stage_seconds(summary["stages"]),
        "area_deg2": round(summary["area_deg2"]),
        "n_observed": summary["n_observed"],
        "sampling": summary["sampling"],
        "warnings": summary["warnings"],
        "r": fit["value"],
        "sigma_r": fit["sigma"],
        "leak in the mean map, in sigma(r)": round(summary["sampling"]["leakage_r"] / fit["sigma"], 3),
        "bias of the cross-spectra, in sigma(r)": round(biases.mean() / fit["sigma"], 3),
        "its error": round(biases.std(ddof=1) / np.sqrt(N_E_SKY) / fit["sigma"], 3),
        "bb_window_centres": summary["bb_window_centres"],
    }


def stage_seconds(stages: dict[str, Any]) -> dict[str, float]:
    """Summed over the bundles."""
    seconds: dict[str, float] = {}
    for path, cost in stages.items():
        name = path.rpartition("/")[2]
        seconds[name] = round(seconds.get(name, 0) + cost["cpu_s"], 1)
    return seconds


def sotodlib_seconds(python: str) -> float:
    """The CPU time in which sotodlib filters and maps one detector-hour at 200 Hz, timed on 16 of them."""
    grid = bkpure.CarGrid.fejer(30.0, (-84, 6))
    sky = FOLDER / "sotodlib_sky.fits"
    bkpure.write_map(sky, grid, np.random.default_rng(0).standard_normal((3, grid.size)))
    command = [python, SO_SIDE, "survey", FOLDER, sky, 1, 16, 60, 200, sky]
    subprocess.run(list(map(str, command)), check=True, env={"OMP_NUM_THREADS": "1"}, stdout=sys.stderr)
    return json.loads((FOLDER / "cost.json").read_text())["cpu_s_per_detector_hour"]


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("schedule", type=Path)
    parser.add_argument("--patch", default="Tier[12]DEC-03*RA+0[3-6]*", help="a glob pattern of the patches to scan")
    parser.add_argument("--scans", type=int, default=100_000, help="at most so many of the schedule's")
    parser.add_argument("--detectors", type=int, default=5040)
    parser.add_argument("--sample", type=int, default=2500, help="the tracks that R is built from")
    parser.add_argument("--map-sample", type=int, default=20_000, help="the tracks that the maps are made from")
    parser.add_argument("--coarse", type=int, choices=[1, 2, 4], default=1, help="a factor on every angle")
    parser.add_argument("--basis-deg", type=float, default=0.85, help="the splines' spacing, before --coarse")
    parser.add_argument("--probes", type=int, default=128, help="in each band")
    parser.add_argument("--depth-uk-arcmin", type=float, default=2.0)
    parser.add_argument("--r", type=float, default=0.0)
    parser.add_argument("--seed", type=int, default=1, help="of the sky and the noise")
    parser.add_argument(
        "--resume", action="store_true", help="keep the last run's maps and products; `cost` is the rest"
    )
    parser.add_argument("--tenth", action="store_true", help="repeat the analysis with a tenth of the detectors")
    parser.add_argument("--sotodlib", metavar="PYTHON", help="time a pass of sotodlib too, with this interpreter")
    return parser.parse_args()


def main() -> None:
    options = arguments()
    results = begin() | {"options": {name: getattr(options, name) for name in RECORDED}}
    logging.basicConfig(level=logging.CRITICAL if COMM.rank else logging.INFO, format="%(asctime)s %(message)s")
    FOLDER.mkdir(parents=True, exist_ok=True)
    if not options.resume:
        with clock() as cost:
            maps = make_maps(options)
        logging.info("maps: %s, at a cost of %s", maps, cost)
        results["simulated maps, through an independent sample"] = maps | {"r": options.r, "cost": cost}
    season = results["season"] = analyse(options, options.detectors)
    if options.tenth:
        tenth = results["a tenth of the tracks"] = analyse(options, options.detectors // 10)
        results["ten times the tracks"] = {
            name: round(season["cost"][name] / tenth["cost"][name], 2) for name in ("cpu_s", "peak_rss_gb")
        }
    if options.sotodlib:
        each = on_root(COMM, lambda: sotodlib_seconds(options.sotodlib))
        # Dead detectors are not counted for sotodlib either.
        live_hours = season["sampling"]["of"] * season["hours"] / make_season(options, 1).strategy.scansets
        results["sotodlib"] = {
            "cpu_s_per_detector_hour": round(each, 3),
            "our share of one pass": float(f"{season['cost']['cpu_s'] / (each * live_hours):.3g}"),
        }
    report("season", results)


if __name__ == "__main__":
    main()
