"""Figures of the likelihood of r and of the band powers that it is fitted to. They return a matplotlib Figure."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from ..arrays import Array
from ..inference.estimate import REstimate
from ..inference.model import efficiencies
from ..sky.spectra import Spectra, padded
from ..spectra.band_powers import BandPowers
from .map_plots import WIDTH_INCHES
from .spectrum_plots import COLOURS, ELL, POWER

SYMBOLS = {
    "r": "$r$",
    "dust": r"$A_\mathrm{dust}$",
    "sync": r"$A_\mathrm{sync}$",
    "dust_beta": r"$\beta_\mathrm{dust}$",
    "dust_kelvin": r"$T_\mathrm{dust}$",
    "sync_beta": r"$\beta_\mathrm{sync}$",
    "dust_alpha": r"$\alpha_\mathrm{dust}$",
    "sync_alpha": r"$\alpha_\mathrm{sync}$",
    "ee_over_bb": "EE / BB",
    "lensing_amplitude": r"$A_\mathrm{lens}$",
    "dust_sync_correlation": r"$\epsilon$",
    "dust_decorrelation": r"$\Delta_\mathrm{dust}$",
}
COLUMNS = 3
MOST_PANELS = 15


def plot_likelihood(estimate: REstimate) -> Figure:
    """A figure of the likelihood of r, with its 68% interval and its 95% upper limit.

    Parameters
    ----------
    estimate
        From `estimate_r`.
    """
    figure = Figure((5.5, 3.2), layout="constrained")
    axes = figure.subplots()
    r = np.linspace(estimate.low, estimate.high)
    axes.plot(estimate.r, estimate.likelihood, color=COLOURS["matrix"])
    axes.fill_between(r, np.interp(r, estimate.r, estimate.likelihood), color=COLOURS["matrix"], alpha=0.25, lw=0)
    axes.axvline(0, color="0.3", lw=0.7)
    axes.axvline(estimate.upper_95, color="0.3", ls="--", lw=1, label="95% upper limit")
    axes.set(xlabel="tensor-to-scalar ratio $r$", ylabel="likelihood / peak", ylim=(0, 1.05))
    shown = estimate.r[(estimate.likelihood > 2e-3) | (estimate.r == 0)]
    axes.set_xlim(shown[0], max(shown[-1], 1.1 * estimate.upper_95))
    axes.legend(loc="upper right")
    return figure


def pair_name(powers: BandPowers, row: int) -> str:
    i, j, _ = powers.spectra[row]
    return f"{powers.channels[i].name} x {powers.channels[j].name}"


def _grid(count: int, height: float) -> tuple[Figure, int, int]:
    """A figure for so many panels of this height in inches, and its rows and columns."""
    columns = min(COLUMNS, count)
    rows = -(-count // columns)
    width = WIDTH_INCHES * max(columns, 1.5) / COLUMNS
    return Figure((width, 0.5 + height * rows), layout="constrained"), rows, columns


def plot_band_powers(powers: BandPowers, lensed: Spectra, tensor: Spectra, r: float = 0.0) -> Figure:
    """A figure of BB for each pair of channels, beside the simulations' mean and the CMB alone.

    Parameters
    ----------
    powers
        From `Pipeline.band_powers` or `Joint.band_powers`.
    lensed, tensor
        The spectra in uK^2 of a sky with r = 0, and of tensors with r = 1.
    r
        The ratio at which to draw the CMB.
    """
    powers = powers.select()
    figure, rows, columns = _grid(len(powers.spectra), 3.0)
    ell = powers.centres
    lensing = powers.binned(efficiencies(powers) * padded(lensed.bb, powers.windows.shape[2] - 1))
    cmb = lensing + r * powers.of_sky[:, None] * powers.binned(tensor.bb)
    for index in range(len(powers.spectra)):
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=ELL, ylabel=POWER)
        axes.errorbar(ell, powers.values[index], powers.errors[index], fmt="o", color="k", label="measured")
        axes.plot(ell, powers.fiducial[index], color=COLOURS["matrix"], label="simulations, r = 0")
        axes.plot(ell, cmb[index], "--", color=COLOURS["normal"], label=f"CMB, r = {r:.2g}")
        axes.set_title(f"BB: {pair_name(powers, index)}", parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def plot_best_fit(powers: BandPowers, model: Array, lensing: Array) -> Figure:
    """A figure of BB with the best `model` and its `lensing` alone, both in the band powers' shape, over the residuals.

    Of many spectra it shows those in which the model is the most significant.
    """
    errors = powers.errors
    significance = np.sum((model / errors) ** 2, axis=1)
    shown = np.sort(np.argsort(-significance)[:MOST_PANELS])
    figure, rows, columns = _grid(len(shown), 3.4)
    cells = figure.add_gridspec(2 * rows, columns, height_ratios=[2.5, 1] * rows)
    ell = powers.centres
    for place, index in enumerate(shown):
        row, column = divmod(place, columns)
        above = figure.add_subplot(cells[2 * row, column], ylabel=POWER)
        above.errorbar(ell, powers.values[index], errors[index], fmt="o", ms=4, color="k", label="measured")
        above.plot(ell, model[index], ".-", color=COLOURS["matrix"], label="best fit")
        above.plot(ell, lensing[index], "--", color=COLOURS["normal"], label="its lensing")
        above.set_title(f"BB: {pair_name(powers, index)}", parse_math=False, fontsize="medium")
        above.tick_params(labelbottom=False)

        below = figure.add_subplot(cells[2 * row + 1, column], sharex=above, xlabel=ELL, ylabel=r"residual / $\sigma$")
        residuals = (powers.values[index] - model[index]) / errors[index]
        reach = max(3.0, 1.2 * np.abs(residuals).max())
        below.axhspan(-1, 1, color="0.9")
        below.plot(ell, residuals, "o", ms=4, color="k")
        below.set_ylim(-reach, reach)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure


def plot_corner(samples: Mapping[str, Array], best: Array) -> Figure:
    """A figure of the posterior of each parameter and of each pair, with 68% and 95% contours and the best fit."""
    import corner

    inches = min(WIDTH_INCHES, 1.0 + 1.9 * len(samples))
    figure = corner.corner(
        np.column_stack(list(samples.values())),
        fig=Figure((inches, inches)),
        labels=[SYMBOLS[name] for name in samples],
        # The rarest samples of a long tail would squeeze the rest into a few bins.
        range=[0.998] * len(samples),
        bins=30,
        smooth=1.0,
        levels=(0.68, 0.95),
        plot_datapoints=False,
        plot_density=False,
        fill_contours=True,
        color=COLOURS["matrix"],
        truths=best,
        truth_color=COLOURS["normal"],
        max_n_ticks=4,
        quiet=True,
    )
    margin = 0.95 / inches
    figure.subplots_adjust(left=margin, bottom=margin)
    return figure
