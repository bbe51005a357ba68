"""Scanset files as people save them give the clean file's map, or a message with the key that settles them."""

import subprocess
import sys

import h5py
import hdf5plugin
import numpy as np
import pytest
from astropy.io import fits

import bkpure
from support import FILES, GRID, SKY, call, close, ragged_scansets, record, write_config, write_scansets


def survey(folder, edit=None, every=True, **changes):
    write_scansets(folder, record(ragged_scansets(0), 50 * SKY))
    for index in range(4) if every else [1]:
        with h5py.File(folder / f"scans/s{index}.h5", "r+") as file:
            if edit:
                edit(file)
    return write_config(folder, FILES, **changes)


def mapped(config):
    call("map", config, "-o", config.with_name("map.fits"))
    return fits.getdata(config.with_name("map.fits"))


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return mapped(survey(tmp_path_factory.mktemp("clean")))


def scaled(factor, *names, units=None):
    def edit(file):
        for name in names:
            file[name][...] = file[name][()] * factor
            if units:
                file[name].attrs["units"] = units

    return edit


def compressed(file):
    file.create_dataset("diff", data=file.pop("diff")[()], **hdf5plugin.Zstd())


def moved_out(file):
    """Put diff in a file of its own beside the folder of scansets, and return that file's name and the values."""
    values, name = file.pop("diff")[()], f"../tod_{file.filename[-5:]}"
    with h5py.File(f"{file.filename[:-5]}{name}", "w") as other:
        other["values"] = values
    return name, values


def linked(file):
    file["diff"] = h5py.ExternalLink(moved_out(file)[0], "values")


def virtual(file):
    name, values = moved_out(file)
    layout = h5py.VirtualLayout(values.shape, float)
    layout[:] = h5py.VirtualSource(name, "values", values.shape)
    file.create_virtual_dataset("diff", layout)


FORMS = {
    "kelvin": scaled(1e-6, "sum", "diff", units="K"),
    "radians": scaled(np.pi / 180, "az", "ra", "dec", "psi", units="rad"),
    "zstandard": compressed,
    "other datasets": lambda file: file.update(time=[0], el=[1], boresight_az=[2], hwp_flags=[3]),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_of_a_scanset(tmp_path, clean, form):
    close(mapped(survey(tmp_path, FORMS[form])), clean)


@pytest.mark.parametrize("edit", [linked, virtual])
def test_data_behind_a_link_are_followed_and_missed(tmp_path, clean, edit):
    config = survey(tmp_path, edit)
    close(mapped(config), clean)
    for path in tmp_path.glob("tod_*"):
        with h5py.File(path, "r+") as file:
            file["values"][...] = 2 * file["values"][()]
    close(mapped(config)[1:], 2 * clean[1:])
    (tmp_path / "tod_s2.h5").unlink()
    text = call("map", config, "-o", tmp_path / "m.fits", status=2)
    assert all(words in text for words in ("s2.h5: diff", "link", "tod_s2.h5"))


def unknown_filter(file):
    values = file.pop("diff")[()]
    dataset = file.create_dataset(
        "diff", values.shape, float, chunks=values.shape, compression=32999, allow_unknown_filter=True
    )
    dataset.id.write_direct_chunk((0, 0), values.tobytes())


def one_sweep(file):
    file["halfscans"] = file.pop("halfscans")[:1]


FAULTS = {
    "no diff in one": (lambda file: file.pop("diff"), False, "s1.h5: diff: missing"),
    "no timestreams in one": (lambda file: [file.pop("sum"), file.pop("diff")], False, "s1.h5: sum, diff: missing"),
    "never written": (lambda file: file.create_dataset("sum", file.pop("sum").shape, float), False, "never written"),
    "flag": (lambda file: file.move("flags", "flag"), False, "should it be called flags"),
    "weights": (lambda file: file.move("weight_diff", "Diff_Weight"), False, "should it be called weight_diff"),
    "radians in one": (scaled(np.pi / 180, "ra", "dec", "az"), False, "s1.h5: ra, dec:"),
    "psi in radians": (scaled(np.pi / 180, "psi"), True, "look like radians"),
    "parallel": (lambda file: file.update(psi_b=file["psi"][()] + np.pi / 2), True, "sees no polarization"),
    "one sweep": (one_sweep, True, "nothing is left"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_doubtful_scanset_is_refused_and_the_key_overrules(tmp_path, fault):
    edit, every, message = FAULTS[fault]
    text = call("plan", survey(tmp_path, edit, every), status=2)
    assert message in text
    assert "scans.check = false" in text
    call("obsmat", survey(tmp_path, edit, every, scans={"check": False}))


@pytest.mark.parametrize("every", [False, True])
def test_timestreams_in_kelvin_that_do_not_say_so(tmp_path, clean, every):
    config = survey(tmp_path, scaled(1e-6, "sum", "diff"), every)
    assert "too faint for uK" in call("map", config, "-o", tmp_path / "m.fits", status=2)
    if every:
        close(mapped(write_config(tmp_path, FILES, scans={"unit": "K"})), clean)


def test_azimuth_in_radians_is_refused_where_it_would_change_the_ground_bins(tmp_path):
    config = survey(tmp_path, scaled(np.pi / 180, "az"), filters={"ground_bin_deg": 2.0})
    with h5py.File(tmp_path / "scans/s0.h5", "r+") as file:
        file["az"][...] = np.unwrap(file["az"][()]) % (2 * np.pi) / 4
    assert "az: spans" in call("obsmat", config, status=2)


def test_a_stream_with_no_weight_may_be_absent(tmp_path):
    def silenced(file):
        file["weight_diff"][...] = 0

    wanted = mapped(survey(tmp_path / "kept", silenced, False))
    close(mapped(survey(tmp_path / "absent", lambda file: [silenced(file), file.pop("diff")], False)), wanted)


def test_an_unknown_compression_filter_is_named(tmp_path):
    assert "compressed with the HDF5 filter 32999" in call("plan", survey(tmp_path, unknown_filter), status=2)


@pytest.mark.mpi
def test_the_api_checks_scans_too(comm):
    scansets = record(ragged_scansets(0), 1e-6 * SKY)
    with pytest.raises(bkpure.InputError, match="too faint"):
        bkpure.make_map(bkpure.Observation(bkpure.Survey.of(scansets), GRID, nside=8), comm)
    for scanset in scansets:
        scanset.psi = np.radians(scanset.psi)
    with pytest.raises(bkpure.InputError, match="radians"):
        bkpure.build_matrix(bkpure.Observation(bkpure.Survey.of(scansets), GRID, nside=8), comm)
    bkpure.build_matrix(bkpure.Observation(bkpure.Survey.of(scansets, check=False), GRID, nside=8), comm)


HOLDER = """
import sys, h5py
with h5py.File(sys.argv[1]) as source:
    attributes, arrays = dict(source.attrs), {name: source[name][()] for name in source}
file = h5py.File(sys.argv[1], "w", libver=sys.argv[2])
file.attrs.update(attributes)
file.update(arrays)
file.flush()
print(flush=True)
input()
"""


@pytest.mark.parametrize("layout", ["earliest", "latest"])
def test_a_file_open_elsewhere_is_read_or_said_to_be_open(tmp_path, clean, layout):
    config = survey(tmp_path)
    command = [sys.executable, "-c", HOLDER, tmp_path / "scans/s1.h5", layout]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        try:
            bkpure.read_scanset(tmp_path / "scans/s1.h5")
        except bkpure.InputError as error:
            assert layout == "latest"
            assert "open for writing in another program" in str(error)
        holder.communicate(b"\n")
    with h5py.File(tmp_path / "scans/s2.h5"):
        close(mapped(config), clean)


def test_a_shell_inside_a_slurm_step_can_run_commands(tmp_path, monkeypatch):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    call("plan", survey(tmp_path))
    monkeypatch.setenv("SLURM_PROCID", "0")
    call("init", "tiny", tmp_path)
    assert "MPI sees each alone" in call("plan", tmp_path / "run.toml", status=2)
