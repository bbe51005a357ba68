"""Finished work is never lost, and a result is never stale."""

import errno
import fcntl
import json
import os
import re
import shutil
import signal
import subprocess
import sys

import h5py
import numpy as np
import pytest

import bkpure
from resume_support import EAGER, SIGNALLED, same
from support import (
    FILES,
    call,
    finish,
    job_environment,
    merged,
    mpirun,
    ragged_scansets,
    record,
    start,
    write_config,
    write_scansets,
    write_sky,
)


def started(text):
    return re.findall(r"(\w+): starting", text)


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("undisturbed")
    call("spectra", write_config(folder, **EAGER | {"run": {}}))
    return folder / "out"


@pytest.fixture
def again(tmp_path, undisturbed):
    """A copy of the finished run."""
    shutil.copytree(undisturbed, tmp_path / "out")
    (tmp_path / "signalled.py").write_text(SIGNALLED)
    return write_config(tmp_path, **EAGER)


@pytest.mark.parametrize(
    ("stage", "steps"), [("obsmat", [3, 2, 4]), ("covariance", [2, 2]), ("simulations", [3, 4, 9]), ("windows", [2])]
)
def test_sigkill_at_several_points_then_resuming_on_other_ranks(again, undisturbed, stage, steps):
    """With an interval of 0, each step ends in a checkpoint, so all steps before the one that was killed must stay."""
    out, reached = again.parent / "out", None
    (out / f"{stage}.h5").unlink()
    for ranks, count in zip([2, 3, 2], steps, strict=False):
        arguments = again.with_name("signalled.py"), stage, count, int(signal.SIGKILL), stage, again
        text = mpirun(ranks, *arguments, module=None, status=None, timeout=120)
        assert not (out / f"{stage}.h5").exists()
        assert reached is None or float(re.search(r"resuming from a checkpoint at ([\d.]+)%", text)[1]) >= reached
        reached = float(re.search(r"signal at ([\d.]+)%", text)[1])
        assert reached > 0
    text = call(stage, again)
    assert started(text) == [stage]
    assert float(re.search(r"resuming from a checkpoint at ([\d.]+)%", text)[1]) >= reached
    same(out / f"{stage}.h5", undisturbed / f"{stage}.h5")
    assert not [*out.glob("*.checkpoint"), *out.glob("*.partial")]


@pytest.mark.parametrize(
    ("stage", "number", "all_done"),
    [
        ("obsmat", signal.SIGUSR1, False),
        ("obsmat", signal.SIGTERM, True),
        ("covariance", signal.SIGUSR1, False),
        ("simulations", signal.SIGTERM, False),
    ],
)
def test_a_signal_to_one_rank_saves_and_stops_all(again, undisturbed, stage, number, all_done):
    """With `all_done` the signal comes after the last unit, and before the product is written."""
    (again.parent / f"out/{stage}.h5").unlink()
    config = write_config(again.parent, **EAGER | {"run": {"checkpoint_minutes": 1000}})
    arguments = again.with_name("signalled.py"), stage, 1, int(number), stage, config
    text = mpirun(2, *arguments, module=None, status=75, timeout=90, FIRST_ROUND_SECONDS="1000" if all_done else "0")
    assert text.count("finished work is saved") == 1
    resumed = re.search(r"resuming from a checkpoint at ([\d.]+)%", call(stage, config))
    assert resumed
    assert (float(resumed[1]) == 100) == all_done
    same(again.parent / f"out/{stage}.h5", undisturbed / f"{stage}.h5")


def test_the_chain_on_3_ranks_over_tcp_with_slepc_equals_that_on_1(tmp_path, undisturbed):
    config = write_config(tmp_path, **EAGER | {"run": {}, "purifier": {"fraction": 0.1, "solver": "slepc"}})
    text = mpirun(
        3, "spectra", config, "-eps_converged_reason", OMPI_MCA_btl="self,tcp", OMPI_MCA_btl_tcp_if_include="lo"
    )
    assert "eigensolve converged" in text
    for stage in ("obsmat", "covariance", "simulations", "noise", "matrix_simulations", "windows", "spectra"):
        same(
            tmp_path / f"out/{stage}.h5",
            undisturbed / f"{stage}.h5",
            1e-9 if stage in ("windows", "spectra") else 1e-12,
        )
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["ranks"], summary["solver"]) == (3, "slepc")


FROM_MATRICES = {
    "scans": {"simulate": {"latitude": -88.0, "timestreams": True, "noise_uk": 0.1, "r": 1.0}},
    "filters": {"template": None},
    "purifier": {"method": "resolvent", "regularization": "auto"},
    "simulations": {"count": 0},
    "noise": {"kind": "model"},
    "spectra": {"optimal": True, "bundles": 2},
    "windows": {"method": "probed", "probes": 4},
}


def test_bundles_with_probes_and_errors_from_the_matrices_on_3_ranks_equal_those_on_1(tmp_path):
    call("spectra", write_config(tmp_path / "one", **FROM_MATRICES))
    mpirun(3, "spectra", write_config(tmp_path / "three", **FROM_MATRICES))
    for stage in ("obsmat", "windows", "errors", "spectra", "cross_windows", "cross_errors", "cross_spectra"):
        same(tmp_path / f"three/out/{stage}.h5", tmp_path / f"one/out/{stage}.h5", 1e-6)


LENSING = "lensing_simulations"
AFTER_R = ["covariance", "purifier", "windows", "spectra"]


@pytest.mark.parametrize(
    ("change", "stages"),
    [
        ({}, []),
        ({"run": {"progress_seconds": 5}, "simulations": {"per_pass": 2}, "map": {"polconv": "IAU"}}, []),
        ({"spectra": {"bins": [10, 40]}}, ["windows", "spectra"]),
        ({"noise": {"depth_nk_deg": 50}}, ["noise", "spectra"]),
        ({"purifier": {"fraction": 0.12}}, AFTER_R[1:]),
        ({"map": {"apodization": "none"}}, AFTER_R),
        ({"simulations": {"count": 7}}, ["simulations", "noise", "matrix_simulations", LENSING, "spectra"]),
        (
            {"sky": {"interpolation": "bilinear"}},
            ["footprint", "obsmat", "covariance", "matrix_simulations", LENSING, *AFTER_R[1:]],
        ),
    ],
)
def test_a_change_reruns_exactly_the_stages_that_it_affects(again, change, stages):
    assert started(call("spectra", write_config(again.parent, **merged(EAGER | {"run": {}}, change)))) == stages


def test_input_files_count_by_their_contents(tmp_path):
    sky = np.random.default_rng(0).standard_normal((3, 768))
    write_scansets(tmp_path, record(ragged_scansets(0), sky))
    config = write_config(tmp_path, FILES, filters={"template": "t.fits"})

    def reruns():
        return started(call("obsmat", config) + call("map", config, "-o", tmp_path / "m.fits"))

    def scale(name):
        path = tmp_path / "scans/s2.h5"
        before = path.stat()
        with h5py.File(path, "r+") as file:
            file[name][0] *= 2
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    write_sky(tmp_path / "t.fits", sky[0])
    assert reruns() == ["footprint", "obsmat", "map"]
    os.utime(tmp_path / "scans/s1.h5")
    assert reruns() == []
    scale("diff")
    assert reruns() == ["map"]
    write_sky(tmp_path / "t.fits", sky[1])
    assert reruns() == ["obsmat", "map"]
    scale("weight_diff")
    assert reruns() == ["footprint", "obsmat", "map"]


@pytest.mark.parametrize("damage", ["truncated", "block", "array", "empty"])
def test_a_damaged_product_is_detected_and_built_again(again, undisturbed, damage):
    path = again.parent / "out/obsmat.h5"
    data = bytearray(path.read_bytes())
    with h5py.File(path) as file:
        data[file["qu/data" if damage == "block" else "weights"].id.get_offset() + 99] ^= damage in ("block", "array")
    path.write_bytes({"truncated": data[:-9000], "empty": b""}.get(damage, data))
    assert "obsmat.h5" in call("info", path, status=2)
    text = call("obsmat", again)
    assert "built again" in text
    same(path, undisturbed / "obsmat.h5")


IMPATIENT = "import bkpure.cli, bkpure.runner.workspace as w; w.LOCK_SECONDS = 0.2; exit(bkpure.cli.main())"


def test_a_second_job_on_one_folder_is_refused_but_may_read(again, comm):
    (again.parent / "out/windows.h5").unlink()
    with bkpure.Pipeline(again, comm) as first:
        first.workspace.lock()
        second = start(2, "-c", IMPATIENT, "windows", again, module=None)
        assert "up to date" in call("purifier", again)
        with open(again.parent / "out/.lock", "a") as file, pytest.raises(BlockingIOError):
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        assert "in use by another job" in finish(second, status=2, timeout=90)
    assert started(call("windows", again)) == ["windows"]


def test_a_disk_that_fills_leaves_earlier_products_whole(again, undisturbed, monkeypatch):
    out, pwrite, calls = again.parent / "out", os.pwrite, iter(range(20))

    def filling(*arguments):
        if next(calls, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return pwrite(*arguments)

    changed = write_config(again.parent, name="changed.toml", **merged(EAGER, {"purifier": {"lmax": 50}}))
    with monkeypatch.context() as patch:
        patch.setattr(os, "pwrite", filling)
        assert re.search(r"covariance\.h5\.partial: No space left", call("covariance", changed, status=1))
    assert started(call("spectra", again)) == []
    same(out / "covariance.h5", undisturbed / "covariance.h5", 0)
    assert "resuming from a checkpoint" in call("covariance", changed)


def test_a_missing_petsc_gives_the_remedy(tmp_path):
    program = "import sys; sys.modules['petsc4py.lib'] = None; from bkpure.cli import main; sys.exit(main())"
    command = [sys.executable, "-c", program, "run", write_config(tmp_path)]
    result = subprocess.run(command, capture_output=True, text=True, env=job_environment(), timeout=90)
    assert result.returncode == 2
    assert "apt-get install python3-petsc4py-real" in result.stderr
