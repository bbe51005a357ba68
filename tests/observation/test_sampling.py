"""Samples of tracks: how they are drawn, that their R, N and noise are the whole survey's, and what they leak."""

import logging
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

import bkpure
from bkpure.covariance.noise import noise_covariance
from bkpure.estimators.estimators import BB
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import map_timestreams
from bkpure.observation.observation import Selection
from bkpure.observation.rows import PixelRows
from bkpure.observation.sample_size import leak_of_one_track, tracks_needed
from bkpure.observation.sampling import draw_sample
from bkpure.observation.weight_check import check_map_weights, weight_mismatch
from bkpure.obsmat.build import build_matrices
from bkpure.obsmat.targets import NoiseTarget
from bkpure.scans.cuts import Cut, Cuts
from bkpure.scans.instrument import NoiseSpectrum
from bkpure.scans.survey import Header
from bkpure.simulations.noise import noise_feed
from bkpure.simulations.signal import through_matrix
from bkpure.spectra.null_tests import half_difference
from support import GRID, SKY, close, ragged_scansets, record, sky_alm

PLAIN = bkpure.Filters()
COMMON = bkpure.Filters(chain=(bkpure.filter_step("common-mode"),), thin_arcmin=0)


def headers_only(n_scanset, n_pair, scatter=0.7):
    """A survey that cannot be opened, with uneven weights and some dead tracks."""
    rng, pairs = np.random.default_rng(0), tuple(f"d{row}" for row in range(n_pair))
    headers = []
    for index in range(n_scanset):
        weights = np.exp(scatter * (rng.standard_normal() + rng.standard_normal(n_pair))) * (rng.random(n_pair) > 0.1)
        headers.append(Header(f"/data/s{index}.h5", f"phase {index // 3}", pairs, 100, weights=weights))
    return bkpure.Survey(headers, pytest.fail)


def weights_of(survey):
    return {(h.name, pair): w for h in survey.headers for pair, w in zip(h.pairs, h.track_weights, strict=True)}


def copies(scanset, n_copy, **changes):
    """The scanset with its first detector many times over."""
    same = scanset.select(np.arange(1))
    rows = np.zeros(n_copy, int)
    arrays = {name: np.asarray(getattr(same, name)[0])[None][rows] for name in ("ra", "dec", "psi", "flags")}
    names = [f"d{row}" for row in range(n_copy)]
    return bkpure.Scanset(same.phase, same.az, same.halfscans, names, **arrays | changes)


@pytest.mark.parametrize("count", [10, 60, 150])
def test_each_track_has_its_own_weight_on_average(count):
    survey, n_seed = headers_only(20, 10), 100
    whole, total = weights_of(survey), Counter()
    for seed in range(n_seed):
        sample = draw_sample(survey, count, PLAIN, seed)
        assert sample.tracks == sample.survey.n_pair_scansets == count
        total.update(weights_of(sample.survey))
    assert sample.of == sum(weight > 0 for weight in whole.values()) >= len(total)
    true = np.array([whole[track] for track in whole if whole[track]])
    found = np.array([total[track] for track in whole if whole[track]]) / n_seed
    light = true < np.median(true)
    assert found[light].sum() == pytest.approx(true[light].sum(), rel=0.15)
    assert found.sum() == pytest.approx(true.sum(), rel=0.01)
    # No track is further off than chance allows.
    one_draw = max(weights_of(sample.survey).values())
    assert np.abs((found - true) / np.sqrt(true * one_draw / n_seed)).max() < 5


def test_every_scanset_gets_its_share_and_the_halves_share_out_the_sample():
    survey = headers_only(30, 400, scatter=0.3)
    sample = draw_sample(survey, 600, PLAIN)
    shares = np.array([header.track_weights.sum() for header in survey.headers])
    counts = np.array([len(header.pairs) for header in sample.survey.headers])
    assert np.abs(counts - 600 * shares / shares.sum()).max() < 2.5
    first, second = (half.tracks for half in sample.halves)
    assert first | second == {(i, pair) for i, header in enumerate(sample.survey.headers) for pair in header.pairs}
    assert not first & second
    assert abs(len(first) - len(second)) < 20
    assert sample.leak_factor == pytest.approx(1 - 600 / sample.of, abs=0.02)
    assert draw_sample(survey, sample.of, PLAIN).survey is survey


@pytest.mark.parametrize(("scanset", "detector"), [("s3", "*"), ("*", "d1?"), ("s1?", "d[1-3]*")])
def test_a_cut_changes_little_more_of_the_sample_than_it_takes(scanset, detector):
    survey = headers_only(100, 200)
    cut = Cuts((Cut(scanset, detector, ""),)).apply(survey)
    before, after = (set(weights_of(draw_sample(each, 400, PLAIN).survey)) for each in (survey, cut))
    taken = before - set(weights_of(cut))
    assert taken
    assert len(before - after) <= 1.5 * len(taken) + 8
    assert after <= set(weights_of(cut))


def test_what_the_filters_tie_together_is_drawn_together():
    survey = headers_only(30, 320)
    whole = weights_of(survey)
    sample = draw_sample(survey, 300, bkpure.Filters(deproject=("gain",)))
    drawn = weights_of(sample.survey)
    assert sample.tracks == pytest.approx(300, rel=0.1)
    for phase, pair in sample.survey.units:
        live = [(h.name, pair) for h in survey.headers if h.phase == phase and whole[h.name, pair]]
        assert np.ptp([drawn[track] / whole[track] for track in live]) < 1e-9
    sizes = [len(header.pairs) for header in draw_sample(survey, 300, COMMON).survey.headers if header.pairs]
    assert min(sizes) > 2
    assert sum(sizes) == pytest.approx(300, rel=0.2)


@pytest.mark.mpi
@pytest.mark.parametrize("deproject", [(), ("gain", "x")])
@pytest.mark.parametrize("weighted", [True, False])
def test_a_sample_of_like_tracks_has_the_r_the_weights_and_the_noise_of_them_all(comm, deproject, weighted):
    weights = {"weight_sum": np.full(40, 2.0), "weight_diff": np.full(40, 3.0)} if weighted else {}
    scansets = record([copies(ragged_scansets(1)[0], 40, **weights)], SKY)
    survey, filters = bkpure.Survey.of(scansets), bkpure.Filters(deproject=deproject)
    whole = bkpure.Observation(survey, GRID, filters, 8, template=sky_alm(0)[0])
    sampled = replace(whole, survey=draw_sample(survey, 4, filters).survey)
    found = []
    for seen in (whole, sampled):
        footprints = find_footprints(seen, comm)
        feeds = {"noise": noise_feed(NoiseSpectrum(), 1.0, 0, range(400))}
        noise = map_timestreams(seen, footprints[0], feeds, comm)["noise"]
        weighted_power = footprints[0].coverage.weights[:, 0] @ np.mean(noise[:, 0] ** 2, axis=1)
        target = NoiseTarget(footprints[0], PixelRows(footprints[0].coverage), NoiseSpectrum(), None, comm)
        (matrix,) = build_matrices(seen, footprints, comm, beside=[target])
        covariance = noise_covariance(target.matrix)
        found.append((matrix, covariance.multiply(np.eye(covariance.order)), weighted_power))
    (matrix, covariance, power), (from_sample, sample_covariance, sample_power) = found
    close(sample_covariance, covariance, 1e-6)
    close(from_sample.coverage.weights, matrix.coverage.weights, 1e-6)
    close(from_sample.observe(SKY), matrix.observe(SKY), 1e-8)
    assert sample_power == pytest.approx(power, rel=0.15)


def test_the_common_mode_of_a_few_detectors_stands_for_that_of_all(comm, monkeypatch):
    monkeypatch.setattr("bkpure.observation.sampling.GROUP_DETECTORS", 5)
    rng, scanset = (
        np.random.default_rng(0),
        copies(ragged_scansets(1)[0], 40, weight_sum=np.ones(40), weight_diff=np.ones(40)),
    )
    scanset.dec = scanset.dec + rng.uniform(-6, 6, (40, 1))
    scanset.ra = scanset.ra + rng.uniform(-12, 12, (40, 1))
    survey = bkpure.Survey.of(record([scanset], SKY))

    def weighted_t(survey):
        seen = bkpure.Observation(survey, GRID, COMMON, 8)
        coverage = find_footprints(seen, comm)[0].coverage
        return coverage.weights[:, 0] @ np.nan_to_num(bkpure.make_map(seen, comm)[0] * truth)[coverage.pixels]

    truth = bkpure.make_map(bkpure.Observation(survey, GRID, bkpure.Filters(None, False), 8), comm)[0]
    samples = [weighted_t(draw_sample(survey, 10, COMMON, seed).survey) for seed in range(25)]
    assert np.mean(samples) == pytest.approx(weighted_t(survey), rel=0.05)


STRATEGY = bkpure.ScanStrategy(
    latitude=-87.0, scansets=24, scansets_per_phase=2, elevation_steps=3, elevation_step=2.0, halfscans=4, samples=40,
    tile_side=3,
)  # fmt: skip


def test_the_halves_predict_the_leak_over_a_factor_of_ten_in_the_sample(comm):
    beam = bkpure.gaussian_beam(300, 60)
    model = bkpure.SkyModel(beam)
    whole = bkpure.Observation(bkpure.simulate_survey(STRATEGY), bkpure.RaDecGrid(shape=(8, 18)), nside=32)

    def maps_on(coverage, matrix):
        return coverage.compact(matrix.coverage.expand(through_matrix(matrix, model, "scalar", range(16))))

    true_matrix, measured = bkpure.build_matrix(whole, comm), {}
    for count in (50, 500):
        sample = draw_sample(whole.survey, count, whole.filters)
        seen = replace(whole, survey=sample.survey)
        matrix, *halves = build_matrices(seen, find_footprints(seen, comm, [Selection(), *sample.halves]), comm)
        apodized = matrix.apodized("inverse-variance", smoothing_deg=4)
        coverage = apodized.coverage
        e, b = (bkpure.observed_covariance(apodized, spectra) for spectra in bkpure.red_spectra(beam))
        estimators = bkpure.Estimators(coverage, [10, 45], comm, bkpure.resolvent_purifier(coverage, e, b, 1e-3))
        factor = half_difference(*(half.coverage.on_pixels(coverage.pixels) for half in halves))
        difference = factor * (maps_on(coverage, halves[0]) - maps_on(coverage, halves[1]))
        tensors = through_matrix(matrix, model, "tensor", range(16))
        predicted, true, expected, r_of_1 = (
            estimators.powers(estimators.analyse(coverage.apodize(maps)))["matrix"][:, BB].mean()
            for maps in (difference, maps_on(coverage, true_matrix), maps_on(coverage, matrix), tensors)
        )
        measured[count] = (true - expected) / r_of_1
        assert 0.5 < sample.leak_factor * predicted / (true - expected) < 2
    # The small sample's leak tells how many tracks bring it down to the large one's.
    one_track = leak_of_one_track(measured[50], 50, sample.of)
    assert tracks_needed(10 * measured[500], one_track, sample.of) == pytest.approx(500, rel=0.4)


def test_a_maps_weights_are_held_against_a_sample_with_its_scatter(comm, caplog):
    def coverages(survey, halves=()):
        seen = bkpure.Observation(survey, bkpure.RaDecGrid(shape=(16, 36)), nside=8)
        return [footprint.coverage for footprint in find_footprints(seen, comm, [Selection(), *halves])]

    def weight_map(survey):
        (coverage,) = coverages(survey)
        weights = np.full(coverage.grid.size, np.nan)
        weights[coverage.pixels] = 1e-12 * coverage.weights[:, 0]
        return weights

    survey = bkpure.simulate_survey(replace(STRATEGY, scansets=12))
    sample = draw_sample(survey, 100, PLAIN)
    coverage, *halves = coverages(sample.survey, sample.halves)
    weights = weight_map(survey)
    difference, scatter = weight_mismatch(weights, coverage, halves, sample.leak_factor)
    assert 0.5 < difference / scatter < 2
    with caplog.at_level(logging.WARNING, "bkpure"):
        check_map_weights("own.fits", weights, coverage, halves, sample.leak_factor)
        other = weight_map(bkpure.simulate_survey(replace(STRATEGY, scansets=2, centre=(20.0, -52.0))))
        check_map_weights("other.fits", other, coverage, halves, sample.leak_factor)
    assert [record.getMessage().split(":")[0] for record in caplog.records] == ["other.fits"]
