"""A folder of PyPSA's CSV files as PyPSA itself would have written it.

Its reader takes only that form, and ignores a column whose header it does not know. So the tables of components, which
people edit in a spreadsheet, first pass through our own reader.
"""

import csv
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..errors import Faults, InputError
from .sheets import plain_name, read_csv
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


def write_tidy_copy(folder: Path, target: Path, empty_network: Any) -> None:
    faults = Faults()
    for file in sorted(folder.iterdir()):
        with faults.collecting():
            if file.suffix == ".csv" and file.stem in ("buses", *TABLES_AT_BUSES):
                _write_components(file, target / file.name, empty_network.components[file.stem].defaults)
            else:
                _check_commas(file)
                (target / file.name).symlink_to(file.absolute())
    faults.raise_any()


def _write_components(file: Path, target: Path, attributes: Any) -> None:
    sheet = read_csv(file)
    known = {plain_name(name): name for name in attributes.index}
    at = find_header(sheet, dict.fromkeys(attributes.index, Column()))
    row, cells = sheet.rows[at]
    header = [known.get(plain_name(cell), str(cell).strip()) for cell in cells]
    if "name" not in header and header[0] not in known.values():
        header[0] = "name"
    is_number = (attributes.typ == float) & attributes.status.str.startswith("Input")  # noqa: E721 (a column of types)
    wanted = {"name": Column(object)} | {
        name: Column(float if is_number.get(name) else object, "") for name in header if name not in ("name", "")
    }
    columns = read_columns(replace(sheet, rows=[(row, header), *sheet.rows[at + 1 :]]), wanted)
    with target.open("w", encoding="utf-8", newline="") as tidy:
        csv.writer(tidy).writerows([wanted, *zip(*(columns[name] for name in wanted), strict=True)])


def _check_commas(file: Path) -> None:
    """Time series can be too large to copy."""
    if file.suffix == ".csv":
        with file.open("rb") as series:
            header = series.readline(20_000)
        if b"," not in header and (b";" in header or b"\t" in header):
            raise InputError(f"{file}, row 1: PyPSA reads only commas between cells; save the file with those")
