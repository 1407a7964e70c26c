"""The appraisal: players are projects, and a coalition's value is what it saves in a year of secure dispatch."""

from collections import Counter
from functools import partial
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from ....cases.errors import MAX_CELLS, InputError
from ....cases.studies.appraisal import AppraisalStudy, YearPart, load_appraisal, max_steps
from ....solvers.outcome import CoalitionSolver, mask_of
from ....solvers.tasks import WorkerCache
from ....solvers.views import Accounts
from ...games.game import Game, Part, Quantity
from ...games.portfolio import Goal, max_finalists
from ...report.figures.canvas import Drawing
from ...report.tables import Table
from . import ac_check
from . import figures as drawings
from . import findings as words
from . import inputs as given
from . import pages as project_pages
from . import tables as report
from .timeline import Timeline
from .worth import SEARCHED, worth_of
from .years import SAMPLES, Futures
from .zones import gains_of, keep_gains, split_values

if TYPE_CHECKING:
    from ...runs.run import Run
    from ...store.results import Results

OPENS_REPORT = True

load, assumptions, pages = load_appraisal, given.assumptions, project_pages.pages


def describe(study: AppraisalStudy) -> dict[str, Any]:
    years = [each.year for each in study.horizon.futures]
    blocks, year_count = sum(len(year.blocks) for year in years), max(len(study.settings.study_years), 1)
    choice = study.expected_choice
    load_mwh = [
        sum(year.weight_h(block) @ year.load_mw(block.rows).sum(axis=1) for block in year.blocks) for year in years
    ]
    further = max_finalists(len(study.roster)) * (choice.method == "sampled")
    if study.calendar and study.roster:
        max_parts = MAX_CELLS // study.settings.game.max_coalitions(len(study.roster), study.effort.coalition_s)
        parts = study.parts(_blocks_per_part(study, max(max_parts, 1)))
        timeline = Timeline.of(_game(study, parts), study.settings.economics)
        further = further * len(timeline.fleets) + len(_for_dates(study, timeline, len(parts))[1])
    return {
        "stores": len(study.network.storage),
        "players": list(study.players),
        "scenarios": len(years) // year_count,
        **({"study_years": [each.year for each in study.settings.study_years]} if study.settings.study_years else {}),
        "outages": len(study.outages),
        "steps": sum(block.steps for year in years for block in year.blocks),
        "blocks": blocks,
        "load_mwh_a_year": round(float(study.horizon.probability @ load_mwh)),
        "method": choice.method,
        "most_solves": choice.solves + blocks * further,
        **ac_check.describe(study),
        "min_worker_memory_mb": round(study.memory_bytes(plain=False)[0] / 1e6),
    }


def solve(study: AppraisalStudy, run: "Run") -> None:
    from ...report.weak_points import WEAK_POINTS
    from ...store.results import read_results
    from .hourly import keep_hourly
    from .operation import OPERATION, examine_operation, spread_of

    split = run.stored_split() or {"blocks_per_part": _blocks_per_part(study, run.max_parts(len(study.roster)))}
    parts, reference = study.parts(**split), study.reference
    recipe = partial(_solver, **split, plain=run.plain)
    also = [reference, *(reference ^ 1 << player for player in range(len(study.roster)))]
    game = _game(study, parts)
    timeline, futures = Timeline.of(game, study.settings.economics), Futures.of(game)
    run.root.update_attributes({SEARCHED: False})
    run.keep(given.INPUTS, given.inputs_of(study))
    if study.calendar and game.players:
        samples, further = _for_dates(study, timeline, len(parts))
        run.keep(SAMPLES, list(samples.items()))
        also += further
    weights = {fleet: futures.part_weights(own) for fleet, own in timeline.fleet_weights.items()}
    goal = Goal(timeline.present_cost, weights, study.player_relations)
    spread = spread_of(study, run, parts, recipe)
    dispatcher = run.play(
        game,
        recipe,
        split=split,
        spread=spread,
        also=also,
        goal=goal,
        reduce_accounts=partial(split_values, study, parts),
    )
    run.drop_unplayed()
    run.root.update_attributes({SEARCHED: True})
    results = read_results(run.folder, with_driver=False)
    if all(each.is_complete for each in results.games.values()) and (worth := worth_of(results)):
        run.keep(OPERATION, operation := examine_operation(study, run, parts, recipe, dispatcher))
        keep_gains(study, run, worth, np.array(operation["undecided"]))
        worth.write_to(run.root)
        keep_hourly(study, run, parts, recipe, dispatcher)
        ac_check.solve(study, run)
    else:
        run.keep(OPERATION, None)
        run.keep(WEAK_POINTS, None)


def _for_dates(study: AppraisalStudy, timeline: Timeline, part_count: int) -> tuple[dict[int, list[int]], list[int]]:
    """The samples of the fleets, and all coalitions that the calendar years need beyond those of the game."""
    settings, count = study.settings.game, len(study.roster)
    method, (budget, *_), _ = settings.chosen([count] * part_count, study.effort.coalition_s)
    samples = timeline.samples(budget, settings.seed) if method == "sampled" else {}
    if budget >= 1 << count or settings.keep or method == "plan":
        return samples, []
    further = list(dict.fromkeys(chain(timeline.neighbours(), *samples.values())))
    if len(further) * part_count > MAX_CELLS:
        cause = f"the projects' dates need {len(further):,} more coalitions in each of {part_count:,} parts"
        raise InputError(f"{study.name}: game: {cause}. Use fewer different dates, longer blocks or a lower budget")
    return samples, further


def inspect(study: AppraisalStudy, results: "Results", names: list[str], state: str, step: int | None) -> Any:
    """Without a step, the most congested one of the block in which the projects save most."""
    from ....solvers.studies.appraisal import inspect_step
    from ...store.folder import open_store
    from ...store.solve_log import stored_split

    main, split = results.games[""], stored_split(open_store(results.folder), "solves") or {"blocks_per_part": 1}
    solver: Any = _solver(WorkerCache(study), **split, plain=False)
    cost = main.array("part_objective") if main.part_count > 1 else np.zeros((1, 1))
    part = int(np.nan_to_num(cost[:, 0] - cost[:, -1] * bool(main.game.players)).argmax())
    if step:
        holds = [any(block.rows.start < step <= block.rows.stop for block in each.blocks) for each in solver.parts]
        if not any(holds):
            raise InputError(f"--step {step}: no block of the study has this row of the profiles")
        part = holds.index(True)
    row, coalition = main.row_of(names), mask_of(map(study.players.index, names))
    return np.nan if row is None else main.metric_of(row), inspect_step(
        solver, coalition, part, step and step - 1, state
    )


def values_are(_study: dict[str, Any]) -> str:
    return (
        "Each saving is before the project's own cost, which stands beside it. A net present value is after that cost."
    )


def snippet(results: "Results") -> str:
    from ...report import weak_points

    return weak_points.snippet(results, "a capital_cost")


def findings(results: "Results") -> list[str]:
    return [*words.findings(results), *ac_check.findings(results)]


def tables(results: "Results") -> list[Table]:
    return [*report.tables(results), *ac_check.tables(results)]


def figures(results: "Results") -> list[Drawing]:
    return [*drawings.figures(results), *ac_check.figures(results)]


def as_json(results: "Results") -> dict[str, Any]:
    gains = (worth := worth_of(results)) and gains_of(worth)
    return report.as_json(results) | (gains.as_json() if gains else {}) | ac_check.as_json(results)


def _blocks_per_part(study: AppraisalStudy, max_parts: int) -> int:
    """One, unless the driver could not hold so many parts."""
    if len(study.horizon.futures) > max_parts:
        cause = f"with this many coalitions, a study has at most {max_parts:,} scenarios"
        raise InputError(f'{study.name}: game: {cause}. Use method = "sampled" or "screen", or fewer projects')
    return -(
        -max(len(future.year.blocks) for future in study.horizon.futures) // (max_parts // len(study.horizon.futures))
    )


def _solver(cache: WorkerCache, *, blocks_per_part: int, plain: bool) -> CoalitionSolver:
    from ....solvers.studies.appraisal import AppraisalSolver

    return AppraisalSolver(cache, blocks_per_part, plain=plain)


def _game(study: AppraisalStudy, parts: list[YearPart]) -> Game:
    def name_of(part: YearPart) -> str:
        blocks = part.blocks[0].name + (f" to {part.blocks[-1].name}" if len(part.blocks) > 1 else "")
        return (f"{study.horizon.futures[part.scenario].label}, " if len(study.horizon.futures) > 1 else "") + blocks

    label = "expected cost of operation" if len(study.settings.scenarios) > 1 else "cost of operation"
    mean = "study years' mean " if len(study.settings.study_years) > 1 else ""
    cost = Quantity(mean + label, f"{study.settings.currency} a year")
    metrics = {
        "objective": cost,
        "co2": Quantity("CO2", "t a year"),
        "spilled": Quantity("renewable energy spilled", "MWh a year"),
        "unserved": Quantity("energy not served", "MWh a year"),
        "shed": Quantity("energy shed in the intact grid", "MWh a year"),
        "overload": Quantity("overload left after outages", "MW"),
        "shortfall": Quantity("shortfall of least outputs", "MWh a year"),
        "fuel_cost": Quantity("fuel", cost.units),
        "co2_cost": Quantity("CO2", cost.units),
        "lost_load_cost": Quantity("lost load", cost.units),
        "dispatch_objective": Quantity("cost of the dispatch with its penalties", cost.units),
    }
    costs = [(each.cost.capital, each.cost.recurring_per_year) for each in study.options]
    part_counts, relations = Counter(part.scenario for part in parts), study.player_relations
    return Game(
        title="Appraisal",
        players=study.players,
        descriptions=tuple(player.description for player in study.roster),
        metrics=metrics,
        minimised="dispatch_objective",
        caps=("shed", "shortfall") if study.outages and study.settings.security.shedding == "after-outage" else (),
        metric="objective",
        decisions=tuple(Quantity(option.name, option.terms.SIZE[1]) for option in study.options),
        players_relax=True,
        parts=tuple(Part(name_of(part), study.horizon.futures[part.scenario].probability) for part in parts),
        account_count=Accounts.width(len(study.zones.names), max_steps(parts)) if study.settings.zones.gains else 0,
        harmful=study.harmful_players,
        facts={
            "sites": study.sites,
            "costs": {
                player.name: np.sum([costs[at] for at in player.options], axis=0).tolist() for player in study.roster
            },
            "reference": [name for at, name in enumerate(study.players) if study.reference >> at & 1],
            "scenarios": [
                [each.label, each.probability, part_counts[at]] for at, each in enumerate(study.horizon.futures)
            ],
            **({"calendar": study.calendar._asdict()} if study.calendar else {}),
            **({"relations": [each.tolist() for each in relations]} if relations.bind else {}),
        },
    )
