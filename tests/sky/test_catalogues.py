"""Catalogues of sources, and tables of a lensing template's efficiency, as people have them."""

import numpy as np
import pytest
from astropy.table import Table

from bkpure import InputError
from bkpure.sky.catalogues import read_catalogue
from bkpure.sky.efficiency import read_efficiency
from support import close

# Centaurus A, 3C 273 and M 77, to about an arcsecond in each frame.
RA = [201.365063, 187.277915, 40.669629]
DEC = [-43.019113, 2.052388, -0.013281]
GLON = [309.515874, 289.950838, 172.103960]
GLAT = [19.417325, 64.359976, -51.933585]
NAMES = ["Cen A", "3C 273", "M 77"]
WORDS = ["a", "b", "c"]
HMS = ["13:25:27.615", "12:29:06.700", "02:42:40.711"]
DMS = ["-43:01:08.81", "+02:03:08.60", "-00:00:47.81"]


def rows(header, *columns, delimiter=" "):
    return "\n".join([header, *(delimiter.join(map(str, row)) for row in zip(*columns, strict=True))])


def marked(angles, marks):
    return ["".join(map("".join, zip(angle.split(":"), marks, strict=True))).strip() for angle in angles]


def saved(folder, text):
    (folder / "table.txt").write_text(text)
    return folder / "table.txt"


def check(catalogue):
    assert np.abs([catalogue.ra - RA, catalogue.dec - DEC]).max() < 3e-4


CATALOGUES = {
    "plain": rows("# ra dec", RA, DEC),
    "negative": rows("DEC RA", DEC, np.array(RA) - 360),
    "csv": rows("Name,Type,Survey,RADeg,decDeg,Note", NAMES, WORDS, WORDS, RA, DEC, ["", "x 1", ""], delimiter=","),
    "galactic": rows("Bright sources, 2031\nglon glat flux", GLON, GLAT, ["nan", 1, 2]),
    "l and b": rows("# l[deg] b[deg]", GLON, GLAT),
    "both": rows("GLON GLAT RA DEC", GLON, GLAT, RA, DEC),
    "radians": rows("# Positions in radians\n# ra dec", np.radians(RA), np.radians(DEC)),
    "hours": rows("ra_hours dec", np.array(RA) / 15, DEC),
    "colons": rows("name RA(J2000) Dec(J2000)", WORDS, HMS, DMS),
    "no header": rows("", WORDS, HMS, DMS),
    "letters": rows("ra,dec", marked(HMS, "hms"), marked(DMS, "dms"), delimiter=","),
    "spaces": rows("name ra dec flux", WORDS, marked(HMS, "   "), marked(DMS, "   "), [1, 2, 3]),
    "aligned": rows("name  ra  dec", NAMES, marked(HMS, "   "), marked(DMS, "   "), delimiter="  "),
    "parts": rows("RAh RAm RAs DEd DEm DEs", marked(HMS, "   "), marked(DMS, "   ")),
    "vizier": rows('Name\tRAJ2000\tDEJ2000\n \t"h:m:s"\t"d:m:s"\n--\t--\t--', NAMES, HMS, DMS, delimiter="\t"),
    "comments": rows("# Column 1: flux\n# Column 2: RA (deg)\n# Column 3: Dec (deg)", [1, 2, 3], RA, DEC),
    "sextractor": rows("#   1 NUMBER  No\n#   2 ALPHA_J2000  RA [deg]\n#   3 DELTA_J2000  Dec [deg]", "123", RA, DEC),
}  # fmt: skip


@pytest.mark.parametrize("form", CATALOGUES)
def test_forms_of_a_catalogue(tmp_path, caplog, form):
    check(read_catalogue(saved(tmp_path, CATALOGUES[form])))
    assert not caplog.text


@pytest.mark.parametrize("form", ["fits", "ascii.ipac", "ascii.mrt", "ascii.csv"])
def test_plancks_layout(tmp_path, form):
    columns = {"NAME": NAMES, "GLON": GLON, "GLAT": GLAT, "RA": RA, "DEC": DEC, "DETFLUX": [1.0, 2, 3]}
    table = Table(
        columns | {"P": np.ma.array([0.0, 1, 2], mask=[1, 0, 0])},
        units=dict.fromkeys(["GLON", "GLAT", "RA", "DEC"], "deg"),
    )
    table.write(tmp_path / "sources", format=form)
    catalogue = read_catalogue(tmp_path / "sources")
    check(catalogue)
    assert catalogue.names == NAMES


def test_the_equinox_of_1950(tmp_path):
    """3C 273 is also called 1226+023, for its place then."""
    for header in ("RA_B1950 Dec_B1950", "RA(B1950) Dec(B1950)"):
        catalogue = read_catalogue(saved(tmp_path, f"{header}\n12:26:33.246 +02:19:43.29"))
        assert np.hypot(catalogue.ra - RA[1], catalogue.dec - DEC[1]) < 2e-4


@pytest.mark.parametrize(
    ("text", "words"), [(rows("", RA, DEC), "taken as ra and dec"), (rows("ra dec", [1, 9, 23], DEC), "not hours")]
)
def test_what_is_assumed_of_a_catalogue_is_said(tmp_path, caplog, text, words):
    close(read_catalogue(saved(tmp_path, text)).dec, DEC)
    assert words in caplog.text


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (rows("ra dec", np.radians(RA), np.radians(DEC)), "as radians do"),
        (rows("ra dec", DEC, RA), "line 2: 201.365 degrees must be from -90 to 90"),
        (rows("ra dec glon glat", np.array(RA) / 15, DEC, GLON, GLAT), "degrees apart"),
        (rows("lon lat", RA, DEC), "needs a header with the columns ra and dec"),
        (rows("", [1, 2, 3], RA, DEC), "needs a header"),
        (rows("# Equinox B1950\nra dec", RA, DEC), "speaks of the equinox 1950"),
        (rows("ra dec", [*HMS[:2], "40.67"], DMS), "line 4: '40.67' is no angle"),
        (rows("name,ra,dec", NAMES, ["", *RA[1:]], DEC, delimiter=","), "line 2: '' is not a finite number"),
        (rows("name,ra,dec", NAMES, ["", *RA[1:]], ["", *DEC[1:]], delimiter=","), "line 2: '' is not a finite"),
        (rows("name dec ra", NAMES, DEC, RA), "needs a header"),
    ],
)
def test_a_doubtful_catalogue_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        read_catalogue(saved(tmp_path, text))


BINS = np.array([10, 30, 50])
SHARES = np.array([0.64, 0.36])


@pytest.mark.parametrize(
    "text",
    [
        rows("", [20, 40], SHARES),
        rows("# error efficiency[%] ell", [1, 1], [36, 64], [40, 20]),
        rows("ell_eff,rho", [20.0, 40.0], SHARES**0.5, delimiter=","),
        rows("L rho^2", [20, 40], SHARES),
        rows("l A_lens", [20, 40], 1 - SHARES),
    ],
)
def test_forms_of_an_efficiency(tmp_path, caplog, text):
    shares = read_efficiency(saved(tmp_path, text), 60, BINS)
    close(shares[[0, 20, 30, 40, 60]], [0.64, 0.64, 0.5, 0.36, 0.36])
    assert not caplog.text


def test_a_doubtful_efficiency(tmp_path, caplog):
    with pytest.raises(InputError, match="line 1: a share of 64 must be from 0 to 1"):
        read_efficiency(saved(tmp_path, "20 64\n40 36"), 60, BINS)
    read_efficiency(saved(tmp_path, "2 0.5\n20 0.5"), 60, BINS)
    assert "its end values are used beyond it" in caplog.text
