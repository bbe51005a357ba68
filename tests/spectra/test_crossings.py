"""Windows and errors of spectra between several maps: against dense algebra, and against many draws."""

import itertools

import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.covariance.blocks import Covariance
from bkpure.sky.spectra import to_dl
from bkpure.spectra.components import OnRows, OnSky
from bkpure.spectra.engine import responses
from bkpure.spectra.expected import ExpectedSky, crossing_window
from bkpure.spectra.map_sets import Crossing, Map, MapSet
from bkpure.spectra.matrix_errors import NOISE, SKY, TENSOR, MatrixErrors
from bkpure.spectra.noise import MapNoise
from bkpure.spectra.observer import Observer
from bkpure.spectra.pairs import Factors, pair_powers, scatter
from support import close, small_matrix

LMAX = 18
KINDS = ("EE", "EB", "BE", "BB")


def observers_of(comm, grid):
    """Two channels of two bundles, which differ in their sky's pixels, their beams and their scans."""
    found = []
    for nside, fwhm, latitude in ((16, 300, -88.0), (8, 400, -90.0), (16, 300, -86.0), (16, 200, -89.0)):
        matrix = small_matrix(comm, grid, nside, latitude=latitude)
        estimators = bkpure.Estimators(
            matrix.coverage, [5, 7, 9] if grid else [6, 14, 24], comm, only="smith", temperature=False
        )
        found.append(Observer(estimators, bkpure.gaussian_beam(fwhm, LMAX - (nside == 8)), matrix))
    return found


def response_to_harmonics(observer):
    """The amplitudes (E or B, n_mode, the sky's E or B, n_real_harmonic) of every harmonic, and the l of each."""
    ells, units = [], []
    for ell, letter in itertools.product(range(2, LMAX + 1), range(2)):
        for m in range(2 * ell + 1):
            alm = np.zeros((2, hp.Alm.getsize(LMAX)), complex)
            alm[letter, hp.Alm.getidx(LMAX, ell, (m + 1) // 2)] = 1j ** (m % 2) / 2**0.5 if m else 1
            units.append(alm * (observer.beam[ell] if ell <= observer.lmax else 0))
            ells.append((ell, letter))
    maps = observer.matrix.apply(observer.on_sky(units[: 0 if observer.matrix.comm.rank else None]))
    amplitudes = np.array([observer.estimators.apply(field, maps) for field in ("E", "smith")])
    ell, letter = np.transpose(ells)
    return np.stack([amplitudes[..., letter == 0], amplitudes[..., letter == 1]], axis=2), ell[letter == 0]


@pytest.mark.mpi
@pytest.mark.parametrize("grid", [None, bkpure.HealpixGrid(16)], ids=["radec", "healpix"])
def test_windows_and_errors_between_bundles_and_channels_equal_dense_algebra(comm, grid):
    observers = observers_of(comm, grid)
    estimators = observers[0].estimators
    ell = np.arange(LMAX + 1)
    sky = bkpure.Spectra(ee=2 + 0 * ell, bb=1 / (1 + ell))
    tensor = bkpure.Spectra(bb=np.exp(-ell / 5))
    beams = [np.pad(each.beam, (0, LMAX - each.lmax)) for each in observers]

    def between(spectra):
        return {(i, j): spectra.smoothed(np.sqrt(beams[i] * beams[j])) for i, j in np.ndindex(4, 4)}

    def white(order):
        return Covariance(np.array([0, order]), {} if comm.rank else {(0, 0): np.eye(order)}, comm)

    noise = OnRows(NOISE, "EB", {i: white(each.estimators.rows.n_observed) for i, each in enumerate(observers)})
    found = responses(observers, [OnSky(SKY, "EB", between(sky)), OnSky(TENSOR, "B", between(tensor)), noise])
    source = MatrixErrors(found.moments, ExpectedSky(found.windows, lambda *_: sky))
    levels = [30.0, 50.0, 10.0, 80.0]
    maps = []
    for number, level in enumerate(levels):
        power = source.noise_model(number, level).mean
        maps.append(Map(number, None, MapNoise("subtracted", power, power), f"bundle {number % 2}"))
    sets = [MapSet(0, maps[:2]), MapSet(1, maps[2:])]
    crossings = [Crossing(sets[i], sets[j], kind) for i, j in ((0, 0), (0, 1), (1, 1)) for kind in KINDS]
    model = source.error_model(crossings, "smith")

    # The covariance of all the amplitudes, by observer, letter and mode.
    responses_and_ells = [response_to_harmonics(each) for each in observers]
    a = np.array([each[0] for each in responses_and_ells])
    ells = responses_and_ells[0][1]
    size = a.shape[0] * 2 * a.shape[2]
    flat = a.reshape(size, 2, -1)
    g_sky = sum(flat[:, x] * cl[ells] @ flat[:, x].T for x, cl in enumerate((sky.ee, sky.bb)))
    b_alone = (a * np.array([0, 1])[:, None, None, None]).reshape(size, 2, -1)[:, 1]
    g_tensor = b_alone * tensor.bb[ells] @ b_alone.T
    g_noise = np.zeros((4, size // 4, 4, size // 4))
    for number, (observer, level) in enumerate(zip(observers, levels, strict=True)):
        rows = observer.estimators.rows
        units = rows.with_vectors(np.zeros((len(rows.pixels), 3, rows.n_observed)), np.eye(rows.n_observed))[:, 1:]
        f = np.vstack([observer.estimators.apply(field, units) for field in ("E", "smith")])
        g_noise[number, :, number] = level * f @ f.T
    g_null = g_sky + g_noise.reshape(size, size)

    forms = np.zeros((len(crossings), 2, *a.shape[:3], *a.shape[:3]))
    modes = np.arange(a.shape[2])
    for row, crossing in enumerate(crossings):
        x, y = map("EB".index, crossing.kind)
        for bundle in range(2):
            first, second = 2 * crossing.first.channel + bundle, 2 * crossing.second.channel + 1 - bundle
            forms[row, estimators.transform.bands, first, x, modes, second, y, modes] += 0.5
    forms = forms.reshape(-1, size, size)
    forms = (forms + forms.swapaxes(1, 2)) / 2

    def covariance(g):
        weighted = (forms @ g).reshape(len(forms), size, size)
        return 2 * weighted.reshape(len(forms), -1) @ weighted.swapaxes(1, 2).reshape(len(forms), -1).T

    close((model.fiducial + model.leakage).ravel(), np.einsum("sij,ij->s", forms, g_sky), 1e-7)
    assert not model.noise_bias.any()
    r = 3.0
    with_tensors = model.covariance + r * model.growth[0] + r**2 * model.growth[1]
    close(model.covariance.reshape(len(forms), -1), covariance(g_null), 1e-7)
    close(
        (with_tensors - model.covariance).reshape(len(forms), -1),
        covariance(g_null + r * g_tensor) - covariance(g_null),
        1e-7,
    )
    at_17 = flat[:, :, ells == 17]
    for row, crossing in enumerate(crossings):
        own = forms.reshape(len(crossings), 2, size, size)[row]
        for name, (x, y) in {"EE": (0, 0), "BB": (1, 1)}.items():
            wanted = np.einsum("bij,ij->b", own, at_17[:, x] @ at_17[:, y].T) / to_dl(17)
            close(crossing_window(found.windows, crossing, "smith", name)[:, 17], wanted, 1e-6)
        if crossing.kind in ("EB", "BE"):
            wanted = 2 * np.einsum("bij,ij->b", own, at_17[:, 0] @ at_17[:, 1].T) / to_dl(17)
            close(crossing_window(found.windows, crossing, "smith")[:, 17], wanted, 1e-6)


@pytest.mark.parametrize("n_bundle", [1, 3])
def test_pairs_of_a_few_simulations_give_the_covariance_of_many(n_bundle):
    rng = np.random.default_rng(n_bundle)
    starts = np.array([0, 30, 70])
    mixing = np.eye(70) + 0.3 * np.eye(70, k=25)
    fixed = rng.standard_normal((2, 1, 70, 1))
    weights = (1 - np.eye(n_bundle)) / (n_bundle * (n_bundle - 1)) if n_bundle > 1 else np.ones((1, 1))

    def maps(count):
        sky = np.array([1.0, -2.0])[:, None, None, None] * (mixing @ rng.standard_normal((70, count)))
        return sky + fixed + 1.5 * rng.standard_normal((2, n_bundle, 70, count))

    def signal(count):
        """In a few of the modes, and the same in all bundles."""
        amplitudes = 6 * (np.arange(70) % 5 == 0)[:, None] * rng.standard_normal((70, count))
        return np.array([1.0, 0.5])[:, None, None, None] * np.array([amplitudes] * n_bundle)

    def sides(left, right):
        return [Factors(left[i], np.tensordot(weights, right[j], 1)) for i, j in ((0, 0), (0, 1), (1, 1))]

    def samples(left, right):
        return np.array([pair_powers(each, starts) for each in sides(left, right)])

    def check(found, many, tolerance):
        wanted = np.cov(np.hstack([each.powers(starts) for each in sides(many, many)]).T)
        scale = np.outer(*[np.diag(wanted) ** -0.5] * 2)
        close(found.reshape(6, 6) * scale, wanted * scale, tolerance)

    few = maps(200)
    null = scatter(samples(few, few))
    check(null, maps(20_000), 0.15)
    # The signal has only 6 modes in the first band, so one set of simulations gives its terms to just 8%.
    growth = []
    for _ in range(16):
        few, bright = maps(200), signal(200)
        growth.append([scatter(samples(few, bright) + samples(bright, few)), scatter(samples(bright, bright))])
    linear, square = np.mean(growth, axis=0)
    for r in (0.3, 3.0):
        check(null + r * linear + r**2 * square, maps(20_000) + r**0.5 * signal(20_000), 0.1)
