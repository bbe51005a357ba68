"""Bundles and the halves of splits."""

from dataclasses import replace

import numpy as np
import pytest

import bkpure
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams, recorded
from bkpure.observation.splits import Splits, bundles, split_survey
from bkpure.obsmat.build import build_matrices
from chain_support import STEPS, observation, timed
from support import SKY, close, ragged_scansets


@pytest.mark.parametrize("count", range(2, 9))
def test_bundles_share_out_the_scansets_evenly(count):
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(scansets=32, scansets_per_phase=2, tile_side=1))
    parts = bundles(survey, count)
    assert sorted(index for part in parts for index in part) == list(range(32))
    assert max(map(len, parts)) - min(map(len, parts)) <= 2
    assert sum(len({survey.headers[index].phase for index in part}) for part in parts) == 16


@pytest.mark.mpi
@pytest.mark.parametrize("by", ["direction", "pairs", "time", "knee"])
@pytest.mark.parametrize("common", [False, True])
def test_the_map_of_half_a_split_is_its_r_times_the_sky(comm, by, common):
    fits = [bkpure.filter_step("poly"), bkpure.filter_step("ground")]
    chain = [STEPS[5], bkpure.filter_step("common-mode"), STEPS[6]] if common else fits
    seen = observation(timed(1, common), chain, deproject=() if common else ("gain",))
    (whole,), halves = find_footprints(seen, comm), find_footprints(seen, comm, split_survey(seen.survey, by))
    feeds = {str(i): Feed(1, recorded, recorded, part=half) for i, half in enumerate(halves)}
    maps = map_timestreams(seen, whole, feeds, comm, data=True)
    for found, matrix in zip(maps.values(), build_matrices(seen, halves, comm), strict=True):
        close(found[:, :, 0].T, np.nan_to_num(matrix.observe(SKY))[:, whole.coverage.pixels])


def labelled():
    """Pairs a and d are on wafer w1, b on w2 and c on w3."""
    scansets = []
    for index, scanset in enumerate(ragged_scansets(0, 6)):
        wafers = np.array([{"a": "w1", "b": "w2", "c": "w3", "d": "w1"}[pair] for pair in scanset.pairs])
        knees = np.random.default_rng(index).random(len(wafers))
        attributes = {"pwv": [0.5, 2, 1, 3, 0.7, 9][index], "site": "here"}
        scansets.append(replace(scanset, labels={"wafer": wafers}, parameters={"knee": knees}, attributes=attributes))
    return scansets


@pytest.mark.parametrize("by", ["knee", "pwv"])
def test_numbers_are_split_at_their_weighted_median(by):
    scansets, values, weights = labelled(), {}, {}
    scansets[0].weight_diff *= 4
    for index, scanset in enumerate(scansets):
        for row, pair in enumerate(scanset.pairs):
            values[index, pair] = scanset.parameters["knee"][row] if by == "knee" else scanset.attributes["pwv"]
            weights[index, pair] = scanset.weight_diff[row] * np.diff(scanset.halfscans).sum()

    def imbalance(limit):
        return abs(sum(weights[track] * (1 if values[track] <= limit else -1) for track in values))

    median = min(values.values(), key=imbalance)
    low, high = split_survey(bkpure.Survey.of(scansets), by)
    assert low.tracks == {track for track in values if values[track] <= median}
    assert high.tracks == set(values) - low.tracks


def test_a_wafer_is_in_one_half_alone_and_can_be_singled_out():
    scansets = labelled()
    survey = bkpure.Survey.of(scansets)
    for by, wanted in (("wafer", [{"a", "d"}, {"b", "c"}]), ("wafer=w3", [{"c"}, {"a", "b", "d"}])):
        assert [{pair for _, pair in half.tracks} for half in split_survey(survey, by)] == wanted
    key = Splits(("time", "wafer")).assignments(survey)
    scansets[0].labels = {"wafer": np.full(3, "w2")}
    assert Splits(("time", "wafer")).assignments(bkpure.Survey.of(scansets)) != key


@pytest.mark.parametrize(
    ("by", "message"),
    [("wafers", "did you mean wafer"), ("site", "here throughout"), ("wafer=w9", "half empty"), ("knee", "NaN")],
)
def test_a_split_that_cannot_be_made_is_refused(by, message):
    scansets = labelled()
    scansets[2].parameters["knee"][1] = np.nan
    with pytest.raises(bkpure.InputError, match=message):
        split_survey(bkpure.Survey.of(scansets), by)
