"""What a report shows of the fit of r. A blind one shows neither r nor the data's BB."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..inference.angles import Angles
from ..inference.estimate import Fit, REstimate, Solution
from ..inference.settings import Prior
from ..spectra.band_powers import BandPowers
from .items import CHI2, SIGMA, SQUARED, Item, Page, configuration_item, forecast_item, number, run_items
from .r_plots import MOST_PANELS, pair_name, plot_best_fit, plot_corner, plot_likelihood

PLUS_MINUS = "\N{PLUS-MINUS SIGN}"


def _reading(fit: Fit, estimate: REstimate, solution: Solution) -> str:
    powers = fit.powers
    estimator = f", by the {powers.estimator} estimator" if powers.estimator else ""
    quality = f"{CHI2} = {estimate.chi2:.1f} for {estimate.dof} degree{'s' * (estimate.dof != 1)} of freedom"
    if estimate.probability is not None:
        quality += f", and a probability of {estimate.probability:.2g}"
    sentences = [
        f"The interval is 68%, and r < {estimate.upper_95:.2g} at 95%.",
        f"It comes from the BB of {powers.source or 'these band powers'}{estimator}, with {quality}.",
    ]
    if estimate.foregrounds:
        sentences.append(f"The fit also frees {', '.join(estimate.foregrounds)}.")
    if not any(solution.model.has(name) for name in ("dust", "sync")):
        sentences.append("Any foreground counts as r.")
    return " ".join(sentences)


def fit_opening(fit: Fit | None, simulated: bool) -> tuple[str, str]:
    """The headline, and how to read it. `simulated` says that the data come from simulated scans."""
    if fit and fit.settings.blind:
        return "Blind: r is hidden", "Set fit.blind to false to see r and the data's BB."
    if fit is None or fit.estimate is None or fit.solution is None:
        return "No estimate of r", "The warnings below say why."
    estimate = fit.estimate
    headline = f"r = {estimate.value:.3g} (+{estimate.high - estimate.value:.2g}, -{estimate.value - estimate.low:.2g})"
    if fit.powers.simulated:
        headline = f"No data. A simulated sky with r = 0 gives {headline}"
    elif simulated:
        headline = f"Simulated data: {headline}"
    return headline, _reading(fit, estimate, fit.solution)


def _prior_words(name: str, prior: Prior) -> str:
    low, high = prior.bounds(name)
    words = "flat" if prior.sigma is None else f"{prior.mean:g} {PLUS_MINUS} {prior.sigma:g}"
    if np.isfinite(low):
        words += f", from {low:g}"
    if np.isfinite(high):
        words += f" up to {high:g}"
    return words


def _parameters(estimate: REstimate, solution: Solution) -> Item:
    model = solution.model
    rows = [
        [name, number(value), f"{estimate.errors[name]:.2g}", _prior_words(name, model.priors[name])]
        for name, value in estimate.foregrounds.items()
    ]
    # The shape of a foreground that the model lacks means nothing.
    absent = tuple(name for name in ("dust", "sync") if not model.has(name))
    for name, value in model.fixed.items():
        if name in absent or not (name.startswith(absent) or name == "ee_over_bb"):
            rows.append([name, number(value), "", "fixed"])
    caption = (
        f"The amplitudes are D_l of BB at l = 80 in {SQUARED}: dust at 353 GHz, and sync at 23 GHz. [fit.parameters] "
        "frees or fixes any of these. By default only amplitudes that the frequencies constrain are free."
    )
    return Item("Parameters", caption, rows=[["", "best fit", "error", "prior"], *rows])


def _solution_items(fit: Fit, estimate: REstimate, solution: Solution) -> Iterator[Item]:
    kind = "Gaussian in the band powers" if fit.powers.gaussian else "By the approximation of Hamimeche and Lewis"
    others = ", with the other parameters fitted anew at each r" if estimate.foregrounds else ""
    caption = f"{kind}{others}. The shaded range is the 68% interval."
    yield Item("Likelihood of r", caption, lambda: plot_likelihood(estimate))
    if estimate.foregrounds or solution.model.has("dust") or solution.model.has("sync"):
        yield _parameters(estimate, solution)
    if estimate.foregrounds:
        caption = "For r from 0 up. The contours hold 68% and 95%, and the lines mark the best fit."
        yield Item("Posterior", caption, lambda: plot_corner(fit.samples(), solution.best))

    caption = (
        f"The band powers that were fitted, less noise and leakage. The errors are for r = {solution.fiducial_r:.2g}."
    )
    if len(solution.powers.spectra) > MOST_PANELS:
        caption += f" These are the {MOST_PANELS} most significant of {len(solution.powers.spectra)} spectra."
    lensing = solution.model.lensing_alone(solution.best)
    yield Item("Best fit", caption, lambda: plot_best_fit(solution.powers, solution.best_band_powers, lensing))


def _angles(angles: Angles) -> Item:
    rows = [
        [name, f"{value:.3f}", f"{error:.2g}" if error else "given"]
        for name, value, error in zip(angles.names, np.degrees(angles.values), np.degrees(angles.errors), strict=True)
    ]
    caption = "The map's Q + iU, in COSMO, is the sky's times exp(2i angle). This is taken out of the band powers."
    return Item("Polarization angles", caption, rows=[["", "angle [deg]", "error"], *rows])


def _numbers(powers: BandPowers, kind: str) -> Iterator[Item]:
    header = ["", *(f"l = {centre:.0f}" for centre in powers.centres)]
    own = powers.select([kind])
    rows = [
        [pair_name(own, row), *(f"{value:.3g} {PLUS_MINUS} {error:.2g}" for value, error in zip(*pair, strict=True))]
        for row, pair in enumerate(zip(own.values, own.errors, strict=True))
    ]
    if rows:
        caption = f"D_l in {SQUARED}, less noise and leakage. The errors are for r = 0."
        yield Item(f"{kind} in numbers", caption, rows=[header, *rows])


def fit_items(fit: Fit) -> list[Item]:
    """The figures and tables of a fit. A blind one has EE in place of BB."""
    items: list[Item] = []
    if fit.estimate and fit.solution:
        items += _solution_items(fit, fit.estimate, fit.solution)
    if fit.angles:
        items.append(_angles(fit.angles))
    return [*items, *_numbers(fit.powers, "EE" if fit.settings.blind else "BB")]


def fit_page(name: str, config: dict[str, Any], summary: dict[str, Any], fit: Fit) -> Page:
    """The whole report of a joint analysis, or of `bkpure fit`, whose summary has no stages."""
    if "stages" in summary:
        result = [*fit_items(fit), forecast_item(summary)]
        run = list(run_items(summary, config))
    else:
        rows = [["", f"{SIGMA}(r)"], ["this fit", number(fit.sigma)]]
        result = [*fit_items(fit), Item(f"Forecast {SIGMA}(r)", "The error on r if r = 0.", rows=rows)]
        run = [configuration_item(config)]
    headline, reading = fit_opening(fit, summary.get("simulated_scans", False))
    return Page(name, headline, reading, summary["warnings"], {"Result": result, "Run": run})
