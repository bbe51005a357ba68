"""The windows of one observation matrix, and the band-power covariances of skies seen through it."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from .. import plausibility
from ..arrays import Array
from ..covariance.observed import covariance_of
from ..estimators.estimator import components
from ..estimators.estimators import Estimators
from ..io.checkpoint import Checkpoint
from ..observation.rows import MapRows
from ..obsmat.band_limited import band_limited
from ..obsmat.matrix import ObservationMatrix
from ..parallel.progress import Control
from ..sky.spectra import Spectra
from .components import Component, OnRows, OnSky
from .engine import responses
from .moments import Axis, Moments
from .observer import Observer
from .probes import probing_errors
from .windows import Windows, spectra_among


def prefers_rows(rows: MapRows, probes: int | None) -> bool:
    """Whether to form a sky's R C R^T first. That pays if there are far fewer rows than pixels, and many probes."""
    return probes is None and 2 * len(rows.row_coverage.pixels) < len(rows.coverage.pixels)


def _component(name: str, spectra: Spectra, observer: Observer, probes: int | None) -> Component:
    """With B modes alone in a sky, only the covariance of BB is computed."""
    matrix = observer.require_matrix()
    letters = observer.estimators.letters if spectra.tt.any() or spectra.ee.any() else "B"
    if prefers_rows(observer.estimators.map_rows, probes):
        within_windows = spectra.smoothed(np.ones(observer.lmax + 1))
        return OnRows(name, letters, {0: covariance_of(matrix, within_windows, "TQU" if "T" in letters else "QU")})
    return OnSky(name, letters, {(0, 0): spectra})


def _covariance(moments: Moments, component: Component) -> Array:
    letters = component.letters
    spectra = spectra_among(letters)
    weights = np.zeros((len(spectra), len(letters), len(letters)))
    for row, spectrum in enumerate(spectra):
        weights[row, letters.index(spectrum[0]), letters.index(spectrum[1])] = 1
    return moments.covariance(weights, [moments.share(component.name, [Axis(0, letter) for letter in letters])])


def compacted(observer: Observer, use_up: bool) -> Observer:
    """Collective: with R in whichever coordinates of the sky make it smallest. With `use_up` its tiles are freed."""
    blocks = sorted({components(letter) for letter in observer.estimators.letters})
    return replace(observer, matrix=band_limited(observer.pixel_matrix(), observer.lmax, blocks, use_up))


def own_windows(
    observer: Observer,
    models: Mapping[str, Spectra],
    probes: int | None,
    control: Control | None,
    checkpoint: Checkpoint | None,
    use_up: bool = False,
) -> Windows:
    """Collective: what `exact_windows` gives, for an observer."""
    errors = probing_errors(observer, probes) if probes else {}
    observer = compacted(observer, use_up)
    skies = [_component(name, spectra, observer, probes) for name, spectra in models.items()]
    found = responses([observer], skies, probes, control=control, checkpoint=checkpoint)
    covariances = {sky.name: {name: _covariance(own, sky) for name, own in found.moments.items()} for sky in skies}
    return replace(found.windows[0, 0], covariances=covariances, probing_errors=errors)


def exact_windows(
    matrix: ObservationMatrix,
    estimators: Estimators,
    beam: Array,
    models: Mapping[str, Spectra] | None = None,
    control: Control | None = None,
    checkpoint: Checkpoint | None = None,
    check: bool = True,
    probes: int | None = None,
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
    probes
        If given, each band's modes are dealt among so many signed sums, which is faster and no longer exact.
    """
    if check:
        plausibility.check_reach("beam", len(beam) - 1, estimators.bins, "check = False")
    return own_windows(Observer(estimators, beam, matrix), models or {}, probes, control, checkpoint)
