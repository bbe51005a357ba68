"""The commands, as a user runs them."""

import inspect
import json
import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import h5py
import healpy as hp
import numpy as np
import pytest
from astropy.io import fits

import bkpure
from bkpure.pipeline import PRESETS
from bkpure.pipeline.config import Config, JointConfig, load_config
from bkpure.pipeline.schema import all_keys
from support import (
    FILES,
    SKY,
    SMALL,
    call,
    close,
    mpirun,
    ragged_scansets,
    record,
    write_config,
    write_scansets,
    write_sky,
)

ROOT = Path(__file__).parents[2]
RECORDED = {"files": "scans/*.h5", "simulate": {"timestreams": True, "noise_uk": 0.01, "tile_side": 2, "samples": 70}}


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    """A whole run on 2 ranks, from scanset files, in a folder whose name is markup and a glob pattern."""
    folder = tmp_path_factory.mktemp("run") / "<script>[a]&"
    config = write_config(
        folder, scans=RECORDED, sky={"nside": 128, "beam_fwhm_arcmin": 220.0}, map={"shape": [15, 36]},
        purifier={"lmax": 100}, spectra={"bins": [20, 45, 70]},
        simulations={"count": 12, "lensed": 2, "temperature": "simulated", "lmax": 100},
    )  # fmt: skip
    mpirun(2, "run", config)
    return config


def test_run_writes_the_summary_maps_and_band_powers(finished):
    out = finished.with_name("out")
    summary = json.loads((out / "summary.json").read_text())
    assert summary["r_limit"]["matrix"] < 0.05 * min(summary["r_limit"]["normal"], summary["r_limit"]["smith"])
    assert (summary["simulations"], summary["ranks"], summary["solver"]) == ("timestream", 2, "lapack")
    assert summary["noise"]["kind"] == "signflip"
    assert summary["n_observed"] == 2 * np.count_nonzero(fits.getdata(out / "map.fits")[1])
    assert 20 < summary["bb_window_centres"][0] < 45 < summary["bb_window_centres"][1] < 70
    assert all(len(summary["bb_dof"][name]) == 2 for name in ("normal", "smith", "matrix"))
    for stage in ("simulate", "obsmat", "covariance", "purifier", "spectra", "windows", "report"):
        assert all(summary["stages"][stage][key] > 0 for key in ("wall_s", "cpu_s", "peak_rss_gb"))
    table = np.genfromtxt(out / "bandpowers.txt", dtype=None, encoding=None)
    assert (len(table), len(table[0])) == (6, 18)


def test_the_report_is_self_contained_and_escapes_names(finished):
    page = Page(finished.with_name("out").joinpath("report.html").read_text())
    assert "script" not in page.tags
    assert "<script>[a]&" in page.text
    assert all(source.startswith(("data:image/png", "#")) for source in page.sources)
    assert sum(source.startswith("data:") for source in page.sources) == 19


def test_map_and_purify_give_the_maps_of_run_and_never_apodize_twice(finished, tmp_path):
    out = finished.with_name("out")
    for name, flags in (("weighted", []), ("plain", ["--unapodized"])):
        call("map", finished, "-o", tmp_path / f"{name}.fits", *flags)
        for mode in "BE":
            text = call("purify", finished, tmp_path / f"{name}.fits", "-o", tmp_path / "pure.fits", "--mode", mode)
            assert "starting" not in text
            close(fits.getdata(tmp_path / "pure.fits")[1:], fits.getdata(out / f"pure_{mode.lower()}.fits")[1:])
            close(fits.getdata(tmp_path / "pure.fits")[0], fits.getdata(out / "map.fits")[0])
    assert np.abs(fits.getdata(tmp_path / "plain.fits") - fits.getdata(tmp_path / "weighted.fits")).max() > 1


def test_cross_spectra_of_a_users_map(finished, tmp_path, comm):
    shutil.copytree(finished.parent, tmp_path, dirs_exist_ok=True)
    with fits.open(tmp_path / "out/map.fits") as hdus:
        hdus[0].data *= 2
        hdus.writeto(tmp_path / "twice.fits")
    config = tmp_path / "run.toml"
    config.write_text(config.read_text().replace("[spectra]", '[spectra]\nmaps = ["twice.fits"]'))
    with bkpure.Pipeline(config, comm) as job:
        results = job.results()
    assert results.data[1] == ("timestreams", "1: twice.fits")
    for index, factor in enumerate([1, 2, 2, 4]):
        close(results.raw[f"data {index}"]["matrix"][:, 2], factor * results.raw["data 0"]["matrix"][:, 2])
    assert results.noise == ["subtracted", "independent", "independent", "included"]


def test_a_map_of_unknown_noise_is_marked_and_not_exported(tmp_path):
    call("map", write_config(tmp_path, scans=RECORDED), "-o", tmp_path / "mine.fits")
    config = write_config(tmp_path, spectra={"maps": ["mine.fits"]}, windows={"covariances": []})
    assert "include its noise" in call("spectra", config)
    assert "INCLUDES NOISE" in (tmp_path / "out/bandpowers.txt").read_text()
    assert "noise" in call("export", config, "--cmblikes", tmp_path / "mine.dataset", status=2)
    assert not (tmp_path / "mine.dataset").exists()


def test_export_writes_petscs_binary_format(finished, tmp_path):
    call("export", finished, "--petsc", tmp_path / "r.dat")
    mark, rows, _, entries = np.fromfile(tmp_path / "r.dat", ">i4", 4)
    summary = json.loads(finished.with_name("out").joinpath("summary.json").read_text())
    assert (mark, rows % 3, entries) == (1211216, 0, summary["matrix_entries"])


def test_the_cmblikes_export_holds_the_band_powers(finished, tmp_path):
    call("export", finished, "--cmblikes", tmp_path / "mine.dataset")
    keys = dict(re.findall(r"(\w+) = (.*)", (tmp_path / "mine.dataset").read_text()))
    total, noise = (np.loadtxt(tmp_path / keys[f"{name}_file"]) for name in ("cl_hat", "cl_noise"))
    rows = [line.split() for line in finished.with_name("out").joinpath("bandpowers.txt").read_text().splitlines()]
    close((total - noise)[:, 3], [float(row[8]) for row in rows if row[1] == "matrix"], 1e-5)
    close(np.loadtxt(tmp_path / (keys["bin_window_files"] % 2))[:, 1:4].sum(axis=0), np.ones(3), 1e-6)
    assert np.linalg.eigvalsh(np.loadtxt(tmp_path / keys["covmat_fiducial"]))[0] > 0


def test_info(finished):
    out = finished.with_name("out")
    assert re.search(
        r"bkpure-purifier\nversion: 1.*residual.*made from.*fraction: 0\.25", call("info", out / "purifier.h5"), re.S
    )
    assert "diff (16, 420)" in call("info", next(finished.parent.glob("scans/*.h5")))
    assert "POLCCONV: COSMO" in call("info", out / "pure_b.fits")


@pytest.mark.parametrize("grid", [{}, {"grid": "healpix", "nside": 4, "polconv": "IAU"}], ids=["radec", "healpix"])
def test_observe_equals_map_on_files_written_with_h5py(tmp_path, grid):
    (tmp_path / "scans").mkdir()
    for index, scanset in enumerate(record(ragged_scansets(1), SKY)):
        with h5py.File(tmp_path / f"scans/{index}.h5", "w") as file:
            file.attrs.update(format=np.bytes_("bkpure-scanset"), version=1, phase=scanset.phase, polconv="COSMO")
            file["pairs"] = np.array(scanset.pairs, "S")
            for name in ("az", "halfscans", "ra", "dec", "psi", "flags", "sum", "diff"):
                file[name] = getattr(scanset, name)
    write_sky(tmp_path / "t.fits", hp.ud_grade(SKY[0], 16))
    config = write_config(tmp_path, FILES, map=grid, filters={"template": "t.fits", "ground_bin_deg": 5})
    call("map", config, "-o", tmp_path / "a.fits")
    call("observe", config, write_sky(tmp_path / "sky.fits", SKY), "-o", tmp_path / "b.fits")
    read = (lambda path: hp.read_map(path, (0, 1, 2))) if grid else fits.getdata
    first, second = read(tmp_path / "a.fits"), read(tmp_path / "b.fits")
    assert (first == hp.UNSEEN).any() == bool(grid)
    close(np.where(first == hp.UNSEEN, np.nan, first), np.where(second == hp.UNSEEN, np.nan, second))


def test_splits_coadd_through_the_configuration_with_a_new_apodization(tmp_path):
    config = write_config(tmp_path, splits={"by": ["deck", "direction"]})
    call("splits", config)
    assert len(list(tmp_path.glob("out/splits/*.h5"))) == 4
    mask = np.random.default_rng(0).uniform(0.5, 1, SMALL["map"]["shape"])
    fits.writeto(tmp_path / "mask.fits", mask)
    sources = {"simulate": None, "coadd": ["out/splits/deck_a.h5", "out/splits/deck_b.h5"]}
    coadd = write_config(tmp_path, name="coadd.toml", output="both", scans=sources, map={"apodization": "mask.fits"})
    sky = write_sky(tmp_path / "sky.fits", np.random.default_rng(1).standard_normal((3, 12 * 32**2)))
    call("observe", config, sky, "-o", tmp_path / "whole.fits", "--unapodized")
    call("observe", coadd, sky, "-o", tmp_path / "sum.fits")
    close(fits.getdata(tmp_path / "sum.fits"), mask * fits.getdata(tmp_path / "whole.fits"))
    (tmp_path / "out/splits/direction_b.h5").unlink()
    assert "splits: starting" in call("splits", config)


def test_a_field_around_the_pole_from_an_exported_matrix_with_the_resolvent(tmp_path):
    common = {"sky": {"nside": 16}, "purifier": {"method": "resolvent", "regularization": 1e-4, "lmax": 40}}
    common |= {"simulations": {"count": 20, "lmax": 40}, "spectra": {"bins": [10, 20, 30]}}
    pole = {"centre": [0, -80], "throw": 340.0, "samples": 90, "field_of_view": 30.0, "tile_side": 2}
    config = write_config(tmp_path, scans={"simulate": pole}, map={"grid": "healpix"}, **common)
    call("export", config, "--obsmat", tmp_path / "r.npz", "--unapodized")
    scans = {"simulate": None, "toast_matrix": "r.npz"}
    call(
        "run",
        write_config(
            tmp_path, output="again", scans=scans, windows={"method": "montecarlo", "realisations": 3}, **common
        ),
    )
    summary = json.loads((tmp_path / "again/summary.json").read_text())
    assert summary["simulations"] == "matrix"
    assert summary["r_limit"]["matrix"] < 0.01 * summary["r_limit"]["normal"]
    assert hp.read_map(tmp_path / "again/simulated_pure_b.fits", 1)[-1] != hp.UNSEEN


def test_the_simulator_replaces_only_its_own_files(tmp_path):
    call("simulate", write_config(tmp_path, scans={"files": "scans/*.h5"}))
    assert "starting" not in call("simulate", tmp_path / "run.toml")
    config = write_config(tmp_path, scans={"files": "scans/*.h5", "simulate": {"scansets": 3}})
    call("simulate", config)
    assert len(list(tmp_path.glob("scans/*"))) == 3
    write_scansets(tmp_path, ragged_scansets(0, count=1))
    (tmp_path / "scans/s0.h5").replace(tmp_path / "scans/scanset_000001.h5")
    assert "was not written by the simulator" in call("simulate", config, status=2)


@pytest.mark.parametrize("preset", [path.stem for path in sorted(PRESETS.glob("*.toml"))])
def test_init_writes_a_valid_configuration_and_keeps_an_edited_one(tmp_path, preset):
    call("init", preset, tmp_path)
    path = tmp_path / f"{preset}.toml"
    assert load_config(path).output.is_relative_to(tmp_path)
    path.write_text("mine")
    call("init", preset, tmp_path, status=2)
    assert path.read_text() == "mine"


def test_every_public_name_and_configuration_key_is_documented():
    api, keys = (
        (ROOT / "docs/api.md").read_text(),
        "".join((ROOT / f"docs/{name}.md").read_text() for name in ("configuration", "filters")),
    )
    assert [name for name in bkpure.__all__ if getattr(bkpure, name) and f"`{name}" not in api] == []
    toys = {
        "filters.chain.strength",
        "purifier.softness",
        "spectra.factor",
        "filters.strength",
        "filters.folder",
        "filters.sources",
    }
    assert [
        key
        for key in {*all_keys(Config), *all_keys(JointConfig)} - toys
        if not re.search(rf"[`\[.]{key.rpartition('.')[2]}[`\]]", keys)
    ] == []


def test_every_public_name_describes_its_parameters():
    internal = {"self", "control", "checkpoint", "layout", "lattice", "_memo"}
    for name in set(bkpure.__all__) - {"__version__", "Survey", "ObservationMatrix", "Covariance", "Purifier"}:
        item = getattr(bkpure, name)
        text = inspect.getdoc(item)
        assert text, name
        wanted = set() if name.endswith("Error") else set(inspect.signature(item).parameters) - internal
        described = set(re.findall(r"\w+", " ".join(re.findall(r"^[\w*][\w*, ]*(?= :|$)", text, re.MULTILINE))))
        assert wanted <= described, name


def test_the_report_opens_with_r_and_with_the_warnings_of_earlier_jobs_until_they_are_mended(tmp_path):
    def warnings():
        call("spectra", config)
        return " ".join(json.loads((tmp_path / "out/summary.json").read_text())["warnings"])

    changes = {"simulations": {"kind": "matrix"}, "windows": {"covariances": []}}
    call("purifier", config := write_config(tmp_path, purifier={"method": "resolvent"}, **changes))
    call("report", config)
    opening = (tmp_path / "out/report.html").read_text().split("<nav>")[0]
    assert "A simulated sky with r = 0 gives r = " in opening
    assert "the resolvent takes the value that suits the data" in opening
    assert "the resolvent takes the value that suits the data" in warnings()
    write_config(tmp_path, purifier={"method": "resolvent", "regularization": 1e-4}, **changes)
    assert "the resolvent" not in warnings()
