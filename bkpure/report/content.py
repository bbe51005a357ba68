"""What the report shows: its figures and tables, with their captions."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array
from ..estimators.eb_maps import eb_maps
from ..estimators.estimators import BB, SPECTRA
from ..inference.estimate import Fit
from ..io.product import Product
from ..observation.coverage import Coverage
from ..observation.tiling import Tiling
from ..sky.spectra import Spectra, to_dl
from ..spectra.results import NOISE_NOTES, Results
from . import spectrum_plots as plots
from .fit import fit_items, fit_opening, fit_page
from .items import CHI2, MICRO, SQUARED, Item, Page, forecast_item, number, run_items
from .map_plots import plot_fill, plot_maps, plot_sources
from .null_plots import plot_probabilities


@dataclass(frozen=True)
class Sources:
    """What the report is made from."""

    name: str
    config: dict[str, Any]
    summary: dict[str, Any]
    results: Results
    figures: Product
    spectra: dict[str, Spectra]
    beam: Array
    fit: Fit | None
    source_positions: Array | None = None

    @property
    def blind(self) -> bool:
        return self.config["fit"]["blind"]

    @cached_property
    def coverage(self) -> Coverage:
        return Coverage.restored(self.figures.header, self.figures.arrays)

    def has(self, name: str) -> bool:
        return f"maps/{name}" in self.figures.arrays

    def map(self, name: str) -> Array:
        return self.figures.arrays[f"maps/{name}"]

    def scalar(self, name: str, mode: str) -> Array:
        """A map's E or B, over the multipoles of the bins."""
        bins = self.results.windows.bins
        return eb_maps(self.coverage, self.map(name), bins[0], bins[-1])["EB".index(mode)]

    def panels(self, maps: Callable[[], dict[str, Array]], **options: Any) -> Callable[[], Figure]:
        return lambda: plot_maps(self.coverage, maps(), **options)


def _null_tests(summary: dict[str, Any]) -> Iterator[Item]:
    tests = summary.get("null_tests")
    if not tests:
        return
    rows = [["split", "spectrum", CHI2, "bands", "probability"]]
    for test in tests:
        split = f"{test['channel']}: {test['split']}" if "channel" in test else test["split"]
        rows.append([split, test["spectrum"], f"{test['chi2']:.1f}", test["dof"], f"{test['pte']:.2g}"])
    yield Item(
        "Null tests",
        "The difference map of each split's halves, against timestream simulations of the sky and the noise. The "
        f"probability is that of a larger {CHI2}; many below 0.01 are a bad sign.",
        rows=rows,
    )
    yield Item(
        "Null tests: their probabilities",
        "For clean data these are spread evenly from 0 to 1, and so follow the diagonal.",
        lambda: plot_probabilities([test["pte"] for test in tests]),
    )


def _survey_facts(summary: dict[str, Any]) -> Iterator[Item]:
    """What a sample of the tracks and the sources cost."""
    if sampling := summary.get("sampling"):
        yield Item(
            "Sampling",
            "R is built from a sample of the tracks. The E modes that this leaks are subtracted and are in the errors.",
            rows=[
                ["tracks drawn", "of", "leakage, as r"],
                [f"{sampling['tracks']:,}", f"{sampling['of']:,}", number(sampling["leakage_r"])],
            ],
        )
    if sources := summary.get("sources"):
        yield Item(
            "Sources and masks",
            "Their modes are projected out of the purifier and of the optimal weights.",
            rows=[
                ["sources in the field", "modes removed", "of those, by the mask", "of", "factor on the error of r"],
                [*(sources[key] for key in ("in_field", "modes", "mask_modes", "of")), number(sources["cost"])],
            ],
        )


def _result(s: Sources) -> Iterator[Item]:
    yield from fit_items(s.fit) if s.fit else ()
    yield forecast_item(s.summary)
    yield from _null_tests(s.summary)
    yield from _survey_facts(s.summary)
    if s.source_positions is not None:
        positions = s.source_positions
        yield Item(
            "Sources on the map",
            "The catalogue's sources that reach the map, over the apodization of Q and U.",
            lambda: plot_sources(s.coverage, positions),
        )


def _purity(s: Sources) -> Iterator[Item]:
    summary = s.summary
    names = s.results.estimators

    def before_and_after() -> dict[str, Array]:
        maps = {"before": s.scalar("scalar", "B"), "after": s.scalar("scalar pure B", "B")}
        return {f"B {when} purification: rms {b.std():.2g} {MICRO}": b for when, b in maps.items()}

    if s.has("scalar pure B"):
        yield Item(
            "Purification",
            "The B map of a simulated sky that has only E modes, so all of it is leakage. The colour scales differ.",
            s.panels(before_and_after),
            file="purification.png",
        )
    kinds = {
        "r_limit": f"no noise, {summary['simulations']} simulations", "r_limit_noise": "with noise",
        "r_limit_matrix_simulations": "no noise, the same skies through R",
        "r_limit_exact": "no noise, exact covariance for R and unconstrained skies",
    }  # fmt: skip
    rows = [[label, *(number(summary[key][name]) for name in names)] for key, label in kinds.items() if key in summary]
    if not rows:
        return
    yield Item(
        "Limits on r",
        f"95% limits for a sky with no B modes, from the scatter of {summary['n_simulations']} simulations. "
        "The purifier is built from R, so simulations through that same R show less leakage than real data would.",
        rows=[["", *map(plots.label, names)], *rows],
    )


def _matrix(s: Sources) -> Iterator[Item]:
    yield Item(
        "Apodization",
        "The weight Z by which the maps are multiplied. Grey is unobserved.",
        s.panels(lambda: {"T": s.coverage.z[:, 0], "Q and U": s.coverage.z[:, 1]}, unit="weight"),
    )
    yield Item(
        "Entries of R",
        "Where the observation matrix is stored. Deprojection couples all the pixels that a pair sees in a phase.",
        lambda: plot_fill(Tiling.restored(s.figures.header, s.figures.arrays)),
    )
    yield Item(
        "A column of R",
        "The observed Q and U of one sky pixel of Q in the middle of the field. The polynomial and ground filters "
        "spread it along the scans, and deprojection across them. The scale is logarithmic.",
        s.panels(
            lambda: {"Q": s.map("column")[:, 1], "U": s.map("column")[:, 2]}, unit=f"{MICRO} per {MICRO}", log=True
        ),
    )
    if s.has("scalar through R") and "scalar through R" in s.results.raw:
        direct = s.map("scalar")[:, 1]
        through = s.map("scalar through R")[:, 1]
        yield Item(
            "R against timestreams: maps",
            "Q of one simulated sky. R samples the sky in HEALPix pixels and deprojects both scan directions together; "
            "the timestreams interpolate a finer sky. The colour scales differ.",
            s.panels(lambda: {"timestreams": direct, "through R": through, "difference": through - direct}),
        )
        yield Item(
            "R against timestreams: spectra",
            "The mean and scatter of the difference in raw band power, by the normal estimator.",
            lambda: plots.plot_comparison(s.results),
        )
    rows = {
        "red E": "E, 1/l^2",
        "red B": "B, 1/l^2",
        "scalar": "unlensed LCDM",
        "tensor": f"tensors, r = {s.figures.header['r']}",
    }
    yield Item(
        "A row of the observed covariance",
        "The covariance of Q in the middle pixel with Q everywhere. The top two spectra make the purifier.",
        s.panels(lambda: {title: s.map(f"row {name}")[:, 1] for name, title in rows.items()}, unit=SQUARED, log=True),
    )


def _purifier(s: Sources) -> Iterator[Item]:
    arrays = s.figures.arrays
    header = s.figures.header
    if "modes" in header:
        yield Item(
            "Eigenvalues",
            "The ratio of B to E variance of each mode, both regularized. The purifiers keep the two ends.",
            lambda: plots.plot_eigenvalues(arrays["purity/E"], arrays["purity/B"], s.coverage.n_observed),
        )
        shown = [(i, rank, mode) for i, rank in enumerate(header["modes"]) for mode in "EB"]
        yield Item(
            "Eigenmodes",
            "E of two pure E modes and B of two pure B modes, numbered from the purest. Each has unit length in Q, U.",
            s.panels(
                lambda: {f"pure {m} mode {n + 1}": s.scalar(f"mode {m} {i}", m) for i, n, m in shown}, unit="amplitude"
            ),
        )
    causes = [name.removeprefix("leakage by ") for name in s.results.raw if name.startswith("leakage by ")]
    if causes:
        titles = {cause: "apodization and projection" if cause == "apodization" else cause for cause in causes}
        yield Item(
            "Leakage by cause: maps",
            "B of one simulated E-only sky with no filter, and what each filter alone adds to it.",
            s.panels(lambda: {titles[cause]: s.scalar(f"leakage by {cause}", "B") for cause in causes}),
        )
        powers = {titles[cause]: s.results.raw[f"leakage by {cause}"]["normal"][0, BB] for cause in causes}
        yield Item("Leakage by cause: power", f"Raw BB of those maps: D_l in {SQUARED}.", rows=_by_band(s, powers))
    labels = {"scalar": "r = 0", "both": f"r = {header['r']}", "data": "data"}
    skies = {name: label for name, label in labels.items() if s.has(f"{name} pure E")}
    if not skies:
        return

    def pure_maps() -> dict[str, Array]:
        maps = {f"polarized intensity, {label}": np.hypot(*s.map(name).T[1:]) for name, label in skies.items()}
        for mode in "EB":
            maps |= {f"pure {mode}, {label}": s.scalar(f"{name} pure {mode}", mode) for name, label in skies.items()}
        if s.blind:
            maps.pop("pure B, data", None)
        return maps

    yield Item(
        "Pure maps",
        "A noiseless simulated sky without and with tensors, and the data if there are any. The colour scales differ.",
        s.panels(pure_maps, columns=len(skies)),
    )


def _by_band(s: Sources, columns: dict[str, Any]) -> list[list[str]]:
    bins = s.results.windows.bins
    rows = [
        [f"{bins[b]:g} to {bins[b + 1]:g}", *(number(v[b]) for v in columns.values())] for b in range(len(bins) - 1)
    ]
    return [["nominal l", *columns], *rows]


def _simulated_spectra(s: Sources) -> Iterator[Item]:
    results = s.results
    tensor = s.spectra["tensor"]
    yield Item(
        "BB of E-only skies",
        "Noiseless unlensed simulations, corrected for suppression. The mean is debiased; the scatter limits r.",
        lambda: plots.plot_leakage(results, tensor),
    )
    yield Item(
        "BB of tensors",
        "Noiseless simulations. The matrix estimator drops the ambiguous modes, most of them at low multipoles.",
        lambda: plots.plot_tensors(results, tensor),
    )
    if "scalar + noise" in results.raw:
        noise = s.summary["noise"]
        yield Item(
            "BB with noise",
            f"E-only skies plus {noise['kind']} noise, with the mean noise and leakage taken out. "
            f"The white depth is {noise['depth_nk_deg']:.3g} nK deg.",
            lambda: plots.plot_noisy(results),
        )


def _spectra(s: Sources) -> Iterator[Item]:
    results = s.results
    name = results.shown_estimator
    if "scalar" in results.raw and "normal" in results.estimators:
        yield from _simulated_spectra(s)
        yield Item(
            "All six spectra",
            f"By the {name} estimator, less leakage and any noise that is known, and corrected for suppression.",
            lambda: plots.plot_spectra(results, s.spectra["lensed"], name, s.blind),
        )
    for index, (first, second) in enumerate(results.data):
        columns = dict(zip(SPECTRA, results.band_powers(index, name), strict=True))
        shown = {kind: values for kind, values in columns.items() if np.isfinite(values).all()}
        if s.blind:
            del shown["BB"]
        yield Item(
            f"Band powers: {first} x {second}",
            f"D_l in {SQUARED} by the {name} estimator: {NOISE_NOTES[results.noise[index]]}. The error is for r = 0.",
            rows=_by_band(s, shown | {"error of BB": results.errors(name, index)[BB]}),
        )


def _windows(s: Sources) -> Iterator[Item]:
    results = s.results
    name = results.shown_estimator
    yield Item(
        "Band-power windows",
        f"The response of each band to each multipole of the sky, by the {name} estimator. Note the scale of EE to BB.",
        lambda: plots.plot_windows(results.windows, name),
    )
    variance = s.coverage.grid.areas(s.coverage.pixels).mean() / 12
    curves = {"beam": s.beam**2, "map pixel": np.exp(-2 * np.pi * to_dl(np.arange(len(s.beam))) * variance)}
    yield Item(
        "Suppression",
        "The filters take power at low multipoles and the beam at high ones. The pixel curve is for a square pixel.",
        lambda: plots.plot_suppression(results, curves),
    )
    low, centre, high = results.positions(name).T
    yield Item(
        "Band positions",
        f"The mean multipole of each BB window of the {name} estimator, and the edges of its central 68%.",
        rows=_by_band(s, {"low": low, "centre": centre, "high": high}),
    )
    if "bb_dof" not in s.summary:
        return
    source = "the exact covariance" if "tensor" in results.windows.covariances else "the simulations"
    yield Item(
        "Degrees of freedom",
        f"Twice the squared mean over the variance of tensor BB, from {source}.",
        rows=_by_band(s, {plots.label(name): values for name, values in s.summary["bb_dof"].items()}),
    )


def page(sources: Sources) -> Page:
    makers = {
        "Result": _result, "Purity": _purity, "Observation matrix": _matrix, "Purifier": _purifier,
        "Spectra": _spectra, "Windows": _windows,
    }  # fmt: skip
    summary = sources.summary
    sections = {title: items for title, make in makers.items() if (items := list(make(sources)))}
    sections["Run"] = list(run_items(summary, sources.config))
    scans = sources.config["scans"]["simulate"] or {}
    headline, reading = fit_opening(sources.fit, simulated=bool(scans.get("timestreams")))
    note = " The scans are simulated." if scans else ""
    return Page(sources.name, headline, reading + note, summary["warnings"], sections)


def crossed_page(name: str, config: dict[str, Any], summary: dict[str, Any], fit: Fit) -> Page:
    """The report of an analysis that has only the spectra between bundles or channels."""
    found = fit_page(name, config, summary, fit)
    found.sections["Result"] += [*_null_tests(summary), *_survey_facts(summary)]
    return found
