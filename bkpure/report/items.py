"""The parts of a report, and those that open every one."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from matplotlib.figure import Figure

from .spectrum_plots import label

MICRO = "\N{MICRO SIGN}K"
SQUARED = f"{MICRO}\N{SUPERSCRIPT TWO}"
CHI2, SIGMA = "\N{GREEK SMALL LETTER CHI}\N{SUPERSCRIPT TWO}", "\N{GREEK SMALL LETTER SIGMA}"


@dataclass(frozen=True)
class Item:
    """A figure, drawn by `draw`, or a table whose first row is its header. All text is plain.

    A figure with a `file` is also saved under that name.
    """

    title: str
    caption: str
    draw: Callable[[], Figure] | None = None
    rows: Sequence[Sequence[Any]] = ()
    file: str = ""


@dataclass(frozen=True)
class Page:
    """`name` is that of the configuration. The page opens with the `headline`, its `reading` and the `warnings`."""

    name: str
    headline: str
    reading: str
    warnings: Sequence[str]
    sections: dict[str, list[Item]]


def number(value: float | None) -> str:
    return "none" if value is None else f"{value:.3g}"


def forecast_item(summary: dict[str, Any]) -> Item:
    rows = [[f"{label(name)} estimator", number(value)] for name, value in summary["sigma_r"].items()]
    caption = "The error on r if r = 0, with noise and lensing."
    if summary["sigma_r_bound"] is not None:
        rows.append(["Cram\N{LATIN SMALL LETTER E WITH ACUTE}r-Rao bound", number(summary["sigma_r_bound"])])
        caption += f" The noise covariance is {summary['optimal']['noise_covariance']}."
    elif "r_limit" in summary:
        caption += " Set spectra.optimal for the optimal estimator and the bound."
    return Item(f"Forecast {SIGMA}(r)", caption, rows=[["", f"{SIGMA}(r)"], *rows])


def _settings(table: dict[str, Any], prefix: str = "") -> Iterator[list[str]]:
    for key, value in table.items():
        if isinstance(value, dict):
            yield from _settings(value, f"{prefix}{key}.")
        elif isinstance(value, list) and value and all(isinstance(item, dict) for item in value):
            yield from _settings(dict(enumerate(value, 1)), f"{prefix}{key}.")  # type: ignore[arg-type]
        elif value not in (None, [], ""):
            yield [f"{prefix}{key}", str(value)]


def configuration_item(config: dict[str, Any]) -> Item:
    return Item("Configuration", "With its defaults filled in.", rows=[["key", "value"], *_settings(config)])


def run_items(summary: dict[str, Any], config: dict[str, Any]) -> Iterator[Item]:
    keys = ("ranks", "wall_s", "cpu_s", "peak_rss_gb")
    costs = {stage: cost for stage, cost in summary["stages"].items() if stage != "report"}
    yield Item(
        "Cost",
        "CPU time and memory are summed over ranks.",
        rows=[
            ["stage", "ranks", "wall [s]", "CPU [s]", "peak [GB]"],
            *([stage, *(f"{cost[key]:.4g}" for key in keys)] for stage, cost in costs.items()),
        ],
    )
    yield configuration_item(config)
