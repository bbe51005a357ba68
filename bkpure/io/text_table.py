"""Tables in plain text, as people and spreadsheets write them.

Titles, comments and headers come in too many forms to be told apart from the top. So the rows at the end of the file
give the delimiter and the columns that hold numbers; the table starts at the first line like those; and its header is
the line above with the most names that the caller knows.
"""

import re
import unicodedata
from dataclasses import dataclass, field
from pathlib import Path

from ..errors import InputError
from .cells import ANGLES, GAPS, MARKS, SPACES, delimiter_of, is_value, number, split
from .columns import Column, Table, is_called
from .headers import Header, column_notes, is_sentence, readings

_HASH = r"#(?!N/A|VALUE!|DIV/0!|REF!|NUM!|NAME\?)"
"""It opens a comment, unless it opens a spreadsheet's error."""
_COMMENT = re.compile(rf'[\s"]*({_HASH}|%|!|//)[#%!]*')
_END_COMMENT = re.compile(rf"\s{_HASH}")
_DECORATION = re.compile(r'[-=+_:~|,;"\s]*|\s*```\w*\s*|"?sep=."?')
_SPOILED = re.compile(r"|[-+]?(nan|inf(inity)?)|n/?a|null|none|-+|\?|#.*|(\w+\.? |\W)?[-+]?[\d.,]*\d\S*", re.IGNORECASE)
"""A cell that was meant as a number."""
_REMARKS = r"reasons?|notes?|comments?|remarks?|why|cause|date|author"
_QUOTED_BREAK = re.compile(r'(^|[,;\t])"(?![,;\t\n])[^"\n]*(\n[^"\n]*){1,9}"(?=[,;\t]|$)', re.MULTILINE)
"""A spreadsheet's cell that holds a few lines."""
_CELL_BREAK = "\N{LINE SEPARATOR}"
_SUMMARIES = ("total", "totals", "sum", "mean", "average")


@dataclass(frozen=True)
class _Line:
    number: int
    text: str
    is_comment: bool


@dataclass
class _Layout:
    """A table's lines, sorted into the text `above` it, its header and its rows, whose cells are by line number."""

    delimiter: str
    above: list[_Line]
    rows: dict[int, list[str]]
    header: Header | None = None
    units: list[str] = field(default_factory=list)

    @property
    def width(self) -> int:
        return len(self.header.headings) if self.header else len(next(iter(self.rows.values())))

    @property
    def is_even(self) -> bool:
        return all(len(cells) == self.width for cells in self.rows.values())


def _lines(text: str) -> list[_Line]:
    """Those that say anything, without the marks of comments and without comments at their ends."""
    text = unicodedata.normalize("NFC", text).replace("\N{NO-BREAK SPACE}", " ")
    if '"' in text:
        text = _QUOTED_BREAK.sub(lambda found: found[0].replace("\n", _CELL_BREAK), text)
    lines = []
    count = 0
    for line in text.split("\n"):
        count += 1 + line.count(_CELL_BREAK)
        line = line.replace(_CELL_BREAK, " ")
        comment = _COMMENT.match(line)
        if comment:
            line = line[comment.end() :].strip()
        elif "#" in line:
            line = _END_COMMENT.split(line)[0]
        if not _DECORATION.fullmatch(line):
            lines.append(_Line(count, line.strip(" "), bool(comment)))
    return lines


def _value_columns(cells: list[str]) -> set[int]:
    return {index for index, cell in enumerate(cells) if is_value(cell)}


def _model_row(lines: list[_Line]) -> str | None:
    """A line that is surely a row: of the last three with numbers, that with the most."""
    counts: dict[str, int] = {}
    for line in reversed(lines):
        if not line.is_comment and (count := len(_value_columns(split(line.text, delimiter_of(line.text))))):
            counts[line.text] = count
        if len(counts) == 3:
            break
    return max(counts, key=counts.__getitem__, default=None)


def _first_row(lines: list[_Line], delimiter: str, numeric: set[int], names: str) -> int:
    """The index of the first line that has numbers in most of the `numeric` columns."""
    for index, line in enumerate(lines):
        if line.is_comment:
            continue
        cells = split(line.text, delimiter)
        # A header may name its columns by numbers, as in "freq 90 150".
        is_header = any(is_called(cells[column], names) for column in numeric if column < len(cells))
        if 2 * len(numeric & _value_columns(cells)) > len(numeric) and not is_header:
            return index
    return len(lines)


def _take_header(layout: _Layout, numeric: set[int], names: str) -> int | None:
    """Find the header and the row of units, take them out of the text above, and return the header's line number."""
    width = max(map(len, layout.rows.values()))
    may_be_wider = layout.delimiter in MARKS
    best: tuple[int, _Line] | None = None
    unit_line = None
    is_nearest = True
    for line in reversed(layout.above):
        if line.is_comment and is_sentence(line.text):
            is_nearest = False
            continue
        headers = readings(line.text, layout.delimiter)
        fitting = [header for header in headers if len(header.headings) == width]
        if may_be_wider and len(headers[0].headings) > width and headers[0].known(names):
            fitting.insert(0, headers[0])
        units = (fitting or headers)[0].as_units(names) if is_nearest and not layout.units else None
        if units and not may_be_wider and len(units) == len(numeric):
            # Between spaces, a column of names leaves no empty cell.
            by_column = dict(zip(sorted(numeric), units, strict=True))
            units = [by_column.get(index, "") for index in range(width)]
        if units and (may_be_wider or len(units) == width):
            layout.units = units
            unit_line = line
            continue
        for header in fitting:
            known = header.known(names)
            is_plain = is_nearest and not header.is_prose and not header.has_values
            if (known or is_plain) and (best is None or known > best[0]):
                best = (known, line)
                layout.header = header
        is_nearest = False
    header_line = best[1] if best else None
    layout.above = [line for line in layout.above if line not in (header_line, unit_line)]
    return header_line.number if header_line else None


def _take_spoiled_rows(layout: _Layout, numeric: set[int], header_line: int | None) -> None:
    """Count first rows with mistakes in them as rows, so that they are refused, and not passed over as titles."""
    for line in reversed(layout.above.copy()):
        if line.is_comment:
            continue
        cells = split(line.text, layout.delimiter)
        has_values = bool(_value_columns(cells))
        is_spoiled = all(_SPOILED.fullmatch(cells[column]) for column in numeric if column < len(cells))
        if header_line is None:
            is_row = has_values and is_spoiled and len(cells) <= layout.width
        else:
            is_row = line.number > header_line and (has_values or (is_spoiled and layout.delimiter in line.text))
        if not is_row:
            return
        layout.rows = {line.number: cells} | layout.rows
        layout.above.remove(line)


def _layout_of_numbers(lines: list[_Line], model: str, delimiter: str, names: str) -> _Layout | None:
    numeric = _value_columns(split(model, delimiter))
    first = _first_row(lines, delimiter, numeric, names)
    rows = {line.number: split(line.text, delimiter) for line in lines[first:] if not line.is_comment}
    if not rows:
        return None
    layout = _Layout(delimiter, lines[:first], rows)
    _take_spoiled_rows(layout, numeric, _take_header(layout, numeric, names))
    return layout


def _best_layout(lines: list[_Line], names: str) -> _Layout | None:
    """Tabs may only align the columns, and spaces may lie within cells, so with those each reading is tried."""
    model = _model_row(lines)
    if model is None:
        return None
    likeliest = delimiter_of(model)
    layouts = []
    for delimiter in dict.fromkeys([likeliest, SPACES, GAPS, ANGLES] if likeliest.isspace() else [likeliest]):
        layout = _layout_of_numbers(lines, model, delimiter, names)
        if layout and layout.is_even and layout.header and layout.header.known(names):
            return layout
        if layout and layout.is_even and not layout.above and not layout.header:
            return layout
        if layout:
            layouts.append(layout)
    # Under a header, a row that is short of tabs has empty cells at its end.
    usable = (layout for layout in layouts if layout.is_even or (layout.delimiter == "\t" and layout.header))
    return next(usable, layouts[0] if layouts else None)


def _header_of_words(lines: list[_Line], names: str) -> tuple[_Line, Header] | None:
    """The first line that has two known names, or one beside only remarks. One that is no comment comes first."""
    for line in sorted(lines, key=lambda line: line.is_comment):
        header = max(readings(line.text, SPACES), key=lambda header: header.known(names))
        known = header.known(names)
        if known > 1 or (known and header.known(f"{names}|{_REMARKS}") == len(header.headings)):
            return line, header
    return None


def _words(line: str, delimiter: str, header: Header | None, names: str) -> list[str]:
    cells = split(line, delimiter)
    width = len(header.headings) if header else 0
    if delimiter == "\t" and len(cells) > width:
        # Several tabs in a row only align the columns.
        cells = split(line, GAPS)
    if header and not is_called(header.headings[-1], names):
        # A last column of remarks may hold the delimiter.
        cells = cells[:width]
    return cells


def _layout_of_words(lines: list[_Line], names: str) -> _Layout:
    """With no numbers to tell a row from a title, the rows are all that follows a header, or else every line."""
    header_line, header = _header_of_words(lines, names) or (None, None)
    body = [line for line in lines if not line.is_comment]
    deciding = body
    # A comment may stand anywhere, so only a header that is none shows the lines above it to be titles.
    if header_line and not header_line.is_comment:
        body = [line for line in body if line.number > header_line.number]
        deciding = [header_line]
    delimiter = next((mark for mark in MARKS if any(mark in line.text for line in deciding)), SPACES)
    rows = {line.number: _words(line.text, delimiter, header, names) for line in body}
    if header is None:
        width = max(map(len, rows.values()), default=0)
        header = Header([""] * width, [""] * width)
    above = [line for line in lines if line.number not in rows and line != header_line]
    return _Layout(delimiter, above, rows, header)


def _check_rows(path: str | Path, layout: _Layout, words: bool) -> None:
    # Between spaces an empty cell leaves no trace, so nothing tells which cell a short row lacks.
    may_be_short = words or layout.delimiter in MARKS
    for line, cells in layout.rows.items():
        if len(cells) > layout.width or (len(cells) < layout.width and not may_be_short):
            advice = "" if layout.delimiter in MARKS else "; a name with spaces in it needs quotes"
            raise InputError(f"{path}: line {line}: {len(cells)} columns, where the table has {layout.width}{advice}")
    if not words:
        line, cells = next(reversed(layout.rows.items()))
        label = next(filter(None, cells), "")
        if label.lower() in _SUMMARIES:
            raise InputError(f"{path}: line {line}: {label!r} looks like a summary of the rows; remove it")


def _decimal_marks(rows: list[list[str]]) -> str:
    """If any number has a comma, the marks in those numbers where they cannot stand for thousands."""
    with_commas = (cell for cells in rows if "," in "".join(cells) for cell in cells if "," in cell)
    if all(number(cell) is None for cell in with_commas):
        return ""
    clear = re.compile(r"[+-]?(0|\d{4,})[.,]\d+|[+-]?\d*[.,](?!\d{3}$)\d+([eE].*)?")
    numbers = "".join(cell for cells in rows for cell in cells if clear.fullmatch(cell))
    return "".join(mark for mark in ".," if mark in numbers)


def text_table(path: str | Path, text: str, names: str, words: bool) -> Table:
    """The table in a file's decoded `text`. The other arguments are those of `read_table`."""
    lines = _lines(text)
    layout = _layout_of_words(lines, names) if words else _best_layout(lines, names)
    if layout is None:
        raise InputError(f"{path}: holds no rows of numbers")
    _check_rows(path, layout, words)

    width = layout.width
    header = layout.header or Header([""] * width, [""] * width)
    rows = [cells + [""] * (width - len(cells)) for cells in layout.rows.values()]
    row_of_units = layout.units + [""] * width
    above = [line.text for line in layout.above]
    notes = column_notes(above, width)
    marks = _decimal_marks(rows)
    line_numbers = list(layout.rows)
    columns = []
    for index, heading in enumerate(header.headings):
        cells = [row[index] for row in rows]
        unit = header.units[index] or row_of_units[index]
        # Spreadsheets keep columns that are empty and have no name.
        if heading or any(cells):
            columns.append(Column(path, cells, heading, unit, notes[index], line_numbers, marks))
    return Table(path, columns, "\n".join(above))
