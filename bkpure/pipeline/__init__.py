"""The configured chain of stages behind the commands."""

from pathlib import Path

PRESETS = Path(__file__).parent / "presets"
