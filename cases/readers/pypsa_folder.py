"""PyPSA's folder of CSV files, as people leave it after editing it in a spreadsheet.

PyPSA takes the files only as it writes them, and ignores a column whose header it does not know. So all tables but the
time series, which can be very large, first pass through our own reader.
"""

import csv
import re
import tempfile
import unicodedata
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import Faults, InputError
from .sheets import Sheet, plain_name, read_csv
from .tables import Column, find_header, read_columns

TABLES_AT_BUSES = (
    "lines",
    "transformers",
    "links",
    "generators",
    "loads",
    "storage_units",
    "stores",
    "shunt_impedances",
)
COMPONENTS = ("buses", "carriers", "global_constraints", "line_types", "transformer_types", *TABLES_AT_BUSES)
LONG_NAME_COLUMNS = ("osm_name", "long_name")
"""PyPSA has no such attribute, but keeps any column. The later one takes precedence."""
PERIOD_COLUMNS = dict.fromkeys(("period", "objective", "years"), Column())
WEIGHTS, TIMES = ("objective", "stores", "generators"), ("snapshot", "timestep")
DAY_OR_MONTH_FIRST = re.compile(r"\d\d?([./-])\d\d?\1\d")
Columns = dict[str, list[Any]]


def read_folder(pypsa: Any, folder: Path) -> Any:
    faults, empty, tidy = Faults(), pypsa.Network(), dict[str, Columns]()
    files = {file.stem: file for file in sorted(folder.glob("*.csv"))}
    for stem, file in files.items():
        with faults.collecting():
            if stem in COMPONENTS:
                tidy[stem] = _components(read_csv(file), empty.components[stem].defaults)
            elif stem == "snapshots":
                tidy[stem] = _snapshots(read_csv(file))
            elif stem == "investment_periods":
                tidy[stem] = _with_years(read_columns(read_csv(file), PERIOD_COLUMNS, others_allowed=True, finite=True))
    for stem in sorted(files.keys() - {*COMPONENTS, "snapshots", "investment_periods"}):
        with faults.collecting():
            _check_header(files[stem], tidy.get(stem.partition("-")[0], {}).get("name", ()))
    faults.raise_any()
    with tempfile.TemporaryDirectory() as target:
        for file in folder.iterdir():
            if file.suffix == ".csv" and file.stem in tidy:
                _write(Path(target, file.name), tidy[file.stem])
            else:
                Path(target, file.name).symlink_to(file.absolute())
        try:
            return pypsa.Network(target)
        except ValueError:  # PyPSA does not say which file it could not read
            for file in (file for stem, file in files.items() if "-" in stem and "snapshots" in tidy):
                _check_rows(file, len(tidy["snapshots"]["name"]), faults)
            faults.raise_any()
            raise


def _write(target: Path, columns: Columns) -> None:
    kept = {name: values for name, values in columns.items() if name != "place"}
    with target.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file).writerows([kept, *zip(*kept.values(), strict=True)])


def _with_header(sheet: Sheet, attributes: Collection[str], first: str) -> tuple[Sheet, list[str]]:
    """From its header on, with that in PyPSA's spelling. A first column that is no attribute is the one named `first`,
    unless another is."""
    known = {plain_name(name): name for name in attributes}
    at = find_header(sheet, dict.fromkeys(attributes, Column()))
    row, cells = sheet.rows[at]
    header = [known.get(plain_name(cell), str(cell).strip()) for cell in cells]
    if first not in header and header[0] not in known.values():
        header[0] = first
    return replace(sheet, rows=[(row, header), *sheet.rows[at + 1 :]]), header


def _components(sheet: Sheet, attributes: Any) -> Columns:
    sheet, header = _with_header(sheet, [*attributes.index, *LONG_NAME_COLUMNS], "name")
    is_number = attributes.typ.isin([float, int]) & attributes.status.str.startswith("Input")
    others = {name: Column(float if is_number.get(name) else object, "") for name in header if name not in ("name", "")}
    return read_columns(sheet, {"name": Column(object)} | others)


def _snapshots(sheet: Sheet) -> Columns:
    """PyPSA takes the first column as the snapshots' names, unless others hold them."""
    sheet, header = _with_header(sheet, known := ("period", "weightings", *TIMES, *WEIGHTS), "name")
    given = [name for name in known if name in header or (name in WEIGHTS and set(WEIGHTS) & set(header))]
    wanted = {name: Column(object if name in TIMES else float) for name in given}
    names = Column(object, "") if wanted.keys() & TIMES else Column(object)
    columns = read_columns(sheet, {"name": names} | wanted, others_allowed=True, finite=True)
    for name in columns.keys() & TIMES:
        columns[name] = _year_first(columns[name], f"{sheet.place}, column {name}")
    return _with_years(columns)


def _with_years(columns: Columns) -> Columns:
    """Periods are whole numbers."""
    return columns | {name: [f"{year:g}" for year in columns[name]] for name in columns.keys() & {"period"}}


def _year_first(times: list[str], place: str) -> list[str]:
    """PyPSA would take 01.03.2030 for the third of January. Dates with points begin with the day."""
    import pandas as pd

    if not (times and (found := DAY_OR_MONTH_FIRST.match(times[0]))):
        return times
    readings = set()
    for is_day_first in (True,) if found[1] == "." else (True, False):
        with suppress(ValueError):
            readings.add(tuple(map(str, pd.to_datetime(times, dayfirst=is_day_first))))
    if len(readings) != 1:
        raise InputError(f"{place}: the order of day and month in '{times[0]}' is unclear; write 2030-01-31 23:00")
    return [*readings.pop()]


def _check_header(file: Path, names: Collection[str]) -> None:
    """Of a time series. PyPSA ignores a column of no element, which is right unless it is clearly meant as one's."""
    with file.open("rb") as series:
        line = series.readline()
    if b"," not in line and (b";" in line or b"\t" in line):
        raise InputError(f"{file}, row 1: PyPSA reads only commas between cells; save the file with those")
    first, *header = next(csv.reader(line.decode("utf-8-sig", "replace").splitlines()[:1]), None) or [""]
    meant = {_loosely(name): name for name in names}
    if first in names and first not in header and "" in header:
        raise InputError(f"{file}, row 1: the first column must hold the snapshots, and it holds '{first}'")
    for cell in sorted(set(header) - set(names)):
        if (name := meant.get(_loosely(cell))) is not None and name not in header:
            raise InputError(f"{file}, row 1: PyPSA would not take the column '{cell}' for '{name}'; write it as that")


def _check_rows(file: Path, snapshot_count: int, faults: Faults) -> None:
    with file.open("rb") as series:
        count = sum(bool(line.strip()) for line in series)
    if count != snapshot_count + 1:
        cause = f"it has {count:,} rows, and needs one header and a row for each of the {snapshot_count:,} snapshots"
        faults.add(file, cause)


def _loosely(name: str) -> str:
    return plain_name(unicodedata.normalize("NFC", name))
