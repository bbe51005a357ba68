"""bkpure inside other people's MPI programs, on several hosts, and on a machine where it may write nowhere."""

import json
import os
import re
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from astropy.io import fits

import bkpure
from resume_support import EAGER, SIGNALLED, same
from support import call, close, finish, job_environment, mpirun, write_config

HERE = Path(__file__).parents[1]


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


def without(modules, program, folder):
    """Run a program in a Python that cannot import these modules, as after a plain pip install."""
    start = f"import sys; sys.modules.update(dict.fromkeys({modules!r})); import bkpure, bkpure.cli\n"
    command = [sys.executable, "-c", start + program]
    return subprocess.run(command, env=job_environment(), cwd=folder, capture_output=True, text=True, timeout=200)


@pytest.fixture(scope="module")
def sent(tmp_path_factory):
    """A run's configuration and products, without its scans; and the pure B that its owner got."""
    folder = tmp_path_factory.mktemp("sent")
    call(
        "simulate",
        write_config(folder, scans={"files": "scans/*.h5", "simulate": {"timestreams": True, "noise_uk": 1}}),
    )
    changes = {"scans": {"simulate": None, "files": "scans/*.h5"}, "noise": {"kind": "model"}}
    call("run", write_config(folder, **changes, map={"polconv": "IAU"}, spectra={"optimal": True}))
    shutil.rmtree(folder / "scans")
    return folder


@pytest.mark.parametrize("modules", [("petsc4py", "slepc4py"), ("petsc4py", "slepc4py", "mpi4py")])
def test_a_collaborator_needs_neither_petsc_nor_mpi_nor_the_scans(sent, tmp_path, modules):
    before = {path: path.stat().st_mtime_ns for path in sent.rglob("*")}
    program = f"""
for index, source in enumerate(["run.toml", "out", "out/purifier.h5"]):
    assert bkpure.cli.main(["purify", source, "out/map.fits", "-o", f"{tmp_path}/{{index}}.fits"]) == 0
assert bkpure.cli.main(["info", "out/purifier.h5"]) == 0
results = bkpure.load_results("out")
estimate = bkpure.estimate_r(results.measured())
bkpure.plot_likelihood(estimate).savefig("{tmp_path}/r.png")
bkpure.plot_windows(results.windows, "optimal").savefig("{tmp_path}/windows.png")
print("order", bkpure.Purifier.load("out/purifier.h5").coverage.n_observed, f"r = {{estimate.value:.6g}}")
sys.exit(bkpure.cli.main(["run", "run.toml"]))
"""
    done, summary = without(modules, program, sent), json.loads((sent / "out/summary.json").read_text())
    assert f"order {summary['n_observed']} r = {summary['r_estimate']['value']:.6g}" in done.stdout, done.stderr
    assert "is used without checking" in done.stdout
    assert "checksums: all good" in done.stdout
    assert done.returncode == 2
    assert "apt-get install python3-petsc4py-real" in done.stderr
    for index in range(3):
        close(fits.getdata(tmp_path / f"{index}.fits"), fits.getdata(sent / "out/pure_b.fits"), 1e-6)
    assert {path: path.stat().st_mtime_ns for path in sent.rglob("*")} == before


def test_a_purifier_of_other_settings_is_not_taken_for_a_configurations_own(sent, tmp_path):
    shutil.copytree(sent, tmp_path, dirs_exist_ok=True)
    (tmp_path / "run.toml").write_text((sent / "run.toml").read_text().replace("= 300.0", "= 200.0"))
    text = call("purify", tmp_path / "run.toml", tmp_path / "out/map.fits", "-o", tmp_path / "b.fits", status=2)
    assert "was made with other settings" in text
