"""What an appraisal was given, for a reader who lacks the study file: a record for the store, and its tables."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import TypeAdapter

from ....cases.arrays import Floats
from ....cases.errors import Faults, count_of
from ....cases.horizon.futures import Future
from ....cases.horizon.supply import supply_of
from ....cases.horizon.year import Year
from ....cases.network.elements import Network
from ....cases.projects.catalogue import COST_KEYS, PLANNING_KEYS
from ....cases.projects.options import Project
from ....cases.studies.study import Study
from ...report.figures.canvas import scale_for
from ...report.summary import ranked_players
from ...report.tables import Cell, Table
from ...store.arrays import row_blocks
from ...store.results import Results
from .worth import Worth

INPUTS = "inputs"
MAX_UNITS_NAMED = 12
"""So many units without a carrier are listed one by one."""
STEPS_AT_ONCE = 512
TOLD_APART = {"name", "type", "bus", "from_bus", "to_bus", "corridor", "branch", "count", "in_reference"}
"""Keys that an option's other words stand for."""


class Option(NamedTuple):
    name: str
    type: str
    site: str
    size: str
    further_keys: str


class Carrier(NamedTuple):
    name: str
    units: int
    capacity_mw: float
    available_mwh: float
    price_per_mwh: float
    co2_t_per_mwh: float


class Span(NamedTuple):
    """A block."""

    name: str
    first: str
    last: str
    steps: int
    hours_h: float


class Conditions(NamedTuple):
    """Of one future."""

    name: str
    step_h: tuple[float, float]
    """The shortest and the longest."""
    load_mwh: float
    peak_mw: float
    co2_per_t: float
    lost_load_price: float
    blocks: list[Span]
    supply: list[Carrier]


class Inputs(NamedTuple):
    options: dict[str, list[Option]]
    """By player."""
    futures: list[Conditions]
    outages: list[tuple[str, float]]
    """With each one's share of the time."""
    equipment: str
    """The network's stores and DC lines, in words."""


def inputs_of(study: Study) -> Any:
    """As JSON data."""
    return Inputs(
        {player.name: [_option(study, study.options[at]) for at in player.options] for player in study.roster},
        list(map(_conditions, study.horizon.futures)),
        list(zip((outage.name for outage in study.outages), study.outage_weights.tolist(), strict=True)),
        _equipment(study.network),
    )


def stored_inputs(results: Results) -> Inputs | None:
    """A folder of an earlier release has none."""
    record = results.record(INPUTS)
    return TypeAdapter(Inputs).validate_python(record) if record else None


def _option(study: Study, project: Project[Any]) -> Option:
    terms, long_names = project.terms, study.network.long_names.get("buses", {})
    buses = study.network.buses.name[list(project.buses)].tolist()
    site = " to ".join(f"{bus} ({long_names[bus]})" if long_names.get(bus) else bus for bus in buses)
    if len(project.branches) == 1:
        site += f", on {study.grid.branch_key(project.branches[0])}"
    told = {*TOLD_APART, *COST_KEYS, *PLANNING_KEYS, terms.SIZE[0]} - {"length_km"}
    keys = terms.model_dump(exclude=told, exclude_defaults=True)
    further = ", ".join(f"{key} = {f'{each:g}' if isinstance(each, float) else each}" for key, each in keys.items())
    return Option(project.name, terms.NOUN, site, terms.in_words().removeprefix(f"{terms.NOUN} of "), further)


def _conditions(future: Future) -> Conditions:
    year, weight_h, blocks = future.year, np.zeros(future.year.profiles.steps), []
    for block in year.blocks:
        weight_h[block.rows] += (own_h := year.weight_h(block))
        ends = year.label(block.rows.start), year.label(block.rows.stop - 1)
        blocks.append(Span(block.name, *ends, block.steps, float(own_h.sum())))
    runs, is_used = list(row_blocks(len(weight_h), STEPS_AT_ONCE)), weight_h > 0
    load_mw = np.concatenate([year.load_mw(rows).sum(axis=1) for rows in runs])
    step_h = year.step_h(slice(0, len(weight_h)))[is_used]
    return Conditions(
        future.label,
        (float(step_h.min()), float(step_h.max())),
        float(weight_h @ load_mw),
        float(load_mw[is_used].max()),
        future.co2_per_t,
        future.lost_load_price,
        blocks,
        list(_supply(year, {rows.start: weight_h[rows] for rows in runs})),
    )


def _supply(year: Year, weight_h: dict[int, Floats]) -> Iterator[Carrier]:
    """`weight_h` holds runs of steps, by their first row. Prices and emissions are means by capacity."""
    network, names, supply = year.network, year.unit_names, supply_of(year.network, year.settings, Faults())
    price = np.where(np.isnan(year.system.price_per_mwh), supply.price_per_mwh, year.system.price_per_mwh)
    available_mwh = np.zeros(len(names))
    for first, own_h in weight_h.items():
        rows, is_used = slice(first, first + len(own_h)), own_h > 0
        available_mwh += own_h[is_used] @ year.available_mw(rows)[is_used]
        price = price + own_h @ year.own("added_price", names, rows, 0.0) / year.hours_h
    sizes = network.snapshots.sizes if network.snapshots else {}
    peak_pu = np.array([(name in sizes and sizes[name].peak_pu) or 1.0 for name in names.tolist()])
    capacity_mw = year.system.capacity_mw / peak_pu
    carriers = np.append(network.generators.carrier, network.renewables.carrier)
    others = np.where(supply.is_renewable, "renewables without a carrier", "generators without a carrier")
    carriers = np.where(carriers == "", names if np.sum(carriers == "") <= MAX_UNITS_NAMED else others, carriers)
    for carrier in dict.fromkeys(carriers[capacity_mw > 0].tolist()):
        own = (carriers == carrier) & (capacity_mw > 0)
        weights = capacity_mw[own] if np.isfinite(capacity_mw[own]).all() else None
        means = (float(np.average(each[own], weights=weights)) for each in (price, supply.co2_t_per_mwh))
        yield Carrier(carrier, int(own.sum()), float(capacity_mw[own].sum()), float(available_mwh[own].sum()), *means)


def _equipment(network: Network) -> str:
    stores, lines, parts = network.storage, network.dc_lines.take(~network.dc_lines.is_converter), []
    if len(stores):
        size = f" of {mw:,.0f} MW" if np.isfinite(mw := stores.power_mw.sum()) else ""
        parts.append(f"{count_of(len(stores), 'store')}{size}, with room for {stores.energy_mwh.sum():,.0f} MWh")
    if len(lines):
        parts.append(
            f"{count_of(len(lines), 'DC line')} of {np.maximum(lines.p_max_mw, -lines.p_min_mw).sum():,.0f} MW"
        )
    return f"The network has {', and '.join(parts)}." if parts else ""


def assumptions(results: Results) -> dict[str, str]:
    if not (inputs := stored_inputs(results)):
        return {}
    first, *others = inputs.futures
    lengths = " to ".join(f"{each:g}" for each in dict.fromkeys(first.step_h))
    steps, hours_h = (sum(getattr(block, name) for block in first.blocks) for name in ("steps", "hours_h"))
    year = (
        f"It is {count_of(steps, 'step')} of {lengths} h in {count_of(len(first.blocks), 'block')}, from "
        f"{first.blocks[0].first} to {first.blocks[-1].last}, weighted to stand for {hours_h:,.0f} hours. "
        "Each block is solved by itself."
    )
    if any(each.blocks != first.blocks for each in others):
        year += f" That holds for {first.name}, and the tables below give the others."
    return {"The year": year, "Equipment": inputs.equipment}


def projects_table(worth: Worth, inputs: Inputs | None) -> Table:
    """A group has a row for each of its options, of which the first bears its cost."""
    main, line, rows = worth.main, worth.years.timeline, list[tuple[Cell, ...]]()
    scale, units = scale_for(line.capital, main.study["currency"])
    dated = {"first year": line.commissioning} if worth.is_dated else {}
    dated["years of service"] = line.lifetime
    for at in ranked_players(main):
        name, costs = main.game.players[at], (float(line.capital[at] / scale), float(line.upkeep[at] / scale))
        dates = [int(each[at]) for each in dated.values()]
        words = [each[1:4] for each in inputs.options[name]] if inputs else [(main.game.descriptions[at],)]
        rows += [(name, *own, *((np.nan,) * 2 if number else costs), *dates) for number, own in enumerate(words)]
    header = (
        *(("project", "type", "site", "size") if inputs else ("project", "what")),
        *(f"capital ({units})", f"upkeep ({units} a year)"),
        *dated,
    )
    legend = "A site is a bus, or the two ends of a corridor." if inputs else "This folder does not hold their sizes."
    if len(rows) > len(main.game.players):
        legend += " Options that play as one have a row each, and the first holds the cost of them all."
    return Table("projects", "The projects", header, rows, legend=legend, terminal_rows=0)


def input_tables(worth: Worth, inputs: Inputs) -> list[Table]:
    currency, futures = worth.main.study["currency"], inputs.futures
    hours_h = sum(block.hours_h for block in futures[0].blocks)
    outages: list[tuple[Cell, ...]] = [(name, share * hours_h) for name, share in inputs.outages]
    found = [
        _load_table(futures, worth.years.futures.probability.tolist(), currency),
        _supply_table(futures, currency),
        _blocks_table(futures),
        Table("studied_outages", "The outages that are studied", ("outage", "lasts (h a year)"), outages, False),
    ]
    return [replace(table, terminal_rows=0, is_input=True) for table in found if table.rows]


def _load_table(futures: list[Conditions], probabilities: list[float], currency: str) -> Table:
    prices = f"price of CO2 ({currency} per t)", f"price of lost load ({currency} per MWh)"
    rows: list[tuple[Cell, ...]] = [
        (each.name, probability, each.load_mwh / 1e3, each.peak_mw, each.co2_per_t, each.lost_load_price)
        for each, probability in zip(futures, probabilities, strict=True)
    ]
    header = ("future", "probability", "load (GWh a year)", "peak (MW)", *prices)
    return Table("futures", "Load and prices", header, rows, legend="A future is one scenario in one study year.")


def _supply_table(futures: list[Conditions], currency: str) -> Table:
    sizes = "units", "capacity (MW)", "available (GWh a year)"
    header = ("future", "carrier", *sizes, f"price ({currency} per MWh)", "CO2 (t per MWh)")
    rows: list[tuple[Cell, ...]] = [
        (each.name, *own._replace(available_mwh=own.available_mwh / 1e3))
        for each in futures
        for own in sorted(each.supply, key=lambda own: own.price_per_mwh)
    ]
    legend = (
        "Prices and emissions are means by capacity. A unit's price is the mean slope of its cost, without CO2. "
        "Units that are never available are left out."
    )
    return Table("supply", "Supply by carrier, without the projects", header, rows, legend=legend)


def _blocks_table(futures: list[Conditions]) -> Table:
    is_common = all(each.blocks == futures[0].blocks for each in futures)
    by_future = {"all": futures[0].blocks} if is_common else {each.name: each.blocks for each in futures}
    rows: list[tuple[Cell, ...]] = [(name, *block) for name, blocks in by_future.items() for block in blocks]
    header = ("future", "block", "first step", "last step", "steps", "stands for (h a year)")
    return Table("blocks", "The blocks of the year", header, rows)
