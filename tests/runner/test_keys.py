"""A product's key describes the very input and code that made it."""

import importlib
import os
import sys
from dataclasses import dataclass
from pathlib import Path

import pytest

import bkpure
from bkpure.io import stamps
from bkpure.io.product import ProductWriter
from bkpure.parallel.comm import on_root
from bkpure.parallel.progress import Control
from bkpure.pipeline.plugins import import_plugins
from bkpure.pipeline.schema import build, part_class
from bkpure.runner.digests import Digests, file_digest
from bkpure.runner.runner import Runner
from bkpure.runner.stage import Stage
from bkpure.runner.user_code import import_user_module, sources
from bkpure.settings import unkeyed


@dataclass(frozen=True)
class Table:
    file: Path


@dataclass(frozen=True)
class Copy(Stage):
    """Stores a file's text, which it reads after calling `meanwhile`."""

    name = "copy"
    table: Table
    meanwhile: object = unkeyed(lambda: None)

    def make(self, job):
        on_root(job.comm, self.meanwhile)
        header = job.header | {"text": self.table.file.read_text()}
        ProductWriter(job.path, self.name, job.comm, header, resume=True).commit()


@pytest.fixture
def table(folder, comm):
    on_root(comm, lambda: (folder / "table.txt").write_text("old"))
    return build(Table, {"file": "table.txt"}, folder)


def edit(path):
    """In the way that shows least: the size, the inode and the time of modification stay."""
    before = stamps.stamp_of(path)
    while stamps.stamp_of(path) == before:
        path.write_text("new")
        os.utime(path, ns=(0, before.modified_ns))


def copied(stage, folder, comm, control=None):
    runner = Runner(folder, comm, control or Control(), {})
    try:
        return runner.product(stage).header["text"]
    finally:
        runner.workspace.unlock()


@pytest.mark.mpi
@pytest.mark.parametrize("when", ["before its digest", "during the stage", "between two folders"])
def test_a_job_whose_input_changes_stores_nothing_from_it(table, folder, comm, when):
    control, stage = Control(), Copy(table)
    if when == "during the stage":
        stage = Copy(table, lambda: edit(table.file))
    else:
        if when == "between two folders":
            assert copied(stage, folder / "first", comm, control) == "old"
        on_root(comm, lambda: edit(table.file))
    with pytest.raises(bkpure.InputError, match=r"table\.txt: has changed since this job began"):
        copied(stage, folder / "out", comm, control)
    assert not list(folder.glob("out/copy.*"))
    assert copied(Copy(build(Table, {"file": "table.txt"}, folder)), folder / "out", comm) == "new"


def test_new_permissions_do_not_stop_a_job(table, folder, comm):
    def change_permissions():
        while stamps.stamp_of(table.file) == table.file.stamp:
            table.file.chmod(0o600)

    assert copied(Copy(table, change_permissions), folder / "out", comm) == "old"


def test_a_digest_is_remembered_for_one_file_and_not_for_its_twin(tmp_path, comm, monkeypatch):
    """On a file system whose clock has stood still."""
    read = []

    def counted(name):
        read.append(Path(name).read_text())
        return file_digest(name)

    def frozen(path):
        return stamps.stamp_of(path)._replace(modified_ns=1, changed_ns=1)

    monkeypatch.setattr("bkpure.runner.digests.stamp_of", frozen)
    link = tmp_path / "link"
    for name in "ab":
        (tmp_path / name).write_text(name)
    for name in "aab":
        link.unlink(missing_ok=True)
        link.symlink_to(name)
        assert Digests(tmp_path, comm, {}).of([link], counted) == [file_digest(tmp_path / name)]
    assert read == ["a", "b"]


def test_a_digest_is_not_remembered_while_a_change_could_leave_the_same_stamp(tmp_path, comm, monkeypatch):
    path = tmp_path / "table.txt"
    path.touch()
    stamp = stamps.stamp_of(path)
    monkeypatch.setattr("bkpure.runner.digests.stamp_of", lambda _: stamp)
    monkeypatch.setattr(stamps.time, "time_ns", lambda: stamp.changed_ns)
    for text in ("old", "new"):
        path.write_text(text)
        assert Digests(tmp_path, comm, {}).of([path]) == [file_digest(path)]


LIBRARY = {
    "mine/__init__.py": "from .means import scale\n",
    "mine/means.py": "import numpy, mine_constants\n"
    "def scale():\n    from . import late\n    return late.A * mine_constants.B",
    "mine/late.py": "A = 2\n",
    "mine/unused.py": "",
    "mine_constants.py": "import importlib\nB = importlib.import_module('mine_' + 'hidden').c()\n"
    "held = importlib.import_module('mine_' + 'hidden')",
    "mine_hidden.py": "def c():\n    return 3\n",
    "plugin.py": """
import dataclasses, bkpure, mine
@bkpure.register
@dataclasses.dataclass(frozen=True)
class Scale(bkpure.FilterStep):
    kind = "scale of mine"
    def apply(self, data, timeline):
        return mine.scale() * data
    transpose = apply
""",
}


@pytest.fixture
def library(tmp_path, monkeypatch):
    for name, text in LIBRARY.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    yield tmp_path
    bkpure.settings.registered(bkpure.FilterStep).pop("scale of mine", None)
    for name in [name for name in sys.modules if name.startswith("mine")]:
        del sys.modules[name]


def test_the_sources_of_a_module_are_all_that_it_runs_and_no_library(library):
    found = [path.relative_to(library).as_posix() for path in sources(import_user_module("mine"))]
    assert found == ["mine/__init__.py", "mine/late.py", "mine/means.py", "mine_constants.py", "mine_hidden.py"]


def test_a_module_that_was_edited_after_the_user_imported_it_is_imported_again(library):
    assert importlib.import_module("mine").scale() == 6
    (library / "mine/late.py").write_text("A = 5\n")
    assert import_user_module("mine").scale() == 15


@pytest.mark.parametrize(("file", "old", "new", "scale"), [("mine/late.py", 2, 5, 15), ("mine_hidden.py", 3, 4, 8)])
def test_an_edit_to_a_plugins_helper_changes_both_its_key_and_its_result(library, comm, file, old, new, scale):
    def key_and_result():
        import_plugins(["plugin.py"], library)
        step = part_class(bkpure.FilterStep, "scale of mine", "kind")()
        return Runner(library, comm, Control(), {}).identity(step), step.apply(1, None)

    key, result = key_and_result()
    assert result == 6
    (library / "mine/unused.py").write_text("anything = 1")
    assert key_and_result() == (key, 6)
    (library / file).write_text(LIBRARY[file].replace(str(old), str(new)))
    edited_key, result = key_and_result()
    assert edited_key != key
    assert result == scale
