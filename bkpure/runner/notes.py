"""The warnings that were logged while products were made, kept so that a later job's report can repeat them."""

import json
import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from ..io.atomic import write_text
from ..parallel.comm import Comm, collect

log = logging.getLogger("bkpure")
VERSION = 1


@contextmanager
def captured(comm: Comm) -> Iterator[list[str]]:
    """Collective: a list that ends up with every rank's warnings, but for those that an inner block captured."""
    messages: list[str] = []

    def listen(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.WARNING and not getattr(record, "passing", False):
            messages.append(record.getMessage())
            record.passing = True
        return True

    # A handler would silence the logging module's own last resort. Of the filters, the innermost must come first.
    log.filters.insert(0, listen)
    try:
        yield messages
    finally:
        log.removeFilter(listen)
    messages[:] = dict.fromkeys(message for own in collect(comm, messages) for message in own)


def repeat(message: str) -> None:
    """Have the innermost `captured` take a warning that was logged before, without logging it again."""
    log.filter(logging.makeLogRecord({"levelno": logging.WARNING, "msg": message}))


class Notes:
    """The file warnings.json. A note holds while its stages keep the keys that they had. Not collective."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / "warnings.json"

    def _read(self) -> list[dict[str, Any]]:
        with suppress(OSError, ValueError, KeyError, TypeError):
            notes = json.loads(self.path.read_text())["notes"]
            return [{"stages": dict(note["stages"]), "messages": list(note["messages"])} for note in notes]
        return []

    def add(self, keys: Mapping[str, str], messages: list[str]) -> None:
        """Add a note on the stages with these keys, and drop the notes on what they replace."""
        before = self._read()
        notes = [note for note in before if all(keys.get(name, key) == key for name, key in note["stages"].items())]
        if messages:
            notes.append({"stages": dict(keys), "messages": messages})
        if notes != before:
            write_text(self.path, json.dumps({"version": VERSION, "notes": notes}, indent=1))

    def messages(self, keys: Mapping[str, str]) -> list[str]:
        """Those of the notes on these stages alone, at these keys."""
        held = (note for note in self._read() if note["stages"].items() <= keys.items())
        return [message for note in held for message in note["messages"]]
