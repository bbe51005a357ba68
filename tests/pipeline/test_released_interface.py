"""Whatever a script or a configuration could say to a released version, it can say to this one."""

import json
from pathlib import Path

import pytest

import released

INTERFACES = sorted((Path(__file__).parents[1] / "data").glob("*/interface.json"))


@pytest.fixture(params=INTERFACES, ids=lambda path: path.parent.name)
def then(request):
    return json.loads(request.param.read_text())


def takes_every_old_call(old, new):
    """The old arguments keep their names, places and defaults, and any new one may be left out."""
    if old is None or new is None:
        return old is new
    n_positional = next((place for place, word in enumerate(old) if word.startswith("*")), len(old))
    # An argument that had to be given may have gained a default.
    new = [word.partition("=")[0] if word.partition("=")[0] in old else word for word in new]
    added = [word for word in new if word not in old]
    kept = new[:n_positional] == old[:n_positional] and set(old) - {"*"} <= set(new)
    return kept and all("=" in word or word.startswith("*") for word in added)


def test_the_rule_for_arguments():
    old = ["a", "b=1"]
    for new in (old, ["a=0", "b=1"], ["a", "b=1", "c=2"], ["a", "b=1", "*", "c=2"]):
        assert takes_every_old_call(old, new)
    for new in (None, ["a"], ["a", "b=2"], ["a", "c=2", "b=1"], ["a", "*", "b=1"], ["a", "b=1", "*", "c"]):
        assert not takes_every_old_call(old, new)


def test_public_names_keep_their_members_and_arguments(then):
    now = {name: released.described(name) for name in then["names"]}
    broken = {name: (old, now[name]) for name, old in then["names"].items() if not takes_every_old_call(old, now[name])}
    assert broken == {}


def test_commands_keep_their_flags(then):
    now = released.flags()
    for name, old in then["flags"].items():
        assert now[name]["values"] == old["values"], name
        assert now[name]["required"] <= old["required"], name
        assert not now[name]["choices"] or set(now[name]["choices"]) >= set(old["choices"]), name
    commands = {name.split()[0] for name in then["flags"]}
    added = [name for name in now.keys() - then["flags"].keys() if name.split()[0] in commands]
    assert [name for name in added if now[name]["required"]] == []


def test_configurations_keep_their_keys(then):
    assert set(then["keys"]) - set(released.configuration_keys()) == set()
