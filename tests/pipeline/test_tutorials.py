"""The first tutorial. The others take longer, and are in tests/external."""

import re

from tutorial import follow


def test_the_toy_field(tmp_path):
    printed = follow("toy.md", tmp_path)
    leaked = {name: float(value) for name, value in re.findall(r"(\w+) +leaks r = (\S+)", printed)}
    assert leaked["matrix"] < 5e-3 * leaked["normal"]
    assert leaked["matrix"] < 2e-2 * leaked["smith"]
    assert (tmp_path / "toy_maps.png").exists()
