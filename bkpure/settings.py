"""Fields that were added to a record of settings after its release."""

import dataclasses
from typing import Any


def added(default: Any, affects_result: bool = True) -> Any:
    """A dataclass field that counts in a product's key only when it is set, so that stored products stay valid.

    One that does not affect the result, such as a switch for a check, never counts.
    """
    return dataclasses.field(default=default, metadata={"added": True, "affects_result": affects_result})


def keyed_fields(record: Any) -> list[str]:
    """The names of a dataclass's fields that count in a product's key."""
    return [
        field.name
        for field in dataclasses.fields(record)
        if field.init
        and field.metadata.get("affects_result", True)
        and not (field.metadata.get("added") and getattr(record, field.name) == field.default)
    ]
