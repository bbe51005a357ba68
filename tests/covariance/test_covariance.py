import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure.covariance import schedule
from bkpure.covariance.observed import write_covariances
from bkpure.covariance.rings import RingCovariance
from bkpure.io.product import Product
from bkpure.obsmat import band_limited
from bkpure.sky import longitudes
from bkpure.sky.harmonics import SkyPatch
from support import close, dense, small_matrix

pytestmark = pytest.mark.mpi


def random_spectra(seed, lmax):
    tt, ee, bb, correlation = np.random.default_rng(seed).uniform(0.2, 1, (4, lmax + 1))
    return bkpure.Spectra(tt, ee, 0.3 * bb, np.sqrt(tt * ee) * correlation).smoothed(bkpure.gaussian_beam(400, lmax))


def rows_of(matrix):
    whole = dense(matrix).reshape(len(matrix.coverage.pixels), 3, -1)
    return np.vstack([whole[matrix.coverage.z[:, 0] > 0, 0], matrix.coverage.vectors(whole)])


def as_array(covariance):
    return covariance.multiply(np.eye(covariance.order))


@pytest.mark.parametrize("arc", [False, True], ids=["pixels", "arc modes"])
@pytest.mark.parametrize(
    ("grid", "lmax", "changes"),
    [
        (None, 40, {}),
        (None, 200, {}),
        (bkpure.HealpixGrid(8), 30, {"centre": (100, -84), "throw": 300.0}),
        (bkpure.HealpixGrid(8), 30, {"latitude": -23.0, "centre": (0, 3), "throw": 30.0}),
    ],
    ids=["field", "aliased", "pole", "equator"],
)
def test_observed_covariance_equals_the_closed_form(comm, grid, lmax, changes, arc, monkeypatch):
    monkeypatch.setattr(band_limited, "arc_sizes", lambda *_: arc or None)
    monkeypatch.setattr(longitudes, "RINGS_SHARING_MODES", 3)
    monkeypatch.setattr("bkpure.covariance.rings.RINGS_AT_ONCE", 2)
    monkeypatch.setattr("bkpure.obsmat.tiles.GATHERED_COLUMNS", 17)
    matrix, spectra = small_matrix(comm, grid, 8, **changes), random_spectra(lmax, lmax)
    sky = bkpure.pixel_covariance(spectra, *hp.pix2ang(8, matrix.tiling.sky.pixels)).transpose(1, 0, 3, 2)
    rows = rows_of(matrix)
    wanted = rows @ sky.reshape(rows.shape[1], -1) @ rows.T
    close(as_array(bkpure.observed_covariance(matrix, spectra, "TQU")), wanted)
    order = matrix.coverage.n_observed
    close(as_array(bkpure.observed_covariance(matrix, spectra)), wanted[-order:, -order:])


@pytest.mark.parametrize("seed", range(4))
def test_any_order_of_turns_and_either_way_of_sending_rows_give_the_same_covariance(comm, seed, monkeypatch):
    matrix, spectra = small_matrix(comm), random_spectra(seed, 30)
    wanted = as_array(bkpure.observed_covariance(matrix, spectra, "TQU"))

    def shuffled(_, strips):
        order = np.random.default_rng(seed).permutation(strips).tolist()
        return ((strip, order[turn:]) for turn, strip in enumerate(order))

    monkeypatch.setattr(schedule.Schedule, "turns", shuffled)
    monkeypatch.setattr("bkpure.covariance.products.FEW_RANKS", 9 * (seed % 2))
    close(as_array(bkpure.observed_covariance(matrix, spectra, "TQU")), wanted, 1e-13)


@pytest.mark.parametrize("ranks", [2, 3, 4])
@pytest.mark.parametrize("southwards", [False, True])
def test_the_schedule_keeps_ranks_equally_busy_on_their_own_rings(ranks, southwards):
    count = 120
    owners, spans = np.arange(count) * ranks // count, 2 * np.arange(count)[:, None] + [0, 20]
    spans = spans[::-1] if southwards else spans
    plan = schedule.Schedule(
        np.full(count, 400), np.full(count, 1000), spans, owners, np.full(spans.max() + 1, 2e4), ranks
    )
    # At each boundary between ranks, 10 of the 120 strips must have one of their two ends on the other side.
    assert np.mean(plan.ring_owners[spans] == owners[:, None]) > 1 - 0.05 * (ranks - 1)
    order, seconds = [], []
    for strip, left in plan.turns(range(count)):
        order.append(strip)
        seconds.append(plan.loads(left))
    assert sorted(order) == list(range(count))
    assert np.sum(seconds) > 0.96 * ranks * np.max(seconds, axis=1).sum()


@pytest.mark.parametrize("method", ["analyse", "apply"])
def test_a_rank_that_fails_leaves_no_wrong_block_to_resume_from(comm, folder, method, monkeypatch):
    spectra, original, calls = random_spectra(0, 30), getattr(RingCovariance, method), iter(range(4 // comm.size))

    def spoiled(*arguments):
        if next(calls, None) is None:
            arguments[-1][:] = 1e9
            raise MemoryError("halfway")
        original(*arguments)

    with monkeypatch.context() as patch, pytest.raises(MemoryError, match="halfway"):
        if comm.rank == comm.size - 1:
            patch.setattr(RingCovariance, method, spoiled)
        write_covariances(small_matrix(comm), {"total": spectra}, folder / "c.h5", {"key": "k"})
    written = Product(folder / "c.h5.partial").intact(comm)["total"]
    assert 0 < written.sum() < len(written)
    write_covariances(small_matrix(comm), {"total": spectra}, folder / "c.h5", {"key": "k"})
    wanted = as_array(bkpure.observed_covariance(small_matrix(comm), spectra))
    close(as_array(bkpure.Covariance.load(folder / "c.h5", comm)), wanted)


@pytest.mark.parametrize("seed", range(4))
def test_fewer_arc_modes_than_pixels_lose_nothing_of_a_white_sky(comm, seed):
    """Rough rows on a ragged patch with a gap in its rings, against ducc0's adjoint transform."""
    rng, lmax = np.random.default_rng(seed), 150
    centre = hp.ang2vec(np.radians([25, 90, 147, 60][seed]), [0, 2, 0.1, 5][seed])
    disc = hp.query_disc(256, centre, np.radians(12))
    pixels = disc[(rng.random(len(disc)) < 0.9) & (hp.pix2ring(256, disc) % 9 > 1)]
    patch, spectra = SkyPatch(256, pixels), bkpure.Spectra(ee=np.ones(lmax + 1), bb=np.full(lmax + 1, 0.3))
    everything, rows = np.arange(len(patch)), rng.standard_normal((3, len(patch), 2))
    coordinates = longitudes.ArcCoordinates(patch, lmax, comm)
    columns, converted = coordinates.columns(everything), coordinates.convert(rows, everything)
    assert len(columns) < 0.8 * len(patch)
    assert longitudes.arc_sizes(patch, lmax, [everything]).sum() == pytest.approx(len(columns), rel=0.2)
    product = np.empty((len(columns), 2, 1, 3))
    sky = RingCovariance(coordinates, [spectra], slice(0, len(patch.theta)), [2])
    rings, channels = sky.fourier_shape(columns)
    sky.analyse(converted.transpose(1, 2, 0), columns, fourier := np.full((rings, 2, channels, 3), np.nan))
    sky.apply(fourier, columns, columns, product)
    powers = np.array([[1], [0.3]])
    wanted = [patch.synthesis(powers * patch.adjoint(np.ascontiguousarray(row.T), 2, lmax), 2).T for row in rows]
    close(np.einsum("ipc,pcj->ij", converted, product[:, :, 0]), np.einsum("ipc,jpc->ij", rows, wanted), 1e-11)


def test_tiles_that_see_little_of_a_wide_patch_keep_their_pixels():
    patch = SkyPatch(64, np.arange(20_000, 22_000))
    assert longitudes.arc_sizes(patch, 60, [np.arange(len(patch))]) is not None
    assert longitudes.arc_sizes(patch, 60, np.split(np.arange(len(patch)), 40)) is None


def test_a_matrix_is_copied_into_arc_modes_only_if_there_is_room_and_is_kept_unless_used_up(comm, monkeypatch):
    matrix = small_matrix(comm, nside=128)
    maps = np.random.default_rng(0).standard_normal((len(matrix.coverage.pixels), 2, 1))
    before = matrix.transpose(maps)
    assert band_limited.band_limited(matrix, 20).n_column < 0.8 * matrix.n_column
    monkeypatch.setattr(band_limited, "SPARE_SHARE", 0)
    assert band_limited.band_limited(matrix, 20).n_column == matrix.n_column
    assert (matrix.transpose(maps) == before).all()
    assert band_limited.band_limited(matrix, 20, use_up=True).n_column < 0.8 * matrix.n_column
    assert not matrix.tiles


def test_closed_form_equals_the_sum_over_healpys_harmonics():
    """Every unit a_lm through alm2map gives C exactly, with all its signs, on antipodal pixels too."""
    lmax, spectra = 6, random_spectra(0, 6)
    ell, m = hp.Alm.getlm(lmax)
    wanted, te = 0, np.divide(spectra.te, np.sqrt(spectra.tt))
    parts = np.array(
        [
            [np.sqrt(spectra.tt), te, 0 * te],
            [0 * te, np.sqrt(spectra.ee - te**2), 0 * te],
            [0 * te, 0 * te, np.sqrt(spectra.bb)],
        ]
    )
    for index in range(len(ell)):
        for phase in (1, 1j) if m[index] else (np.sqrt(2),):
            for part in parts:
                alm = np.zeros((3, len(ell)), complex)
                alm[:, index] = phase * part[:, ell[index]] / np.sqrt(2)
                sky = hp.alm2map(alm, 2, lmax=lmax)
                wanted = wanted + np.multiply.outer(sky, sky)
    close(bkpure.pixel_covariance(spectra, *hp.pix2ang(2, np.arange(48))), wanted)


def test_observed_covariance_agrees_with_healpy_realisations(comm):
    matrix, spectra, count = small_matrix(comm, nside=8), random_spectra(1, 20), 1500
    np.random.seed(0)
    skies = np.array(
        [hp.synfast([spectra.tt, spectra.ee, spectra.bb, spectra.te], 8, 20, new=True) for _ in range(count)]
    )
    maps = rows_of(matrix) @ skies[:, :, matrix.tiling.sky.pixels].transpose(2, 1, 0).reshape(-1, count)
    wanted = as_array(bkpure.observed_covariance(matrix, spectra, "TQU"))
    error = np.sqrt((np.outer(np.diag(wanted), np.diag(wanted)) + wanted**2) / count)
    assert 0.8 < np.std((maps @ maps.T / count - wanted) / error) < 1.2
    flipped = np.where(
        np.arange(len(wanted))[::-1] % 2 | (np.arange(len(wanted)) < len(wanted) - matrix.coverage.n_observed), 1, -1
    )
    assert np.std((maps @ maps.T / count - wanted * np.outer(flipped, flipped)) / error) > 3


def test_distribution_storage_and_petsc_form(comm, folder):
    covariance = bkpure.observed_covariance(small_matrix(comm), random_spectra(2, 30))
    whole = as_array(covariance)
    held = comm.allgather(sum(block.size for block in covariance._blocks.values()))
    assert comm.size == 1 or max(held) < 0.8 * sum(held)
    covariance.save(folder / "c.h5")
    loaded = bkpure.Covariance.load(folder / "c.h5", comm)
    close(as_array(loaded), whole, 1e-15)
    close(loaded.trace(), np.trace(whole))
    for source in (covariance, loaded):
        mat = source.petsc()
        close(mat.getDenseArray(), whole[slice(*mat.getOwnershipRange())], 1e-15)
        mat.destroy()
