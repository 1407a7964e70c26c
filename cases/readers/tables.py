"""Typed columns from a grid of cells, with numbers as people write them. Every table passes through here."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields
from typing import Any

from ..errors import Faults, InputError, nearest
from ..network.elements import REQUIRED, Table
from .sheets import UNCOMPUTED, Sheet, cell_name, plain_name

NUMBER = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.IGNORECASE | re.ASCII)
COMMA_NUMBER = re.compile(r"[+-]?\d*,\d+(e[+-]?\d+)?", re.IGNORECASE | re.ASCII)
MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
GROUPED = re.compile(
    r"(?P<whole>[+-]?[1-9]\d{0,2}(?P<mark>[.,' \u00a0\u202f\u2009\u2019])\d{3}((?P=mark)\d{3})*)"
    r"((?!(?P=mark))(?P<point>[.,])(?P<decimals>\d+))?"
)


def ungrouped(found: re.Match[str]) -> float:
    """The value of a number that is `GROUPED` in thousands."""
    return float(f"{found['whole'].replace(found['mark'], '')}.{found['decimals'] or 0}")


def number_reader(texts: list[str], *, comma_separated: bool) -> Callable[[Any], float]:
    """A reader for one table's numbers. A mark that could also group thousands needs the others to settle it."""
    bare = (text.removesuffix("%").rstrip() for text in set(texts))
    clear = [text for text in bare if not MAYBE_THOUSANDS.fullmatch(text)]
    grouped = list(filter(None, map(GROUPED.fullmatch, clear)))
    grouping, decimal = ({each[name] for each in grouped} for name in ("mark", "point"))
    commas_seen = "," in decimal or any(COMMA_NUMBER.fullmatch(text) for text in clear)
    points_seen = "." in decimal or any("." in text and NUMBER.fullmatch(text) for text in clear)

    def as_number(cell: Any) -> float:
        if isinstance(cell, int | float) and not isinstance(cell, bool) and not math.isnan(cell):
            return float(cell)
        text = str(cell).replace("\N{MINUS SIGN}", "-")
        if MAYBE_THOUSANDS.fullmatch(text):
            mark, is_seen_as_decimal = (",", commas_seen) if "," in text else (".", points_seen)
            if mark in grouping and not is_seen_as_decimal:
                return float(text.replace(mark, ""))
            is_decimal = (mark == "." and comma_separated) or (is_seen_as_decimal and commas_seen != points_seen)
            if not is_decimal or mark in grouping:
                raise ValueError(f"'{cell}' could be a decimal or thousands; write numbers without thousands marks")
        elif found := GROUPED.fullmatch(text):
            return ungrouped(found)
        if COMMA_NUMBER.fullmatch(text):
            text = text.replace(",", ".")
        if not NUMBER.fullmatch(text):
            raise ValueError(f"expected a number, but found '{str(cell)[:80]}'")
        return float(text)

    return as_number


MAX_TITLE_ROWS = 10
REMARK_HEADERS = {"note", "notes", "comment", "comments", "description", "remark", "remarks"}
TRUE_WORDS = {"1", "true", "yes", "y", "on"}
FALSE_WORDS = {"0", "false", "no", "n", "off"}
TOTAL_NAMES = ("total", "totals", "grand total", "sum", "summe", "gesamt")
SHARE_NAMES = re.compile(r"share|efficiency|_loss_per_h|power_factor|_(min|max)_pu")
ERROR_VALUE = re.compile(r"#(N/A|NV|[A-Z]+[!?]|DIV/0!)|Err:\d{3}")


@dataclass(frozen=True)
class Column:
    dtype: type = float
    """float, str or bool. With object, the text stays as it is."""
    default: Any = REQUIRED
    """For an empty cell, or an absent column. Without one, both are faults."""
    is_share: bool = False
    """Whether 25% means 0.25 here. It does too in any column that has a share's name."""


def declared_columns(table: type[Table], without: Collection[str]) -> dict[str, Column]:
    return {spec.name: Column(**spec.metadata) for spec in fields(table) if spec.name not in without}


def read_columns(
    sheet: Sheet, wanted: Mapping[str, Column], *, others_allowed: bool = False, finite: bool = False
) -> dict[str, list[Any]]:
    """The wanted columns, and under "place" where each row stands. Raises all of the sheet's faults together."""
    faults = Faults()
    header_at = find_header(sheet, wanted)
    header_row, header = sheet.rows[header_at]
    positions = _match_header(header, wanted, others_allowed, f"{sheet.place}, row {header_row}", faults)
    body = [(row, [_trimmed(cell) for cell in cells]) for row, cells in sheet.rows[header_at + 1 :]]
    numeric = [position for name, position in positions.items() if wanted[name].dtype is float]
    texts = [cells[at] for _, cells in body for at in numeric if at < len(cells) and isinstance(cells[at], str)]
    converters: dict[type, Callable[[Any], Any]] = {
        float: number_reader(texts, comma_separated=sheet.comma_separated),
        str: _as_text,
        bool: _as_flag,
        object: str,
    }
    shares = {
        name for name, each in wanted.items() if each.dtype is float and (each.is_share or SHARE_NAMES.search(name))
    }
    columns: dict[str, list[Any]] = {name: [] for name in ("place", *wanted)}
    for row, cells in body:
        place = f"{sheet.place}, row {row}"
        columns["place"].append(place)
        if any(cell != "" for cell in cells[len(header) :]):
            faults.add(place, f"{len(cells)} cells under a header of {len(header)}; is a comma inside a value?")
            continue
        for name, column in wanted.items():
            position = positions.get(name)
            cell = cells[position] if position is not None and position < len(cells) else ""
            try:
                if cell == "" and column.default is REQUIRED and position is not None:
                    raise ValueError("the cell is empty")
                if isinstance(cell, str) and cell.startswith(("#", "Err:")):
                    _refuse_if_unknown(cell, sheet.first_column + (position or 0), row)
                if name in shares and isinstance(cell, str) and cell.endswith("%"):
                    cell = converters[float](cell[:-1].rstrip()) / 100
                columns[name].append(column.default if cell == "" else converters[column.dtype](cell))
                if finite and cell != "" and columns[name][-1] in (math.inf, -math.inf):
                    raise ValueError("expected a finite number")
            except ValueError as error:
                faults.add(f"{place}, column {name}", str(error))
    if not faults.found and _ends_in_total(columns):
        faults.add(columns["place"][-1], "this looks like a row of sums; remove it, or give it another name")
    faults.raise_any()
    return columns


def _ends_in_total(columns: dict[str, list[Any]]) -> bool:
    """An element may be called Total, so one of its numbers must also be the sum of those above."""
    if not any(
        isinstance(cell, str) and cell.casefold() in TOTAL_NAMES for own in columns.values() for cell in own[-1:]
    ):
        return False
    numbers = (own for own in columns.values() if all(isinstance(cell, float) for cell in own))
    return any(0 < abs(own[-1]) < math.inf and math.isclose(own[-1], sum(own[:-1]), rel_tol=1e-3) for own in numbers)


def _refuse_if_unknown(cell: str, position: int, row: int) -> None:
    if cell == UNCOMPUTED:
        cause = "holds a formula with no stored result; open the workbook in a spreadsheet program, and save it"
        raise ValueError(f"the cell {cell_name(position, row)} {cause}")
    if ERROR_VALUE.fullmatch(cell):
        raise ValueError(f"the cell {cell_name(position, row)} holds the error value {cell}")


def find_header(sheet: Sheet, wanted: Mapping[str, Column]) -> int:
    """The position of the row that names most of the wanted columns. Titles may stand above it."""
    if not sheet.rows:
        raise InputError(f"{sheet.place}: the table is empty; it needs a header with {', '.join(wanted)}")
    names = {plain_name(name) for name in wanted}
    matches = [len(names & {plain_name(cell) for cell in cells}) for _, cells in sheet.rows[: MAX_TITLE_ROWS + 1]]
    return matches.index(max(matches))


def _match_header(
    header: Any, wanted: Mapping[str, Column], others_allowed: bool, place: str, faults: Faults
) -> dict[str, int]:
    by_plain_name = {plain_name(name): name for name in wanted}
    positions: dict[str, int] = {}
    for position, cell in enumerate(header):
        plain = plain_name(_as_text(cell))
        name = by_plain_name.get(plain)
        if name in positions:
            faults.add(place, f"the column {name} appears twice")
        elif name:
            positions[name] = position
        elif plain and plain not in REMARK_HEADERS and not others_allowed:
            faults.add(place, f"unknown column '{str(cell).strip()}'{nearest(str(cell).strip().lower(), wanted)}")
    for name, column in wanted.items():
        if column.default is REQUIRED and name not in positions:
            faults.add(
                place, f"the column {name} is missing{nearest(name, map(_as_text, header)) if others_allowed else ''}"
            )
    return positions


def _trimmed(cell: object) -> Any:
    if not isinstance(cell, str):
        return cell
    return unicodedata.normalize("NFC", cell).replace("\N{NO-BREAK SPACE}", " ").strip().strip("\ufeff\u200b")


def _as_text(cell: object) -> str:
    """A spreadsheet holds the name 7 as the number 7.0, and may export it so."""
    return re.sub(r"^(\d+)\.0$", r"\1", str(cell))


def _as_flag(cell: object) -> bool:
    word = _as_text(cell).casefold()
    if word not in TRUE_WORDS | FALSE_WORDS:
        raise ValueError(f"expected true or false (or 1 or 0), but found '{cell}'")
    return word in TRUE_WORDS
