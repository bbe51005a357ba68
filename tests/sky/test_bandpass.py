"""Bandpass files as people save them."""

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import bkpure
from support import close

GHZ = np.array([300.0, 340, 360, 400])
RESPONSE = np.array([0.1, 1, 0.5, 0.01])
WAVENUMBERS = GHZ / 29.9792458
MICRONS = 299792.458 / GHZ


def check(bandpass):
    close(bandpass.ghz, GHZ)
    close(bandpass.response, RESPONSE)


@pytest.mark.parametrize(
    "text",
    [
        "# GHz response\n80 0.1\n90 1\n100 0.5\n",
        "\ufeffFrequency [GHz];Transmission\r\n100;0,5\r\n90;1\r\n80;0,1\r\n80;0,1\r\n",
        "# sampled every 500 MHz\nerror,response,nu (GHz)\n1,10,80\n1,100,90\n1,50,100\n",
        ",a,b\n0,80,0.1\n1,90,1\n2,100,0.5\n",
    ],
)
def test_a_bandpass_is_read_as_people_save_it(tmp_path, text):
    (tmp_path / "band.txt").write_text(text, newline="")
    bandpass = bkpure.read_bandpass(tmp_path / "band.txt")
    close([bandpass.ghz, bandpass.response], [[80, 90, 100], [0.1, 1, 0.5]])


FORMS = {
    "Toy band\nDate: 2031-03-02": (GHZ, RESPONSE),
    "No unit": (1e9 * GHZ, RESPONSE),
    "freq_MHz gain": (1e3 * GHZ, RESPONSE),
    "nu/THz T[%]": (GHZ / 1e3, 100 * RESPONSE),
    "cm^-1 response": (WAVENUMBERS, RESPONSE),
    "Wavenumber (cm\N{SUPERSCRIPT MINUS}\N{SUPERSCRIPT ONE}), Transmission": (WAVENUMBERS, RESPONSE),
    "wavenumber transmission uncertainty flag": (WAVENUMBERS, RESPONSE, RESPONSE, 0 * GHZ),
    "The 353 GHz band\nThe first column is the wavelength in microns": (MICRONS, RESPONSE),
    "The 353 GHz band\nxunit: \N{MICRO SIGN}m\nwidth: 60 GHz": (MICRONS, RESPONSE),
    "353 GHz\nwavelength in mm": (MICRONS / 1e3, RESPONSE),
    "Toy 353 GHz, 1st column in inverse centimetres": (WAVENUMBERS, RESPONSE),
    "The band at 353 GHz, tabulated in microns": (MICRONS, RESPONSE),
    "The band at a wavelength of 850 um": (GHZ, RESPONSE),
    "353 GHz band; lambda in um": (MICRONS, RESPONSE),
    "f353 GHz\nunits: cm^-1": (WAVENUMBERS, RESPONSE),
    "Relative frequency": (GHZ, RESPONSE),
    "lambda [m] T": (MICRONS / 1e6, RESPONSE),
    "wavelength response": (MICRONS / 1e3, RESPONSE),
    "Frequencies in GHz, converted from cm^-1": (GHZ, RESPONSE),
    "Measured with 5 mm horns, at a resolution of 0.05 cm-1": (GHZ, RESPONSE),
    "col0: frequency [GHz]\ncol1: 353 GHz error on the response\ncol2: 353 GHz response": (GHZ, GHZ, RESPONSE),
    "nu(GHz) fnu fnu_err": (GHZ, RESPONSE, RESPONSE),
    "freq response[dB]": (GHZ, 10 * np.log10(RESPONSE) - 3),
    "freq response_RJ": (GHZ, RESPONSE * GHZ**2),
    "Column 2: response to a Rayleigh-Jeans source": (GHZ, RESPONSE * GHZ**2),
    "Column 2: response, divided by a Rayleigh-Jeans spectrum": (GHZ, RESPONSE),
}


@pytest.mark.parametrize("header", FORMS)
def test_units_and_columns_are_taken_from_the_text(tmp_path, caplog, header):
    np.savetxt(tmp_path / "band.txt", np.column_stack(FORMS[header]), header=header, encoding="utf-8")
    check(bkpure.read_bandpass(tmp_path / "band.txt"))
    assert not caplog.text


@pytest.mark.parametrize(
    ("header", "columns", "words"),
    [
        ("", (GHZ, RESPONSE, 0.02 + 0 * GHZ), "its third as that one's error"),
        ("Measured on a Rayleigh-Jeans load", (GHZ, RESPONSE), "call its column response_RJ"),
        ("The 857 GHz band", (GHZ, RESPONSE), "speaks of 857 GHz"),
    ],
)
def test_what_is_assumed_is_said(tmp_path, caplog, header, columns, words):
    np.savetxt(tmp_path / "band.txt", np.column_stack(columns), header=header)
    check(bkpure.read_bandpass(tmp_path / "band.txt"))
    assert words in caplog.text


def test_keys_choose_among_several_bands(tmp_path):
    Table({"bandpass_frequency": GHZ, "low": GHZ, "high": RESPONSE}).write(tmp_path / "band.tbl", format="ascii.ipac")
    with pytest.raises(bkpure.InputError, match="the key column"):
        bkpure.read_bandpass(tmp_path / "band.tbl")
    check(bkpure.read_bandpass(tmp_path / "band.tbl", column="high"))

    hdus = [fits.PrimaryHDU(), fits.BinTableHDU(Table({"FREQUENCY": [100, 353]}), name="PARAMETERS")]
    for name, factor in (("BANDPASS_F100", 0.3), ("BANDPASS_F353", 1)):
        table = Table({"WAVENUMBER": factor * WAVENUMBERS, "TRANSMISSION": RESPONSE}, units={"WAVENUMBER": "1/cm"})
        hdus.append(fits.BinTableHDU(table, name=name))
    fits.HDUList(hdus).writeto(tmp_path / "bands.fits")
    with pytest.raises(bkpure.InputError, match="set hdu to one of BANDPASS_F100, BANDPASS_F353"):
        bkpure.read_bandpass(tmp_path / "bands.fits")
    check(bkpure.read_bandpass(tmp_path / "bands.fits", hdu="BANDPASS_F353"))


def test_the_bandpasses_of_bicep_keck_and_planck(reference):
    for name in ("B2K", "P100", "P143", "P217", "P353"):
        path = reference / f"bkplanck_2015/bandpass_{name}.txt"
        ghz, response = np.loadtxt(path).T
        bandpass = bkpure.read_bandpass(path)
        close(bandpass.ghz, ghz)
        close(bandpass.response, response / response.max())


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("0.08 0\n0.09 1\n0.1 0\n", "looks like THz"),
        ("2.8 0\n3.1 1\n3.4 0\n", "wavenumbers in 1/cm, or wavelengths in mm"),
        ("80000 0\n90000 1\n100000 0\n", "looks like MHz"),
        ("# wavenumber response\n20 0\n28 1\n36 0\n", "may be in 1/cm or in GHz"),
        ("# A short wavelength band\n320 0\n350 1\n380 0\n", "may be in microns or in GHz"),
        ("# f[Hz] response\n80 0\n90 1\n100 0\n", "in Hz, as its text has it"),
        ("GHz,T\nn/a,0.1\n90,1\n100,0.5\n110,0\n", "line 2: 'n/a' is not a finite number"),
        ("80 -30\n90 0\n100 -30\n", "not in dB"),
        ("1 -600\n80 0.1\n90 1\n100 0.1\n", "leave out the rows outside the band"),
        ("80 0 0\n90 1 2\n100 0 0\n", "name those two"),
        ("80 0\n90 1\n90 2\n100 0\n", "listed twice"),
    ],
)
def test_an_ambiguous_bandpass_is_refused(tmp_path, text, words):
    (tmp_path / "band.txt").write_text(text)
    with pytest.raises(bkpure.InputError, match=words):
        bkpure.read_bandpass(tmp_path / "band.txt")
