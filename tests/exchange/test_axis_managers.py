"""sotodlib's observations in memory, played by a stand-in. tests/external checks against sotodlib itself."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from astropy import units

import bkpure
from bkpure.scans.flag_ranges import span_mask
from support import close

DETECTORS = ["a", "b", "c"]
N_SAMPLE = 400
SAMPLES = np.arange(N_SAMPLE)
GLITCHES = np.arange(3)[:, None] == SAMPLES // 7 - 20


def manager(detectors=DETECTORS, offset=0, **fields):
    """With the attributes of an AxisManager that bkpure reads. Axes are assigned by their lengths."""
    axes = {"dets": SimpleNamespace(vals=detectors), "samps": SimpleNamespace(offset=offset)}
    axes["coefficients"] = SimpleNamespace(vals=["fknee", "alpha"])
    by_length = {len(detectors): "dets", 2: "coefficients"}
    fields = {name: value for name, value in fields.items() if value is not None}
    along = {name: [by_length.get(n, "samps") for n in getattr(value, "shape", ())] for name, value in fields.items()}
    return SimpleNamespace(_fields=fields, _axes=axes, _assignments=along)


def observation(**changes):
    """The end of a sweep, three whole sweeps, and the start of another."""
    sweep, within = np.divmod(SAMPLES + 60, 100)
    noise = np.random.default_rng(0).normal(0, 1e-5, (3, 3, N_SAMPLE))
    whole = (sweep > 0) & (sweep < 4)
    fields = {
        "timestamps": 1.8e9 + SAMPLES / 10,
        "boresight": manager(az=2 + 1e-3 * np.where(sweep % 2, within, 100 - within), el=0.9, roll=0.3),
        "focal_plane": manager(xi=np.array([0, 0.1, -0.1]), eta=0.05, gamma=np.array([0.1, 0.2, 0.3])),
        "flags": manager(
            left_scan=whole & (sweep % 2 == 0),
            right_scan=whole & (sweep % 2 == 1),
            turnarounds=within >= 95,
            glitch_flags=GLITCHES,
        ),
    }
    return manager(**fields | dict(zip(("dsT", "demodQ", "demodU"), noise, strict=True)) | changes)


def test_end_sweeps_are_mapped_and_have_no_direction():
    scanset = bkpure.scanset_from_sotodlib(observation())
    order = np.argsort(scanset.sweeps[:, 0])
    assert scanset.sweeps[order].tolist() == [[0, 40], [40, 140], [140, 240], [240, 340], [340, 400]]
    assert scanset.sweep_directions[order].tolist() == [0, 1, -1, 1, 0]
    assert (span_mask(scanset.halfscans, N_SAMPLE) == ((SAMPLES + 60) % 100 < 95)).all()
    assert scanset.deck == 17.2


def test_a_pointing_model_that_was_never_applied_is_named(caplog):
    aman = observation(pointing_model=manager(enc_offset_az=0.1))
    encoders = np.degrees(aman._fields["boresight"]._fields["az"])
    for offset, warned in ((0.1, False), (0, True)):
        aman._fields["ancil"] = manager(az_enc=encoders + offset)
        bkpure.scanset_from_sotodlib(aman)
        assert ("pointing_model: not used" in caplog.text) == warned


def test_a_wobble_is_followed_unless_the_rate_averages_it_away(caplog):
    aman = observation(hwp_angle=1.0 * SAMPLES, wobble_params=manager(amp=2.0, phase=0.4))
    still, moved = (bkpure.scanset_from_sotodlib(aman, wobble=wobble).boresight for wobble in (False, True))
    along, across, _ = 60 * (moved - still)
    close(np.hypot(along * np.cos(np.radians(still[1])), across), np.full(N_SAMPLE, 2.0), 1e-3)
    slow = bkpure.scanset_from_sotodlib(aman, rate_hz=2)
    assert "wobble of 2 arcmin is left out" in caplog.text
    close(slow.boresight, still[:, 2::5])


def test_the_scale_of_the_weights_does_not_change_the_map(comm):
    maps = []
    for weights in ("uniform", np.ones(3)):
        survey = bkpure.Survey.of([bkpure.scanset_from_sotodlib(observation(), weights=weights)])
        filters = bkpure.Filters(chain=(bkpure.filter_step("poly", order=1),))
        maps.append(
            bkpure.make_map(bkpure.Observation(survey, bkpure.HealpixGrid(32), nside=32, filters=filters), comm)
        )
    close(*maps, 1e-6)


def test_the_scanset_outlives_filtering_in_place():
    aman = observation()
    wanted = 1e3 * aman._fields["demodQ"]
    scanset = bkpure.scanset_from_sotodlib(aman, unit="mK")
    aman._fields["demodQ"][:] = 0
    aman._fields["timestamps"][:] = 0
    close(scanset.q, wanted, 1e-6)
    assert scanset.time[0] == 1.8e9


def test_nested_managers_are_aligned_by_their_labels_and_offsets():
    plane = manager(["c", "x", "a", "b"], xi=np.array([-0.1, 9, 0, 0.1]), eta=0.05, Q=np.cos([0.6, 0, 0.2, 0.4]))
    plane._fields["U"] = np.sin([0.6, 0, 0.2, 0.4])
    glitches = manager(offset=-5, glitch_flags=np.pad(GLITCHES, [(0, 0), (5, 2)], constant_values=True))
    aman = observation(focal_plane=plane, glitches=glitches)
    del aman._fields["flags"]._fields["glitch_flags"]
    found = bkpure.scanset_from_sotodlib(aman)
    close(found.focal_plane, bkpure.scanset_from_sotodlib(observation()).focal_plane)
    assert (found.flags[()] == GLITCHES).all()


def test_flags_that_are_not_used_are_named_and_can_be_chosen(caplog):
    aman = observation()
    aman._fields["flags"]._fields.update(bright=SAMPLES == 300, dark=np.array([True, False, False]), old=GLITCHES)
    bkpure.scanset_from_sotodlib(aman)
    assert "flags.bright, flags.dark: not used" in caplog.text
    wanted = GLITCHES | (SAMPLES == 300) | [[True], [False], [False]]
    assert (
        bkpure.scanset_from_sotodlib(aman, flags=["glitch_flags", "bright", "flags.dark"]).flags[()] == wanted
    ).all()


@pytest.mark.parametrize(
    ("weights", "in_microkelvin"),
    [
        (None, 2 / 10 / np.array([1, 4, 9])),
        ("own.std", 1 / np.array([1, 4, 9])),
        ("ivar", [1, 2, 0]),
        (np.array([3e12, 2e12, 1e12]), [3, 2, 1]),
    ],
)
def test_the_users_own_weights(weights, in_microkelvin):
    levels = np.array([1e-6, 2e-6, 3e-6])
    aman = observation(
        preprocess=manager(noiseQ_mapmaking=manager(white_noise=levels)),
        own=manager(std=levels, ivar=np.array([1e12, 2e12, np.nan])),
    )
    scanset = bkpure.scanset_from_sotodlib(aman, weights=weights, rate_hz=2, timestreams=False)
    assert scanset.q is None
    close([scanset.weight_t / 2, scanset.weight_q, scanset.weight_u], 5 * np.tile(in_microkelvin, (3, 1)))


def test_weights_do_not_depend_on_keeping_the_timestreams():
    kept, left_out = (bkpure.scanset_from_sotodlib(observation(), timestreams=keep) for keep in (True, False))
    close(left_out.weight_q, kept.weight_q)
    close(kept.weight_q, np.full(3, 0.01), 0.5)


def test_the_later_layer_gives_the_knees_and_bands_are_found_in_det_cal(caplog):
    fits = np.arange(6.0).reshape(3, 2)
    aman = observation(
        preprocess=manager(noiseQ=manager(fit=9 * fits)),
        preprocess2=manager(noise_fit_statsQ=manager(fit=fits)),
        det_info=manager(wafer=manager(bandpass=np.array(["NC"] * 3))),
        det_cal=manager(bandpass=np.array([b"f090", b"f150", b"f150"])),
    )
    scanset = bkpure.scanset_from_sotodlib(aman, band="150")
    assert "all give knee_q, so the last is taken" in caplog.text
    assert scanset.pairs == ["b", "c"]
    close([scanset.parameters["knee_q"], scanset.parameters["slope_q"]], [[2, 4], [3, 5]])


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"site": "pole"}, {}, "give its place with --site"),
        ({"timestamps": SAMPLES * units.m}, {}, "cannot be turned into s"),
        ({"demodU": np.zeros((3, 399))}, {}, "demodU: shape .* does not cover the 400 samples"),
        ({"demodQ": None}, {}, "not demodulated"),
        ({}, {"weights": "nothing"}, "must be variance, uniform, or one field"),
        ({}, {"weights": np.ones(2)}, "one for each detector"),
        ({}, {"flags": "moon"}, "flags.moon: missing"),
        ({}, {"rate_hz": 0}, "positive"),
        ({}, {"rate_hz": 0.05}, "no halfscan"),
    ],
)
def test_what_cannot_be_converted(changes, keys, message):
    with pytest.raises(bkpure.InputError, match=message):
        bkpure.scanset_from_sotodlib(observation(**changes), **keys)


def test_converting_and_writing_load_neither_mpi_nor_petsc():
    code = "import sys, bkpure; bkpure.scanset_from_sotodlib, bkpure.write_scanset, bkpure.read_scanset; "
    code += "sys.exit(bool({'mpi4py', 'petsc4py'} & set(sys.modules)))"
    subprocess.run([sys.executable, "-c", code], check=True)
