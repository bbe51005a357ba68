"""The exact mean and covariance of the band powers of Gaussian maps.

With G_xz the covariance between the amplitudes of fields x and z, that between band powers xy and zw is the sum over
their modes of G_xz G_yw + G_xw G_yz. G is made a batch of modes at a time.
"""

import itertools
from collections.abc import Callable, Iterable

import numpy as np

from ..arrays import Array
from ..covariance.blocks import Covariance
from ..estimators.estimator import components
from ..estimators.estimators import SPECTRA, Estimators
from ..io.checkpoint import Checkpoint
from ..observation.coverage import Coverage
from ..parallel.comm import my_slice
from ..parallel.progress import Control
from ..sky.realise import random_stream
from .bases import ModeBatches
from .windows import resumable_sums

MODES_AT_ONCE, PROBES = 256, 32
Response = Callable[[str], dict[int, Array]]
"""From a field to the maps' covariance times its pulled-back modes: compact maps, by number of components."""


def spectra_among(letters: str) -> tuple[str, ...]:
    """Those made of these of T, E and B alone."""
    return tuple(name for name in SPECTRA if set(name) <= set(letters))


def fields_among(estimators: Estimators, letters: str) -> list[str]:
    return sorted({fields[letter] for fields in estimators.fields.values() for letter in letters})


def times_maps(covariance: Covariance, rows: Coverage, maps: Array) -> dict[int, Array]:
    """Collective: a covariance of Q and U, or of T too, times compact maps (n, c, k) of T or of Q and U."""
    n_t, count = covariance.order - rows.n_observed, maps.shape[2]
    spans, kept = {1: slice(n_t), 2: slice(n_t, None)}, {c: rows.z[:, c - 1] > 0 for c in (1, 2)}
    vectors = np.zeros((covariance.order, count))
    vectors[spans[maps.shape[1]]] = maps[kept[maps.shape[1]]].reshape(-1, count)
    product = covariance.multiply(vectors)
    out = {c: np.zeros((len(maps), c, count)) for c in ((1, 2) if n_t else (2,))}
    for c, values in out.items():
        values[kept[c]] = product[spans[c]].reshape(-1, c, count)
    return out


def gram_columns(estimators: Estimators, letters: str, response: Response) -> dict[tuple[str, str], Array]:
    """Collective: G between a batch of one field's modes and all of another's, (n_mode, k), for this rank's share."""
    choices = [[fields[letter] for letter in letters] for fields in estimators.fields.values()]
    gram = {}
    for source in fields_among(estimators, letters):
        maps = response(source)
        for target in sorted({target for choice in choices if source in choice for target in choice}):
            amplitudes = estimators.amplitudes(target, maps[components(target)])
            gram[source, target] = amplitudes[:, my_slice(estimators.comm, amplitudes.shape[1])]
    return gram


def covariance_terms(
    estimators: Estimators, letters: str, gram: dict[tuple[str, str], Array]
) -> Iterable[tuple[str, Array]]:
    """Yield each estimator, and this rank's terms (n_spectrum, n_spectrum, n_band) for the band of the batch."""
    spectra = spectra_among(letters)
    for name, f in estimators.fields.items():
        terms = np.empty((len(spectra), len(spectra), estimators.n_band))
        for (i, (x, y)), (j, (z, w)) in itertools.product(enumerate(map(tuple, spectra)), repeat=2):
            products = gram[f[x], f[z]] * gram[f[y], f[w]] + gram[f[x], f[w]] * gram[f[y], f[z]]
            terms[i, j] = estimators.band_sums(products.sum(axis=1))
        yield name, terms


def mean_powers(estimators: Estimators, field: str, covariance: Covariance) -> Array:
    """Collective: a field's mean raw power (n_band,) in maps of this covariance, to a few percent, from probes."""
    rng, means = random_stream("probes of the mean power"), np.zeros(estimators.n_band)
    for band in range(estimators.n_band):
        signs = rng.choice([-1.0, 1.0], (estimators.starts[-1], PROBES))
        maps = estimators.pull_back(field, signs * (estimators.transform.bands == band)[:, None])
        means[band] = np.vdot(maps, times_maps(covariance, estimators.rows, maps)[2]) / PROBES
    return means


def exact_covariances(
    estimators: Estimators, covariance: Covariance, control: Control | None = None, checkpoint: Checkpoint | None = None
) -> dict[str, Array]:
    """Collective: by estimator, the covariance (3, n_band, 3, n_band) of raw EE, BB and EB of maps of Q and U."""
    modes = ModeBatches([estimators], MODES_AT_ONCE)
    sums = {name: np.zeros((3, estimators.n_band) * 2) for name in estimators.fields}

    def step(index: int) -> None:
        band, amplitudes = modes[index]

        def response(field: str) -> dict[int, Array]:
            return times_maps(covariance, estimators.rows, estimators.pull_back(field, amplitudes))

        for name, terms in covariance_terms(estimators, "EB", gram_columns(estimators, "EB", response)):
            sums[name][:, band] += terms

    return resumable_sums(sums, len(modes), step, estimators.comm, control, checkpoint, "errors")
