"""Bundles and the halves of splits."""

import numpy as np
import pytest

import bkpure
from bkpure.observation.footprint import find_footprints
from bkpure.observation.mapper import Feed, map_timestreams, recorded
from bkpure.observation.splits import bundles, split_survey
from bkpure.obsmat.build import build_matrices
from chain_support import STEPS, observation, timed
from support import SKY, close


@pytest.mark.parametrize("count", range(2, 9))
def test_bundles_share_out_the_scansets_evenly(count):
    survey = bkpure.simulate_survey(bkpure.ScanStrategy(scansets=32, scansets_per_phase=2, tile_side=1))
    parts = bundles(survey, count)
    assert sorted(index for part in parts for index in part) == list(range(32))
    assert max(map(len, parts)) - min(map(len, parts)) <= 2
    assert sum(len({survey.headers[index].phase for index in part}) for part in parts) == 16


@pytest.mark.mpi
@pytest.mark.parametrize("by", ["direction", "pairs", "time"])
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
