"""Futures with a PyPSA network of their own: a scenario's file, a study year's, or an investment period.

The study has one grid, with the generators and DC lines of them all. Each future's network is laid over that, so that
what differs is in its loads, capacities and series.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from ..arrays import Array, Flags, Floats
from ..errors import Faults, InputError, some_of
from ..network.elements import DcLines, EnergyLimit, Generators, Network, Snapshots, Table, Varying
from .periods import StudyYear
from .supply import Scenario

Reader = Callable[[str, int, str], Network]
"""Gives a prepared network from its source, `network.hour`, and the place at which the source is named."""
Rows = TypeVar("Rows", bound=Table)
Offers = TypeVar("Offers", Generators, DcLines)
NOUNS = {"buses": "buses", "branches": "branches", "storage": "stores", "generators": "generators", "dc_lines": "links"}
MAY_COME_AND_GO = ("generators", "dc_lines")
FOLLOWED = {
    "buses": ("load_mw", "load_mvar"),
    "branches": ("rating_mva",),
    "storage": ("inflow_mw",),
    "generators": ("p_min_mw", "p_max_mw", "cost"),
    "dc_lines": ("p_min_mw", "p_max_mw", "cost"),
}
"""The columns that may differ from one future to another."""
NO_BEARING = ("length_km", "name", "place", "row", "latitude_deg", "longitude_deg", "type", "p_mw", "q_mvar", "v_pu")
"""Labels, and what only a power flow or the start of a solve uses."""


def with_variants(
    network: Network,
    source: str,
    years: Sequence[StudyYear],
    scenarios: Sequence[Scenario],
    read: Reader,
    path: Path,
    *,
    takes_periods: bool,
) -> Network:
    """The grid that serves all futures, with each one's own network among its `variants`. Raises InputError."""
    faults, variants, read_once = Faults(), dict[tuple[int, str], Network](), cache(read)
    places, main = dict[Network, str](), (source, f"{path}: network.source")

    @cache
    def at_period(file: str, place: str, year: int | None) -> Network:
        own = network if (file, place) == main else read_once(file, 1, place)
        if {own.format, network.format} != {"PyPSA"}:
            raise InputError(f"{place}: a future can have its own network only if that and network.source are PyPSA's")
        if year is not None and own.periods:
            if year not in own.periods:
                cause = f"the study year {year} is none of the investment periods {some_of(own.periods)}"
                raise InputError(f"{place}: {cause} of {own.source}")
            own = own if own.periods[year] == 1 else read_once(file, own.periods[year], place)
            unmodelled = tuple(each for each in own.unmodelled if each.name != "other-periods")
            own = replace(own, source=f"{own.source} in {year}", unmodelled=unmodelled)
        places[own] = place
        return own

    of_the_year = main
    for number, year in enumerate([*years] or [None]):
        if year and year.network:
            of_the_year = year.network, f"{path}: study_years[{number + 1}].network"
        period = year.year if year and takes_periods else None
        for at, scenario in enumerate(scenarios, start=1):
            file, place = (scenario.network, f"{path}: scenarios[{at}].network") if scenario.network else of_the_year
            with faults.collecting():
                own = variants[number, scenario.name] = at_period(file, place, period)
                is_dated = of_the_year != main or (period is not None and network.periods)
                if scenario.network and is_dated and not own.periods:
                    cause = (
                        "the study years have networks of their own, so this one needs an investment period for each"
                    )
                    faults.add(place, cause)
    faults.raise_any()
    first, *others = distinct = list(dict.fromkeys(variants.values()))
    for at, own in enumerate(others, start=1):
        differences = {cause: earlier for earlier in distinct[:at][::-1] for cause in _differences(earlier, own)}
        for cause, earlier in differences.items():
            faults.add(places[own], f"{own.source} differs from {earlier.source} in what all futures share: {cause}")
    faults.raise_any()
    return replace(_joined(distinct), variants=variants) if others else first


def _differences(first: Network, other: Network) -> Iterator[str]:
    """Those that cannot be followed."""
    for key, noun in NOUNS.items():
        tables = first.tables[key], other.tables[key]
        names, *rows = np.intersect1d(tables[0].name, tables[1].name, return_indices=True)
        if key not in MAY_COME_AND_GO and len(lone := np.setxor1d(tables[0].name, tables[1].name)):
            cure = "" if key == "buses" else "; take them out of the network, and offer them as projects"
            yield f"only one has the {noun} {some_of(lone)}{cure}"
        ours, theirs = (_shared_columns(key, table.take(own)) for table, own in zip(tables, rows, strict=True))
        for column, values in ours.items():
            if (differs := _differs(values, theirs[column])).any():
                yield f"{column} of the {noun} {some_of(names[differs])}"


def _shared_columns(key: str, table: Table) -> dict[str, Array]:
    columns = dict(table.columns())
    shared = {name: values for name, values in columns.items() if name not in (*FOLLOWED[key], *NO_BEARING)}
    if "cost" in columns:
        shared["the quadratic cost"] = _coefficients(columns["cost"], 2)
        shared["the constant cost"] = _coefficients(columns["cost"], 0)
    if "rating_mva" in columns:
        shared["the lack of a rating"] = np.isinf(columns["rating_mva"])
    return shared


def _differs(ours: Array, theirs: Array) -> Flags:
    if ours.dtype == float:
        return ~np.isclose(ours, theirs, rtol=1e-9, atol=0, equal_nan=True)
    return np.array(ours != theirs, dtype=bool)


def _coefficients(curves: Array, power: int) -> Floats:
    return np.array([(*curve.polynomial, 0.0, 0.0, 0.0)[power] for curve in curves], dtype=float)


def _joined(networks: Sequence[Network]) -> Network:
    """Each element as the first to have it gives it, but with the widest range that any gives it."""
    first, tables = networks[0], dict[str, Any]()
    for key, columns in FOLLOWED.items():
        table = type(first.tables[key]).joined(*(each.tables[key] for each in networks))
        _, firsts, group = np.unique(table.name, return_index=True, return_inverse=True)
        order, widest = np.argsort(firsts), dict[str, Any]()
        for name, values in table.columns():
            if name in columns and name != "cost":
                rank = np.lexsort((values if name == "p_min_mw" else -np.abs(values), group))
                widest[name] = values[rank[np.unique(group[rank], return_index=True)[1]]][order]
        tables[key] = replace(table.take(firsts[order]), **widest)
    shared = [note for note in first.notes if all(note in each.notes for each in networks)]
    own_notes = [f"{each.source}: {note}" for each in networks for note in each.notes if note not in shared]
    varying = {name: np.ones(1) for each in networks for name in _snapshots(each).series["available"]}
    series = _snapshots(first).series
    return replace(
        first,
        **tables,
        snapshots=replace(_snapshots(first), series={**series, "available": varying | series["available"]}),
        energy_limits=tuple({limit.name: limit for each in networks for limit in each.energy_limits}.values()),
        notes=(*shared, *own_notes),
        unmodelled=tuple(dict.fromkeys(found for each in networks for found in each.unmodelled)),
    )


def laid_over(grid: Network, own: Network) -> Network:
    """A future's own network, with the elements of the study's grid in their order. Those that it lacks are out of
    service, and have no capacity."""
    snapshots, series = _snapshots(own), dict(_snapshots(own).series)
    buses, branches, stores = (
        _rows_like(grid.buses, own.buses),
        _rows_like(grid.branches, own.branches),
        _rows_like(grid.storage, own.storage),
    )
    units, links = _offers_like(grid.generators, own.generators), _offers_like(grid.dc_lines, own.dc_lines)
    absent = set(units.name[~units.in_service].tolist())

    def shift(quantity: Varying, table: Table, by: Floats, combine: np.ufunc) -> None:
        """The study's grid keeps its own value, so the series makes up the difference."""
        series[quantity] = changed = dict(series[quantity])
        for at in np.flatnonzero(by != combine.identity):
            name = str(table.name[at])
            changed[name] = combine(changed.get(name, np.full(1, combine.identity)), by[at])

    own_mva, grid_mva = (np.nan_to_num(each.rating_mva, posinf=1.0) for each in (branches, grid.branches))
    shift("rating", branches, own_mva / grid_mva, np.multiply)
    shift("added_price", units, _coefficients(units.cost, 1) - _coefficients(grid.generators.cost, 1), np.add)
    shift("link_price", links, _coefficients(links.cost, 1) - _coefficients(grid.dc_lines.cost, 1), np.add)
    limits: dict[Varying, Floats] = {"link_min_mw": links.p_min_mw, "link_max_mw": links.p_max_mw}
    for quantity, mw in limits.items():
        series[quantity] = {
            name: series[quantity].get(name, mw[at, None]) if links.in_service[at] else np.zeros(1)
            for at, name in enumerate(links.name.tolist())
        }
    series["min_mw"] = {name: mw for name, mw in series["min_mw"].items() if name not in absent}
    steady = {name: np.ones(1) for name in _snapshots(grid).series["available"] if name in snapshots.sizes}
    series["available"] = steady | series["available"]
    sizes = {name: size._replace(mw=0.0) if name in absent else size for name, size in snapshots.sizes.items()}
    held = {limit.name: limit for limit in own.energy_limits}
    energy_h = snapshots.weight_h if snapshots.energy_h is None else snapshots.energy_h
    return replace(
        grid,
        source=own.source,
        buses=buses,
        generators=replace(units, cost=grid.generators.cost),
        storage=stores,
        snapshots=replace(snapshots, series=series, sizes=sizes, energy_h=energy_h),
        energy_limits=tuple(held.get(each.name, EnergyLimit(each.name, each.per_mwh)) for each in grid.energy_limits),
        variants={},
    )


def _rows_like(wanted: Rows, own: Rows) -> Rows:
    """The wanted elements, as `own` has them. Those that it lacks stay as they are."""
    position = {name: at for at, name in enumerate([*wanted.name.tolist(), *own.name.tolist()])}
    return type(own).joined(wanted, own).take(np.array([position[name] for name in wanted.name.tolist()], dtype=int))


def _offers_like(wanted: Offers, own: Offers) -> Offers:
    """An infinite limit is the grid's, which a study may have made finite."""
    table, is_there = _rows_like(wanted, own), np.isin(wanted.name, own.name)
    min_mw, max_mw = (
        np.where(is_there, np.where(np.isinf(mw), finite_mw, mw), 0.0)
        for mw, finite_mw in ((table.p_min_mw, wanted.p_min_mw), (table.p_max_mw, wanted.p_max_mw))
    )
    return replace(table, in_service=is_there, p_min_mw=min_mw, p_max_mw=max_mw)


def _snapshots(network: Network) -> Snapshots:
    assert network.snapshots
    return network.snapshots
