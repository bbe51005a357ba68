"""The report as one self-contained HTML page."""

import base64
import io
from html import escape
from pathlib import Path

from ..io.atomic import replacing, write_text
from ..parallel.comm import Comm, collect, on_root, together
from ..version import __version__
from .content import Item, Sources, sections

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #1b1b1b; }
h1, p, td, h3 { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
nav a { margin-right: 1rem; }
figure { margin: 0 0 2rem; overflow-x: auto; }
figcaption { color: #444; margin-top: .3rem; }
img { max-width: 100%; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .9rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
"""


def _png(item: Item) -> bytes:
    assert item.draw is not None
    data = io.BytesIO()
    item.draw().savefig(data, format="png", dpi=100)
    return data.getvalue()


def _markup(item: Item, picture: bytes | None) -> str:
    if picture:
        body = f'<img alt="{escape(item.title)}" src="data:image/png;base64,{base64.b64encode(picture).decode()}">'
    else:
        tags = ["th"] + ["td"] * (len(item.rows) - 1)
        rows = (
            "".join(f"<{t}>{escape(str(cell))}</{t}>" for cell in row) for t, row in zip(tags, item.rows, strict=True)
        )
        body = "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
    return f"<h3>{escape(item.title)}</h3>\n<figure>{body}<figcaption>{escape(item.caption)}</figcaption></figure>"


def write_page(folder: Path, sources: Sources, comm: Comm) -> None:
    """Collective: write report.html, and its first figure as purification.png."""
    with together(comm):
        content = sections(sources)
        drawn = [item for items in content.values() for item in items if item.draw]
        own = {item.title: _png(item) for item in drawn[comm.rank :: comm.size]}
    pictures = {title: picture for part in collect(comm, own) for title, picture in part.items()}

    def write() -> None:
        simulated = " The scans are simulated." if sources.summary.get("scans", {}).get("simulated") else ""
        lines = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta name="bkpure-report-version" content="1"><title>bkpure: {escape(Path(sources.name).name)}</title>',
            f"<style>{STYLE}</style></head><body><h1>bkpure report: {escape(Path(sources.name).name)}</h1>",
            f"<p>Made by bkpure {__version__} from {escape(sources.name)}.{simulated} Maps are apodized, "
            "and Q and U are COSMO. The method is that of BICEP2 / Keck Array VII (arXiv:1603.05976).</p>",
            "<nav>" + " ".join(f'<a href="#s{i}">{title}</a>' for i, title in enumerate(content)) + "</nav>",
        ]
        for index, (title, items) in enumerate(content.items()):
            lines += [f'<h2 id="s{index}">{title}</h2>', *(_markup(item, pictures.get(item.title)) for item in items)]
        write_text(folder / "report.html", "\n".join(lines) + "\n</body></html>\n")
        with replacing(folder / "purification.png") as temporary:
            temporary.write_bytes(pictures[drawn[0].title])

    on_root(comm, write)
