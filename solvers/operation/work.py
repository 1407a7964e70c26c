"""The tasks of contingency screening. They load the solvers only once they run, so that the driver need not."""

import time
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import Concession
from ..backends.engine import OtherStart
from ..outcome import SolveError
from ..tasks import WorkerCache
from .findings import Arrays

if TYPE_CHECKING:
    from .problems import Problems


class Reach(NamedTuple):
    """What the master problem has decided for some outage states."""

    size: Floats
    intact_mw: Floats
    first_intact_mw: Floats
    intact_row: Indices
    """By state, its row in those two."""


class MasterStart(NamedTuple):
    starts: Arrays
    first_intact_mw: Floats
    """The reference of every later solve."""


def problems_of(cache: WorkerCache, concessions: tuple[Concession, ...], plain: bool) -> "Problems":
    from .problems import Problems

    return cache.kept(("SCOPF", concessions, plain), lambda: Problems(cache.study.conceding(concessions), plain=plain))


def timed(
    cache: WorkerCache,
    function: Callable[..., Arrays],
    concessions: tuple[Concession, ...],
    plain: bool,
    left_s: float | None,
    *arguments: Any,
) -> Arrays:
    problems = problems_of(cache, concessions, plain)
    began = time.perf_counter()
    with problems.engine.limited_to(left_s):
        try:
            result = function(problems, *arguments)
        except (ArithmeticError, RuntimeError, ValueError) as error:  # such as a singular matrix
            raise SolveError(f"{type(error).__name__}: {error}") from error
    return result | {
        "seconds": np.array(time.perf_counter() - began),
        "iterations": np.array(problems.engine.iterations),
    }


def solve_master(
    problems: "Problems",
    members: Flags,
    states: tuple[int, ...],
    start: MasterStart | None,
    slope: Floats,
    may_fail: bool,
    least: str,
) -> Arrays:
    """The master's record and starts. If it is infeasible, "unmet" says by state which limit cannot be met."""
    try:
        optimum = problems.master.solve(members, states, start, slope)
        return problems.with_least_worst(members, states, least, optimum) if least else optimum
    except SolveError:
        if may_fail:
            return {}
        if not any(unmet := problems.unmet_limits(members, states)):
            raise
        return {"unmet": np.array(unmet)}


def find_concession(problems: "Problems", members: Flags, states: tuple[int, ...]) -> Arrays:
    """The fields of the one state's concession, or nothing if none secures it."""
    from .concessions import concession_for

    found = concession_for(problems.study, problems.engine, members, states[0])
    return {name: np.array(value) for name, value in found._asdict().items()} if found else {}


def from_other_start(
    problems: "Problems",
    members: Flags,
    states: tuple[int, ...],
    start: OtherStart,
    function: Callable[..., Arrays],
    *more: Any,
) -> Arrays:
    """What `function` gives from one of the engine's other starts, or nothing if that fails."""
    with problems.engine.only_from(start), suppress(SolveError):
        return function(problems, members, states, *more)
    return {}


def check_outages(
    problems: "Problems", members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays, _: bool
) -> Arrays:
    """A quick search for witnesses that cost nothing. Where it finds none, "excess" is the violation that is left."""
    return problems.witnesses.correct(members, states, reach, starts).as_arrays()


def solve_outages(
    problems: "Problems", members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays, is_survey: bool
) -> Arrays:
    """Each state's optimum within reach, which is a witness unless the reach or an option's size holds it back."""
    return problems.witnesses.optimise(members, states, reach, starts, is_survey)
