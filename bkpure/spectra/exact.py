"""Band-power windows and covariances without simulations.

A band power is a sum over modes of (f^T m)(g^T m). Pulled back through the purifier, R^T and the adjoint harmonic
transform, f and g become a_lm whose cross-power at each l is the mode's share of the window. Times C_l and pushed
forward again, they give the covariance of the amplitudes, and with it the Gaussian covariance of the band powers.
"""

import itertools
from collections.abc import Mapping
from functools import partial

import numpy as np

from .. import plausibility
from ..arrays import Array, batches
from ..covariance.blocks import Covariance
from ..covariance.observed import covariance_of
from ..estimators.estimator import components
from ..estimators.estimators import Estimators
from ..io.checkpoint import Checkpoint
from ..obsmat.band_limited import BandLimitedMatrix, band_limited
from ..obsmat.matrix import ObservationMatrix
from ..parallel.comm import my_slice, together
from ..parallel.progress import Control
from ..sky.spectra import Spectra, padded
from .bases import ModeBatches
from .gaussian import Response, covariance_terms, fields_among, gram_columns, spectra_among, times_maps
from .harmonic import BatchTransform
from .windows import CASES, Windows, per_dl, resumable_sums

MODES_AT_ONCE = 128
VECTORS_AT_ONCE = 12


def _letters(spectra: Spectra) -> str:
    """With B modes alone in a sky, only the covariance of BB is computed."""
    return "TEB" if spectra.tt.any() or spectra.ee.any() else "B"


class _Model:
    """A Gaussian sky whose band-power covariance is wanted."""

    def __init__(self, spectra: Spectra, estimators: Estimators, lmax: int) -> None:
        self.letters = _letters(spectra)
        self.sources = fields_among(estimators, self.letters)
        self.power = {
            name: padded(getattr(spectra, name), lmax)[:, None, None, None] for name in ("tt", "ee", "bb", "te")
        }


class _Exact:
    def __init__(
        self, matrix: BandLimitedMatrix, estimators: Estimators, lmax: int, models: Mapping[str, Spectra]
    ) -> None:
        self.matrix, self.estimators, self.comm = matrix, estimators, matrix.comm
        self.modes, n_band = ModeBatches([estimators], MODES_AT_ONCE), estimators.n_band
        self.letters = {name: _letters(spectra) for name, spectra in models.items()}
        self.models: dict[str, _Model] = {}
        self.observed: dict[str, Covariance] = {}
        for name, spectra in models.items():
            if not estimators.map_rows.orthonormal:
                # There R C R^T is small, and a product with it costs far less than the way back through R.
                sky = spectra.smoothed(np.ones(lmax + 1))
                self.observed[name] = covariance_of(matrix, sky, "QU" if self.letters[name] == "B" else "TQU")
            else:
                self.models[name] = _Model(spectra, estimators, lmax)
        self.fields = [field for field in estimators.all_fields if field != "T"]
        with together(self.comm):
            self.transform = BatchTransform(matrix.coordinates, lmax)
        self.sums = {f"values/{name}": np.zeros((len(CASES), n_band, lmax + 1)) for name in estimators.fields}
        for (label, letters), name in itertools.product(self.letters.items(), estimators.fields):
            self.sums[f"covariances/{label}/{name}"] = np.zeros((len(spectra_among(letters)), n_band) * 2)
        # Each window sums cross-powers of (field, sky component) pairs, most of which the estimators share.
        self.terms: dict[tuple[tuple[str, str], tuple[str, str]], list[tuple[str, int]]] = {}
        for (name, fields), (index, case) in itertools.product(estimators.fields.items(), enumerate(CASES)):
            for p, q in sorted({(case[0], case[1]), (case[1], case[0])}):
                if (p == "T", q == "T") == (case[3] == "T", case[4] == "T"):
                    self.terms.setdefault(((fields[case[3]], p), (fields[case[4]], q)), []).append((name, index))

    def _harmonic_pass(self, band: int, pulled: Array, skies: Mapping[str, Array]) -> None:
        """Add to the windows; fill `skies` with each model's C times its sources, (n_column, Stokes, source, k).

        `pulled` (n_column, 1 + 2 n_field, k) holds the T field, then the Q and then the U of the others.
        """
        transform, n = self.transform, len(self.fields)
        fourier, powers = transform.fourier(pulled), np.zeros((len(self.terms), transform.lmax + 1))
        pushed = {name: transform.scratch(f"of {name}", *sky.shape[1:]) for name, sky in skies.items()}
        for m in range(transform.n_order):
            t = transform.analyse_t(m, fourier[:, :, :, 0])
            e, b = transform.analyse_qu(m, fourier[:, :, :, 1 : n + 1], fourier[:, :, :, n + 1 :])
            alm = {("T", "T"): t} | {
                (f, x): v[:, :, i] for i, f in enumerate(self.fields) for x, v in (("E", e), ("B", b))
            }
            twice = 2 if m else 1
            for power, (first, second) in zip(powers, self.terms, strict=True):
                power[m:] += twice * np.einsum("lck,lck->l", alm[first], alm[second])
            for name, model in self.models.items():
                c, out = {key: twice * value[m:] for key, value in model.power.items()}, pushed[name]
                zero = np.zeros(t.shape)
                a = {x: np.stack([alm.get((f, x), zero) for f in model.sources], axis=2) for x in model.letters}
                electric = 0.0
                if model.letters != "B":
                    transform.synthesise_t(m, c["tt"] * a["T"] + c["te"] * a["E"], out[:, :, :, 0])
                    electric = c["te"] * a["T"] + c["ee"] * a["E"]
                transform.synthesise_qu(m, electric, c["bb"] * a["B"], out[:, :, :, -2], out[:, :, :, -1])
        for power, uses in zip(powers, self.terms.values(), strict=True):
            for name, case in uses:
                self.sums[f"values/{name}"][case, band] += power
        for name, sky in skies.items():
            transform.from_fourier(pushed[name], sky)

    def _add_covariance(self, band: int, label: str, response: Response) -> None:
        gram = gram_columns(self.estimators, self.letters[label], response)
        for name, terms in covariance_terms(self.estimators, self.letters[label], gram):
            self.sums[f"covariances/{label}/{name}"][:, band] += terms

    def _through_matrix(self, label: str, skies: Array, source: str) -> dict[int, Array]:
        sky = skies[:, :, self.models[label].sources.index(source)]
        maps = {2: self.matrix.forward(2, sky[:, -2:])}
        return maps | ({1: self.matrix.forward(1, sky[:, :1])} if sky.shape[1] == 3 else {})

    def _through_covariance(self, label: str, maps: Mapping[str, Array], source: str) -> dict[int, Array]:
        return times_maps(self.observed[label], self.estimators.rows, maps[source])

    def step(self, index: int) -> None:
        """Pull a batch of modes back together; then each rank takes some of them to the harmonics."""
        band, amplitudes = self.modes[index]
        mine, n, n_sky = my_slice(self.comm, amplitudes.shape[1]), len(self.fields), self.matrix.n_column
        count = mine.stop - mine.start
        pulled = np.empty((n_sky, 1 + 2 * n, count))
        maps = {}
        for name, columns in [
            ("T", slice(1)),
            *((field, slice(1 + i, None, n)) for i, field in enumerate(self.fields)),
        ]:
            maps[name] = self.estimators.pull_back(name, amplitudes)
            pulled[:, columns] = self.matrix.transposed(components(name), maps[name])
        with together(self.comm):
            pushed = {
                name: np.empty((n_sky, 2 + (m.letters != "B"), len(m.sources), count))
                for name, m in self.models.items()
            }
            for part in batches(count, VECTORS_AT_ONCE):
                self._harmonic_pass(band, pulled[..., part], {name: sky[..., part] for name, sky in pushed.items()})
        del pulled
        for label in self.models:
            self._add_covariance(band, label, partial(self._through_matrix, label, pushed.pop(label)))
        for label in self.observed:
            self._add_covariance(band, label, partial(self._through_covariance, label, maps))


def exact_windows(
    matrix: ObservationMatrix | BandLimitedMatrix,
    estimators: Estimators,
    beam: Array,
    models: Mapping[str, Spectra] | None = None,
    control: Control | None = None,
    checkpoint: Checkpoint | None = None,
    check: bool = True,
) -> Windows:
    """Collective: exact band-power windows (paper, section 7.3.1), and band-power covariances of Gaussian skies.

    Parameters
    ----------
    matrix
        R, with the estimators' apodization.
    estimators
        They also fix the bands.
    beam : ndarray, shape (lmax + 1,)
        B_l. The windows end where it does.
    models
        By name, the spectra, with the beam, of the skies whose covariance is wanted.
    check
        Whether to refuse a beam that ends before the bands do.
    """
    if check:
        plausibility.check_reach("beam", len(beam) - 1, estimators.bins, "check = False")
    if isinstance(matrix, ObservationMatrix):
        matrix = band_limited(matrix, len(beam) - 1)
    work = _Exact(matrix, estimators, len(beam) - 1, models or {})
    sums = resumable_sums(work.sums, len(work.modes), work.step, matrix.comm, control, checkpoint)
    sums = {name: values * per_dl(beam) if name.startswith("values") else values for name, values in sums.items()}
    return Windows.restored(sums | {"bins": estimators.bins})
