"""gridworth's own network format: a folder of CSV files, or the same tables as a workbook's sheets."""

import difflib
from dataclasses import replace
from typing import Any

import numpy as np

from ..errors import Faults, nearest, some_of
from ..network.costs import CostCurve
from ..network.elements import (
    Branches,
    Buses,
    DcLines,
    Generators,
    ListedOutage,
    Network,
    Renewables,
    StorageUnits,
    Table,
)
from ..network.names import long_names_by_name
from .sheets import Book, Sheet, plain_name
from .tables import Column, declared_columns, read_columns

BUS_TYPES = ("pq", "pv", "reference")
COST_COLUMNS = ("cost_per_h", "cost_per_mwh", "cost_per_mw2h")
DERIVED_COLUMNS = {
    *("place", "row", "circuits", "cost", "reactive_cost", "capability"),
    *("b_skew_pu", "g_skew_pu", "limits_current", "transformer", "is_converter", "is_switch"),
}
REQUIRED_TABLES = ("buses", "branches", "generators")
MIN_LIKENESS = 0.8
"""A table whose name is this like that of one which the network lacks was meant as that."""


def read_native(book: Book, source: str, *, over_time: bool = False) -> Network:
    long_names: dict[str, dict[str, str]] = {}

    def elements(key: str, sheet: Sheet, table: type[Table], prefix: str | None, **extra: Column) -> dict[str, Any]:
        columns = _columns(sheet, table, prefix, long_name=Column(str, ""), **extra)
        long_names[key] = long_names_by_name(columns["name"], columns.pop("long_name"))
        return columns

    costs = dict.fromkeys(COST_COLUMNS, Column(default=0.0))
    readers = {
        "system": _system,
        "buses": lambda sheet: {"buses": _buses(elements("buses", sheet, Buses, None))},
        "branches": lambda sheet: {"branches": _branches(elements("branches", sheet, Branches, "branch"))},
        "generators": lambda sheet: {
            "generators": _generators(elements("generators", sheet, Generators, "generator", **costs))
        },
        "renewables": lambda sheet: {
            "renewables": Renewables.of(**elements("renewables", sheet, Renewables, "renewable"))
        },
        "dc_lines": lambda sheet: {"dc_lines": DcLines.of(**elements("dc_lines", sheet, DcLines, "dc-line"))},
        "storage": lambda sheet: {"storage": StorageUnits.of(**elements("storage", sheet, StorageUnits, "store"))},
        "outages": lambda sheet: {"outages": _outages(sheet)},
    }
    faults = Faults()
    parts: dict[str, Any] = {"base_mva": 100.0}
    for name, reader in readers.items():
        if plain_name(name) in book:
            with faults.collecting():
                parts |= reader(book[plain_name(name)]())
        elif name in REQUIRED_TABLES:
            faults.add(source, f"the table '{name}' is missing: a file {name}.csv, or a sheet of that name")
    faults.raise_any()
    unread = sorted(set(book) - {plain_name(name) for name in readers})
    absent = [plain_name(name) for name in readers if plain_name(name) not in book]
    meant = {name: close[0] for name in unread if (close := difflib.get_close_matches(name, absent, 1, MIN_LIKENESS))}
    others = [name for name in unread if name not in meant]
    notes = (f"Not part of the network, and not read: {', '.join(others)}.",) if others else ()
    network = Network(source=source, notes=notes, long_names=long_names, **parts)
    for name, known in meant.items():
        proper = next(each for each in readers if plain_name(each) == known)
        network = network.leaving_out("unread-tables", f"the table {name}, which is read only if it is called {proper}")
    if over_time:
        return network
    stores = network.storage.name[network.storage.in_service]
    network = replace(network, storage=StorageUnits.of())
    return network.leaving_out("storage", f"the network's stores ({some_of(stores)})") if len(stores) else network


def _columns(sheet: Sheet, table: type[Table], name_prefix: str | None, **extra: Column) -> dict[str, Any]:
    """A table's declared columns. With a prefix, rows without a name are called PREFIX-1, PREFIX-2, ..."""
    wanted = declared_columns(table, DERIVED_COLUMNS)
    if name_prefix:
        wanted["name"] = Column(str, "")
    columns = read_columns(sheet, wanted | extra)
    columns["name"] = [name or f"{name_prefix}-{row}" for row, name in enumerate(columns["name"], start=1)]
    return columns


def _system(sheet: Sheet) -> dict[str, Any]:
    columns = read_columns(sheet, {"base_mva": Column(default=100.0), "shedding_power_factor": Column(default=None)})
    faults = Faults()
    if len(columns.pop("place")) != 1:
        faults.add(sheet.place, "this table has exactly one row under its header")
    faults.raise_any()
    return {name: values[0] for name, values in columns.items()}


def _buses(columns: dict[str, Any]) -> Buses:
    columns["type"] = [word.lower() for word in columns["type"]]
    faults = Faults()
    for place, word in zip(columns["place"], columns["type"], strict=True):
        if word not in BUS_TYPES:
            faults.add(f"{place}, column type", f"unknown bus type '{word}'{nearest(word, BUS_TYPES)}")
    faults.raise_any()
    return Buses.of(**columns)


def _branches(columns: dict[str, Any]) -> Branches:
    columns["rating_mva"] = [rating or np.inf for rating in columns["rating_mva"]]
    columns["emergency_rating_mva"] = [rating or np.nan for rating in columns["emergency_rating_mva"]]
    columns["tap"] = [tap or 1.0 for tap in columns["tap"]]
    return Branches.of(row=np.arange(1, len(columns["name"]) + 1), **columns)


def _generators(columns: dict[str, Any]) -> Generators:
    polynomials = zip(*(columns.pop(name) for name in COST_COLUMNS), strict=True)
    return Generators.of(cost=[CostCurve(polynomial) for polynomial in polynomials], **columns)


def _outages(sheet: Sheet) -> tuple[ListedOutage, ...]:
    columns = read_columns(sheet, dict.fromkeys(("from_bus", "to_bus", "branch", "generator"), Column(str, None)))
    faults = Faults()
    outages = []
    for place, start, end, branch, generator in zip(*columns.values(), strict=True):
        if bool(start) != bool(end) or bool(start) + bool(branch) + bool(generator) != 1:
            faults.add(place, "an outage names one thing: from_bus and to_bus, or a branch, or a generator")
        outages.append(ListedOutage(place, (start, end) if start else None, branch, generator))
    faults.raise_any()
    return tuple(outages)
