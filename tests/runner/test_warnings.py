"""Every warning names its entry on the page of warnings."""

import ast
import re
from pathlib import Path

import pytest

from bkpure.errors import warn
from bkpure.runner.notes import captured

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def calls():
    """By file: each call in the package of a function called warn or warning."""
    found = {}
    for path in (ROOT / "bkpure").rglob("*.py"):
        text = path.read_text()
        nodes = ast.walk(ast.parse(text)) if re.search(r"warn(ing)?\(", text) else ()
        every = [node for node in nodes if isinstance(node, ast.Call)]
        found[path] = [node for node in every if ast.unparse(node.func).rpartition(".")[2] in ("warn", "warning")]
    del found[ROOT / "bkpure/errors.py"]
    return found


def test_no_warning_is_logged_without_an_entry(calls):
    assert [path.name for path, nodes in calls.items() for node in nodes if ast.unparse(node.func) != "warn"] == []


def test_the_page_has_an_entry_for_each_warning_and_no_other(calls):
    entries = re.findall(r"^### (.*)", (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    named = {node.args[0].value for nodes in calls.values() for node in nodes if ast.unparse(node.func) == "warn"}
    assert len(entries) == len(set(entries))
    assert named == set(entries)


def test_a_warning_names_its_entry_and_is_kept_unless_it_is_passing(comm, caplog):
    with captured(comm) as kept:
        warn("map-header", "100% sure")
        warn("folder-lock", "for now", passing=True)
    assert kept == ["100% sure (see warnings.md#map-header)"]
    assert caplog.messages == [*kept, "for now (see warnings.md#folder-lock)"]
