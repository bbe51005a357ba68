"""Ensembles of simulated skies, each fixed by a seed and its index."""

from dataclasses import dataclass, field
from typing import Literal

from ..arrays import Array
from ..sky.realise import draw_lensed_sky, draw_sky, random_stream
from ..sky.spectra import Spectra
from ..sky.tables import fiducial_spectra

SkyKind = Literal["scalar", "tensor", "lensed"]


@dataclass(frozen=True, eq=False)
class SkyModel:
    """Skies under the beam B_l, which also sets their band limit.

    "scalar" skies are unlensed, with no B; "tensor" skies are the B modes of r = 1 alone; "lensed" skies are scalar
    ones lensed by lenspyx. With the a_lm of a beam-smoothed `temperature` sky, T is that sky and constrains E.
    """

    beam: Array
    seed: int = 0
    temperature: Array | None = None
    unlensed: Spectra = field(default_factory=lambda: fiducial_spectra("unlensed"))
    lensed: Spectra = field(default_factory=lambda: fiducial_spectra("lensed"))
    tensor: Spectra = field(default_factory=lambda: fiducial_spectra("tensor"))

    def spectra(self, kind: SkyKind) -> Spectra:
        """Those of the unconstrained ensemble, with the beam."""
        scalar = Spectra(tt=self.unlensed.tt, ee=self.unlensed.ee, te=self.unlensed.te)
        return {"scalar": scalar, "tensor": Spectra(bb=self.tensor.bb), "lensed": self.lensed}[kind].smoothed(self.beam)

    def draw(self, kind: SkyKind, index: int) -> Array:
        """The a_lm (3, n_lm) of T, E and B."""
        rng = random_stream(self.seed, kind, index)
        if kind == "lensed":
            return draw_lensed_sky(self.unlensed, self.lensed.tt, self.beam, rng, self.temperature)
        spectra = self.spectra(kind)
        if kind == "tensor" or self.temperature is None:
            return draw_sky(spectra, rng)
        # A measured temperature sky is lensed, so the constraint takes the lensed TT.
        constraint = Spectra(tt=self.spectra("lensed").tt, ee=spectra.ee, te=spectra.te)
        return draw_sky(constraint, rng, self.temperature)
