"""Tables of named columns, as people and spreadsheets save them."""

import csv
import logging
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from needlenav.arrays import Floats
from needlenav.errors import Refusal
from needlenav.io import limits
from needlenav.io.text import FilePath, decode, number, read_bytes

log = logging.getLogger(__name__)

MM_PER_UNIT = {"mm": 1.0, "cm": 10.0, "m": 1000.0}
_UNIT_FACTORS = {**MM_PER_UNIT, "um": 1e-3, "s": 1.0, "sec": 1.0, "ms": 1e-3, "px": 1.0}
_UNIT = re.compile(r"(.+?)(?:\s*[(\[]\s*(.+?)\s*[)\]]|[_ /](mm|cm|um|m|ms|sec|s|px))")
# A spreadsheet's errors, such as #REF! and #N/A, start like comments.
_COMMENT = re.compile(r"\s*#(?!N/A|[A-Z/0]+[!?])")
_DELIMITERS = (",", ";", "\t", "|", " ")
_LINES_ABOVE_HEADER = 100
_LONGEST_HEADER = 10_000
_BLANKS = {"", "na", "n/a", "#n/a", "null", "none", "-"}
_GROUPING = str.maketrans("", "", " \u00a0\u202f'’")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


@dataclass(frozen=True)
class Table:
    """Cells by row, with each row's line in the file, and each column's place and unit."""

    path: FilePath
    rows: list[list[str]]
    lines: list[int]
    places: Mapping[str, int]
    units: Mapping[str, str]

    def texts(self, column: str) -> list[str]:
        place = self.places[column]
        return [row[place].strip() for row in self.rows]

    def numbers(self, column: str) -> Floats:
        """A column in mm, s or pixels, with NaN for an empty cell."""
        cells = self.texts(column)
        try:
            if "_" in "".join(cells) or self._decimal_mark == ",":
                raise ValueError
            values = np.array(cells, float)
        except ValueError:
            values = np.array([self._number(cell, row, column) for row, cell in enumerate(cells)])
        unit = self.units.get(column, "mm")
        if unit not in _UNIT_FACTORS:
            raise Refusal(
                f"{self.path}: column {column} is in '{unit}', which is not a known unit. "
                "Give lengths in mm, times in s and image points in px."
            )
        with np.errstate(over="ignore"):
            return values * _UNIT_FACTORS[unit]

    def refusal(self, row: int, problem: str) -> Refusal:
        return Refusal(f"{self.path}, line {self.lines[row]}: {problem}")

    @cached_property
    def _decimal_mark(self) -> str:
        """A comma where some cell can only be read so, or where no cell has a decimal point."""
        cells = "\n".join(row[place] for row in self.rows for place in self.places.values())
        if "," not in cells:
            return "."
        if re.search(r"\d,(\d{1,2}|\d{4,})\b|\b0,\d|\d{4},\d|\.\d{3},\d", cells):
            return ","
        return "." if re.search(r"\d\.\d", cells) else ","

    def _number(self, cell: str, row: int, column: str) -> float:
        if cell.lower() in _BLANKS:
            return np.nan
        word = cell.translate(_GROUPING)
        group = "." if self._decimal_mark == "," else ","
        if re.fullmatch(rf"[-−]?[1-9]\d{{0,2}}(\{group}\d{{3}})+(\{self._decimal_mark}\d+)?", word):
            if group == "." and "," not in word:
                raise self.refusal(
                    row,
                    f"'{cell}' in column {column} is ambiguous, because other cells use a decimal "
                    "comma. Use one decimal mark, and no thousands separator.",
                )
            word = word.replace(group, "")
        try:
            return number(word)
        except ValueError:
            problem = (
                f"'{cell[:40]}' in column {column} is not a number. Correct or remove the row."
            )
            raise self.refusal(row, problem) from None


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return line.split()
    if '"' not in line:
        return line.split(delimiter)
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return [line]


def _heading(cell: str, aliases: Mapping[str, str]) -> tuple[str, str | None]:
    text = cell.strip(" \t\u00a0\ufeff#'\"").lower()
    with_unit = _UNIT.fullmatch(text)
    name, unit = (with_unit[1], with_unit[2] or with_unit[3]) if with_unit else (text, None)
    name = re.sub(r"[\s_-]", "", name)
    return aliases.get(name, name), unit


def _find_header(
    lines: list[str], required: Sequence[str], aliases: Mapping[str, str]
) -> tuple[int, str, list[str]]:
    """The line, delimiter and cells of the row that names most of the required columns."""
    best: tuple[int, str, list[str]] = (0, ",", [])
    most = 0
    for index, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        for delimiter in _DELIMITERS if len(line) < _LONGEST_HEADER else ():
            cells = _cells(line, delimiter)
            found = len({_heading(cell, aliases)[0] for cell in cells} & set(required))
            # A title may mention the columns too, so spaces win only where nothing else does.
            if found > most or (found == most > 0 and best[1] == " " != delimiter):
                best, most = (index, delimiter, cells), found
    return best


def _find_first_row(lines: list[str], columns: Sequence[str], path: FilePath) -> tuple[int, str]:
    for index, line in enumerate(lines[:_LINES_ABOVE_HEADER]):
        for delimiter in (";", "\t", ",", "|", " "):
            cells = [cell for cell in _cells(line, delimiter) if cell.strip()]
            numeric = sum(bool(re.fullmatch(r"\s*[-+−]?[\d.,]+([eE].*)?\s*", c)) for c in cells)
            if len(cells) == len(columns) and 2 * numeric > len(cells):
                return index, delimiter
    raise Refusal(f"{path} has no row of {len(columns)} values. Check the list of columns.")


def read_table(
    path: FilePath,
    required: Sequence[str],
    optional: Sequence[str] = (),
    aliases: Mapping[str, str] | None = None,
    columns: Sequence[str] | None = None,
    remedy: str = "",
) -> Table:
    """Find the header and read the rows below it. `columns` stands in for a missing header."""
    text, _ = decode(read_bytes(path, limits.TABLE_BYTES), path)
    lines = text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n").split("\n")
    if columns:
        (first, delimiter), header = _find_first_row(lines, columns, path), list(columns)
    else:
        above, delimiter, header = _find_header(lines, required, aliases or {})
        first = above + 1
    headings = [_heading(cell, aliases or {}) for cell in header]
    names = [name for name, _ in headings]
    if lacking := [name for name in required if name not in names]:
        cause = f"lacks the column {', '.join(lacking)}" if header else "has no header row"
        raise Refusal(
            f"{path} {cause if text.strip() else 'is empty'}. It needs a row that names the "
            f"columns {','.join(required)}. {remedy}".strip()
        )
    places = {name: names.index(name) for name in (*required, *optional) if name in names}
    if twice := [name for name in places if names.count(name) > 1]:
        raise Refusal(f"{path} has the column {twice[0]} twice. Remove or rename one.")
    needed = max(places[name] for name in required) + 1
    rows, numbered = _rows(path, lines, first, delimiter, header, needed)
    units = {name: unit for name, unit in headings if unit}
    return Table(path, rows, numbered, places, units)


def _rows(
    path: FilePath, lines: list[str], first: int, delimiter: str, header: list[str], needed: int
) -> tuple[list[list[str]], list[int]]:
    rows: list[list[str]] = []
    numbered: list[int] = []
    full = 0
    for position, line in enumerate(lines[first:], first + 1):
        cells = _cells(line, delimiter)
        if not "".join(cells).strip() or _COMMENT.match(line) or cells == header:
            continue
        if position == len(lines) and len(cells) < min(full, len(header)):
            log.warning("%s ends in the middle of line %d, which is left out.", path, position)
            continue
        if len(cells) < needed or "".join(cells[len(header) :]).strip():
            raise Refusal(
                f"{path}, line {position}: the row has {len(cells)} values where the header has "
                f"{len(header)}. Correct it; decimal commas need semicolons between values."
            )
        full = len(cells)
        rows.append(cells + [""] * (len(header) - len(cells)))
        numbered.append(position)
    if not rows:
        raise Refusal(f"{path} has a header but no rows. Check that it is the right file.")
    return rows, numbered


def read_columns(
    path: FilePath, names: Sequence[str], aliases: Mapping[str, str] | None = None
) -> Floats:
    """(N, len(names)) finite numbers, from a table with at least these columns."""
    table = read_table(path, names, aliases=aliases)
    values = np.column_stack([table.numbers(name) for name in names])
    for row, column in np.argwhere(~(np.abs(values) < 1e20))[:1]:
        raise table.refusal(row, f"column {names[column]} has no value. Fill in or remove the row.")
    return values


def as_cell(text: str) -> str:
    """Text that a spreadsheet will not run as a formula. `from_cell` undoes it."""
    flat = " ".join(text.splitlines())
    safe = "'" + flat if flat.startswith(_FORMULA_STARTS) else flat
    return '"' + safe.replace('"', '""') + '"' if re.search(r'[,;"\t]', safe) else safe


def from_cell(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(_FORMULA_STARTS) else cell


def csv_line(cells: Iterable[str]) -> bytes:
    return (",".join(cells) + "\n").encode()
