"""Two of the tutorials. The others take longer, and are in tests/external."""

import json
import re

from tutorial import DOCS, follow


def test_the_toy_field(tmp_path):
    printed = follow("toy.md", tmp_path)
    leaked = {name: float(value) for name, value in re.findall(r"(\w+) +leaks r = (\S+)", printed)}
    assert leaked["matrix"] < 5e-3 * leaked["normal"]
    assert leaked["matrix"] < 2e-2 * leaked["smith"]
    assert (tmp_path / "toy_maps.png").exists()


def test_a_season_to_a_paper(tmp_path):
    """Its sky has r = 0.05, and its angles are wrong by a degree."""
    folder = tmp_path / "out/season"
    folder.mkdir(parents=True)
    (tmp_path / "apps").symlink_to(DOCS.parent / "apps")
    blind, unblinded = follow("season.md", folder, skip=r"\.venv").split("$ sed -i")
    assert not re.search(r"\br = -?\d", blind)
    assert "starting" not in unblinded
    summary = json.loads((folder / "out/joint/summary.json").read_text())
    assert {test["split"] for test in summary["null_tests"]} == {"bundle 1", "bundle 2", "bundle 3"}
    assert min(test["pte"] for test in summary["null_tests"]) > 1e-3
    r, angle = summary["r_estimate"], summary["angle_deg"]
    assert r["low"] > 0
    assert abs(r["value"] - 0.05) < 1.25 * (r["high"] - r["low"])
    assert abs(angle["value"] - 1) < 3 * angle["sigma"]
    assert (folder / "out/cells.fits").exists()
