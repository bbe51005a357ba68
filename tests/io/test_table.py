"""The one reader of tables finds the same columns, names and units however a file is laid out."""

import gzip

import astropy.table
import numpy as np
import pytest

from bkpure import InputError
from bkpure.io.table import read_table
from bkpure.io.units import TIMESTREAM_HERTZ
from support import close

NAMES = "f|freq(uency)?|response"
ROWS = "0 0\n50 0.75\n500 1\n"
CSV = ROWS.replace(" ", ",")


def saved(folder, text):
    (folder / "table.txt").write_text(text)
    return folder / "table.txt"


def check_millihertz(path):
    table = read_table(path, NAMES)
    frequency = table.find("f|freq(uency)?") or table.columns[0]
    gain = (table.find("response") or table.columns[1]).numbers()
    close(table.values(frequency, TIMESTREAM_HERTZ, about="frequency|frequencies"), [0, 0.05, 0.5])
    close(gain, [0, 0.75, 1])


@pytest.mark.parametrize(
    "text",
    [
        "# freq[mHz] response\n" + ROWS,
        "# freq (mHz)  response (-)\n" + ROWS,
        "# freq_mHz response\n" + ROWS,
        "FREQ/MHZ,Response\n" + CSV,
        "frequency in mHz,response\n" + CSV,
        "# frequency in mHz, response\n" + ROWS,
        "# Columns: freq_mHz response\n# Date: 2031-03-02\n" + ROWS,
        "# freq response\n# mHz -\n" + ROWS,
        "# freq response\n# [mHz] [-]\n" + ROWS,
        "freq,response\nmHz,\n" + CSV,
        "freq\tresponse\nmHz\t\n----\t--------\n" + ROWS.replace(" ", "\t"),
        "# Sampled at 200 Hz\n# Knee in Hz: 0.1\n# Frequencies are in mHz\n" + ROWS,
        "# A 2 Hz low-pass\n# Column 1 = frequency in mHz\n# Column 2 = response\n" + ROWS,
        "#col0: frequency [mHz]\n#col1: response\n" + ROWS,
        "% The first column is in millihertz, and the second is the gain.\n" + ROWS,
        "# Units: mHz\n" + ROWS,
        "2031 run\nExported,2031\n\nsep=;\nf_mHz;response;\n0;0;\n50;0,75;\n;;\n500;1;\n",
        "```text\n| f (mHz) | response |\n|---|---|\n| 0 | 0 |\n| 50 | 0.75 |\n| 500 | 1 |\n```\n",
        "\\origin = 'toy'\n| f_mHz | response |\n" + ROWS,
        "f_mHz\t\tresponse\n0\t\t0\n50\t\t0.75\n500\t1\n",
        "# f_mHz response\n0,0 0,0\n50,0 0,75 # checked\n5,0E2 1,0\n",
        'note,response,f [mHz]\n"a, b",0,0\n,0.75,50\nrun 7,1,500\n',
        'note,response,Freq M Hz\n"two\nlines",0,0\n,0.75,50\n"",1,500\n',
        "note  response  f [mHz]\nfirst one  0  0\nsecond  0.75  50\nrun 7  1  500\n",
    ],
)
def test_layouts_of_a_text_table(tmp_path, text):
    check_millihertz(saved(tmp_path, text))


@pytest.mark.parametrize("form", ["ascii.ipac", "ascii.ecsv", "ascii.mrt", "votable", "fits"])
@pytest.mark.parametrize("zipped", [False, True])
def test_formats_that_describe_themselves(tmp_path, form, zipped):
    columns = {"note": ["a b", "c", "d"], "response": [0, 0.75, 1], "freq": [0.0, 50, 500]}
    path = tmp_path / "table"
    astropy.table.Table(columns, units={"freq": "mHz"}).write(path, format=form)
    if zipped:
        path.write_bytes(gzip.compress(path.read_bytes()))
    check_millihertz(path)
    assert read_table(path, NAMES).chosen("NOTE").texts() == columns["note"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("f,response\nn/a,0\n" + CSV, "line 2: 'n/a' is not a finite number"),
        ("nan 0\n" + ROWS, "line 1: 'nan'"),
        ("ca. 3,0\n" + CSV, "line 1: 'ca. 3'"),
        ("f,response\n#VALUE!,0\n" + CSV, "line 2: '#VALUE!'"),
        ("f,response\n3,\n" + CSV, "line 2: ''"),
        (ROWS + "600\n", "line 4: 1 columns"),
        (ROWS + "Total 1.75\n", "line 4: 'Total' looks like a summary"),
        ('f,response\n0,0.5\n"1,500",1\n', "line 3: '1,500' may hold a mark for thousands"),
        ("f;response\n0;0,5\n1.500;1\n", "line 3: '1.500' may hold a mark for thousands"),
        ("f[rpm] response\n" + ROWS, "its unit 'rpm' is not one of Hz, mHz"),
        ("# Frequencies in Hz\n# Frequencies in mHz\n" + ROWS, "both in Hz and in mHz"),
        ("f freq response\n1 2 3\n", "both the columns f and freq"),
        ("f response\n", "no rows of numbers"),
        ("# %ECSV 1.0\n# ---\n# nonsense\n1 2\n", "begins as a table in ECSV does"),
    ],
)
def test_a_mistake_is_named_and_never_passed_over(tmp_path, text, message):
    with pytest.raises(InputError, match=message):
        check_millihertz(saved(tmp_path, text))


@pytest.mark.parametrize(
    "text",
    [
        "scanset detector\nobs_1* w[0-3]_*\n007\n",
        "# Cuts by scanset\n# scanset detector\nobs_1* w[0-3]_*  # noisy\n007\n",
        "Cuts of March\n\nDetector;Scanset;Reason\nw[0-3]_*;obs_1*;rain; then snow\n;007;\n",
        "scanset detector reason\nobs_1* w[0-3]_* rain, then snow\n007\n",
        "obs_1*,w[0-3]_*\n007\n",
        "obs_1*\t\tw[0-3]_*\n007\n",
    ],
)
def test_a_table_of_words(tmp_path, text):
    table = read_table(saved(tmp_path, text), "scanset|detector", words=True)
    assert (table.find("scanset") or table.columns[0]).texts() == ["obs_1*", "007"]
    assert (table.find("detector") or table.columns[1]).texts() == ["w[0-3]_*", ""]


def test_a_header_of_words_needs_one_known_name_beside_remarks(tmp_path):
    table = read_table(saved(tmp_path, "# Scanset cuts\ndetector,reason\nd1,dead\n"), "scanset|detector", words=True)
    assert [(column.name, column.texts()) for column in table.columns] == [("detector", ["d1"]), ("reason", ["dead"])]
    assert not read_table(saved(tmp_path, "# Scanset cuts\nobs_1 d1\n"), "scanset|detector", words=True).named


@pytest.mark.parametrize("seed", range(20))
def test_random_tables_come_back_whole(tmp_path, seed):
    random = np.random.default_rng(seed)
    values = random.normal(size=random.integers([1, 2], 6)) * 10.0 ** random.integers(-8, 8)
    delimiter = random.choice([" ", "   ", "\t", ",", ", ", ";", " | "])
    titles = ["# Date: 2031-03-02", "Run 7 of the 150 GHz receiver", "# 1 2 3", "", "Name: a b", "% x = 3"]
    lines = list(random.choice(titles, random.integers(4)))
    lines += [delimiter.join(f"{value:.17g}" for value in row) for row in values]
    table = read_table(saved(tmp_path, "\n".join(lines)), NAMES)
    assert np.array_equal(np.transpose([column.numbers() for column in table.columns]), values)
