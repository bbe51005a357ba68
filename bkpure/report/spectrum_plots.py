"""Figures of eigenvalues, band powers and windows. They return a matplotlib Figure."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array, ratio
from ..sky.spectra import Spectra, padded, to_dl
from ..spectra.estimators import BB, SPECTRA
from ..spectra.results import Results
from ..spectra.windows import CASES, Windows
from .map_plots import WIDTH_INCHES

COLOURS = {"normal": "#d55e00", "smith": "#009e73", "matrix": "#0072b2"}
LABELS = {"normal": "normal", "smith": "Smith", "matrix": "matrix"}
ELL, POWER = r"multipole $\ell$", r"$D_\ell$ [$\mu$K$^2$]"


def _panels(rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = Figure((WIDTH_INCHES, height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False).ravel()


def _theory(axes: Any, results: Results, power: Array, label: str, style: str = "-") -> None:
    ell = np.arange(max(2, int(results.windows.bins[0] / 2)), int(results.windows.bins[-1]) + 1)
    axes.plot(ell, (padded(power, ell[-1])[ell] * to_dl(ell)), style, color="0.3", lw=1, label=label)


def plot_eigenvalues(pure_e: Array, pure_b: Array, order: int) -> Figure:
    """The kept eigenvalues in rising order, from the `purity` of the E and of the B modes."""
    figure, (axes,) = _panels(1, 1, 3.6)
    axes.semilogy(1 / pure_e, color=COLOURS["normal"], label="pure E")
    axes.semilogy(order - 1 - np.arange(len(pure_b)), pure_b, color=COLOURS["matrix"], label="pure B")
    axes.axvspan(len(pure_e), order - len(pure_b), color="0.9", label="ambiguous: not computed")
    axes.axhline(1, color="0.3", lw=0.7)
    axes.set(xlabel="mode, in order of eigenvalue", ylabel=r"eigenvalue $\lambda$")
    axes.legend()
    return figure


def plot_leakage(results: Results, tensor: Spectra) -> Figure:
    """BB of noiseless E-only skies by each estimator, beside tensor spectra; `tensor` has r = 1."""
    figure, (mean_axes, spread_axes) = _panels(1, 2, 4.2)
    for name in results.estimators:
        powers, ell = results.corrected("scalar", name, leaky=False)[:, BB], results.positions(name)[:, 1]
        mean_axes.semilogy(ell, powers[:50].T, color=COLOURS[name], lw=0.4, alpha=0.25)
        mean_axes.semilogy(ell, powers.mean(axis=0), "o-", color=COLOURS[name], label=LABELS[name])
        spread_axes.semilogy(ell, powers.std(axis=0, ddof=1), "o-", color=COLOURS[name], label=LABELS[name])
    for axes, title in ((mean_axes, "leaked BB"), (spread_axes, "its standard deviation")):
        _theory(axes, results, 0.1 * tensor.bb, "r = 0.1")
        _theory(axes, results, 1e-4 * tensor.bb, "r = 0.0001", "--")
        axes.set(title=title, xlabel=ELL, ylabel=POWER)
    figure.legend(*spread_axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    return figure


def plot_tensors(results: Results, tensor: Spectra, r: float = 0.1) -> Figure:
    """Raw BB of tensor-only skies, which shows the power that the beam, the filters and purification take."""
    figure, (axes, kept) = _panels(1, 2, 3.8)
    ell, normal = results.positions("normal")[:, 1], results.tensor_mean("normal")
    _theory(axes, results, r * tensor.bb, f"input, r = {r:g}")
    for name in results.estimators:
        powers = r * results.raw["tensor"][name][:, BB]
        axes.errorbar(ell, powers.mean(axis=0), powers.std(axis=0), fmt="o-", color=COLOURS[name], label=LABELS[name])
        kept.plot(ell, ratio(results.tensor_mean(name), normal), "o-", color=COLOURS[name])
    axes.set(title="BB, not corrected for suppression", xlabel=ELL, ylabel=POWER)
    kept.set(title="relative to the normal estimator", xlabel=ELL, ylabel="ratio", ylim=(0, None))
    axes.legend()
    return figure


def plot_noisy(results: Results) -> Figure:
    """Debiased BB of E-only skies with noise, by each estimator."""
    figure, panels = _panels(1, len(results.estimators), 3.6)
    for axes, name in zip(panels, results.estimators, strict=True):
        powers, ell = results.corrected("scalar + noise", name)[:, BB], results.positions(name)[:, 1]
        axes.plot(ell, powers[:50].T, color=COLOURS[name], lw=0.5, alpha=0.3)
        axes.errorbar(ell, powers.mean(axis=0), powers.std(axis=0, ddof=1), fmt="o", color="k", capsize=3)
        axes.set(title=LABELS[name], xlabel=ELL, ylabel=POWER)
        axes.sharey(panels[0])
    return figure


def plot_spectra(results: Results, theory: Spectra, estimator: str = "matrix") -> Figure:
    """All six corrected spectra: the data if there are any, the simulations with r = 0, and `theory`."""
    figure, panels = _panels(2, 3, 6.2)
    sims, errors = results.corrected(results.null_set, estimator), results.errors(estimator)
    ell = results.positions(estimator)[:, 1]
    for index, (axes, name) in enumerate(zip(panels, SPECTRA, strict=True)):
        _theory(axes, results, getattr(theory, name.lower(), np.zeros(1)), "lensed theory")
        mean, error = sims[:, index].mean(axis=0), errors[index]
        axes.fill_between(ell, mean - error, mean + error, color=COLOURS["matrix"], alpha=0.25, lw=0)
        axes.plot(ell, mean, ".-", color=COLOURS["matrix"], label=f"simulated {results.null_set}: mean and scatter")
        if results.data:
            axes.errorbar(ell, results.band_powers(0, estimator)[index], error, fmt="o", color="k", label="data")
        axes.set(title=name, xlabel=ELL, ylabel=POWER)
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def plot_comparison(results: Results) -> Figure:
    """Band powers through R over those through timestreams, for the same skies."""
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
    """The paper's six cases. Each band's window is divided by the suppression of the spectrum that it measures."""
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
    """The BB suppression factors, beside named functions of l such as the squared beam."""
    figure, (axes, shapes) = _panels(1, 2, 3.8)
    top = int(1.2 * results.windows.bins[-1])
    for (label, values), style in zip(curves.items(), (":", "--", "-."), strict=False):
        axes.plot(values[:top], style, color="0.3", label=label)
    for name in results.estimators:
        factors = results.windows.suppression(name)[BB]
        axes.plot(results.positions(name)[:, 1], factors, "o-", color=COLOURS[name], label=LABELS[name])
    shapes.plot(results.windows.window("matrix")[:, :top].T)
    axes.set(title="BB suppression factor", xlabel=ELL, ylabel="raw power / sky power", ylim=(0, None))
    shapes.set(title="BB windows, matrix estimator", xlabel=ELL, ylabel=r"response per $\ell$")
    axes.legend()
    return figure
