"""TOAST's matrices and observations, written here in its layout. tests/external checks against TOAST itself."""

import json
from functools import partial

import h5py
import healpy as hp
import numpy as np
import pytest
import scipy.sparse
from astropy import units
from astropy.table import QTable
from scipy.spatial.transform import Rotation

import bkpure
from bkpure.parallel.comm import on_root
from support import call, close, write_config, write_sky

NSIDE = 16
NPIX = 12 * NSIDE**2
FIELD = hp.query_disc(NSIDE, hp.ang2vec(30, -40, lonlat=True), 0.45)
SKY = np.random.default_rng(0).standard_normal((3, NPIX))
UPPER = np.triu_indices(3)


def season(seed):
    """The noise-weighted matrix and inverse covariances of single detectors that each lose their scan's mean."""
    rng = np.random.default_rng(seed)
    pixels, angles = np.repeat(FIELD, 12), rng.uniform(0, np.pi, 12 * len(FIELD))
    gains = np.array([angles**0, np.cos(2 * angles), np.sin(2 * angles)])
    pointing = np.zeros((len(pixels), 3, len(FIELD)))
    pointing[np.arange(len(pixels)), :, np.searchsorted(FIELD, pixels)] = gains.T
    pointing = pointing.reshape(len(pixels), -1)
    filtered = pointing.copy()
    for scan in np.array_split(rng.permutation(len(pixels)), 60):
        filtered[scan] -= filtered[scan].mean(axis=0)
    weight = 1e6 * (1 + seed)
    blocks = (weight * pointing.T @ pointing).reshape(3, len(FIELD), 3, -1)
    return weight * pointing.T @ filtered, np.einsum("apbp->pab", blocks)


SEASONS = [season(0), season(1)]


def plain(seasons):
    weighted, inverse = (sum(part) for part in zip(*seasons, strict=True))
    return np.einsum("pab,bpq->apq", np.linalg.inv(inverse), weighted.reshape(3, len(FIELD), -1)).reshape(
        weighted.shape
    )


def expected(matrix):
    blocks = matrix.reshape(3, len(FIELD), 3, -1) * np.array([[1, 0, 0], [0, 1, 1], [0, 1, 1]])[:, None, :, None]
    return np.einsum("apbq,bq->ap", blocks, SKY[:, FIELD])


def save(path, matrix, inverse=None, nested=True, sign=1):
    pixels, signs = hp.ring2nest(NSIDE, FIELD) if nested else FIELD, np.array([1, 1, sign])
    index, flips = (NPIX * np.arange(3)[:, None] + pixels).ravel(), np.repeat(signs, len(FIELD))
    entries = scipy.sparse.coo_matrix(matrix * flips * flips[:, None])
    whole = scipy.sparse.csr_matrix((entries.data, (index[entries.row], index[entries.col])), (3 * NPIX,) * 2)
    scipy.sparse.save_npz(path, whole)
    if inverse is not None:
        maps = np.zeros((6, NPIX))
        maps[:, pixels] = (inverse * signs * signs[:, None])[:, UPPER[0], UPPER[1]].T
        hp.write_map(path.with_suffix(".fits"), maps, nest=nested, dtype=float, overwrite=True)
    return path


def observed(source, comm):
    return bkpure.read_toast_matrix(source, comm).observe(SKY)[:, FIELD]


@pytest.mark.mpi
@pytest.mark.parametrize(("ordering", "polconv"), [(None, "COSMO"), ("RING", "IAU")])
def test_noise_weighted_parts_coadd(comm, folder, ordering, polconv):
    parts = []
    for index, (weighted, inverse) in enumerate(SEASONS):
        path = folder / f"{index}.npz"
        on_root(comm, partial(save, path, weighted, inverse, not ordering, 1 if polconv == "COSMO" else -1))
        parts.append(bkpure.ToastMatrix(path, ordering, polconv, path.with_suffix(".fits")))
    close(observed(parts[0], comm), expected(plain(SEASONS[:1])))
    close(observed(parts, comm), expected(plain(SEASONS)))


def test_matrices_that_are_not_what_they_are_said_to_be(tmp_path, comm):
    weighted, inverse = SEASONS[0]
    matrix, invcov = plain(SEASONS[:1]), tmp_path / "weighted.fits"
    sources = {
        "looks noise-weighted.*invcov": save(tmp_path / "weighted.npz", weighted, inverse),
        'set ordering = "RING"': save(tmp_path / "ring.npz", matrix, nested=False),
        "divided by invcov": bkpure.ToastMatrix(save(tmp_path / "plain.npz", matrix), invcov=invcov),
        "shares rows": [tmp_path / "plain.npz"] * 2,
    }
    for message, source in sources.items():
        with pytest.raises(bkpure.InputError, match=message):
            bkpure.read_toast_matrix(source, comm)
    upper = np.arange(len(matrix))[:, None] % len(FIELD) < len(FIELD) // 2
    slices = [save(tmp_path / f"slice{i}.npz", matrix * rows) for i, rows in enumerate([upper, ~upper])]
    close(observed(slices, comm), expected(matrix))


def test_the_keys_in_a_configuration(tmp_path):
    for index, part in enumerate(SEASONS):
        save(tmp_path / f"{index}.npz", *part, nested=False, sign=-1)
    parts = [{"file": f"{i}.npz", "ordering": "RING", "polconv": "IAU", "invcov": f"{i}.fits"} for i in range(2)]
    config = write_config(tmp_path, {"output": "out", "scans": {"toast_matrix": parts}})
    call("observe", config, write_sky(tmp_path / "sky.fits", SKY), "-o", tmp_path / "seen.fits", "--unapodized")
    close(hp.read_map(tmp_path / "seen.fits", (0, 1, 2))[:, FIELD], expected(plain(SEASONS)))


ANGLES = np.radians([20.0, 110, 20, 110])
PLATE = np.linspace(0, 9, 40)


def observation(path, names=("p_090_A", "p_090_B", "p_150_A", "p_150_B"), **columns):
    """Two bands of one pixel on the boresight, behind a half-wave plate. Detector i records i + 1 uK."""
    table = QTable(
        {"name": names, "quat": Rotation.from_euler("z", ANGLES[:, None]).as_quat(), "gamma": ANGLES * units.rad}
        | columns
    )
    table.write(path, path="instrument/focalplane", serialize_meta=True, format="hdf5")
    with h5py.File(path, "r+") as file:
        file.attrs.update(observation_name="night", observation_detectors=json.dumps(names))
        euler = np.column_stack([np.linspace(0, 0.5, 40), np.full(40, 2.2), np.zeros(40)])
        file["shared/boresight_radec"] = Rotation.from_euler("ZYZ", euler).as_quat()
        file["shared/times"], file["shared/azimuth"], file["shared/hwp_angle"] = np.arange(40.0), euler[:, 0], PLATE
        file["intervals/scanning"], file["intervals/elnod"] = [[0.0], [39.0]], np.zeros((2, 0))
        file["detdata/signal"] = 1e-6 * np.arange(1, 5)[:, None] * np.ones(40)
    return path


def converted(path, *flags):
    call("convert", path, "-o", path.with_name("scans"), *flags)
    return bkpure.read_scanset(path.with_name("scans") / path.name)


@pytest.mark.parametrize(
    "columns",
    [
        {},
        {"gamma": np.degrees(ANGLES) * units.deg},
        {"bandcenter": [93.0, 94.2, 147.5, 145.0] * units.GHz},
        {"bandcenter": [93.0, np.nan, 0, 145.0] * units.GHz},
        {"names": ("d0", "d1", "d2", "d3"), "bandcenter": [93e9, 94.2e9, 147.5e9, 145e9] * units.Hz},
        {"names": ("d0", "d1", "d2", "d3"), "band": ["f090", "f090", "f150", "f150"]},
    ],
    ids=["no bands", "degrees", "near centres", "missing centres", "hertz", "band names"],
)
def test_detectors_pair_within_their_band_and_turn_with_the_plate(tmp_path, columns):
    scanset = converted(observation(tmp_path / "night.h5", **columns))
    close(scanset.sum[:, 0], [1.5, 3.5])
    close(np.exp(2j * np.radians(scanset.psi[0])), np.exp(2j * (2 * PLATE - ANGLES[0])))


@pytest.mark.parametrize("polconv", ["COSMO", "IAU"])
def test_demodulated_detectors_are_in_the_skys_frame(tmp_path, polconv):
    names = ("demod0_a", "demod4r_a", "demod4i_a", "demod2r_a")
    scanset = converted(
        observation(tmp_path / "night.h5", names, pol_efficiency=[0.5] * 4),
        "--polconv",
        polconv,
        "--weights",
        "uniform",
    )
    close([scanset.t[0, 0], scanset.q[0, 0], scanset.u[0, 0]], [1, 4, 6 if polconv == "COSMO" else -6], 1e-6)
    close(scanset.samples(0).gains, np.tile([1.0, 0], (40, 1)))


def test_one_band_can_be_chosen(tmp_path):
    path = observation(tmp_path / "night.h5", bandcenter=[93.0, 94.2, 147.5, 145.0] * units.GHz)
    assert "choose one with --band" in call("convert", path, "-o", tmp_path / "both")
    assert converted(path, "--band", "150").pairs == ["p_150_A+p_150_B"]


@pytest.mark.parametrize(
    ("names", "flags", "message"),
    [
        (("demod0_A", "demod4r_A", "demod0_B", "demod4r_B"), [], "demod4i_A is missing"),
        (("d0", "d1", "d2", "d3"), [], "could pair with several"),
        (("aA", "aB", "b1A", "b1B"), ["--intervals", "elnod"], "no halfscans"),
    ],
)
def test_observations_that_cannot_be_converted(tmp_path, names, flags, message):
    path = observation(tmp_path / "night.h5", names)
    assert message in call("convert", path, "-o", tmp_path / "scans", *flags, status=2)
    assert not list(tmp_path.glob("scans/*"))
    assert "bkpure convert" in call(
        "plan", write_config(tmp_path, {"output": "o", "scans": {"files": "*.h5"}}), status=2
    )


def test_a_damaged_observation_is_named_and_the_others_are_converted(tmp_path):
    paths = [observation(tmp_path / f"{name}.h5") for name in "abc"]
    paths[0].write_bytes(paths[0].read_bytes()[:3000])
    assert "a.h5: truncated" in call("convert", *paths, "-o", tmp_path / "scans", status=2)
    assert sorted(path.name for path in tmp_path.glob("scans/*")) == ["b.h5", "c.h5"]


def test_an_observation_that_sotodlibs_toast_saved(reference, tmp_path):
    call("convert", reference / "foreign/furax_toast_obs.h5", "-o", tmp_path / "scans")
    tables = {
        "output": "out", "scans": {"files": "scans/*.h5"}, "sky": {"nside": 64, "beam_fwhm_arcmin": 120.0},
        "map": {"grid": "healpix"}, "purifier": {"lmax": 120}, "simulations": {"count": 4},
        "spectra": {"bins": [30, 90]},
    }  # fmt: skip
    call("run", write_config(tmp_path, tables))
    assert np.isfinite(np.loadtxt(tmp_path / "out/bandpowers.txt", usecols=range(6, 18))).all()
