"""The collective tests again, on several ranks; and the ways a job of several ranks can fail."""

import os
import re
from pathlib import Path

import pytest

from support import mpirun, write_config


@pytest.mark.parametrize("ranks", [int(each) for each in os.environ.get("RANK_COUNTS", "2").split()])
def test_collective_tests(ranks):
    # Every rank imports all the files that it is given, so it gets only those with such tests.
    files = [path for path in sorted(Path(__file__).parents[1].rglob("test_*.py")) if path.parent.name != "external"]
    files = [path for path in files if re.search(r"mark\.mpi", path.read_text())]
    arguments = ["-q", "-x", "-m", "mpi", "-p", "no:cacheprovider", "-p", "no:xdist", "--tb=short", *files]
    # Under `python -m mpi4py`, a rank whose test fails aborts the others.
    text = mpirun(ranks, "-m", "pytest", *arguments, module="mpi4py", timeout=800)
    assert text.count(" passed") == ranks


FAULT = """
import sys
from mpi4py import MPI
import bkpure.obsmat.targets, bkpure.obsmat.reduction
from bkpure import cli

def fail(*arguments):
    raise {error}

cli.AGREEMENT_SECONDS = 1
if MPI.COMM_WORLD.rank == 1:
    {target} = fail
sys.exit(cli.main())
"""


@pytest.mark.parametrize(
    ("target", "error", "status", "words"),
    [
        (
            "bkpure.obsmat.targets.track_patches",
            "ZeroDivisionError('in a kernel')",
            1,
            "ZeroDivisionError: in a kernel",
        ),
        ("bkpure.obsmat.targets.track_patches", "MemoryError('9 GB')", 1, "out of memory (9 GB)"),
        ("bkpure.obsmat.reduction.exchange", "bkpure.InputError('mid-exchange')", 2, "error on rank 1: mid-exchange"),
    ],
)
def test_a_failure_on_one_rank_ends_the_job_with_one_message(tmp_path, target, error, status, words):
    (tmp_path / "fault.py").write_text(FAULT.format(target=target, error=error))
    text = mpirun(2, tmp_path / "fault.py", "obsmat", write_config(tmp_path), module=None, status=status, timeout=90)
    assert text.count("bkpure: error") == 1
    assert words in text
