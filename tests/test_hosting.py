"""bkpure inside other people's MPI programs, on several hosts, and on a machine where it may write nowhere."""

import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest

import bkpure
from support import call, finish, job_environment, mpirun, write_config
from test_resume import EAGER, SIGNALLED, same

HERE = Path(__file__).parent


def test_the_api_on_a_sub_communicator_with_the_callers_messages_in_flight(tmp_path):
    write_config(tmp_path, purifier={"solver": "slepc"})
    assert mpirun(3, HERE / "guest.py", tmp_path, module="mpi4py", timeout=200).count("all is well") == 3


def on_two_hosts(*arguments):
    command = [sys.executable, HERE / "two_hosts.py", *map(str, arguments)]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, env=job_environment(), **pipes)


def test_the_chain_on_two_hosts_survives_losing_one_and_equals_that_on_one_rank(tmp_path):
    if not (shutil.which("ip") and shutil.which("unshare")):
        pytest.skip("needs ip and unshare, from iproute2 and util-linux")
    probe = on_two_hosts("hostname")
    names = finish(probe, status=None, timeout=60)
    if probe.returncode == 77:
        pytest.skip(f"needs the privileges to make network namespaces: {names.strip()}")
    assert sorted(names.split()) == ["host1", "host2"]
    settings = EAGER | {"purifier": {"fraction": 0.1}}
    call("spectra", write_config(tmp_path / "one", **settings | {"run": {}}))
    config = write_config(tmp_path / "two", **settings)
    # The last rank takes its whole host with it, MPI's daemon included.
    script = tmp_path / "dying.py"
    script.write_text(SIGNALLED.replace("os.kill(os.getpid(), number)", "os.kill(os.getppid(), 9); os._exit(1)"))
    for stage in ("obsmat", "covariance"):
        job = on_two_hosts(sys.executable, script, stage, 3, int(signal.SIGKILL), "spectra", config)
        text = finish(job, status=None, timeout=120)
        assert job.returncode != 0
        assert "signal at" in text or not (tmp_path / f"two/out/{stage}.h5").exists()
    assert "obsmat: resuming from a checkpoint" in text
    text = finish(on_two_hosts(sys.executable, "-m", "bkpure", "spectra", config))
    assert re.search("covariance: resuming from a checkpoint.*ranks span several nodes", text, re.DOTALL)
    for stage, tolerance in (
        ("obsmat", 1e-12),
        ("covariance", 1e-12),
        ("simulations", 1e-12),
        ("windows", 1e-8),
        ("spectra", 1e-8),
    ):
        same(tmp_path / f"two/out/{stage}.h5", tmp_path / f"one/out/{stage}.h5", tolerance)


def test_a_read_only_installation_with_no_home_folder(tmp_path):
    """Files stand where the folders for caches would go, which stops root too."""
    package = tmp_path / "site/bkpure"
    shutil.copytree(Path(bkpure.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))
    for path in package.rglob("__init__.py"):
        path.with_name("__pycache__").touch()
    (tmp_path / "scratch").mkdir()
    environment = {name: value for name, value in job_environment().items() if not name.startswith(("NUMBA", "XDG"))}
    environment |= {"HOME": os.devnull, "TMPDIR": str(tmp_path / "scratch"), "PYTHONPATH": str(package.parent)}
    program = (
        "import bkpure, numpy as np; assert 'site' in bkpure.__file__; [getattr(bkpure, n) for n in bkpure.__all__];"
        "print(bkpure.RaDecGrid().pixels(np.radians([159.9]), np.radians([305.1])))"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], env=environment, cwd=tmp_path, capture_output=True, text=True
    )
    assert done.stdout.strip() == "[0]", done.stderr
    assert list(tmp_path.glob("scratch/bkpure-kernels-*/*/*.nbi"))
