"""Figures of the likelihood of r and of the band powers that it is fitted to. They return a matplotlib Figure."""

import numpy as np
from matplotlib.figure import Figure

from ..inference.likelihood import REstimate
from ..sky.spectra import Spectra
from ..spectra.band_powers import BandPowers
from .map_plots import WIDTH_INCHES
from .spectrum_plots import COLOURS, ELL, POWER


def plot_likelihood(estimate: REstimate) -> Figure:
    """A figure of the likelihood of r, with its 68% interval and its 95% upper limit.

    Parameters
    ----------
    estimate
        From `estimate_r`.
    """
    figure = Figure((5.5, 3.2), layout="constrained")
    axes, r = figure.subplots(), np.linspace(estimate.low, estimate.high)
    axes.plot(estimate.r, estimate.likelihood, color=COLOURS["matrix"])
    axes.fill_between(r, np.interp(r, estimate.r, estimate.likelihood), color=COLOURS["matrix"], alpha=0.25, lw=0)
    axes.axvline(0, color="0.3", lw=0.7)
    axes.axvline(estimate.upper_95, color="0.3", ls="--", lw=1, label="95% upper limit")
    axes.set(xlabel="tensor-to-scalar ratio $r$", ylabel="likelihood / peak", ylim=(0, 1.05))
    shown = estimate.r[(estimate.likelihood > 2e-3) | (estimate.r == 0)]
    axes.set_xlim(shown[0], max(shown[-1], 1.1 * estimate.upper_95))
    axes.legend(loc="upper right")
    return figure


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
    columns = min(3, len(powers.spectra))
    rows, ell = -(-len(powers.spectra) // columns), powers.centres
    figure = Figure((WIDTH_INCHES * max(columns, 1.5) / 3, 0.5 + 3 * rows), layout="constrained")
    cmb = powers.binned(lensed.bb) + r * powers.binned(tensor.bb)
    for index, (i, j, _) in enumerate(powers.spectra):
        axes = figure.add_subplot(rows, columns, index + 1, xlabel=ELL, ylabel=POWER)
        axes.errorbar(ell, powers.values[index], powers.errors[index], fmt="o", color="k", label="measured")
        axes.plot(ell, powers.fiducial[index], color=COLOURS["matrix"], label="simulations, r = 0")
        axes.plot(ell, cmb[index], "--", color=COLOURS["normal"], label=f"CMB, r = {r:.2g}")
        axes.set_title(f"BB: {powers.channels[i].name} x {powers.channels[j].name}", parse_math=False)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return figure
