"""Figures of eigenvalues, band powers and windows. They return a matplotlib Figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array, ratio
from ..estimators.estimators import BB, SPECTRA
from ..sky.spectra import Spectra, padded, to_dl
from ..spectra.results import Results
from ..spectra.windows import CASES, Windows
from .map_plots import WIDTH_INCHES

COLOURS = {"normal": "#d55e00", "smith": "#009e73", "matrix": "#0072b2", "optimal": "#6a3d9a"}
OTHER_COLOURS = ("#cc79a7", "#e69f00", "#56b4e9")
ELL = r"multipole $\ell$"
POWER = r"$D_\ell$ [$\mu$K$^2$]"


def label(estimator: str) -> str:
    return "Smith" if estimator == "smith" else estimator


def _colour(results: Results, estimator: str) -> str:
    return COLOURS.get(estimator) or OTHER_COLOURS[results.estimators.index(estimator) % len(OTHER_COLOURS)]


def _panels(rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = Figure((WIDTH_INCHES, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _theory(axes: Any, results: Results, power: Array, title: str, style: str = "-") -> None:
    ell = np.arange(max(2, int(results.windows.bins[0] / 2)), int(results.windows.bins[-1]) + 1)
    axes.plot(ell, (padded(power, ell[-1])[ell] * to_dl(ell)), style, color="0.3", lw=1, label=title)


def plot_eigenvalues(pure_e: Array, pure_b: Array, order: int) -> Figure:
    """A figure of the kept eigenvalues in rising order (paper, section 6.1).

    Parameters
    ----------
    pure_e, pure_b : ndarray, shape (n_kept,)
        The `purity` of the E and of the B modes, purest first.
    order
        The number of all modes.
    """
    figure, (axes,) = _panels(1, 1, 3.6)
    axes.semilogy(1 / pure_e, color=COLOURS["normal"], label="pure E")
    axes.semilogy(order - 1 - np.arange(len(pure_b)), pure_b, color=COLOURS["matrix"], label="pure B")
    axes.axvspan(len(pure_e), order - len(pure_b), color="0.9", label="ambiguous: not computed")
    axes.axhline(1, color="0.3", lw=0.7)
    axes.set(xlabel="mode, in order of eigenvalue", ylabel=r"eigenvalue $\lambda$")
    axes.legend()
    return figure


def plot_leakage(results: Results, tensor: Spectra) -> Figure:
    """A figure of the BB of noiseless E-only skies by each estimator, beside tensors (paper, section 7.2).

    Parameters
    ----------
    results
        From `Pipeline.results`.
    tensor
        Spectra of tensors with r = 1, in uK^2.
    """
    figure, (mean_axes, spread_axes) = _panels(1, 2, 4.2)
    for name in results.estimators:
        powers = results.corrected("scalar", name, leaky=False)[:, BB]
        ell = results.positions(name)[:, 1]
        mean_axes.semilogy(ell, powers[:50].T, color=_colour(results, name), lw=0.4, alpha=0.25)
        mean_axes.semilogy(ell, powers.mean(axis=0), "o-", color=_colour(results, name), label=label(name))
        spread_axes.semilogy(ell, powers.std(axis=0, ddof=1), "o-", color=_colour(results, name), label=label(name))
    for axes, title in ((mean_axes, "leaked BB"), (spread_axes, "its standard deviation")):
        _theory(axes, results, 0.1 * tensor.bb, "r = 0.1")
        _theory(axes, results, 1e-4 * tensor.bb, "r = 0.0001", "--")
        axes.set(title=title, xlabel=ELL, ylabel=POWER)
    figure.legend(*spread_axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def plot_tensors(results: Results, tensor: Spectra, r: float = 0.1) -> Figure:
    """A figure of the raw BB of tensors: what the beam, the filters and purification take (paper, section 7.2).

    Parameters
    ----------
    results
        From `Pipeline.results`.
    tensor
        Spectra of tensors with r = 1, in uK^2.
    r
        The ratio to show them at.
    """
    figure, (axes, kept) = _panels(1, 2, 3.8)
    ell = results.positions("normal")[:, 1]
    normal = results.tensor_mean("normal")
    _theory(axes, results, r * tensor.bb, f"input, r = {r:g}")
    for name in results.estimators:
        powers = r * results.raw["tensor"][name][:, BB]
        axes.errorbar(
            ell, powers.mean(axis=0), powers.std(axis=0), fmt="o-", color=_colour(results, name), label=label(name)
        )
        kept.plot(ell, ratio(results.tensor_mean(name), normal), "o-", color=_colour(results, name))
    axes.set(title="BB, not corrected for suppression", xlabel=ELL, ylabel=POWER)
    kept.set(title="relative to the normal estimator", xlabel=ELL, ylabel="ratio", ylim=(0, None))
    axes.legend()
    return figure


def plot_noisy(results: Results) -> Figure:
    """A figure of the debiased BB of E-only skies with noise, by each estimator (paper, section 7.2).

    Parameters
    ----------
    results
        Of a run with noise.
    """
    figure, panels = _panels(1, len(results.estimators), 3.6)
    for axes, name in zip(panels, results.estimators, strict=True):
        powers = results.corrected("scalar + noise", name)[:, BB]
        ell = results.positions(name)[:, 1]
        axes.plot(ell, powers[:50].T, color=_colour(results, name), lw=0.5, alpha=0.3)
        axes.errorbar(ell, powers.mean(axis=0), powers.std(axis=0, ddof=1), fmt="o", color="k", capsize=3)
        axes.set(title=label(name), xlabel=ELL, ylabel=POWER)
        axes.sharey(panels[0])
    return figure


def plot_spectra(results: Results, theory: Spectra, estimator: str = "matrix", blind: bool = False) -> Figure:
    """A figure of all six corrected spectra: the first pair of maps, the simulations with r = 0, and a theory.

    Parameters
    ----------
    results
        From `Pipeline.results`.
    theory
        In uK^2, without the beam.
    estimator
        Such as "normal", "smith" or "matrix".
    blind
        Whether to leave out the data's BB.
    """
    figure, panels = _panels(2, 3, 6.2)
    sims = results.nulls(estimator)
    errors = results.errors(estimator)
    ell = results.positions(estimator)[:, 1]
    data = "data, with its noise" if results.noise[:1] == ["included"] else "data"
    for index, (axes, name) in enumerate(zip(panels, SPECTRA, strict=True)):
        _theory(axes, results, getattr(theory, name.lower(), np.zeros(1)), "lensed theory")
        mean = sims[:, index].mean(axis=0)
        error = errors[index]
        axes.fill_between(ell, mean - error, mean + error, color=COLOURS["matrix"], alpha=0.25, lw=0)
        axes.plot(ell, mean, ".-", color=COLOURS["matrix"], label="simulated, r = 0: mean and scatter")
        if results.data and not (blind and name == "BB"):
            axes.errorbar(ell, results.band_powers(0, estimator)[index], error, fmt="o", color="k", label=data)
        axes.set(title=name, xlabel=ELL, ylabel=POWER)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def plot_comparison(results: Results) -> Figure:
    """A figure of band powers through R over those through timestreams, for the same skies (paper, section 4.16).

    Parameters
    ----------
    results
        Of a run with timestream simulations.
    """
    figure, panels = _panels(1, 3, 3.3)
    cases = (("scalar", "TT"), ("scalar", "EE"), ("tensor", "BB"))
    for axes, (kind, name) in zip(panels, cases, strict=True):
        through, direct = (results.raw[key]["normal"][:, SPECTRA.index(name)] for key in (f"{kind} through R", kind))
        percent = 100 * ratio(through - direct, direct)
        axes.errorbar(results.positions("normal")[:, 1], percent.mean(axis=0), percent.std(axis=0), fmt="o-", capsize=3)
        axes.axhline(0, color="0.3", lw=0.7)
        axes.set(title=f"{name} of {kind} skies", xlabel=ELL, ylabel="R less timestreams [%]")
    return figure


def plot_windows(windows: Windows, estimator: str = "matrix") -> Figure:
    """A figure of the paper's six kinds of window (section 7.3.1), each over its band's suppression.

    Parameters
    ----------
    windows
        As in `Results.windows`.
    estimator
        Such as "normal", "smith" or "matrix".
    """
    figure, panels = _panels(2, 3, 6.2)
    for axes, case in zip(panels, CASES[:6], strict=True):
        values = np.abs(
            ratio(windows.window(estimator, case), windows.suppression(estimator)[SPECTRA.index(case[3:]), :, None])
        )
        top = values.max() or 1.0
        axes.semilogy(np.maximum(values, 1e-9 * top).T, lw=1)
        axes.set(
            title=case.replace(">", " \N{RIGHTWARDS ARROW} "), xlabel=r"sky multipole $\ell$", ylabel=r"$|$window$|$"
        )
        axes.set(ylim=(1e-5 * top, 2 * top), xlim=(0, min(values.shape[1] - 1, 1.6 * windows.bins[-1])))
    return figure


def plot_suppression(results: Results, curves: Mapping[str, Array]) -> Figure:
    """A figure of the BB suppression factors and windows (paper, section 7.3.2).

    Parameters
    ----------
    results
        From `Pipeline.results`.
    curves
        By name, up to three functions of l from 0, such as the squared beam, to draw beside them.
    """
    figure, (axes, shapes) = _panels(1, 2, 3.8)
    top = int(1.2 * results.windows.bins[-1])
    for (title, values), style in zip(curves.items(), (":", "--", "-."), strict=False):
        axes.plot(values[:top], style, color="0.3", label=title)
    for name in results.estimators:
        factors = results.windows.suppression(name)[BB]
        axes.plot(results.positions(name)[:, 1], factors, "o-", color=_colour(results, name), label=label(name))
    shapes.plot(results.windows.window(results.shown_estimator)[:, :top].T)
    axes.set(title="BB suppression factor", xlabel=ELL, ylabel="raw power / sky power", ylim=(0, None))
    shapes.set(title=f"BB windows, {results.shown_estimator} estimator", xlabel=ELL, ylabel=r"response per $\ell$")
    axes.legend()
    return figure
