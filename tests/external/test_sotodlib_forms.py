"""Observations that a real sotodlib holds in many forms, converted from its files and inside its own job."""

import os
import subprocess
from pathlib import Path

import numpy as np
import pytest

import bkpure
from bkpure.scans.file_digests import scanset_digests
from bkpure.scans.flag_ranges import span_mask
from support import call, close, job_environment

SAME = [
    "quantities", "scalars", "both_angles", "equatorial_only", "masks", "in_preprocess", "other_order", "compressed",
]  # fmt: skip


@pytest.fixture(scope="module")
def forms(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forms")
    python = os.environ.get("SO_PYTHON", Path(__file__).parents[2] / ".venv-so/bin/python")
    side = Path(__file__).with_name("so_forms_side.py")
    subprocess.run([python, side, folder], check=True, env=job_environment(MPI_DISABLE="1", PYTHONPATH=""))
    (folder / "log.txt").write_text(call("convert", *folder.glob("saved/*.h5"), "-o", folder / "scans"))
    return folder


def arcsec_off(scanset, theirs):
    worst = 0
    for row, (ra, dec, _, _) in enumerate(theirs.transpose(0, 2, 1)):
        theta, phi, _, _ = scanset.pointing(row)
        along = np.angle(np.exp(1j * (phi - ra))) * np.sin(theta)
        worst = max(worst, np.hypot(along, np.pi / 2 - theta - dec).max())
    return 3600 * np.degrees(worst)


@pytest.mark.parametrize("source", ["scans", "live"])
@pytest.mark.parametrize("form", ["plain", *SAME])
def test_every_form_gives_the_same_scanset(forms, form, source):
    answers = np.load(forms / "answers.npz")
    plain = bkpure.read_scanset(forms / "scans/plain.h5")
    scanset = bkpure.read_scanset(forms / source / f"{form}.h5")
    assert arcsec_off(scanset, answers["plain"]) < 1
    assert (scanset.flags[()] == answers["glitches"]).all()
    assert (span_mask(scanset.halfscans, len(scanset.az)) == ~answers["turnarounds"]).all()
    close(scanset.az, plain.az, 1e-6)
    close(scanset.samples(3).gains, plain.samples(3).gains, 1e-4)
    for name in ("t", "q", "u", "weight_q"):
        close(getattr(scanset, name)[()], getattr(plain, name)[()], 1e-5)


def test_the_plates_wobble_at_the_observations_own_site(forms):
    scanset = bkpure.read_scanset(forms / "scans/wobbling.h5")
    assert arcsec_off(scanset, np.load(forms / "answers.npz")["wobbling"]) < 1
    assert (set(scanset.labels["wafer"]), set(scanset.labels["band"])) == ({"ws3"}, {"f090"})


def test_what_the_preprocessing_left(forms):
    answers = np.load(forms / "answers.npz")
    scanset = bkpure.read_scanset(forms / "scans/preprocessed.h5")
    close(scanset.u[()] - scanset.parameters["t2p_u"][:, None] * scanset.t[()], 1e6 * answers["clean_u"], 1e-6)
    close(scanset.parameters["scan_hz"][0], answers["scan_hz"])
    binned = answers["binned"][:, ~np.isnan(answers["binned"]).all(axis=0)]
    close(scanset.azimuth_stats["q_falling"].means, 1e6 * binned, 1e-6)
    close(scanset.weight_q, 2 / 20 * (np.linspace(0.6, 0.9, 5) / np.linspace(20, 60, 5)) ** 2)
    assert (scanset.phase, scanset.attributes["pwv"]) == ("obs_1", 0.7)
    assert "--flags flags.glitch_flags flags.jumps" in (forms / "log.txt").read_text()


def test_downsampled_timestreams_are_the_sky_where_the_new_samples_point(forms):
    call("convert", forms / "saved/plain.h5", "-o", forms / "slow", "--rate", 2, "--unit", "K")
    scanset = bkpure.read_scanset(forms / "slow/plain.h5")
    for row in range(5):
        samples = scanset.samples(row, data=True)
        ra = samples.phi
        dec = np.pi / 2 - samples.theta
        sky = np.array([np.cos(6 * ra - 4 * dec), np.sin(4 * ra + 7 * dec)])
        for stream in "qu":
            error = samples.values[stream] - (samples.gains_of(stream) * sky.T).sum(axis=1)
            assert np.sqrt(np.mean(error**2)) < 3e-3


def test_a_job_in_memory_writes_what_the_command_does(forms):
    call("convert", forms / "saved/preprocessed.h5", "-o", forms / "small", "--rate", 4, "--no-timestreams")
    ours, theirs = (bkpure.read_scanset(forms / name) for name in ("small/preprocessed.h5", "small.h5"))
    assert (ours.q, theirs.q, len(ours.az)) == (None, None, 800)
    close(ours.boresight, theirs.boresight)
    close(ours.weight_q, theirs.weight_q)
    assert (ours.flags[()] == theirs.flags[()]).all()
    assert scanset_digests(ours.name)[2] == scanset_digests(theirs.name)[2]
