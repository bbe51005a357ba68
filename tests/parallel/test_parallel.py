import os
import shutil
import time
from collections import deque
from pathlib import Path

import h5py
import numpy as np
import pytest

import bkpure
from bkpure.io import product, stream
from bkpure.obsmat.targets import MatrixTarget
from bkpure.parallel import comm as collective
from bkpure.parallel import node, petsc, progress
from bkpure.parallel.exchange import exchange
from bkpure.parallel.relay import Relay
from bkpure.runner.workspace import local_lock_option
from support import close, dense, small_matrix

pytestmark = pytest.mark.mpi


@pytest.fixture
def short_messages(monkeypatch):
    monkeypatch.setattr(collective, "MESSAGE_BYTES", 1000)
    monkeypatch.setattr(stream, "IO_BYTES", 777)


def test_long_messages_go_in_chunks(comm, short_messages):
    def values(rank):
        return np.random.default_rng(rank).standard_normal((31, 17 + rank))

    assert max(chunk.nbytes for chunk in collective.chunks(values(0))) == 1000
    close(collective.combine(comm, values(0) * (comm.rank + 1)), values(0) * comm.size * (comm.size + 1) / 2)
    close(collective.broadcast(comm, values(0) * (comm.rank == comm.size - 1), comm.size - 1), values(0), 0)
    for rank, received in enumerate(exchange(comm, [values(comm.rank) + to for to in range(comm.size)])):
        close(received, values(rank) + comm.rank, 0)
    mixed = [{"fortran": values(comm.rank).T, "strided": values(comm.rank)[:, ::2], "short": np.ones(2)}] * comm.size
    for rank, received in enumerate(exchange(comm, mixed)):
        close(received["fortran"], values(rank).T, 0)
        close(received["strided"], values(rank)[:, ::2], 0)
    for rank, received in enumerate(collective.collect(comm, values(comm.rank))):
        close(received, values(rank), 0)


def test_the_chain_is_the_same_with_a_lowered_message_limit(comm, folder, request):
    def chain():
        small_matrix(comm).save(folder / "r.h5")
        matrix = bkpure.ObservationMatrix.load(folder / "r.h5", comm)
        e, b = (bkpure.observed_covariance(matrix, s) for s in bkpure.red_spectra(bkpure.gaussian_beam(300, 40)))
        purifiers = [bkpure.eigen_purifier(matrix.coverage, e, b, fraction=0.1, solver=s) for s in ("lapack", "slepc")]
        return dense(matrix), *(purifier.project(np.eye(e.order)) for purifier in purifiers)

    wanted = chain()
    request.getfixturevalue("short_messages")
    for found, whole in zip(chain(), wanted, strict=True):
        close(found, whole, 1e-9)


def test_blocks_past_2_to_the_31_entries_are_found(comm, folder):
    """The file is sparse: only the last block is written."""
    shapes = np.array([[40_000, 60_000], [2, 3]])
    if shutil.disk_usage(folder).free < 9 * shapes[0].prod():
        pytest.skip("needs 22 GB of free disk, though it uses none")
    writer = product.ProductWriter(folder / "big.h5", "test", comm, families={"a": shapes})
    if comm.rank == comm.size - 1:
        writer.put("a", 1, np.arange(6.0).reshape(2, 3))
    writer.commit()
    close(product.Product(folder / "big.h5").block("a", 1), np.arange(6.0).reshape(2, 3), 0)
    with h5py.File(folder / "big.h5", locking=False) as file:
        assert len(file["a/data"]) > 2**31
        close(file["a/data"][-6:], np.arange(6.0), 0)


def test_sizes_past_petscs_index_type_are_refused(comm):
    largest = np.iinfo(petsc.libraries(comm)[0].IntType).max
    with pytest.raises(bkpure.InputError, match="with-64-bit-indices"):
        petsc.sizes(comm, largest // comm.size + 1)


def test_a_serial_or_complex_petsc_is_refused_with_the_remedy():
    with pytest.raises(bkpure.InputError, match=r"without MPI.*MPICC"):
        petsc.check_build(1, 4, "float64")
    with pytest.raises(bkpure.InputError, match="complex128"):
        petsc.check_build(4, 4, "complex128")


@pytest.mark.parametrize("seed", range(5))
def test_redistribute_fills_what_each_rank_needs(comm, seed, monkeypatch):
    monkeypatch.setattr(collective, "MESSAGE_BYTES", 40)
    rng, whole = np.random.default_rng(seed), np.arange(60.0).reshape(30, 2)
    cuts = np.sort([0, 30, *rng.integers(0, 31, comm.size - 1)])
    held, needed = np.column_stack([cuts[:-1], cuts[1:]]), np.sort(rng.integers(0, 30, (comm.size, 2))) + np.arange(2)
    first, mine = min(held[comm.rank, 0], needed[comm.rank, 0]), np.full(whole.shape, np.nan)
    mine[slice(*held[comm.rank])] = whole[slice(*held[comm.rank])]
    relay = Relay(comm)
    relay.redistribute(mine[first:], first, held, needed)
    relay.start()
    relay.finish()
    assert (mine == whole)[slice(*needed[comm.rank])].all()


def test_a_relay_tells_all_of_a_signal_and_of_a_failure_and_skips_the_work_after_it(comm):
    relay, last, calls = Relay(comm), comm.rank == comm.size - 1, []
    for signal in (False, True):
        relay.broadcast(values := np.full(3, comm.rank), comm.size - 1)
        relay.attempt(time.sleep, 0.01 * comm.rank)
        relay.start(signal and last)
        assert relay.finish() == signal
        assert (values == comm.size - 1).all()
    with pytest.raises(ZeroDivisionError):
        relay.attempt(lambda: 1 / (not last))
        relay.attempt(calls.append, "later")
        relay.start()
        relay.finish()
    assert calls == ([] if last else ["later"])


@pytest.mark.parametrize("seed", range(5))
def test_evening_out_keeps_every_item_once_and_follows_the_rates(comm, seed):
    rng = np.random.default_rng(seed)
    rates, counts = rng.uniform(1, 5, comm.size), rng.integers(50, 100, comm.size)
    counts[1:2] = 0
    items = list(range(counts[: comm.rank].sum(), counts[: comm.rank + 1].sum()))
    queue = deque(items)
    progress.even_out(comm, queue, rates[comm.rank], -1)
    assert list(queue) == items
    progress.even_out(comm, queue, rates[comm.rank], 1)
    assert sorted(comm.allreduce(list(queue))) == list(range(counts.sum()))
    assert abs(len(queue) - counts.sum() * rates[comm.rank] / rates.sum()) <= 1


def test_the_matrix_is_the_same_when_idle_ranks_take_over_units(comm, monkeypatch):
    wanted = dense(small_matrix(comm))
    monkeypatch.setattr(progress, "FIRST_ROUND_SECONDS", 1e-6)
    monkeypatch.setattr(progress, "WORTHWHILE_SECONDS", 0)
    monkeypatch.setattr("bkpure.observation.footprint.balance", lambda costs, parts: np.zeros(len(costs), int))
    monkeypatch.setattr(
        "bkpure.observation.footprint.Tiling.owners", lambda tiling, n: np.arange(len(tiling)) * n // len(tiling)
    )
    visits, add = [], MatrixTarget.add_unit
    monkeypatch.setattr(MatrixTarget, "add_unit", lambda *arguments: visits.append(add(*arguments)))
    close(dense(small_matrix(comm)), wanted, 1e-12)
    assert min(comm.allgather(len(visits))) > 0


def test_an_error_on_one_rank_is_raised_on_all(comm):
    with pytest.raises(bkpure.InputError, match="the last rank"), collective.together(comm):
        if comm.rank == comm.size - 1:
            raise bkpure.InputError("the last rank")


@pytest.mark.parametrize("seed", range(5))
def test_balance_is_contiguous_and_even(seed):
    costs, parts = np.random.default_rng(seed).uniform(0, 1, 200), 2 + seed
    owners = collective.balance(costs, parts)
    assert (np.diff(owners) >= 0).all()
    assert np.ptp(np.bincount(owners, costs, parts)) < 2


def test_memory_limits_of_cgroups_and_slurm(tmp_path, monkeypatch):
    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    for name in ("MEM_PER_NODE", "MEM_PER_CPU"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)
    assert node.memory_limit(tmp_path)[1] == "the node's memory"
    write("proc/self/cgroup", "0::/job/step\n")
    write("sys/fs/cgroup/job/step/memory.max", "max\n")
    write("sys/fs/cgroup/job/memory.max", "900000000\n")
    assert node.memory_limit(tmp_path) == (900_000_000, "the cgroup limit")
    write("proc/self/cgroup", "4:memory:/old\n3:cpu:/job\n")
    write("sys/fs/cgroup/memory/old/memory.limit_in_bytes", "800000000\n")
    assert node.memory_limit(tmp_path)[0] == 800_000_000
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100")
    monkeypatch.setenv("SLURM_CPUS_ON_NODE", "3")
    assert node.memory_limit(tmp_path) == (300 << 20, "Slurm's memory limit")


def test_across_nodes_no_page_of_a_product_has_two_writers(comm, folder, monkeypatch):
    page, pages, pwrite = 512, set(), os.pwrite

    def noted(descriptor, data, start):
        pages.update(range(start // page, (start + len(data) - 1) // page + 1))
        return pwrite(descriptor, data, start)

    monkeypatch.setattr(product, "shared_page_bytes", lambda comm: page)
    monkeypatch.setattr(os, "pwrite", noted)
    blocks = [np.random.default_rng(size).random((size, 1)) for size in (1, 300, 7, 64, 1000, 0, 129, 3, 400)]
    writer = product.ProductWriter(folder / "p.h5", "test", comm, families={"a": [block.shape for block in blocks]})
    for index in range(comm.rank, len(blocks), comm.size):
        writer.put("a", index, blocks[index])
    writer.commit()
    written = comm.allgather(pages)
    assert sum(map(len, written)) == len(set().union(*written))
    assert all(written)
    stored = product.Product(folder / "p.h5")
    assert all((stored.block("a", index) == block).all() for index, block in enumerate(blocks))


def test_a_mount_with_local_locks_is_recognised(tmp_path):
    mounts = tmp_path / "mounts"
    mounts.write_text("a / ext4 rw 0 0\nb /lustre lustre rw,localflock 0 0\nc /lustre/good lustre rw,flock 0 0\n")
    found = [local_lock_option(Path(folder), mounts) for folder in ("/home/x", "/lustre/x", "/lustre/good/x")]
    assert found == [None, "localflock", None]
