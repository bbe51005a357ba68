"""Tests marked `mpi` take `comm`, and test_ranks.py runs them again on several ranks."""

import os
import shutil
import tempfile
from pathlib import Path

import pytest
from mpi4py import MPI
from threadpoolctl import threadpool_limits

pytest.register_assert_rewrite("support")


def pytest_configure(config):
    config.addinivalue_line("markers", "mpi: collective; runs on any number of ranks")


@pytest.fixture(scope="session", autouse=True)
def one_thread():
    import scipy.linalg  # noqa: F401 - its BLAS must be loaded to be limited

    os.environ["OMP_NUM_THREADS"] = "1"
    threadpool_limits(1)


@pytest.fixture(scope="session")
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def folder(comm):
    """A temporary folder that all ranks share."""
    path = Path(comm.bcast(tempfile.mkdtemp(prefix="bkpure-") if comm.rank == 0 else None))
    yield path
    comm.Barrier()
    if comm.rank == 0:
        shutil.rmtree(path)


@pytest.fixture
def reference():
    """Public data sets that are not part of the project."""
    path = Path(__file__).parents[2] / "shared" / "reference"
    if not path.is_dir():
        pytest.skip(f"the public reference data are not in {path}")
    return path
