"""What the report of a joint analysis shows."""

from typing import Any

from ..inference.estimate import REstimate
from ..sky.spectra import Spectra
from ..spectra.band_powers import BandPowers
from .items import SQUARED, Item, Page, likelihood_items, number, opening, run_items
from .r_plots import plot_band_powers


def fitted_powers(powers: BandPowers, estimate: REstimate | None, theory: dict[str, Spectra]) -> Item:
    return Item(
        "BB band powers",
        f"Those of {powers.source}, less noise and leakage. The errors are for r = 0.",
        lambda: plot_band_powers(powers, theory["lensed"], theory["tensor"], estimate.value if estimate else 0),
    )


def joint_page(
    name: str,
    config: dict[str, Any],
    summary: dict[str, Any],
    powers: BandPowers,
    estimate: REstimate | None,
    theory: dict[str, Spectra],
) -> Page:
    result, bb = list(likelihood_items(estimate, summary)), powers.select()
    if estimate and estimate.foregrounds:
        caption = f"D_l of BB at l = 80 in {SQUARED}: dust at 353 GHz, and synchrotron at 23 GHz."
        rows = [[key, number(value), number(config["foregrounds"][key])] for key, value in estimate.foregrounds.items()]
        result.append(Item("Foregrounds", caption, rows=[["", "fitted", "configured"], *rows]))
    rows = [
        [
            f"{bb.channels[i].name} x {bb.channels[j].name}",
            *(f"{value:.3g} \N{PLUS-MINUS SIGN} {error:.2g}" for value, error in zip(values, errors, strict=True)),
        ]
        for (i, j, _), values, errors in zip(bb.spectra, bb.values, bb.errors, strict=True)
    ]
    header = ["", *(f"l = {centre:.0f}" for centre in bb.centres)]
    table = Item("BB in numbers", f"D_l in {SQUARED}. bandpowers.txt also has EE and EB.", rows=[header, *rows])
    sections = {"Result": result, "Spectra": [fitted_powers(powers, estimate, theory), table]}
    sections["Run"] = list(run_items(summary, config))
    return Page(name, *opening(powers, estimate, summary["simulated_scans"]), summary["warnings"], sections)
