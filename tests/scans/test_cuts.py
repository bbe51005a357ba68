"""Surveys that are made on demand, and tables of cuts."""

import logging
import weakref
from dataclasses import replace

import numpy as np
import pytest

import bkpure
from bkpure.scans.cuts import Cuts
from support import GRID, SKY, close, ragged_scansets, record, write_scansets

TABLES = {
    "plain": "scanset detector\ns1 *\ns[23] a\n* d\n",
    "no header": "s1.h5\nscans/s2.h5 a\n./scans/s3 [a]\n* d",
    "commented": "# cuts of Monday\n# detector scanset\n* s1\na s[2-3].h5  # noisy\nd s*\n",
    "spreadsheet": "\ufeffScanset,Detector,Reason\r\ns1,,bad weather\r\ns2,a,\r\ns3,a,jumps\r\n,d,dead\r\n,,\r\n",
}
MISSPELT = "|scanset|detektor|\n|char   |char    |\n s1      a\n"


def mapped(survey, comm):
    return bkpure.make_map(bkpure.Observation(survey, GRID, nside=8), comm)


def tracks(survey):
    return [(header.name[-5:], header.pairs) for header in survey.headers]


def opened(folder, comm, table):
    if comm.rank == 0:
        (folder / "cuts.txt").write_text(table, newline="")
    return bkpure.open_survey(folder / "scans/*.h5", comm, cuts=folder / "cuts.txt")


@pytest.fixture
def scansets(comm, folder):
    scansets = record(ragged_scansets(2), SKY)
    if comm.rank == 0:
        write_scansets(folder, scansets)
    comm.Barrier()
    return scansets


@pytest.mark.mpi
def test_cuts_in_any_form_give_the_map_of_zero_weights_and_one_key(comm, folder, scansets, caplog):
    silenced = []
    for index, scanset in enumerate(scansets):
        stays = np.array([index != 1 and pair != "d" and (pair != "a" or index < 2) for pair in scanset.pairs])
        silenced.append(
            replace(scanset, weight_sum=stays * scanset.weight_sum, weight_diff=stays * scanset.weight_diff)
        )
    if comm.rank == 0:
        (folder / "scans/s1.h5").write_bytes(b"a damaged file that is cut is never opened")
    with caplog.at_level(logging.WARNING, "bkpure"):
        first, *others = (opened(folder, comm, table) for table in TABLES.values())
    assert not caplog.records
    close(mapped(first, comm), mapped(bkpure.Survey.of(silenced), comm))
    for other in others:
        assert (tracks(other), other.edits) == (tracks(first), first.edits)
    assert opened(folder, comm, TABLES["plain"] + "s0 " + first.headers[0].pairs[0]).edits != first.edits


def test_a_cut_that_matches_nothing_is_named_and_changes_no_key(comm, folder, scansets, caplog):
    with caplog.at_level(logging.WARNING, "bkpure"):
        survey = opened(folder, comm, "scanset detector\ns9 *\ns0 z*\n*scans* *\n")
    assert (len(survey.headers), survey.edits) == (4, [])
    assert [f"line {line}" in record.getMessage() for line, record in enumerate(caplog.records, 2)] == [True] * 3
    assert opened(folder, comm, "scanset detector\n").edits == opened(folder, comm, "").edits == []


@pytest.mark.parametrize(
    ("table", "message"),
    [("* *", "leaves out every file"), ("* [a-d]", "leaves nothing"), (MISSPELT, "scanset and detector")],
)
def test_bad_cuts_are_refused(comm, folder, scansets, table, message):
    with pytest.raises(bkpure.InputError, match=message):
        opened(folder, comm, table)


def test_names_that_look_like_numbers_or_patterns_are_names(tmp_path):
    scanset = ragged_scansets(0)[1]
    survey = bkpure.Survey.of([replace(scanset, name="0017", pairs=["007", "7", "x[1]", "x1"])])
    (tmp_path / "cuts.txt").write_text("0017 007\n0017 x[1]\n")
    assert Cuts.read(tmp_path / "cuts.txt").apply(survey).pairs == ["7", "x1"]


@pytest.mark.mpi
def test_every_corrupt_file_is_named_on_every_rank(comm, folder, scansets):
    for name in ("s1.h5", "s3.h5") if comm.rank == 0 else ():
        path = folder / "scans" / name
        path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(bkpure.InputError, match=r"s1\.h5: .*1 more, .*s3\.h5"):
        bkpure.open_survey(folder / "scans/*.h5", comm)


@pytest.mark.mpi
def test_a_lazy_survey_shares_the_making_and_holds_few_scansets(comm):
    alive, calls = weakref.WeakSet(), []

    def make(seed):
        scanset = replace(record(ragged_scansets(seed, 1), SKY)[0], phase=f"day {seed}")
        alive.add(scanset)
        calls.append(len(alive))
        return scanset

    survey = bkpure.Survey.lazy(make, range(12), comm)
    assert comm.allreduce(len(calls)) == 12
    found = mapped(survey, comm)
    assert max(calls) <= 3
    close(found, mapped(bkpure.Survey.of([make(seed) for seed in range(12)]), comm))
    with pytest.raises(bkpure.InputError, match=r"use Survey\.lazy"):
        bkpure.Survey.of(map(make, range(2)))
    seeds = iter(range(2))
    with pytest.raises(bkpure.InputError, match="have changed"):
        bkpure.Survey.lazy(lambda _: make(next(seeds)), ["one"]).open(0)
