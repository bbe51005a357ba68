"""The first and the third tutorial. The second takes longer, and is in tests/external."""

import re

from tutorial import follow


def test_the_toy_field(tmp_path):
    printed = follow("toy.md", tmp_path)
    leaked = {name: float(value) for name, value in re.findall(r"(\w+) +leaks r = (\S+)", printed)}
    assert leaked["matrix"] < 1e-3 * leaked["normal"]
    assert leaked["matrix"] < 1e-2 * leaked["smith"]
    assert (tmp_path / "toy_maps.png").exists()


def test_from_a_laptop_to_a_cluster(tmp_path):
    printed = follow("cluster.md", tmp_path, skip="sbatch")
    assert "64 rank(s), 32 a node" in printed
    assert printed.count("obsmat: starting") == 1
    assert "run on 3 rank(s)" in printed
    assert (tmp_path / "pure_b.fits").exists()
    assert (tmp_path / "windows.png").exists()
