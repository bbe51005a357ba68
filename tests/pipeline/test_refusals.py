"""Bad input, on 2 ranks: exit status 2 and one message that names the file, the field and the cause.

Starting a job costs seconds, so one job of 2 ranks runs the command on every case, and three cases get their own.
"""

import json
import re

import h5py
import healpy as hp
import numpy as np
import pytest

from support import FILES, SKY, call, mpirun, ragged_scansets, record, write_config, write_scansets, write_sky

DRIVER = """
import contextlib, io, json, sys
from mpi4py import MPI
from bkpure.cli import main

outcomes = {}
for name, arguments in json.load(open(sys.argv[1])).items():
    text = io.StringIO()
    with contextlib.redirect_stderr(text):
        status = main(arguments)
    outcomes[name] = MPI.COMM_WORLD.allgather([status, text.getvalue()])
if MPI.COMM_WORLD.rank == 0:
    json.dump(outcomes, open(sys.argv[2], "w"))
"""


def survey(folder, **changes):
    write_scansets(folder, record(ragged_scansets(0), SKY))
    return ["run", write_config(folder, FILES, **changes)]


def edited(edit, every=False):
    """A survey whose last file, which the second rank reads, is edited."""

    def case(folder):
        arguments = survey(folder)
        for path in sorted(folder.glob("scans/*.h5"))[0 if every else -1 :]:
            with h5py.File(path, "r+") as file:
                edit(file)
        return arguments

    return case


def put(name, change):
    def edit(file):
        values = change(file[name][()])
        del file[name]
        file[name] = values

    return edit


def nan_in(name):
    def edit(file):
        sample = file["halfscans"][()].min() + 2
        file["flags"][1, sample], file[name][1, sample] = 0, np.nan

    return edit


def truncated(folder):
    arguments, path = survey(folder), folder / "scans/s3.h5"
    path.write_bytes(path.read_bytes()[:5000])
    return arguments


def holed_sky(folder):
    sky = SKY.copy()
    sky[:, hp.ang2pix(8, 3, -56, lonlat=True)] = hp.UNSEEN
    return write_sky(folder / "sky.fits", sky)


def newer_product(folder):
    arguments = survey(folder)
    call("obsmat", arguments[1])
    with h5py.File(folder / "out/obsmat.h5", "r+") as file:
        file.attrs["version"] = 2
    return arguments


def written(name, content, then):
    def case(folder):
        (folder / name).write_bytes(content)
        return then(folder)

    return case


CASES = {
    "no configuration": (lambda f: ["run", f / "none.toml"], r"none\.toml: No such file"),
    "broken toml": (
        written("a.toml", b"output = \n", lambda f: ["run", f / "a.toml"]),
        r"a\.toml: not valid TOML.*line 1",
    ),
    "no output": (lambda f: survey(f, output=None), r"run\.toml: output: missing"),
    "no scans": (lambda f: survey(f, scans={"files": None}), r"run\.toml: scans: needs one source"),
    "misspelt key": (
        lambda f: survey(f, filters={"poly_ordr": 2}),
        r"run\.toml: filters\.poly_ordr: .*mean filters\.poly_order",
    ),
    "misplaced key": (lambda f: survey(f, sky={"template": "t"}), r"sky\.template: .*mean filters\.template"),
    "wrong type": (lambda f: survey(f, map={"shape": [5, "a"]}), r"map\.shape: .*list of 2, each a whole number"),
    "wrong choice": (lambda f: survey(f, purifier={"solver": "magic"}), r'purifier\.solver: .*"slepc" or "lapack"'),
    "newer configuration": (lambda f: survey(f, version=2), r"run\.toml: version: 2 is newer"),
    "no template": (lambda f: survey(f, filters={"deproject": ["gain"]}), r"filters\.template: missing"),
    "missing files": (lambda f: survey(f, scans={"files": "elsewhere/*.h5"}), r"no file matches .*elsewhere"),
    "truncated file": (truncated, r"s3\.h5: truncated"),
    "missing dataset": (edited(lambda file: file.pop("dec")), r"s3\.h5: dec: missing"),
    "missing attribute": (edited(lambda file: file.attrs.pop("polconv")), r"s3\.h5: polconv: .*missing"),
    "misshapen dataset": (edited(put("psi", lambda v: v[:, :-1])), r"s3\.h5: psi: shape .* should be"),
    "text for numbers": (edited(put("az", lambda v: v.astype("S8"))), r"s3\.h5: az: .*real numbers"),
    "nan pointing": (edited(nan_in("ra")), r"s3\.h5: ra: NaN .*unflagged sample 3 of pair"),
    "nan timestream": (edited(nan_in("diff")), r"s3\.h5: diff: NaN .*unflagged"),
    "negative weight": (edited(put("weight_diff", np.negative)), r"s3\.h5: weight_diff: negative"),
    "halfscan out of range": (edited(put("halfscans", lambda v: v + 50)), r"s3\.h5: halfscans: .*out of range"),
    "halfscans overlap": (
        edited(put("halfscans", lambda v: np.array([[0, 20], [15, 40]]))),
        r"s3\.h5: halfscans: .*overlap",
    ),
    "repeated pair": (
        edited(put("pairs", lambda v: np.array([b"a"] * len(v)))),
        r"s3\.h5: pairs: 'a' .*more than once",
    ),
    "newer scanset": (edited(lambda file: file.attrs.modify("version", 4)), r"s3\.h5: version: 4 .*newer"),
    "newer product": (newer_product, r"obsmat\.h5: version: 2 is newer"),
    "misses the map": (edited(put("dec", np.negative), every=True), r"s0\.h5 and 3 more: ra, dec.*misses the map"),
    "all flagged": (edited(put("flags", np.ones_like), every=True), r"s0\.h5.*every sample is flagged"),
    "one angle": (edited(put("psi", np.ones_like), every=True), r"s0\.h5.*psi: .*cannot separate Q from U"),
    "holed sky": (lambda f: ["observe", survey(f)[1], holed_sky(f), "-o", f / "o.fits"], r"sky\.fits: UNSEEN .*inside"),
    "holed template": (lambda f: survey(f, filters={"template": str(holed_sky(f))}), r"sky\.fits: UNSEEN .*inside"),
    "missing mask": (lambda f: survey(f, map={"apodization": "z.fits"}), r"z\.fits: No such file"),
    "not fits": (
        written("z.fits", b"text", lambda f: survey(f, map={"apodization": "z.fits"})),
        r"z\.fits: truncated or not",
    ),
    "nside too large": (lambda f: survey(f, sky={"nside": 2**20}), r"sky\.nside: .*limit of 4096"),
    "map too large": (lambda f: survey(f, map={"shape": [10**6, 10**6]}), r"map\.shape: .*limit"),
    "too many simulations": (lambda f: survey(f, simulations={"count": 10**9}), r"simulations\.count: .*limit"),
    "too many scansets": (
        lambda f: ["run", write_config(f, scans={"simulate": {"scansets": 10**9}})],
        r"scansets: .*limit",
    ),
    "too little memory": (
        lambda f: survey(f, run={"memory_gb": 0.4}),
        r"memory: map needs .* GB.*(fit on 1 such node|1 rank would)",
    ),
    "export of radec": (lambda f: ["export", survey(f)[1], "--obsmat", f / "r.npz"], r'map\.grid: .*"healpix"'),
    "no timestreams": (lambda f: ["map", write_config(f), "-o", f / "m.fits"], r"sum, diff: missing"),
    "unknown flag": (lambda f: ["run", "a.toml", "--fast"], r"unrecognized arguments: --fast"),
}


@pytest.fixture(scope="module")
def outcomes(tmp_path_factory):
    folder = tmp_path_factory.mktemp("refusals")
    commands = {name: list(map(str, case(tmp_path_factory.mktemp("case")))) for name, (case, _) in CASES.items()}
    (folder / "commands.json").write_text(json.dumps(commands))
    (folder / "driver.py").write_text(DRIVER)
    mpirun(2, folder / "driver.py", folder / "commands.json", folder / "outcomes.json", module=None, timeout=200)
    return json.loads((folder / "outcomes.json").read_text())


@pytest.mark.parametrize("name", CASES)
def test_refusal(outcomes, name):
    (status, message), other = outcomes[name]
    assert (status, other) == (2, [2, ""])
    assert re.fullmatch(f"bkpure: error: .*{CASES[name][1]}.*\n", message)


@pytest.mark.parametrize("name", ["misspelt key", "truncated file", "nan pointing"])
def test_the_job_exits_with_status_2(tmp_path, name):
    text = mpirun(2, *CASES[name][0](tmp_path), status=2, timeout=90)
    assert len(re.findall(CASES[name][1], text)) == 1
    assert "Traceback" not in text
    assert not (tmp_path / "out/obsmat.h5").exists()


def test_plan_meets_the_same_faults_and_writes_nothing(tmp_path):
    assert "s3.h5: diff: NaN" in call("plan", CASES["nan timestream"][0](tmp_path)[1], status=2)
    text = call("plan", survey(tmp_path)[1], "--ranks", "4", "--ranks-per-node", "2")
    assert re.search(r"4 rank\(s\), 2 a node.*covariance +0\.\d+ GB.*the run fits", text, re.DOTALL)
    assert "slepc, since the ranks span several nodes" in text
    assert not (tmp_path / "out").exists()


def test_ordinary_blemishes_just_work_and_are_counted(tmp_path):
    config = survey(tmp_path)[1]
    with h5py.File(tmp_path / "scans/s1.h5", "r+") as file:
        file["flags"][2] = 1
    call("map", config, "-o", tmp_path / "clean.fits")
    with h5py.File(tmp_path / "scans/s1.h5", "r+") as file:
        flagged = file["flags"][()] != 0
        for name in ("ra", "psi", "diff"):
            file[name][:] = np.where(flagged, np.nan, file[name][()])
    text = call("map", config, "-o", tmp_path / "blemished.fits")
    assert (tmp_path / "clean.fits").read_bytes() == (tmp_path / "blemished.fits").read_bytes()
    for name in (
        "dead pair-scansets: 1\n",
        "NaN values under a flag",
        "every sample flagged: 4\n",
        "too short",
        "off the map",
    ):
        assert name in text
