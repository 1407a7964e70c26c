"""Prices, flows, outputs and levels for each step of a few coalitions, solved once more and kept in the store."""

from collections import defaultdict, deque
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ....cases.arrays import Array, Flags, Indices
from ....cases.horizon.time_axis import TimeAxis
from ....cases.network.names import told_apart
from ....cases.studies.appraisal import AppraisalStudy, YearPart
from ....solvers.outcome import SolveError, members_of
from ....solvers.tasks import Task, WorkerCache, one
from ...errors import Unsolvable
from ...execution.steps import StepRunner
from ...games.game import SolverRecipe
from ...store.by_time import HOURLY, Coordinate, HourlyArrays, Variable, time_coordinates

if TYPE_CHECKING:
    from ...runs.dispatcher import Dispatcher
    from ...runs.run import Run


def variables_in(currency: str) -> dict[str, Variable]:
    return {
        "price": Variable("bus", f"{currency}/MWh", "cost of the last MWh of load"),
        "demand": Variable("bus", "MW", "load before shedding, with what shunts draw"),
        "shed": Variable("bus", "MW", "load shed in the intact grid"),
        "flow": Variable("branch", "MW", "flow from from_bus to to_bus in the intact grid"),
        "rating": Variable("branch", "MW", "rating in the intact grid"),
        "at_limit": Variable("branch", "1", "1 where it is at its limit, in the intact grid or after an outage"),
        "dc_flow": Variable("dc_line", "MW", "what the line takes in at dc_from_bus"),
        "output": Variable("unit", "MW", "what it gives its bus, less what it takes"),
        "level": Variable("store", "MWh", "energy held at the end of the step"),
        "angle": Variable("shifter", "degrees", "angle that it adds"),
    }


class Batch(NamedTuple):
    """Parts of one future that follow one another."""

    coalition: int
    rows: list[int]
    """Where the coalition stands in the store. It may have several names."""
    future: int
    span: slice
    parts: list[int]


def keep_hourly(
    study: AppraisalStudy, run: "Run", parts: list[YearPart], recipe: SolverRecipe, dispatcher: "Dispatcher"
) -> None:
    """Solves what the store lacks. Each result is written as it arrives, so the driver never holds a whole year."""
    if not (coalitions := study.hourly_coalitions):
        if HOURLY in run.root:
            del run.root[HOURLY]
        return
    axis, (labels, columns) = TimeAxis(study.horizon), _elements(study)
    variables = {name: each for name, each in variables_in(study.settings.currency).items() if each.element in labels}
    members = {
        name: np.compress(members_of(mask, len(study.roster)), study.players).tolist()
        for name, mask in coalitions.items()
    }
    arrays = HourlyArrays(run.root, members, time_coordinates(axis) | labels, variables)
    waiting = deque(_lacking([*coalitions.values()], parts, axis, arrays.kept_steps(), arrays.chunk_steps))
    total, done = len(waiting), 0

    def start_more(_capacity: int = 0) -> bool:
        if not waiting:
            return False
        batch = waiting.popleft()
        starts = [(part, dispatcher.start_near(part, batch.coalition)) for part in batch.parts]
        label = f"hourly_{batch.rows[0]}-{batch.parts[0]}"
        runner.start(batch, one(Task(label, _solve, (dispatcher.solver_key, recipe, batch.coalition, starts, columns))))
        return True

    def tick() -> None:
        run.progress.show_activity(f"Keeping each step's prices and flows: {done:,} of {total:,} tasks", done, total)

    runner = StepRunner(run.pool, run.stop, tick)
    while waiting or runner.is_busy:
        for batch, found in runner.wait(start_more, lambda: len(waiting)):
            if isinstance(found, SolveError):
                raise Unsolvable(f"the steps of the coalition '{[*coalitions][batch.rows[0]]}' have no result: {found}")
            arrays.write(batch.rows, batch.future, batch.span, found)
            done += 1
    run.progress.end()


def _lacking(
    coalitions: list[int], parts: list[YearPart], axis: TimeAxis, is_kept: Flags, chunk_steps: int
) -> Iterator[Batch]:
    """A batch has the parts that begin in one chunk of the store."""
    rows = defaultdict[int, list[int]](list)
    for row, coalition in enumerate(coalitions):
        rows[coalition].append(row)
    firsts = [axis.span(part.scenario, part.blocks[0]).start for part in parts]
    for (future, _), own in groupby(range(len(parts)), lambda at: (parts[at].scenario, firsts[at] // chunk_steps)):
        some = list(own)
        span = slice(firsts[some[0]], axis.span(future, parts[some[-1]].blocks[-1]).stop)
        for coalition, own_rows in rows.items():
            if not is_kept[own_rows, future, span].all():
                yield Batch(coalition, own_rows, future, span, some)


def _solve(
    cache: WorkerCache,
    key: str,
    recipe: SolverRecipe,
    coalition: int,
    starts: Sequence[tuple[int, bytes | None]],
    columns: dict[str, Indices],
) -> dict[str, Array]:
    from ....solvers.studies.hourly import hour_by_hour

    solver: Any = cache.kept(key, lambda: recipe(cache))
    found = hour_by_hour(solver, coalition, starts)._asdict()
    return {name: values[:, columns.get(name, slice(None))] for name, values in found.items()}


def _elements(study: AppraisalStudy) -> tuple[dict[str, Coordinate], dict[str, Indices]]:
    """The coordinates of the dimensions that have any element. And by variable, which of the solver's columns are
    kept, where those include all projects."""
    grid, supply, projects = study.grid, study.supply, study.projects
    bus_names, lines, count = grid.buses.name, grid.dc_lines, len(study.options)
    names = np.array([each.name for each in projects], dtype=str)
    first_bus, last_bus = (bus_names[np.array([each.buses[end] for each in projects], dtype=int)] for end in (0, -1))
    links = np.flatnonzero([each.terms.IS_LINK for each in projects])
    injecting = np.flatnonzero([each.terms.ACTS_ON == "injection" and not each.terms.IS_LINK for each in projects])
    stores = np.flatnonzero([hasattr(each.terms, "energy_mwh") for each in projects])
    shifters = np.flatnonzero([each.terms.ACTS_ON == "angle" for each in projects])
    injecting, stores = (np.append(each[each >= count], each[each < count]) for each in (injecting, stores))
    kinds = {
        "generator": grid.generators.name,
        "renewable site": grid.renewables.name,
        "store": names[count:],
        "project": names[injecting[injecting < count]],
    }
    units = told_apart(kinds)
    carriers = np.concatenate([grid.generators.carrier, grid.renewables.carrier, [""] * len(injecting)])
    by_dimension = {
        "bus": {"bus": bus_names},
        "branch": {"branch": grid.branches.name, "from_bus": grid.branches.from_bus, "to_bus": grid.branches.to_bus},
        "dc_line": {
            "dc_line": np.append(lines.name, names[links]),
            "dc_from_bus": np.append(lines.from_bus, first_bus[links]),
            "dc_to_bus": np.append(lines.to_bus, last_bus[links]),
        },
        "unit": {
            "unit": units,
            "unit_bus": np.append(bus_names[supply.bus], first_bus[injecting]),
            "carrier": carriers,
        },
        "store": {"store": units[len(supply) :][np.isin(injecting, stores)]},
        "shifter": {"shifter": names[shifters]},
    }
    long_names = {
        "bus": grid.long_names_of("buses"),
        "branch": grid.long_names_of("branches"),
        "dc_line": grid.long_names_of("dc_lines"),
        "unit": [each for table in ("generators", "renewables", "storage") for each in grid.long_names_of(table)],
    }
    for dimension, own in long_names.items():
        of_projects = [""] * (len(by_dimension[dimension][dimension]) - len(own))
        by_dimension[dimension][f"{dimension}_long_name"] = np.array(own + of_projects, dtype=str)
    columns = {
        "dc_flow": np.append(np.arange(len(lines)), len(lines) + links),
        "output": np.append(np.arange(len(supply)), len(supply) + injecting),
        "level": stores,
        "angle": shifters,
    }
    return {
        name: Coordinate((dimension,), values)
        for dimension, own in by_dimension.items()
        for name, values in own.items()
        if (values != "").any()
    }, columns
