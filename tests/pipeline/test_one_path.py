"""What holds for a single map holds for bundles and channels, with errors from the matrices or from simulations."""

import json
import re

import h5py
import numpy as np
import pytest

import bkpure
from bkpure.observation.splits import bundles
from support import SMALL, call, close, merged, write_config

RUN = merged(SMALL, {
    "scans": {"simulate": {"tile_side": 2, "latitude": -88.0, "timestreams": True, "noise_uk": 0.3}},
    "sky": {"interpolation": "bilinear"},
    "filters": {"template": None},
    "purifier": {"method": "resolvent", "regularization": 1e-3},
    "simulations": {"count": 0},
    "noise": {"kind": "model"},
    "windows": {"covariances": []},
})  # fmt: skip


def started(text):
    return re.findall(r"(\w+): starting", text)


def two_channels(folder, **changes):
    channels = []
    for name, ghz in {"low": 95.0, "high": 220.0}.items():
        write_config(folder, RUN, f"{name}.toml", output=name, **changes)
        channels.append({"name": name, "config": f"{name}.toml", "frequency_ghz": ghz})
    return write_config(folder, {"output": "joint", "channels": channels}, "joint.toml")


def band_powers(folder, comm, kind, **changes):
    if kind == "channels":
        with bkpure.Joint(two_channels(folder, spectra={"bundles": 2}, **changes), comm) as job:
            return job.band_powers()
    spectra = {"bundles": 2 if kind == "bundles" else 1, "compare": False}
    with bkpure.Pipeline(write_config(folder, RUN, spectra=spectra, **changes), comm) as job:
        return job.band_powers()


@pytest.mark.parametrize("kind", ["one map", "bundles", "channels"])
def test_the_matrices_give_what_many_simulations_do(tmp_path, comm, kind):
    count = 100
    exact = band_powers(tmp_path, comm, kind, simulations={"kind": "matrix"})
    simulated = band_powers(tmp_path, comm, kind, simulations={"kind": "matrix", "count": count, "per_pass": count})
    close(simulated.windows, exact.windows)
    for name in ("values", "fiducial", "noise"):
        assert (np.abs(getattr(simulated, name) - getattr(exact, name)) < 4 / np.sqrt(count) * exact.errors).all(), name
    assert simulated.errors == pytest.approx(exact.errors, rel=0.2)
    bright = [each.select().with_tensors(10.0, bkpure.fiducial_spectra("tensor")).errors for each in (simulated, exact)]
    assert bright[0] == pytest.approx(bright[1], rel=0.2)


def test_a_run_without_simulations_builds_only_what_it_needs_and_reports(tmp_path):
    changes = {"spectra": {"compare": False, "optimal": True}, "windows": {"method": "probed", "probes": 6}}
    text = call("run", write_config(tmp_path, RUN, **changes))
    assert not {"simulations", "noise", "matrix_simulations", "covariance", "purifier"} & set(started(text))
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["sigma_r"] == {"optimal": summary["r_estimate"]["sigma"]}
    assert 0.95 < summary["sigma_r"]["optimal"] / summary["sigma_r_bound"] < 1.4
    assert 0 < summary["windows_error"] < 0.3
    results = bkpure.load_results(tmp_path / "out")
    close(results.errors("optimal")[[1, 2, 4]] ** 2, np.einsum("ibib->ib", results.covariance("optimal")))
    assert np.isnan(results.band_powers(0, "optimal")[[0, 3, 5]]).all()
    assert bkpure.estimate_r(results.measured()).value == pytest.approx(summary["r_estimate"]["value"])
    with h5py.File(tmp_path / "out/obsmat.h5") as file:
        assert "t" not in file or not file["t/data"].size


def test_blinding_hides_bb_and_r_and_unblinding_builds_nothing(tmp_path):
    changes = {"scans": {"simulate": {"r": 3.0}}, "simulations": {"count": 3}}
    blind = call("report", write_config(tmp_path, RUN, fit={"blind": True}, **changes))
    files = {name: (tmp_path / "out" / name).read_text() for name in ("summary.json", "bandpowers.txt", "report.html")}
    assert "fit.blind" in call("export", tmp_path / "run.toml", "--sacc", tmp_path / "cells.fits", status=2)
    assert not started(call("spectra", write_config(tmp_path, RUN, **changes)))
    r = json.loads((tmp_path / "out/summary.json").read_text())["r_estimate"]["value"]
    results = bkpure.load_results(tmp_path / "out")
    bb, ee = results.band_powers(0, "matrix")[[2, 1], 0]
    shown = blind + files["summary.json"] + files["bandpowers.txt"] + re.sub(r"base64,[^\"]*", "", files["report.html"])
    assert f"{ee:.6e}" in shown
    assert not any(text in shown for text in (f"{bb:.6e}", f">{bb:.3g}<", f"r = {r:.3g}", repr(r)))


def test_one_pass_over_the_scans_gives_the_bundles_and_their_sum(tmp_path, comm):
    text = call("spectra", write_config(tmp_path, RUN, spectra={"bundles": 4}))
    # Only a pass over the scans says what went between the ranks.
    assert started(text).count("obsmat") == 5
    assert len(re.findall(r"obsmat: .* went between ranks", text)) == 4
    with bkpure.Pipeline(write_config(tmp_path, RUN, output="alone"), comm) as job:
        wanted = job.results().band_powers(0, "matrix")
    close(bkpure.load_results(tmp_path / "out").band_powers(0, "matrix"), wanted, 1e-8)


def test_a_joint_run_and_a_channels_own_leave_each_others_products_alone(tmp_path):
    config = two_channels(tmp_path, simulations={"count": 4, "kind": "matrix"})
    call("spectra", tmp_path / "high.toml")
    before = {path: path.stat().st_mtime_ns for path in (tmp_path / "high").glob("*.h5")}
    text = call("export", config, "--sacc", tmp_path / "cells.fits")
    assert started(text).count("obsmat") == 1
    assert {path: path.stat().st_mtime_ns for path in before} == before
    assert not started(
        call("spectra", tmp_path / "high.toml") + call("export", config, "--sacc", tmp_path / "cells.fits")
    )


def test_the_plan_counts_bundles_and_channels_and_writes_nothing(tmp_path):
    text = call("plan", two_channels(tmp_path, spectra={"bundles": 2}))
    assert all(words in text for words in ("channel high, bundle 2", "cross_errors", "the run fits"))
    assert not list(tmp_path.rglob("*.h5"))


def test_two_channels_with_the_same_scans_are_refused(tmp_path):
    call("simulate", write_config(tmp_path, RUN, scans={"files": "scans/*.h5"}))
    config = two_channels(tmp_path, scans={"simulate": None, "files": "scans/*.h5"})
    assert "low and high have the same scans" in call("plan", config, status=2)


def test_a_bundle_without_weight_is_named_before_any_work(tmp_path, comm):
    call("simulate", write_config(tmp_path, RUN, scans={"files": "scans/*.h5"}))
    for index in bundles(bkpure.open_survey(tmp_path / "scans/*.h5", comm), 2)[0]:
        with h5py.File(tmp_path / f"scans/scanset_{index:06d}.h5", "r+") as file:
            file["weight_sum"][...] = file["weight_diff"][...] = 0
    config = write_config(tmp_path, RUN, scans={"simulate": None, "files": "scans/*.h5"}, spectra={"bundles": 2})
    for command in ("plan", "spectra"):
        assert "bundle 1 (" in call(command, config, status=2)
    assert not (tmp_path / "out/obsmat.h5").exists()


def test_the_covariance_of_many_channels_is_planned_for(tmp_path):
    changes = {
        "simulations": {"count": 8, "kind": "matrix"},
        "spectra": {"bins": [5, 8, 14, 17, 21, 25, 29, 33, 37, 41]},
    }
    changes["scans"] = {"simulate": {"tile_side": 1, "scansets": 2, "scansets_per_phase": 1}}
    channels = []
    for number in range(12):
        write_config(tmp_path, RUN, f"{number}.toml", output=str(number), **changes)
        channels.append({"name": str(number), "config": f"{number}.toml", "frequency_ghz": 90 + 10 * number})
    text = call("plan", write_config(tmp_path, {"output": "joint", "channels": channels}, "joint.toml"))
    gigabytes = {name: float(own) for name, own in re.findall(r"^(\w+) +([\d.]+) GB", text, re.MULTILINE)}
    n_value = 9 * (4 * 66 + 3 * 12)
    # The covariance and its two terms in r, once as they are stored and once as they are corrected.
    assert gigabytes["cross_spectra"] - gigabytes["purifier"] > 2 * 3 * 8e-9 * n_value**2


@pytest.mark.parametrize(
    ("change", "stage"),
    [({"sky": {"nside": 16}}, "simulations"), ({"sky": {"beam": "window.txt"}}, "covariance")],
    ids=["the sky that beam mismatch leaks", "a beam given as its square"],
)
def test_a_key_covers(tmp_path, comm, change, stage):
    ell = np.arange(200)
    np.savetxt(tmp_path / "window.txt", np.column_stack([ell, bkpure.gaussian_beam(300, 199) ** 2]), header="l W_l")
    base = merged(RUN, {"simulations": {"count": 2, "lmax": 47, "mismatch": {"gain": 0.01}}})
    settings = []
    for changes in ({}, change):
        with bkpure.Pipeline(write_config(tmp_path, base, **changes), comm) as job:
            settings.append(job.runner.settings(job.wiring.stage(stage)))
    if stage == "simulations":
        assert settings[0]["mismatch"] != settings[1]["mismatch"]
    else:
        assert settings[1]["beam"][1] == "squared"
