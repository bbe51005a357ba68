"""Text and FITS tables as people save them give the clean result, or a message with the key that settles them."""

import codecs

import healpy as hp
import numpy as np
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import QTable

import bkpure
from bkpure.pipeline.config import load_config
from bkpure.scans.focal_plane import read_focal_plane
from bkpure.scans.schedule import read_schedule
from bkpure.sky.spectra import to_dl
from bkpure.sky.tables import SpectraFile, load_spectra
from support import call, close, write_config

THEORY = bkpure.fiducial_spectra("lensed").smoothed(np.ones(121))


def table(header, names=("tt", "ee", "bb", "te"), start=2, scale=to_dl, separator="  ", end="\n"):
    ell = np.arange(start, 121)
    rows = zip(ell, *(getattr(THEORY, name)[ell] * scale(ell) for name in names), strict=True)
    return end.join([*header, *(separator.join(f"{value:.12g}" for value in row) for row in rows), ""])


TABLES = {
    "camb": table(["#    L    TT    EE    BB    TE"]).encode(),
    "planck": table(["# L TT TE EE BB"], ("tt", "te", "ee", "bb"), start=0).encode(),
    "class": table(
        ["# dimensionless total lensed [l(l+1)/2pi] C_l's", "#", "# 1:l  2:TT  3:EE  4:TE  5:BB"],
        ("tt", "ee", "te", "bb"),
        scale=lambda ell: to_dl(ell) / 2.7255e6**2,
    ).encode(),
    "c_l": table(["My spectra, as C_l in uK^2", "", "ell TT EE BB TE"], scale=np.ones_like).encode(),
    "spreadsheet": codecs.BOM_UTF8 + table(['"l","TT","EE","BB","TE"'], separator=",", end="\r\n").encode(),
    "decimal commas": table(["l;TT;EE;BB;TE"], separator=";").replace(".", ",").encode(),
    "latex": table([r"# $D_\ell$ [$\mu$K$^2$]", "# L TT EE BB TE"]).encode(),
    "latex with a space": table([r"# $\ell(\ell+1)C_\ell/2\pi$ in $\mu {\rm K}^{2}$", "# L TT EE BB TE"]).encode(),
    "code page": table(["# in \N{MICRO SIGN}K\N{SUPERSCRIPT TWO}", "# L TT EE BB TE"]).encode("cp1252"),
    "loose title": table(["CAMB C_l for T = 2.7255 K", "L TT EE BB TE"]).encode(),
    "units by column": table(["l TT[mK^2] EE[mK^2] BB[mK^2] TE[mK^2]"], scale=lambda ell: to_dl(ell) / 1e6).encode(),
    "kelvin": table(["# C_l in K\N{SUPERSCRIPT TWO}", "l TT EE BB TE"], scale=lambda ell: 1e-12).encode(),
    "decimal commas and spaces": table(["l TT EE BB TE"]).replace(".", ",").encode(),
    "utf-16 tabs": table(["l\tTT\tEE\tBB\tTE"], separator="\t", end="\r\n").encode("utf-16"),
}  # fmt: skip


@pytest.mark.parametrize("form", TABLES)
def test_forms_of_a_spectrum_table(tmp_path, form):
    (tmp_path / "cl.txt").write_bytes(TABLES[form])
    found = bkpure.read_spectra(tmp_path / "cl.txt")
    for name in ("tt", "ee", "bb", "te"):
        close(getattr(found, name), getattr(THEORY, name))


@pytest.mark.parametrize(
    ("text", "message", "keys"),
    [
        (table([]), "set columns", {"columns": ["l", "TT", "EE", "BB", "TE"], "form": "Dl"}),
        (table(["# L TT EE BB TE"], scale=np.ones_like), 'set form = "Cl" or "Dl"', {"form": "Cl"}),
        (table(["# L TT EE BB TE"], scale=lambda ell: 1e-12 * to_dl(ell)), "set unit", {"unit": "K"}),
        (table(["# D_l", "# L TT EE BB TE"], scale=np.ones_like), "its shape is that of Cl", {"form": "Cl"}),
        (table(["# D_l in K^2", "# L TT EE BB TE"]), "too large.*set unit", {"unit": "uK"}),
        (table(["# L TT EE BB TE"], scale=lambda ell: 1e-6 * to_dl(ell)), "too small.*set unit", {"unit": "mK"}),
    ],
    ids=["columns", "form", "unit", "wrong form", "wrong unit", "millikelvin"],
)
def test_an_ambiguous_table_names_the_key_that_settles_it(tmp_path, text, message, keys):
    (tmp_path / "cl.txt").write_text(text)
    with pytest.raises(bkpure.InputError, match=message):
        bkpure.read_spectra(tmp_path / "cl.txt")
    close(bkpure.read_spectra(tmp_path / "cl.txt", **keys).ee, THEORY.ee)


def saved(path, spectra, last=400, factor=1.0, potential=None):
    ell = np.arange(2, last + 1)
    columns = [factor * getattr(spectra, name)[ell] * to_dl(ell) for name in ("tt", "ee", "bb", "te")]
    columns += [] if potential is None else [potential(ell) * spectra.pp[ell]]
    np.savetxt(path, np.column_stack([ell, *columns]), header="L TT EE BB TE" + " PP" * (potential is not None))
    return path


@pytest.mark.parametrize(
    "potential", [lambda ell: to_dl(ell) * ell * (ell + 1), lambda ell: ell**4.0 * 2.7255e6**2, np.ones_like]
)
def test_each_usual_form_of_the_lensing_potential(tmp_path, potential):
    model = bkpure.fiducial_spectra("unlensed")
    found = bkpure.read_spectra(saved(tmp_path / "cl.txt", model, potential=potential))
    close(found.pp[2:] / model.pp[2:401], np.ones(399))


def test_the_ragged_tail_of_a_long_table_is_filled_in_and_cut(tmp_path):
    model = bkpure.fiducial_spectra("lensed")
    rows = np.loadtxt(saved(tmp_path / "cl.txt", model, 2500))
    rows[rows[:, 0] >= 2400, 2] *= -1
    np.savetxt(tmp_path / "cl.txt", rows[(rows[:, 0] <= 2100) | (rows[:, 0] % 5 == 0)], header="L TT EE BB TE")
    found = bkpure.read_spectra(tmp_path / "cl.txt")
    close(found.ee[2:2101] / model.ee[2:2101], np.ones(2099))
    close(found.tt[2100:] / model.tt[2100:], np.ones(401), 1e-2)
    assert not found.ee[2400:].any()


@pytest.mark.parametrize(
    "name", ["test_scalCls.dat", "Aug6_highAcc_CDM_scalCls.dat", "cosmo2017_10K_acc3_lenspotentialCls.dat"]
)
def test_cambs_own_files(reference, name):
    found, model = (
        load_spectra(SpectraFile(reference / "foreign" / name), "unlensed"),
        bkpure.fiducial_spectra("unlensed"),
    )
    for spectrum in ("tt", "ee", "pp"):
        assert 0.7 < getattr(found, spectrum)[100] / getattr(model, spectrum)[100] < 1.4


def test_tensors_of_another_r_are_refused_until_it_is_given(tmp_path):
    model = bkpure.fiducial_spectra("tensor")
    path = saved(tmp_path / "cl.txt", model, factor=0.01)
    with pytest.raises(bkpure.InputError, match=r"BB is 0\.01 times.*key r"):
        load_spectra(SpectraFile(path), "tensor")
    close(load_spectra(SpectraFile(path, r=0.01), "tensor").bb, model.bb[:401])
    close(load_spectra(SpectraFile(path, check=False), "tensor").bb, 0.01 * model.bb[:401])


@pytest.mark.parametrize(("name", "factor"), [("tensor", 1), ("unlensed", 2 * np.pi)])
def test_a_table_that_is_not_the_scalar_sky_is_refused(tmp_path, name, factor):
    with pytest.raises(bkpure.InputError, match=r"times the shipped spectrum.*check = false"):
        load_spectra(SpectraFile(saved(tmp_path / "cl.txt", bkpure.fiducial_spectra(name), factor=factor)), "unlensed")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"simulations": {"lmax": 30}}, "simulations.lmax"), ({"windows": {"lmax": 30}}, "windows.lmax"),
        ({"sky": {"unlensed": "cl.txt"}}, "cl.txt"), ({"sky": {"beam": "beam.txt"}}, "beam.txt"),
        ({"sky": {"nside": 8}, "simulations": {"lmax": None}}, "sky.nside"),
    ],
)  # fmt: skip
def test_a_range_of_l_that_ends_inside_the_last_bin(tmp_path, change, name):
    saved(tmp_path / "cl.txt", bkpure.fiducial_spectra("unlensed"), 30)
    np.savetxt(tmp_path / "beam.txt", bkpure.gaussian_beam(300, 30))
    text = call("plan", write_config(tmp_path, **change), status=2)
    assert all(words in text for words in (name, "before the last bin", "spectra.check = false"))
    call("plan", write_config(tmp_path, **change, spectra={"check": False}))


def test_beams_in_fits_and_by_column(tmp_path):
    beam, ell = bkpure.gaussian_beam(60, 200), np.arange(201)
    hp.write_cl(tmp_path / "table.fits", [beam, beam**2, beam**3, beam], dtype=float)
    fits.writeto(tmp_path / "image.dat", np.array([beam, beam**2]))
    np.savetxt(tmp_path / "squared.txt", np.column_stack([ell, beam**2]), header="l B_l^2")
    np.savetxt(tmp_path / "from 2.txt", np.column_stack([ell, beam * (ell > 1)]))
    for name in ("table.fits", "image.dat", "squared.txt", "from 2.txt"):
        close(bkpure.read_beam(tmp_path / name)[2:], beam[2:])
    close(bkpure.read_beam(tmp_path / "table.fits", "gradient"), beam**2)
    np.savetxt(tmp_path / "rising.txt", np.column_stack([ell, 1 + ell, beam]))
    with pytest.raises(bkpure.InputError, match=r"a beam falls.*column"):
        bkpure.read_beam(tmp_path / "rising.txt")
    close(bkpure.read_beam(tmp_path / "rising.txt", 3), beam)


@pytest.mark.parametrize(
    ("header", "power", "doubted"),
    [
        ("ell W_l", 2, False), (r"$\ell$ $B_\ell^2$", 2, False), ("Column 2: the square of the beam", 2, False),
        ("The window W_l = B_l^2 of a toy", 2, True), ("Spectra go as B_l^2\nl B_l", 1, False),
        ("This is B_l, and the window is B_l^2", 1, True), ("l window", 1, True), ("Date: 2031-03-02", 1, False),
    ],
)  # fmt: skip
def test_a_beam_or_its_square(tmp_path, caplog, header, power, doubted):
    beam = bkpure.gaussian_beam(60, 200)
    np.savetxt(tmp_path / "beam.txt", np.column_stack([np.arange(201), beam**power]), header=header)
    close(bkpure.read_beam(tmp_path / "beam.txt", squared=power == 2), beam)
    assert not caplog.text
    close(bkpure.read_beam(tmp_path / "beam.txt"), beam)
    assert ("set squared" in caplog.text) == doubted


def test_plancks_windows_and_its_files_of_many_beams(tmp_path):
    beams = {"TT": bkpure.gaussian_beam(60, 200), "EE": bkpure.gaussian_beam(70, 200)}

    def write(name, columns):
        tables = [fits.BinTableHDU.from_columns(columns(key, beam), name=key) for key, beam in beams.items()]
        fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / name)
        return tmp_path / name

    windows = write(
        "w.fits",
        lambda key, beam: [fits.Column(f"{key}_2_{to}", "201D", array=[beam**2 * (to == key)]) for to in beams],
    )
    close(bkpure.read_beam(windows), beams["TT"])
    close(bkpure.read_beam(windows, "EE_2_EE"), beams["EE"])
    many = write("many.fits", lambda _, beam: [fits.Column("NOMINAL", "201D", array=[beam])])
    with pytest.raises(bkpure.InputError, match="set hdu to one of TT, EE"):
        bkpure.read_beam(many)
    close(bkpure.read_beam(many, hdu="ee"), beams["EE"])


def test_a_profile_in_angle_is_no_beam_in_l(tmp_path):
    (tmp_path / "beam.txt").write_text("theta_arcmin beam\n0 1\n1 0.9\n2 0.7\n")
    with pytest.raises(bkpure.InputError, match="is a profile in angle"):
        bkpure.read_beam(tmp_path / "beam.txt")


def test_spectra_as_healpy_writes_them(tmp_path):
    hp.write_cl(tmp_path / "cl.fits", [THEORY.tt, THEORY.ee, THEORY.bb, THEORY.te], dtype=float)
    found = bkpure.read_spectra(tmp_path / "cl.fits")
    close([found.ee, found.bb], [THEORY.ee, THEORY.bb])


def test_spectra_in_two_units_are_refused(tmp_path):
    (tmp_path / "cl.txt").write_text(table(["l TT[mK^2] EE[uK^2] BB[uK^2] TE[uK^2]"]))
    with pytest.raises(bkpure.InputError, match=r"both in mK\^2 and in uK\^2"):
        bkpure.read_spectra(tmp_path / "cl.txt")


SCHEDULE = """A title of 2031
# Site Telescope Latitude Longitude Elevation
ATACAMA TOY -23.0 -67.8 5200
Start Stop Rotation Patch Az_min Az_max El
2031-03-02 00:00:00 2031-03-02 00:15:00 0 DEEP 350 20 55
2031-03-02 01:00:00 2031-03-02 01:15:00 0 CALIBRATION_BREAK 0 0 0
2031-03-02 02:00:00 2031-03-02 02:10:00 0 cooler_cycle 180 180 90
2031-03-02 03:00:00 2031-03-02 03:20:00 45 ROUND 0 360 56
"""


def test_a_parked_telescope_makes_no_scan(tmp_path):
    (tmp_path / "schedule.txt").write_text(SCHEDULE)
    scans = read_schedule(tmp_path / "schedule.txt").scans
    assert [(scan.patch, scan.seconds, scan.az_max) for scan in scans] == [("DEEP", 900, 20), ("ROUND", 1200, 360)]
    with pytest.raises(bkpure.InputError, match="parked in all its rows"):
        read_schedule(tmp_path / "schedule.txt", "CAL*")


def test_a_schedule_in_ecsv(tmp_path):
    columns = {
        "start_time": ["2031-03-02 00:00:00", "2031-03-02 01:00:00"],
        "stop_time": ["2031-03-02 00:10:00", "2031-03-02 01:10:00"],
        "name": ["DEEP", "PARKED"],
        "boresight_angle": [45, 0] * units.deg,
        "azmin": [10, 0] * units.deg,
        "azmax": [40, 0] * units.deg,
        "el": [np.pi / 4, 1] * units.rad,
    }
    site = {"site_lat": -23 * units.deg, "site_lon": -67 * units.deg, "site_alt": 5.2 * units.km}
    QTable(columns, meta=site).write(tmp_path / "schedule.ecsv")
    schedule = read_schedule(tmp_path / "schedule.ecsv")
    (scan,) = schedule.scans
    close([schedule.site.altitude, scan.seconds, scan.rotation, scan.az_max, scan.elevation], [5200, 600, 45, 40, 45])


@pytest.mark.parametrize("name", ["tile1;det1", "caf\N{LATIN SMALL LETTER E WITH ACUTE} \N{EN DASH} 1", "a|b"])
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_focal_plane_keeps_a_first_row_with_an_odd_name(tmp_path, name, encoding):
    (tmp_path / "plane.csv").write_bytes(f"name,x,y,angle\n{name},-4,1,0\nb,4,2,45\n".encode(encoding))
    plane = read_focal_plane(tmp_path / "plane.csv")
    assert (plane.names, plane.places.tolist()) == ([name, "b"], [[-4, 1, 0], [4, 2, 45]])


@pytest.mark.parametrize("text", ["output = " + "[" * 100_000 + "]" * 100_000, "output = " + "9" * 5000], ids=len)
def test_absurd_toml_gets_a_message(tmp_path, text):
    (tmp_path / "run.toml").write_text(text)
    assert "not valid TOML" in call("plan", tmp_path / "run.toml", status=2)


def test_a_bad_row_is_named_by_its_line(tmp_path):
    (tmp_path / "cl.txt").write_text("# L TT EE\n2 1 1\n3 1 x\n")
    with pytest.raises(bkpure.InputError, match="line 3: 'x' is not a finite number"):
        bkpure.read_spectra(tmp_path / "cl.txt")


@pytest.mark.parametrize(
    "text", ["0 2\n2 1.6\n4 1.2\n", "Beam\r\nl,B_l\r\n0,1\r\n4,0.6\r\n", "# B_l\n1\n.9\n.8\n.7\n.6\n"]
)
def test_forms_of_a_beam_table(tmp_path, text):
    (tmp_path / "beam.txt").write_text(text)
    close(bkpure.read_beam(tmp_path / "beam.txt"), [1, 0.9, 0.8, 0.7, 0.6])


@pytest.mark.parametrize(
    "text",
    [
        "a 1 -2 0\n7 3.5 4 45\n",
        "name,,x,y,angle\n,,arcmin,deg,deg\na,,60,-2,0\n7,,210,4,45\n",
        "# x and y in arcmin, angles in degrees\na 60 -120 0\n7 210 240 45\n",
        "# Units: arcsec\nname x y psi\na 3600 -7200 0\n7 12600 14400 45\n",
        "name x_arcmin y [arcmin] angle\na 60 -120 0\n7 210 240 45\n",
        "Tile 1\r\nangle,name,x [deg],y [deg],note\r\n0,a,1,-2,\r\n45,7,3.5,4,noisy\r\n",
    ],
)
def test_forms_of_a_focal_plane_table(tmp_path, text):
    (tmp_path / "plane.txt").write_text(text)
    plane = read_focal_plane(tmp_path / "plane.txt")
    assert (plane.names, plane.places.tolist()) == (["a", "7"], [[1, -2, 0], [3.5, 4, 45]])


def test_simulated_pairs_know_their_wafer(tmp_path):
    tiled = bkpure.ScanStrategy(tile_side=2, halfscans=2, samples=4).scanset(0)
    assert tiled.labels["wafer"].tolist() == [pair[:2] for pair in tiled.pairs]
    (tmp_path / "plane.txt").write_text("wafer id x y angle\n07 a 1 2 0\n12 b 3 4 45\n")
    plane = read_focal_plane(tmp_path / "plane.txt")
    assert (plane.names, plane.labels["wafer"].tolist()) == (["a", "b"], ["07", "12"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_from_a_windows_editor(tmp_path, encoding):
    clean = write_config(tmp_path, output="results/one")
    text = "# 0.5\N{DEGREE SIGN}\n" + clean.read_text().replace('"results/one"', "'results\\one'")
    (tmp_path / "windows.toml").write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert load_config(tmp_path / "windows.toml") == load_config(clean)
