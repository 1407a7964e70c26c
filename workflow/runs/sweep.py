"""A study at several values of some keys. Each point is a result folder of its own, and all share one pool."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...cases.arrays import digest
from ...cases.studies.study import Study
from ...solvers.tasks import WorkerCache
from ..errors import Unsolvable
from ..execution.pool import Pool
from ..store.arrays import Records, write_array
from ..store.folder import SWEEP, open_store_for, write_origin
from ..store.ownership import Claim
from ..store.results import Results, read_results
from ..store.solve_log import StartFile
from .run import Run

BY_PLAYER = ("shapley", "stderr", "pint", "toot")


@dataclass(frozen=True)
class Sweep:
    values: Mapping[str, Sequence[Any]]
    points: Sequence[tuple[dict[str, Any], Study]]
    """Every combination of the values, the last key changing fastest."""

    @property
    def studies(self) -> tuple[Study, ...]:
        return tuple(study for _, study in self.points)


def run_sweep(
    sweep: Sweep, run: Run, solve: Callable[[Study, Run], None], report: Callable[[Results, Claim], object]
) -> bool:
    """Whether every point is complete. One that cannot be solved does not stop the others."""
    records, points = Records(run.root, SWEEP), [{"at": at, "folder": point_folder(at)} for at, _ in sweep.points]
    run.root.update_attributes({"complete": False})
    roots = [open_store_for(study, run.claim.within(point_folder(at)), plain=run.plain) for at, study in sweep.points]
    for number, ((at, study), root, point) in enumerate(zip(sweep.points, roots, points, strict=True)):
        records.put("points", {"values": sweep.values, "points": points})
        run.progress.say(f"Point {number + 1} of {len(points)}: {in_words(at)}")
        claim = run.claim.within(point_folder(at))
        if study.origin:
            write_origin(claim, study.origin)
        with closing(StartFile(claim)) as starts:
            own = replace(run, study=study, claim=claim, root=root, starts=starts, played_groups=set())
            own = replace(own, pool=lambda number=number: _PointPool(run.pool(), number))  # type: ignore[misc]
            try:
                solve(study, own)
                own.conclude()
            except Unsolvable as error:
                root.update_attributes({"problem": str(error)})
                run.progress.say(f"Warning: {error}")
        report(results := read_results(claim.folder, with_driver=False), claim)
        point |= _summary(results)
    records.put("points", {"values": sweep.values, "points": points})
    _write_arrays(run, sweep, points)
    return all(point["complete"] for point in points)


def in_words(at: Mapping[str, Any]) -> str:
    return ", ".join(f"{key} = {value}" for key, value in at.items())


def point_folder(at: Mapping[str, Any]) -> str:
    """The digest keeps apart the values whose names would look alike."""
    name = "_".join(re.sub(r"[^\w.-]+", "-", f"{key.rpartition('.')[2]}-{at[key]}")[:40] for key in sorted(at))
    return f"points/{name[:120]}_{digest(sorted(at.items()))[-6:]}"


def _summary(results: Results) -> dict[str, Any]:
    summary: dict[str, Any] = {"complete": results.is_complete, "problem": results.attributes["problem"]}
    if main := results.main:
        summary |= {
            "players": main.game.players,
            "units": main.game.shared.units,
            "empty": main.empty,
            "grand": main.grand,
        }
        summary |= {name: main.array(name).tolist() for name in BY_PLAYER if main.has(name)}
    if plans := results.plans:
        outcome = plans.main
        summary |= {"total_cost": outcome.total_cost if outcome else np.nan, "cost_units": plans.layout.units}
    return summary


def _write_arrays(run: Run, sweep: Sweep, points: list[dict[str, Any]]) -> None:
    """A player that some point lacks, such as a branch that is not congested there, has NaN at that point."""
    keys, shape = tuple(sweep.values), [len(each) for each in sweep.values.values()]
    players = list(dict.fromkeys(name for point in points for name in point.get("players", ())))
    for name in list(run.root.array_keys()):
        del run.root[name]
    for key, values in (*sweep.values.items(), ("player", players)):
        is_numeric = bool(values) and all(type(value) in (int, float) for value in values)
        write_array(
            run.root, key, (key,), np.array(values) if is_numeric else np.array(list(map(str, values)), dtype=str)
        )
    write_array(run.root, "folder", keys, np.reshape([point["folder"] for point in points], shape), "1")
    for name in ("empty", "grand", "total_cost", *BY_PLAYER):
        if own := next((point for point in points if name in point), None):
            by_point = [point.get(name, np.nan) for point in points]
            if name in BY_PLAYER:
                named = (
                    dict(zip(point["players"], point[name], strict=True)) if name in point else {} for point in points
                )
                by_point = [[each.get(player, np.nan) for player in players] for each in named]
            found = np.reshape(by_point, [*shape, len(players)] if name in BY_PLAYER else shape).astype(float)
            units = own["cost_units" if name == "total_cost" else "units"]
            write_array(run.root, name, (*keys, "player")[: found.ndim], found, units)


class _PointPool(Pool):
    """The workers of `pool` have the studies of all points."""

    def __init__(self, pool: Pool, number: int) -> None:
        self._pool, self._number = pool, number

    @property
    def capacity(self) -> int:
        return self._pool.capacity

    def submit(self, ticket: Any, label: str, function: Callable[..., Any], *arguments: Any) -> None:
        self._pool.submit(ticket, label, _at_point, self._number, function, *arguments)

    def collect(self, timeout_s: float, backlog: int = 0) -> list[tuple[Any, Any]]:
        return self._pool.collect(timeout_s, backlog)


def _at_point(cache: WorkerCache, number: int, function: Callable[..., Any], *arguments: Any) -> Any:
    """A worker keeps the models of one point."""
    latest: dict[int, WorkerCache] = cache.kept("point", dict)
    if number not in latest:
        latest.clear()
        latest[number] = WorkerCache(cache.study[number])
    return function(latest[number], *arguments)
