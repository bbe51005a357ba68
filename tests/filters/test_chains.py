"""Filter chains and demodulated detectors: against dense matrices, in R, in maps, thinned, and when they are wrong."""

from dataclasses import replace
from types import SimpleNamespace

import h5py
import healpy as hp
import numpy as np
import pytest

import bkpure
from bkpure import filter_step
from bkpure.filters.step import check_step
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams
from bkpure.observation.splits import split_survey
from bkpure.obsmat.build import build_matrices
from bkpure.scans.instrument import NoiseSpectrum
from bkpure.scans.scanset import Reach
from bkpure.scans.simulate import Signal
from bkpure.simulations.noise import noise_feed
from bkpure.simulations.signal import sky_feed
from chain_support import RATE, STEPS, observation, timed
from literal import map_pixels
from support import (
    FILES,
    GRID,
    SKY,
    call,
    close,
    sky_alm,
    write_config,
    write_scansets,
    write_sky,
)


@pytest.mark.parametrize("step", STEPS, ids=lambda step: step.kind)
@pytest.mark.parametrize("seed", range(3))
def test_each_step_is_linear_and_has_its_transpose(step, seed):
    check_step(step, timed(seed, True)[0].whole(1, Reach.ALL)[1])


def literal_map(scansets):
    """1/f, the common mode and a line per halfscan, on demodulated detectors, with NumPy alone."""
    sums, weights = np.zeros((GRID.size, 3)), np.zeros((GRID.size, 3, 3))
    for scanset in scansets:
        n, unflagged, psi = len(scanset.az), ~scanset.flags, np.radians(scanset.psi)
        cos, sin = np.cos(2 * psi), np.sin(2 * psi)
        for stream, gains in (
            ("t", [1 + 0 * psi, 0 * psi, 0 * psi]),
            ("q", [0 * psi, cos, sin]),
            ("u", [0 * psi, -sin, cos]),
        ):
            frequency = np.maximum(np.fft.rfftfreq(n, (n - 1) / n / RATE), 1e-200)
            response = 1 / (1 + scanset.parameters[f"knee_{stream}"][:, None] / frequency)
            data = np.fft.irfft(np.fft.rfft(getattr(scanset, stream)) * response, n)
            data -= (data * unflagged).sum(axis=0) / np.maximum(unflagged.sum(axis=0), 1)
            for row, (start, stop) in ((row, span) for row in range(len(data)) for span in scanset.halfscans):
                times = start + np.flatnonzero(unflagged[row, start:stop])
                modes = np.vander(times - start, 2)
                left = data[row, times] - modes @ np.linalg.pinv(modes) @ data[row, times] if len(times) else []
                pixels = map_pixels(GRID, scanset.ra[row, times], scanset.dec[row, times]).astype(int)
                for time, pixel, value in zip(times, pixels, left, strict=True):
                    gain, weight = (
                        np.array(gains)[:, row, time],
                        getattr(scanset, f"weight_{stream}")[row] * (pixel >= 0),
                    )
                    sums[pixel] += weight * gain * value
                    weights[pixel] += weight * np.outer(gain, gain)
    hit, maps = weights[:, 0, 0] > 0, np.full((GRID.size, 3), np.nan)
    maps[hit] = np.linalg.solve(weights[hit], sums[hit, :, None])[..., 0]
    return maps.T


@pytest.mark.mpi
@pytest.mark.parametrize("polconv", ["COSMO", "IAU"])
def test_demodulated_detectors_equal_the_literal_filters(comm, polconv):
    chain = [
        filter_step("counter-1/f", knee_hz="knee_{stream}", pad=False),
        filter_step("common-mode"),
        filter_step("poly", order=1, variable="time"),
    ]
    seen, wanted = observation(timed(0, True, polconv), chain), literal_map(timed(0, True))
    close(bkpure.make_map(seen, comm), wanted)
    close(bkpure.build_matrix(seen, comm).observe(SKY), wanted)


@pytest.mark.mpi
@pytest.mark.parametrize("seed", range(4))
def test_r_equals_the_map_for_steps_in_any_order_and_splits_coadd(comm, seed):
    rng, demodulated = np.random.default_rng(seed), bool(seed % 2)
    choices = [("T",), ("Q", "U"), ("T", "Q", "U"), *[("Q",), ("T", "U")] * demodulated]
    steps = [*STEPS, filter_step("common-mode")]
    chain = [replace(steps[i], streams=choices[rng.integers(len(choices))]) for i in rng.permutation(len(steps))]
    seen = observation(timed(seed, demodulated), chain)
    whole = bkpure.build_matrix(seen, comm)
    close(whole.observe(SKY), bkpure.make_map(seen, comm))
    halves = split_survey(seen.survey, ["direction", "pairs"][seed // 2])
    sums = np.zeros(GRID.size)
    for sign, matrix in zip(
        (1, 1, -1), (*build_matrices(seen, find_footprints(seen, comm, halves), comm), whole), strict=True
    ):
        sums[matrix.coverage.pixels] += (
            sign * np.nan_to_num(matrix.observe(SKY)[0, matrix.coverage.pixels]) * matrix.coverage.weights[:, 0]
        )
    assert np.abs(sums).max() < 1e-9


@pytest.mark.mpi
def test_the_papers_filters_serve_demodulated_detectors(comm):
    fused = [filter_step("poly"), filter_step("ground")]
    wanted = bkpure.make_map(observation(timed(1, True), [*fused, filter_step("gapfill")]), comm)
    close(bkpure.make_map(observation(timed(1, True), fused), comm), wanted)
    close(bkpure.build_matrix(observation(timed(1, True), fused), comm).observe(SKY), wanted)


def test_flagged_samples_pass_through_a_fourier_filter_unless_the_gaps_are_filled(comm):
    clean, glitched = timed(0, True), timed(0, True)
    for scanset in glitched:
        scanset.q[scanset.flags] += 1e3
    fourier, filled = [STEPS[8]], [STEPS[0], STEPS[8]]
    assert (
        np.nanstd(np.diff([bkpure.make_map(observation(each, fourier), comm) for each in (clean, glitched)], axis=0))
        > 1
    )
    for scanset in glitched:
        scanset.q[scanset.flags] = scanset.ra[scanset.flags] = np.nan
    close(*(bkpure.make_map(observation(each, filled), comm) for each in (clean, glitched)))
    with pytest.raises(bkpure.InputError, match="gapfill"):
        bkpure.make_map(observation(glitched, fourier), comm)


def test_gaps_in_a_line_are_filled_with_it_and_a_transfer_table_can_delay(tmp_path):
    timeline = timed(0, True)[0].whole(1, Reach.ALL)[1]
    line = 3 + 0.5 * np.arange(len(timeline))[:, None]
    gaps = replace(timeline, flagged=np.isin(np.arange(len(line)), [0, 1, 30, 31, 32, 36, 70]), _memo={})
    close(filter_step("gapfill").apply(np.where(gaps.flagged[:, None], 99, line), gaps), line)
    frequency = np.fft.rfftfreq(len(timeline), 1 / timeline.rate_hz)
    delay = np.exp(-2j * np.pi * frequency / timeline.rate_hz)
    np.savetxt(
        tmp_path / "delay.txt", np.column_stack([1e3 * frequency, delay.real, delay.imag]), header="f[mHz] real imag"
    )
    step = filter_step("transfer", file=tmp_path / "delay.txt", pad=False)
    close(step.apply(line.copy(), timeline), np.roll(line, 1))
    check_step(step, timeline)


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("0 0\n0.05 0.5\n1 1\n", 0.5),
        ("# freq_mHz response\n0 0\n50 0.5\n500 1\n", 0.5),
        ("gain [%],gain_err,nu (kHz)\n100,1,1\n50,1,5e-5\n0,1,0\n", 0.5),
        ("# The frequencies are in mHz.\n0 0 0\n50 0.5 0.1\n", 0.5 + 0.1j),
        ("f amplitude phase_deg\n0 0 0\n0.05 0.5 -90\n", -0.5j),
        ("f power\n0 0\n0.05 0.25\n", 0.5),
        ("f amplitude phase\n0 0 0\n0.05 0.5 -1.5\n", "phase: has no unit"),
        ("f gain_dB\n0 -40\n0.05 -3\n", "not in dB"),
        ("f,response\nn/a,0.0\n0.1,0.5\n1,1\n", "line 2: 'n/a' is not a finite number"),
        ("0 0\n1 0.5\n1 1\n", "each listed once"),
    ],
)
def test_a_transfer_table_gives_its_response_at_50_millihertz_or_is_refused(tmp_path, text, wanted):
    path = tmp_path / "response.txt"
    path.write_text(text)
    if isinstance(wanted, str):
        with pytest.raises(bkpure.InputError, match=wanted):
            filter_step("transfer", file=path)
    else:
        assert filter_step("transfer", file=path).response(0.05, None) == pytest.approx(wanted)


SCHEDULE = """site telescope -23 -68 5200
2027-04-05 00:00:00  2027-04-05 00:06:00   0  field  140  160  50  0  0
2027-04-05 00:07:00  2027-04-05 00:13:00  45  field  140  160  50  0  1
"""


@pytest.fixture
def fast(tmp_path):
    """Scans at 100 Hz."""
    (tmp_path / "schedule.txt").write_text(SCHEDULE)
    sizes = {"tile_side": 1, "field_of_view": 4.0, "sample_rate_hz": 100.0, "cut_fraction": 0.0}
    return bkpure.ScanStrategy(hwp=True, schedule=tmp_path / "schedule.txt", **sizes)


TODAY = (
    filter_step("detrend"), filter_step("taper"), filter_step("ground", bin_deg=0.4),
    filter_step("counter-1/f", knee_hz=0.5, slope=2.0, streams=["T"]),
    filter_step("counter-1/f", knee_hz=0.02, slope=1.5, streams=["Q", "U"]),
    filter_step("poly", order=1, variable="time"), filter_step("highpass", cutoff_hz=0.025, width_hz=0.004),
)  # fmt: skip


@pytest.mark.parametrize(
    ("chain", "in_t", "in_qu"),
    [(TODAY, 0.04, 0.002), ((*TODAY[:2], filter_step("common-mode"), *TODAY[3:]), 0.08, 0.02)],
    ids=["each detector alone", "common mode"],
)
def test_what_thinning_changes_in_a_map(comm, fast, chain, in_t, in_qu):
    """With a 60 arcmin beam and its default thinning. The filters leave only a few percent of T."""
    alm = sky_alm(0, lmax=330, fwhm=60.0)
    survey, filters = bkpure.simulate_survey(fast, Signal(alm)), bkpure.Filters(chain=chain, thin_arcmin=22.0)
    seen = bkpure.Observation(survey, bkpure.HealpixGrid(128), filters, 64)
    assert len(seen.track(0, 0).thinned().timeline) < len(seen.track(0, 0).timeline) / 10
    (footprint,) = find_footprints(seen, comm)
    feed = sky_feed(
        SimpleNamespace(beam=np.ones(331), temperature=None, draw=lambda *_: alm), "scalar", [0], footprint.region, comm
    )
    full = bkpure.make_map(seen, comm)
    thin = footprint.coverage.expand(map_timestreams(seen, footprint, {"": feed}, comm)[""])[0]
    sky = hp.alm2map(alm, 64)

    def pixelised(track, stream):
        values = sky[:, hp.ang2pix(64, track.samples.theta, track.samples.phi)].T
        return (track.samples.gains_of(stream) * (values[:, :1] if stream == "t" else values[:, 1:])).sum(axis=1)[
            :, None
        ]

    through_samples = map_timestreams(seen, footprint, {"": Feed(1, pixelised, pixelised)}, comm)[""]
    through_r = bkpure.build_matrix(seen, comm).observe(sky)
    assert np.nanstd((through_r - footprint.coverage.expand(through_samples)[0])[1:]) < 2e-3 * np.nanstd(through_r[1:])
    errors = np.nanstd(thin - full, axis=1) / np.nanstd(full, axis=1)
    print(errors)
    assert errors[0] < in_t
    assert errors[1:].max() < in_qu


def test_the_short_cuts_for_a_sample_leave_r_right_to_a_part_in_1e5(comm, fast):
    survey = bkpure.simulate_survey(replace(fast, sample_rate_hz=10.0))
    filters = bkpure.Filters(chain=(*TODAY[:3], *TODAY[-2:]), thin_arcmin=0)
    sample = bkpure.draw_sample(survey, 3, filters).survey
    # The same tracks and weights, with nothing to say that they are a sample.
    plain = bkpure.Survey.of([replace(sample.open(index), parameters={}) for index in range(len(sample.headers))])
    maps = []
    for tracks in (plain, sample):
        seen = bkpure.Observation(tracks, bkpure.HealpixGrid(16), filters, 8)
        maps.append(bkpure.build_matrix(seen, comm).observe(SKY))
    assert 1e-9 < np.nanmax(np.abs(maps[1] - maps[0])) / np.nanmax(np.abs(maps[0])) < 1e-5


def test_thinned_noise_has_the_power_of_full_rate_noise(comm, fast):
    powers, spectrum = [], NoiseSpectrum(0.3, 0.05, 1.5, 100.0)
    for arcmin in (0, 22.0):
        filters = bkpure.Filters(chain=TODAY[-2:], thin_arcmin=arcmin)
        seen = bkpure.Observation(bkpure.simulate_survey(fast), bkpure.HealpixGrid(32), filters, 32)
        (footprint,) = find_footprints(seen, comm)
        maps = map_timestreams(seen, footprint, {"": noise_feed(spectrum, 1.0, 0, range(60))}, comm)[""]
        powers.append(np.mean(footprint.coverage.weights[:, :1, None] * maps**2, axis=(0, 2)))
    assert np.abs(powers[1] / powers[0] - 1).max() < 0.12


USER = """
import numpy as np

def smooth(data):
    return data - 0.25 * (np.roll(data, 1, axis=0) + np.roll(data, -1, axis=0))

def delay(data, timeline, transpose=False):
    return data - timeline.parameter("knee") * np.roll(data, -1 if transpose else 1, axis=0)

def lopsided(data):
    return data - 0.1 * np.roll(data, 1, axis=0)

def median(data):
    return data - np.median(data, axis=0)

def broken(data):
    return data[:, 5]
"""


def configured(folder, scansets, *chain):
    write_scansets(folder, scansets)
    (folder / "mine.py").write_text(USER)
    return write_config(folder, FILES, filters={"chain": list(chain)})


def test_the_users_own_functions_through_files_and_a_change_in_them(tmp_path):
    chain = [{"kind": "python", "function": f"mine:{name}"} for name in ("smooth", "delay")]
    config, sky = configured(tmp_path, timed(0, True), *chain), write_sky(tmp_path / "sky.fits", SKY)
    call("map", config, "-o", tmp_path / "a.fits")
    call("observe", config, sky, "-o", tmp_path / "b.fits")
    close(*(bkpure.read_map(tmp_path / name, GRID)[0] for name in ("a.fits", "b.fits")))
    assert "starting" not in call("obsmat", config)
    (tmp_path / "mine.py").write_text(USER.replace("0.25", "0.125"))
    assert "obsmat: starting" in call("obsmat", config)
    with h5py.File(tmp_path / "scans/s1.h5", "r+") as file:
        file["knee"][0] *= 2
    assert "obsmat: starting" in call("obsmat", config)


HIGH = {"kind": "highpass", "cutoff_hz": 0.1}


@pytest.mark.parametrize(
    ("step", "change", "message"),
    [
        (HIGH, lambda s: s.time.__iadd__(np.arange(len(s.time)) > 50), "uneven (the step after sample 50"),
        (HIGH, lambda s: setattr(s, "time", None), "scans.sample_rate_hz"),
        (HIGH | {"cutoff_hz": 2.5}, None, "above the Nyquist frequency"),
        ({"kind": "counter-1/f", "knee_hz": "fknee"}, None, "fknee: this per-detector dataset is missing"),
        ({"kind": "counter-1/f", "knee_hz": "knee"}, lambda s: s.parameters["knee"].fill(np.nan), "knee: NaN"),
        ({"kind": "counter-1/f", "knee_hz": 0.1, "slope": -1}, None, "slope: -1"),
        ({"kind": "python", "function": "mine:lopsided"}, None, "transpose"),
        ({"kind": "python", "function": "mine:median"}, None, "not linear"),
        ({"kind": "python", "function": "mine:broken"}, None, "IndexError"),
        ({"kind": "python", "function": "mine:absent"}, None, "cannot be imported"),
        ({"kind": "taper", "length_s": 100}, None, "too few for a taper"),
    ],
)
def test_bad_chains_are_refused_by_the_plan(tmp_path, step, change, message):
    scansets = timed(0, True)
    if change:
        change(scansets[2])
    assert message in call("plan", configured(tmp_path, scansets, step), status=2)
