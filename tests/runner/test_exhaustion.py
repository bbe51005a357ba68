"""When the machine runs out of room, the message says so, and blames no file."""

import errno
import resource
import subprocess
import sys
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

from bkpure.errors import DamagedProduct
from bkpure.io.atomic import replacing
from bkpure.io.product import Product, ProductWriter, save_arrays
from support import job_environment


@contextmanager
def limited(which, limit):
    before = resource.getrlimit(which)
    resource.setrlimit(which, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(which, before)


@pytest.mark.parametrize("limit", [100, 3_000, 50_000, 200_000])
def test_a_write_that_fails_anywhere_in_a_product_names_it_and_leaves_the_old_one(tmp_path, comm, limit):
    """A limit on a file's size stands for a quota. The writes that fail are HDF5's own, of arrays and of the layout."""
    path = tmp_path / "thing.h5"
    save_arrays(path, "thing", comm, {}, {"old": [1.0]})
    with pytest.raises(OSError, match=r"thing\.h5") as caught, limited(resource.RLIMIT_FSIZE, limit):
        ProductWriter(path, "thing", comm, {}, {"new": np.ones(10_000)}, {"blocks": [[30_000]]})
    assert caught.value.errno == errno.EFBIG
    assert list(tmp_path.iterdir()) == [path]
    assert list(Product(path).arrays) == ["old"]


def test_a_librarys_failure_to_write_gets_a_name_and_a_number(tmp_path):
    with pytest.raises(OSError, match=r"map\.fits") as caught, replacing(tmp_path / "map.fits"):
        raise OSError("1000 requested and 10 written")
    assert caught.value.errno


SHORT_OF_MEMORY = """
import resource, sys
from bkpure.cli import main
main(["info", "small.h5"])
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 4_000_000, resource.getrlimit(resource.RLIMIT_AS)[1]))
sys.exit(main(["info", "large.h5"]))
"""


def test_a_product_that_does_not_fit_in_memory_is_not_called_damaged(tmp_path, comm):
    """In a new process, which has no freed memory to fall back on."""
    save_arrays(tmp_path / "small.h5", "thing", comm, {}, {})
    save_arrays(tmp_path / "large.h5", "thing", comm, {}, {"values": np.zeros(10_000_000)})
    command = [sys.executable, "-c", SHORT_OF_MEMORY]
    done = subprocess.run(command, cwd=tmp_path, env=job_environment(), capture_output=True, text=True, timeout=90)
    assert done.returncode == 1
    assert "out of memory" in done.stderr
    assert "damaged" not in done.stderr


def test_a_damaged_shape_is_not_called_a_lack_of_memory(tmp_path, comm):
    path = tmp_path / "thing.h5"
    save_arrays(path, "thing", comm, {}, {"values": [1.0]})
    with h5py.File(path, "r+") as file:
        del file["values"]
        file.create_dataset("values", (1 << 50,), float, chunks=(1024,))
    with pytest.raises(DamagedProduct):
        Product(path)


def test_too_many_open_files_is_not_called_bad_input(tmp_path, comm):
    save_arrays(tmp_path / "thing.h5", "thing", comm, {}, {})
    with pytest.raises(OSError, match="Too many open files"), limited(resource.RLIMIT_NOFILE, 3):
        Product(tmp_path / "thing.h5")
