"""Bandpass files as people save them."""

import pytest

import bkpure
from support import close


@pytest.mark.parametrize(
    "text",
    [
        "# GHz response\n80 0.1\n90 1\n100 0.5\n",
        "\ufeffFrequency [GHz];Transmission\r\n100;0,5\r\n90;1\r\n80;0,1\r\n80;0,1\r\n",
        "# sampled every 500 MHz\nerror,response,nu (GHz)\n1,10,80\n1,100,90\n1,50,100\n",
    ],
)
def test_a_bandpass_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "band.txt").write_text(text, newline="")
    bandpass = bkpure.read_bandpass(tmp_path / "band.txt")
    close([bandpass.ghz, bandpass.response], [[80, 90, 100], [0.1, 1, 0.5]])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.08 0\n0.09 1\n0.1 0\n", "looks like THz"),
        ("2.8 0\n3.1 1\n3.4 0\n", "wavenumbers"),
        ("80000 0\n90000 1\n100000 0\n", "looks like MHz"),
        ("wavelength [um], T\n750, 0\n850, 1\n950, 0\n", "speaks of 'wavelength'"),
        ("# cm^-1 response\n20 0\n28 1\n36 0\n", "speaks of 'cm"),
        ("GHz,T\nn/a,0.1\n90,1\n100,0.5\n110,0\n", "neither a header nor all numbers"),
        ("80 -30\n90 0\n100 -30\n", "not in dB"),
        ("80 0 0\n90 1 2\n100 0 0\n", "name those two"),
        ("80 0\n90 1\n90 2\n100 0\n", "listed twice"),
    ],
)
def test_a_bandpass_in_other_units_is_refused(tmp_path, text, words):
    (tmp_path / "band.txt").write_text(text)
    with pytest.raises(bkpure.InputError, match=words):
        bkpure.read_bandpass(tmp_path / "band.txt")
