"""The three estimators that the paper compares (section 7.2)."""

from dataclasses import dataclass

import numpy as np

from ..arrays import Array
from ..purification.method import Mode
from .estimator import BandModes, Estimator, Field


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
        return _purified(modes, "E") if self.purify_e else modes.field("E"), _purified(modes, "B")


def _purified(modes: BandModes, mode: Mode) -> Field:
    def project(maps: Array) -> Array:
        assert modes.purifier is not None
        polarized, count = modes.coverage.polarized, maps.shape[2]
        out = np.zeros(maps.shape)
        out[polarized] = modes.purifier.project(maps[polarized].reshape(-1, count), mode).reshape(-1, 2, count)
        return out

    return modes.field(mode).after(f"pure {mode}", project, project)
