"""The report as one self-contained HTML page."""

import base64
import io
from collections.abc import Callable
from html import escape
from pathlib import Path

from ..io.atomic import replacing, write_text
from ..parallel.comm import Comm, collect, on_root, together
from ..version import __version__
from .items import Item, Page

STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; max-width: 70rem; margin: 2rem auto; padding: 0 1rem; color: #1b1b1b; }
h1 { font-size: 1.2rem; color: #555; }
h1, p, li, h3 { overflow-wrap: anywhere; }
h2 { border-bottom: 1px solid #ccc; margin-top: 2.5rem; }
.headline { font-size: clamp(1.4rem, 5vw, 2.2rem); font-weight: 600; line-height: 1.25; margin: .5rem 0; }
.warnings { background: #fff6e0; border-left: .3rem solid #e69f00; padding: .1rem 1rem; }
.warnings h2 { border: 0; font-size: 1.1rem; margin: .7rem 0 0; }
.warnings ul { padding-left: 1.1rem; }
nav { display: flex; flex-wrap: wrap; gap: .4rem 1rem; margin-top: 1rem; }
figure { margin: 0 0 2rem; }
figure div { overflow-x: auto; }
figcaption, footer { color: #444; margin-top: .3rem; }
img { max-width: 100%; }
img.wide { min-width: 44rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; }
th, td { padding: .15rem .6rem; text-align: right; border-bottom: 1px solid #e4e4e4; }
th:first-child, td:first-child { text-align: left; padding-left: 0; }
@media (max-width: 30rem) { table { font-size: .8rem; } th, td { padding: .15rem .35rem; } }
"""


def _png(item: Item) -> bytes:
    assert item.draw is not None
    data = io.BytesIO()
    item.draw().savefig(data, format="png", dpi=100)
    return data.getvalue()


def _markup(item: Item, picture: bytes | None) -> str:
    if picture:
        # On a phone a wide figure scrolls sideways, since its labels would be too small to read.
        width, data = int.from_bytes(picture[16:20]), base64.b64encode(picture).decode()
        body = f'<img alt="{escape(item.title)}" class="{"wide" * (width > 800)}" src="data:image/png;base64,{data}">'
    else:
        tags = ["th"] + ["td"] * (len(item.rows) - 1)
        rows = (
            "".join(f"<{t}>{escape(str(cell))}</{t}>" for cell in row) for t, row in zip(tags, item.rows, strict=True)
        )
        body = "<table>" + "".join(f"<tr>{row}</tr>" for row in rows) + "</table>"
    caption = f"<figcaption>{escape(item.caption)}</figcaption>"
    return f"<h3>{escape(item.title)}</h3>\n<figure><div>{body}</div>{caption}</figure>"


def _html(page: Page, pictures: dict[str, bytes]) -> str:
    name = escape(Path(page.name).name)
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta name="bkpure-report-version" content="1"><title>bkpure: {name}</title>',
        f"<style>{STYLE}</style></head><body><h1>bkpure report: {name}</h1>",
        f'<p class="headline">{escape(page.headline)}</p><p>{escape(page.reading)}</p>',
    ]
    if page.warnings:
        items = "".join(f"<li>{escape(warning)}</li>" for warning in page.warnings)
        lines.append(f'<section class="warnings"><h2>Warnings, and what to do</h2><ul>{items}</ul></section>')
    else:
        lines.append("<p>There were no warnings about the input.</p>")
    lines.append("<nav>" + " ".join(f'<a href="#s{i}">{title}</a>' for i, title in enumerate(page.sections)) + "</nav>")
    for index, (title, own) in enumerate(page.sections.items()):
        lines += [f'<h2 id="s{index}">{title}</h2>', *(_markup(item, pictures.get(item.title)) for item in own)]
    lines.append(
        f"<footer><p>Made by bkpure {__version__} from {escape(page.name)}. Maps are apodized, and Q and U are COSMO. "
        "The method is that of BICEP2 / Keck Array VII (arXiv:1603.05976).</p></footer>"
    )
    return "\n".join(lines) + "\n</body></html>\n"


def write_page(folder: Path, make: Callable[[], Page], comm: Comm) -> None:
    """Collective: write report.html, and the figures that have files of their own."""
    with together(comm):
        page = make()
        drawn = [item for items in page.sections.values() for item in items if item.draw]
        own = {item.title: _png(item) for item in drawn[comm.rank :: comm.size]}
    pictures = {title: picture for part in collect(comm, own) for title, picture in part.items()}

    def write() -> None:
        write_text(folder / "report.html", _html(page, pictures))
        for item in (item for item in drawn if item.file):
            with replacing(folder / item.file) as temporary:
                temporary.write_bytes(pictures[item.title])

    on_root(comm, write)
