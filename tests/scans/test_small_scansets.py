"""Scansets at a lower rate, without timestreams, or with only some of their detectors."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import bkpure
from bkpure.scans import file_layout
from bkpure.scans.downsample import block_length, downsampled
from bkpure.scans.file_digests import scanset_digests
from bkpure.scans.flag_ranges import FlagRanges, span_mask
from bkpure.scans.timeline import AzimuthStats
from support import close

START = 1.8e9


def pointing(seconds):
    """The azimuth and the boresight, each of which wraps through 360."""
    az = 350 + 20 * np.sin(2 * np.pi * seconds / 80)
    return az % 360, np.array([(az + seconds / 240) % 360, -40 + 0 * az, 170 + az / 30])


def scanset(n_detector=2, seconds=120, rate_hz=100, **fields):
    time = np.arange(round(seconds * rate_hz) + 3) / rate_hz
    az, boresight = pointing(time)
    starts = np.arange(21, seconds - 38, 40)
    halfscans = np.round(rate_hz * np.column_stack([starts + 0.33, starts + 37.77]))
    rng = np.random.default_rng(0)
    return bkpure.Scanset(
        "night", az, halfscans, [f"Mv19_f090_Ar{row:04d}c11A" for row in range(n_detector)], boresight=boresight,
        focal_plane=rng.uniform(-9, 9, (n_detector, 3)), time=START + time, demodulated=True, **fields,
    )  # fmt: skip


def tone(hertz, seconds):
    return np.sin(2 * np.pi * hertz * seconds + 1)


@pytest.mark.parametrize("wanted_hz", [5, 4, 7])
def test_slow_signals_pass_at_their_own_times_and_fast_ones_do_not_alias(wanted_hz):
    fast = scanset(weight_q=np.ones(2))
    seconds = fast.time - START
    fast.q = np.array([tone(0.39 * wanted_hz, seconds), tone(0.53 * wanted_hz, seconds) + tone(31, seconds)])
    slow = downsampled(fast, wanted_hz)
    seconds = slow.time - START
    assert wanted_hz <= round(slow.rate_hz, 4) < 1.05 * wanted_hz
    away_from_ends = slice(30, -30)
    close(slow.q[0][away_from_ends], tone(0.39 * wanted_hz, seconds)[away_from_ends], 3e-4)
    assert np.abs(slow.q[1][away_from_ends]).max() < 3e-4

    az, boresight = pointing(seconds)
    close(np.exp(1j * np.radians([slow.az, *slow.boresight])), np.exp(1j * np.radians([az, *boresight])), 1e-7)
    for old, new in zip(fast.halfscans, slow.halfscans, strict=True):
        within = (slow.time > fast.time[old[0]] - 0.0051) & (slow.time < fast.time[old[1] - 1] + 0.0049)
        assert np.flatnonzero(within).tolist() == list(range(*new))
    close(slow.weight_q * np.diff(slow.halfscans).sum(), np.full(2, np.diff(fast.halfscans).sum()), 0.01)


def test_a_clock_that_runs_slow_has_its_nominal_rate():
    assert [block_length(rate, 4) for rate in (199.9, 200.1, 7.0, 3.0, 11.0)] == [50, 50, 1, 1, 2]


def test_a_glitch_stays_within_its_flags_and_no_nan_is_hidden():
    fast = scanset()
    sky = tone(0.1, fast.time - START)
    fast.flags = np.zeros((2, len(sky)), np.uint8)
    fast.flags[:, 3007:3023] = 4
    fast.q = np.where(fast.flags, [[1e6], [np.nan]], sky)
    fast.q[1, 7001] = np.nan
    slow = downsampled(fast, 5)
    assert np.flatnonzero(slow.flags[0]).tolist() == [150, 151]
    good = span_mask(slow.halfscans, len(slow.az)) & (slow.flags[0] == 0)
    close(slow.q[0][good], tone(0.1, slow.time - START)[good], 1e-3)
    assert slow.q[0][150] > 1e5
    assert np.flatnonzero(np.isnan(slow.q[1]) & good).tolist() == [350]


def test_samples_near_a_gap_in_time_are_flagged():
    fast = scanset()
    fast.time[6000:] += 30
    flagged = np.flatnonzero(downsampled(fast, 5).flags[0])
    assert flagged[0] < 300 - 20 < 300 + 20 < flagged[-1] < flagged[0] + 60


def test_pairs_behind_a_plate_are_not_averaged_away():
    fast = scanset()
    ra, dec, _ = np.repeat(fast.boresight[:, None], 2, axis=1)
    psi = np.tile(2 * 720 * (fast.time - START), (2, 1))
    pairs = replace(fast, demodulated=False, boresight=None, ra=ra, dec=dec, psi=psi)
    with pytest.raises(bkpure.InputError, match="demodulate the observation first"):
        downsampled(pairs, 5)


def test_packing_loses_nothing():
    rng = np.random.default_rng(0)
    track = np.round(rng.normal(0, [[1], [1e14]], (2, 50))) * file_layout.QUANTUM
    track[:, [0, 7, 8, 49]] = np.nan
    np.testing.assert_array_equal(file_layout.unpack(file_layout.pack(track)), track)
    assert file_layout.pack(np.array([0.1])) is None
    assert file_layout.pack(np.array([np.inf])) is None


def full(n_detector=6, **changes):
    """Without timestreams, and with all else that a scanset can hold."""
    rng = np.random.default_rng(1)
    plain = scanset(n_detector, **changes)
    n_sample = len(plain.az)
    edges = [np.sort(rng.choice(n_sample, 2 * (row % 4), replace=False)) for row in range(n_detector)]
    return replace(
        plain,
        flags=FlagRanges.from_spans([each.reshape(-1, 2) for each in edges], n_sample),
        weight_q=rng.uniform(1, 2, n_detector),
        sweeps=plain.halfscans + np.array([-5, 5]),
        sweep_directions=np.resize([-1, 1], len(plain.halfscans)),
        parameters={"knee_q": rng.uniform(0, 1, n_detector)},
        labels={"wafer": np.resize(["ws0", "wś1"], n_detector)},
        attributes={"pwv": 0.7, "telescope": "satp1"},
        azimuth_stats={"q": AzimuthStats(np.arange(3.0), *rng.uniform(1, 2, (2, n_detector, 3)))},
    )


def test_version_3_holds_everything_and_some_rows_can_be_selected(tmp_path):
    wanted = file_layout.rounded(full())
    assert np.abs(wanted.boresight - full().boresight).max() < 0.11 / 3600
    bkpure.write_scanset(tmp_path / "s.h5", wanted)
    rows = np.array([0, 3, 4, 5])
    found = bkpure.read_scanset(tmp_path / "s.h5").select(rows, np.array([1.0, 2, 3, 4]))
    for name in ("az", "time", "boresight", "sweeps", "sweep_directions"):
        np.testing.assert_array_equal(getattr(found, name), getattr(wanted, name))
    masks = wanted.flags[()][rows]
    assert (found.flags[()] == masks).all()
    inside = span_mask(wanted.halfscans, len(wanted.az))
    close(found.flags.flagged_counts(found.halfscans), masks[:, inside].sum(axis=1), 0)
    close(found.weight_q, wanted.weight_q[rows] * [1, 2, 3, 4])
    close(found.parameters["knee_q"], wanted.parameters["knee_q"][rows])
    close(found.azimuth_stats["q"].sigmas, wanted.azimuth_stats["q"].sigmas[rows], 0)
    assert found.labels["wafer"].tolist() == ["ws0", "wś1", "ws0", "wś1"]
    assert (list(found.parameters), found.attributes) == (["knee_q"], wanted.attributes)
    assert found.samples(2).weight_factor == 3


def test_damage_anywhere_is_named_or_harmless(tmp_path):
    path = tmp_path / "s.h5"
    bkpure.write_scanset(path, file_layout.rounded(full()))
    whole = path.read_bytes()

    def contents():
        found = bkpure.read_scanset(path)
        return scanset_digests(path), found.labels["wafer"].tolist(), dict(found.attributes)

    wanted = contents()
    refusals = 0
    for place in np.linspace(0, len(whole) - 1, 80).astype(int):
        path = tmp_path / f"damaged{place}.h5"
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 16]) + whole[place + 1 :])
        try:
            assert contents() == wanted
        except bkpure.InputError as error:
            assert path.name in str(error)
            refusals += 1
    assert refusals > 40


def test_a_file_without_timestreams_is_small_even_at_the_full_rate(tmp_path):
    fast = full(1000, seconds=600, rate_hz=200)
    rng = np.random.default_rng(2)
    fast.boresight += rng.normal(0, 0.3 / 3600, fast.boresight.shape)
    fast.az += rng.normal(0, 0.3 / 3600, fast.az.shape)
    bkpure.write_scanset(tmp_path / "s.h5", file_layout.rounded(fast))
    assert (tmp_path / "s.h5").stat().st_size / (1000 / 6) < 5000


def test_a_files_version_is_the_oldest_that_serves(tmp_path):
    flags = np.zeros((2, 12003), np.uint8)
    cases = {2: scanset(flags=flags, q=1.0 * flags), 3: scanset(flags=flags), 1: replace(scanset(), demodulated=False)}
    for version, case in cases.items():
        bkpure.write_scanset(tmp_path / "s.h5", case)
        with h5py.File(tmp_path / "s.h5") as file:
            assert file.attrs["version"] == version
