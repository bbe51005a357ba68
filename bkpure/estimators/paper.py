"""The three estimators that the paper compares (section 7.2)."""

from dataclasses import dataclass
from functools import partial

from ..purification.method import Mode
from .estimator import BandModes, Estimator, Field, on_vectors


@dataclass(frozen=True)
class Normal(Estimator):
    """E and B of the apodized Q and U."""

    kind = "normal"

    def fields(self, modes: BandModes) -> tuple[Field, Field]:
        return modes.field("E"), modes.field("B")


@dataclass(frozen=True)
class Smith(Estimator):
    """Smith's pure B, which undoes the leakage of the apodization and not that of the filters."""

    kind = "smith"

    def fields(self, modes: BandModes) -> tuple[Field, Field]:
        return modes.field("E"), modes.field("smith")


@dataclass(frozen=True)
class Matrix(Estimator):
    """The normal B of the purified map; and with `purify_e` the same for E."""

    kind = "matrix"
    purify_e: bool = False

    def fields(self, modes: BandModes) -> tuple[Field, Field]:
        return _purified(modes, "E") if self.purify_e else modes.e_without_sources(), _purified(modes, "B")


def _purified(modes: BandModes, mode: Mode) -> Field:
    assert modes.purifier is not None
    project = on_vectors(modes.coverage, partial(modes.purifier.project, mode=mode))
    return modes.field(mode).after(f"pure {mode}", project, project)
