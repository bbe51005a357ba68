"""Ensembles of simulated skies, each fixed by a seed and its index."""

from dataclasses import dataclass, field
from typing import Literal

from ..arrays import Array
from ..sky.realise import draw_lensed_sky, draw_sky, random_stream
from ..sky.spectra import Spectra
from ..sky.tables import fiducial_spectra

SkyKind = Literal["scalar", "tensor", "lensed", "gaussian", "lensing"]


@dataclass(frozen=True, eq=False)
class SkyModel:
    """Ensembles of simulated skies (paper, section 7 and appendix A). They are of these kinds:

    "scalar": unlensed, with no B. "tensor": the B modes of r = 1 alone. "lensed": scalar skies lensed by lenspyx.
    "gaussian": with the lensed spectra, and never constrained. "lensing": Gaussian B modes alone, with the lensed BB.

    Parameters
    ----------
    beam : ndarray, shape (lmax + 1,)
        B_l, whose length also sets the skies' band limit.
    seed
        Fixes every sky, together with its kind and index.
    temperature : complex ndarray, shape (n_lm,), optional
        The a_lm in uK of a beam-smoothed sky. T of scalar and lensed skies is then that sky, and constrains their E.
    unlensed, lensed, tensor
        The spectra, without the beam. The tensors have r = 1.
    """

    beam: Array
    seed: int = 0
    temperature: Array | None = None
    unlensed: Spectra = field(default_factory=lambda: fiducial_spectra("unlensed"))
    lensed: Spectra = field(default_factory=lambda: fiducial_spectra("lensed"))
    tensor: Spectra = field(default_factory=lambda: fiducial_spectra("tensor"))

    def spectra(self, kind: SkyKind) -> Spectra:
        """The spectra of the unconstrained ensemble, with the beam.

        Parameters
        ----------
        kind
            Of the skies.
        """
        scalar = Spectra(tt=self.unlensed.tt, ee=self.unlensed.ee, te=self.unlensed.te)
        spectra = {"scalar": scalar, "tensor": Spectra(bb=self.tensor.bb), "lensing": Spectra(bb=self.lensed.bb)}
        return (spectra | {"lensed": self.lensed, "gaussian": self.lensed})[kind].smoothed(self.beam)

    def draw(self, kind: SkyKind, index: int) -> Array:
        """One sky.

        Parameters
        ----------
        kind
            Of the sky.
        index
            Its number in the ensemble.

        Returns
        -------
        complex ndarray, shape (3, n_lm)
            The a_lm of T, E and B in uK, in healpy's order.
        """
        rng = random_stream(self.seed, kind, index)
        if kind == "lensed":
            return draw_lensed_sky(self.unlensed, self.lensed.tt, self.beam, rng, self.temperature)
        spectra = self.spectra(kind)
        if kind != "scalar" or self.temperature is None:
            return draw_sky(spectra, rng)
        # A measured temperature sky is lensed, so the constraint takes the lensed TT.
        constraint = Spectra(tt=self.spectra("lensed").tt, ee=spectra.ee, te=spectra.te)
        return draw_sky(constraint, rng, self.temperature)
