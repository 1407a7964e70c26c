"""An appraisal's tables, in the order in which the report shows them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ....cases.arrays import Floats
from ...report import weak_points
from ...report.figures.canvas import scale_for
from ...report.summary import merits, noise_of, rank_labels, ranked_players, synergy_table
from ...report.tables import Cell, Table
from ...store.results import GameResults, Results
from . import over_time, zone_tables
from .inputs import input_tables, projects_table, stored_inputs
from .operation import OPERATION, SIDES
from .worth import Worth, worth_of

LABELS = {"pint": "built alone", "shapley": "fair share", "toot": "built last"}
WHEN = {"pint": "if built alone", "shapley": "by its fair share", "toot": "if built last"}
MEANINGS = {
    "pint": "Built alone (PINT) is the saving if no other project is built.",
    "shapley": "The fair share (Shapley value) is its average over all orders of building, and the shares add up to "
    "what all projects save together.",
    "toot": "Built last (TOOT) is what it adds once all the others are built.",
}
METRICS = ("co2", "spilled", "unserved", "overload", "shortfall")
COSTS = ("fuel_cost", "co2_cost", "lost_load_cost")
JSON_KEYS = ("reference_benefit", "npv", "benefit_cost_ratio", "best_portfolio")


def as_json(results: Results) -> dict[str, Any]:
    found: dict[str, Any] = dict.fromkeys(JSON_KEYS)
    if worth := worth_of(results):
        found |= {name: values.tolist() for name, values in worth.by_player.items()}
        if worth.is_dated:
            found |= {each.name: np.asarray(each.values).tolist() for each in worth.years.variables()}
        for name, portfolio in worth.portfolios.items():
            found |= {f"{name}_portfolio": portfolio.names, f"{name}_portfolio_npv": portfolio.npv}
        if worth.portfolios:
            found["best_portfolio_is_proved"] = worth.has_compared_all
        for name in _among(worth.main, (*METRICS, *COSTS)):
            found[f"empty_{name}"], found[f"grand_{name}"] = _ends(worth.main, name)
            found[f"shapley_{name}"] = worth.main.by_player(f"shapley_{name}").tolist()
    return found


def measures_of(worth: Worth) -> list[str]:
    return [name for name in LABELS if worth.main.game.players and not np.isnan(worth.saving(name)).any()]


def tables(results: Results) -> list[Table]:
    if not (worth := worth_of(results)):
        return []

    def yearly(*tables: Table | None) -> list[Table]:
        mean = ", as the mean of the study years" if worth.has_study_years else ""
        return [replace(table, title=table.title + mean) for table in tables if table]

    main, operation, found = worth.main, results.is_complete and results.record(OPERATION), list[Table | None]()
    inputs = stored_inputs(results)
    if has_players := bool(measures_of(worth)):
        found += [_appraisal(worth), projects_table(worth, inputs), _portfolio(worth)]
        found += [*(over_time.tables(worth) if worth.is_dated else ()), *zone_tables.tables(worth)]
    if operation:
        found += yearly(_by_period(worth, operation) if has_players else None, _congestion(main, operation))
    if has_players:
        found += [*yearly(_overlap(main)), _present_values(worth), _by_scenario(worth), _by_block(worth)]
    found += yearly(_costs(main), _metrics(main), *weak_points.tables(results))
    return [*filter(None, found), *(input_tables(worth, inputs) if inputs else ())]


def _by_project(main: GameResults, name: str, title: str, columns: dict[str, Any], legend: str) -> Table:
    rows = [(main.game.players[at], *(each[at] for each in columns.values())) for at in ranked_players(main)]
    rows = [tuple(cell if isinstance(cell, str) else float(cell) for cell in row) for row in rows]
    return Table(name, title, ("project", *columns), rows, legend=legend)


def _in_money(main: GameResults, columns: dict[str, Floats], units: str = "") -> dict[str, Floats]:
    scale, units = scale_for(list(columns.values()), units or main.game.shared.units)
    return {f"{label} ({units})": values / scale for label, values in columns.items()}


def _appraisal(worth: Worth) -> Table:
    main, measures = worth.main, measures_of(worth)
    savings = {LABELS[name]: worth.saving(name) for name in measures}
    legend = [MEANINGS[name] for name in measures]
    if main.game.method == "sampled" and "shapley" in measures:
        estimates = {"estimated fair share": savings[LABELS["shapley"]], "its standard error": worth.saving("stderr")}
        savings = estimates | {label: each for label, each in savings.items() if label != LABELS["shapley"]}
    if main.game.facts["reference"]:
        mean = ", mean of the study years" if worth.has_study_years else ""
        savings[f"in the reference grid{mean}"] = worth.by_player["reference_benefit"]
        legend.append(f"The reference grid has {', '.join(main.game.facts['reference'])}.")
    columns = _in_money(main, {"cost": worth.yearly_cost, **savings}) | {"does it pay?": verdicts(worth)}
    legend.append("The cost is the upkeep, plus the capital spread over the years with interest.")
    if worth.is_dated:
        legend.append(
            "Each saving is levelised: the same amount in each year of the project's service has the present value of "
            "what it saves among the projects then in service."
        )
    elif main.game.method == "sampled":
        columns = {"rank": rank_labels(main)} | columns
        legend.append("A rank that is not settled is given as the range that the 95% intervals allow.")
    if "best" in worth.portfolios and len(main.game.players) > 1:
        legend.append(
            '"Does it pay?" sets each project\'s saving against its own cost in those three cases. It does not say '
            "what to build: the best choice does, which compares combinations of projects."
        )
    return _by_project(
        main, "appraisal", "What each project saves a year, and what it costs", columns, " ".join(legend)
    )


def _portfolio(worth: Worth) -> Table | None:
    """The sentences name only a few of its projects."""
    main, best = worth.main, worth.portfolios.get("best")
    if not (best and best.names and main.game.method == "sampled"):
        return None
    [(label, cost)] = _in_money(main, {"cost": worth.yearly_cost}).items()
    rows = [
        (name, main.game.descriptions[at], float(cost[at]))
        for at in ranked_players(main)
        if (name := main.game.players[at]) in best.names
    ]
    return Table("portfolio", "The best choice found", ("project", "what", label), rows, terminal_rows=len(rows))


def verdicts(worth: Worth) -> list[str]:
    """By player, whether it pays."""
    measures = measures_of(worth)
    pays = np.array([worth.saving(name) for name in measures]) > worth.yearly_cost + noise_of(worth.main)
    return [_verdict(dict(zip(measures, own, strict=True))) for own in pays.T.tolist()]


def _verdict(pays: dict[str, bool]) -> str:
    yes, no = ([WHEN[name] for name, own in pays.items() if own == side] for side in (True, False))
    if not (yes and no):
        return "yes" if yes else "no"
    return f"only {yes[0]}" if len(yes) == 1 else f"yes, but not {no[0]}"


def _present_values(worth: Worth) -> Table:
    main, economics = worth.main, worth.main.study["economics"]
    suffixes = {LABELS[name]: (f"_{name}" if name != "shapley" else "") for name in measures_of(worth)}
    present = {f"NPV, {label}": worth.by_player[f"npv{suffix}"] for label, suffix in suffixes.items()}
    ratios = {
        f"{label} (benefit/cost)": worth.by_player[f"benefit_cost_ratio{suffix}"] for label, suffix in suffixes.items()
    }
    span = "the project's own" if worth.is_dated else economics["years"]
    legend = (
        f"The net present value (NPV) is that of {span} years of saving less upkeep, at a discount "
        f"rate of {100 * economics['discount_rate']:g}%, minus the capital."
    )
    if worth.is_dated:
        legend += f" All is discounted to the start of {worth.years.timeline.study_years[0]}."
    if worth.is_dated and main.game.method == "sampled":
        present["standard error of the fair share's"] = worth.years.present.stderr
        legend += " The NPV of the fair share is an estimate."
    return _by_project(
        main, "present_values", "Present values", _in_money(main, present, main.study["currency"]) | ratios, legend
    )


def _by_period(worth: Worth, operation: dict[str, Any]) -> Table | None:
    main, periods, (values, measure) = worth.main, np.array(operation["periods"]), worth.saving_by_part
    weighted = np.array([each[1] for each in main.game.facts["scenarios"]])[worth.scenario_of_part, None] * values
    columns = {name: weighted[periods == name].sum(axis=0) for name in dict.fromkeys(operation["periods"])}
    scale, units = scale_for(merits(main), main.study["currency"])
    columns = {name: each / scale for name, each in columns.items()}
    title, legend = f"When in the year each project earns ({units})", f"Each figure is the {measure}."
    table = replace(_by_project(main, "by_period", title, columns, legend), has_one_unit=True)
    return table if len(columns) > 1 else None


def _by_scenario(worth: Worth) -> Table | None:
    main, (values, measure), scenarios = worth.main, worth.saving_by_part, worth.main.game.facts["scenarios"]
    columns = {name: values[worth.scenario_of_part == at].sum(axis=0) for at, (name, *_) in enumerate(scenarios)}
    legend = f"Each figure is the {measure}, if that scenario comes true."
    table = _by_project(
        main, "by_scenario", "What each project saves in each scenario", _in_money(main, columns), legend
    )
    return table if worth.years.futures.scenario.any() else None


def _by_block(worth: Worth) -> Table | None:
    main, (values, measure) = worth.main, worth.saving_by_part
    if main.part_count == 1:
        return None
    weight = "weight in the mean of the study years" if worth.has_study_years else "probability"
    header = ("block", weight, *(f"{name}, {measure} ({main.game.shared.units})" for name in main.game.players))
    columns = main.array("part").tolist(), main.array("part_weight").tolist(), values.tolist()
    rows = [(name, weight, *own) for name, weight, own in zip(*columns, strict=True)]
    return Table("by_block", "What each project saves in each block", header, rows, is_shown=False)


def _congestion(main: GameResults, operation: dict[str, Any]) -> Table | None:
    sides = SIDES[: 1 + bool(main.game.players)]
    hours, rent = (np.array(operation[name])[: len(sides)] for name in ("hours", "rent"))
    columns = {f"at its limit {side} the projects (h a year)": each for side, each in zip(sides, hours, strict=True)}
    columns |= _in_money(main, {f"rent {side}": each for side, each in zip(sides, rent, strict=True)})
    overload = np.array(operation.get("overload", 0 * rent))[: len(sides)]
    if overload.any():
        columns |= {f"overload {side} (MW)": each for side, each in zip(sides, overload, strict=True)}
    named = {"long name": operation["long_names"]} if any(operation.get("long_names", ())) else {}
    rows: list[tuple[Cell, ...]] = [
        (
            *operation["branches"][at][:2],
            *(each[at] for each in named.values()),
            *(float(each[at]) for each in columns.values()),
        )
        for at in np.lexsort((-hours.max(axis=0), -rent.max(axis=0)))
    ]
    legend = (
        "A branch is at its limit if it is so in the intact grid or after any outage. Its congestion rent is its limit "
        "times the shadow price of that limit. Branches that bind as one may share their rent in any way."
    )
    if overload.any():
        legend += " Its overload is the yearly mean of its largest after any outage. The penalty on that is in no rent."
    return (
        Table("congestion", "Where the grid is congested", ("branch", "buses", *named, *columns), rows, legend=legend)
        if rows
        else None
    )


def _overlap(main: GameResults) -> Table | None:
    if main.game.method != "exact" or len(main.game.players) < 2:
        return None
    pairs = [row for row in synergy_table("", main).rows if row[3] != "none"]
    [(label, values)] = _in_money(main, {"effect": np.array([row[2] for row in pairs], dtype=float)}).items()
    rows = [
        (*row[:2], value, "overlap" if value < 0 else "help each other")
        for row, value in zip(pairs, values.tolist(), strict=True)
    ]
    legend = "The effect is the change in what the one saves once the other is built, on average."
    return (
        Table("overlap", "Which projects overlap", ("project", "with", label, "they"), rows, legend=legend)
        if rows
        else None
    )


def _among(main: GameResults, names: Sequence[str]) -> list[str]:
    """A store of an earlier release lacks some."""
    return [name for name in names if name in main.game.metrics]


def _ends(main: GameResults, name: str) -> list[float]:
    return [float(main.array(name, rows)[0]) for rows in (slice(1), slice(len(main.status) - 1, None))]


def _by_metric(main: GameResults, names: Sequence[str], verb: str) -> tuple[list[str], Floats]:
    """The labels of the rows, and the values by row and metric: the totals, and then each project's fair share."""
    labels = ["with no project", "with all projects"][: 1 + bool(main.game.players)]
    values = np.array([_ends(main, name) for name in names]).T[: len(labels)]
    shares, order = np.array([main.by_player(f"shapley_{name}") for name in names]).T, ranked_players(main)
    if not main.game.players or np.isnan(shares).any():
        return labels, values
    return [*labels, *(f"{verb} by {main.game.players[at]}" for at in order)], np.vstack([values, shares[order]])


def _costs(main: GameResults) -> Table | None:
    if not (names := _among(main, COSTS)):
        return None
    labels, values = _by_metric(main, names, "saved")
    columns = {main.game.metrics[name].label: each for name, each in zip(names, values.T, strict=True)}
    columns = _in_money(main, columns | {"together": values.sum(axis=1)})
    legend = (
        "Fuel stands for every cost of supply but CO2. Lost load is what the intact grid sheds, and what outages are "
        "expected to lose. What a project saves is its fair share."
    )
    rows = [(label, *own) for label, own in zip(labels, np.transpose(list(columns.values())).tolist(), strict=True)]
    return Table("costs", "What the cost of operation is made of", ("what", *columns), rows, legend=legend)


def _metrics(main: GameResults) -> Table:
    names = [name for at, name in enumerate(_among(main, METRICS)) if at < 3 or max(_ends(main, name)) > 0]
    labels, values = _by_metric(main, names, "avoided")
    legend = ["What the projects avoid is shared out as their saving is."] if len(labels) > 2 else []
    if "overload" in names:
        legend.append(
            "The overload is the yearly mean of the sum of each branch's largest one after any outage, before "
            "operators act on it."
        )
    header = ("what", *(f"{each.label} ({each.units})" for each in (main.game.metrics[name] for name in names)))
    rows = [(label, *own) for label, own in zip(labels, values.tolist(), strict=True)]
    return Table("metrics", "CO2, spilled energy and lost load", header, rows, legend=" ".join(legend))
