"""One long solve of an appraisal as many tasks: first runs of steps, then the whole dispatch, then lots of outages.

Their joined results are the start of an ordinary solve, which has little left to do. How the work is cut depends on the
study alone, so no result depends on the number of workers.
"""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import msgpack
import numpy as np

from ...cases.arrays import Array
from ...cases.studies.appraisal import AppraisalStudy
from ..modelling.warm_start import pack_arrays, unpack_arrays
from ..outcome import Outcome, SolveError
from ..security.block import StageStart
from ..security.lost_load import OutageStates, lost_load
from ..security.operator import COLD, BlockStart
from ..tasks import Steps, Task, WorkerCache
from .appraisal import AppraisalSolver

MIN_STEPS_PER_TASK, MAX_STEP_TASKS = 6, 8
"""The first step of each run is solved cold, which takes as long as several others."""
OUTAGE_TASKS = 16
Recipe = Callable[[WorkerCache], Any]
Work = Callable[..., Outcome]


class SpreadSolver:
    """For parts of one block. `recipe` builds the AppraisalSolver that each worker keeps under `key`."""

    def __init__(self, study: AppraisalStudy, key: str, recipe: Recipe) -> None:
        self._study, self._parts, self._solver = study, study.parts(1), (key, recipe)

    def steps(self, coalition: int, start: bytes | None, part: int = 0, *, restarts: bool = False) -> Steps[Outcome]:
        done: list[Outcome] = []

        def run(work: Work, unit: str, shares: Sequence[tuple[int, Any]]) -> Steps[list[Outcome]]:
            """Each share is an amount of the unit, and the argument of its task."""
            label, arguments = work.__name__.strip("_"), (*self._solver, work, coalition, part)
            tasks = [Task(label, _on_worker, (*arguments, own), amount=amount, unit=unit) for amount, own in shares]
            done.extend(outcomes := list(map(_outcome_of, (yield tasks))))
            return outcomes

        try:
            own = COLD if start is None else BlockStart.from_bytes(msgpack.unpackb(start)[0])
            known, is_built = own.lost_load, self._study.built(coalition)
            if start is None or (known and ((known.is_built != is_built) & self._study.can_harm).any()):
                start = msgpack.packb([(yield from self._prepared(run, part, own)).to_bytes()])
            [outcome] = yield from run(_solve, "", [(1, start)])
        except SolveError as error:
            outcome = Outcome(coalition, failure=str(error))
        violation_pu = np.fmax.reduce([each.violation_pu for each in done]) if outcome.failure is None else np.nan
        seconds, iterations = sum(each.seconds for each in done), sum(each.iterations for each in done)
        return replace(outcome, violation_pu=float(violation_pu), seconds=seconds, iterations=iterations)

    def _prepared(self, run: Callable[..., Steps[list[Outcome]]], part: int, start: BlockStart) -> Steps[BlockStart]:
        step_count, outage_count = self._parts[part].blocks[0].steps, len(self._study.outages)
        if start.secure is None and (count := min(step_count // MIN_STEPS_PER_TASK, MAX_STEP_TASKS)) > 1:
            runs = [(len(each), (int(each[0]), len(each))) for each in np.array_split(np.arange(step_count), count)]
            outcomes = yield from run(_dispatch_steps, "steps", runs)
            if all(each.start for each in outcomes):  # a few steps alone may have no solution where all of them have
                secure, intact, _ = zip(*map(_start_of, outcomes), strict=True)
                start = BlockStart(StageStart.joined(secure), StageStart.joined(intact))
        [outcome] = yield from run(_dispatch, "", [(1, start._replace(lost_load=None).to_bytes())])
        own, dispatched = msgpack.unpackb(_payload(outcome))
        lots, known = [], start.lost_load
        for first in range(OUTAGE_TASKS):
            (is_own := np.zeros((outage_count, step_count), dtype=bool))[first::OUTAGE_TASKS] = True
            bases = BlockStart(lost_load=known.only(is_own) if known else None).to_bytes()
            lots.append((len(is_own[first::OUTAGE_TASKS]), (first, dispatched, bases)))
        outcomes = yield from run(_lose_load, "outages", lots)
        lost = [each for outcome in outcomes if (each := _start_of(outcome).lost_load)]
        joined = lost[0].joined(lost[1:])._replace(is_needed=np.any([each.is_needed for each in lost], axis=0))
        return BlockStart.from_bytes(own)._replace(lost_load=joined)


def _payload(outcome: Outcome) -> bytes:
    if outcome.start is None:
        raise SolveError(outcome.failure)
    return outcome.start


def _start_of(outcome: Outcome) -> BlockStart:
    return BlockStart.from_bytes(_payload(outcome))


def _on_worker(cache: WorkerCache, key: str, recipe: Recipe, work: Work, coalition: int, *own: Any) -> dict[str, Array]:
    """The outcome, in a form that a journal can keep."""
    solver = cache.kept(key, lambda: recipe(cache))
    outcome = solver.engine.outcome(coalition, lambda: work(solver, coalition, *own))
    fields = json.dumps(asdict(replace(outcome, start=None, accounts=None))).encode()
    arrays = {"fields": np.frombuffer(fields, np.uint8), "start": np.frombuffer(outcome.start or b"", np.uint8)}
    return arrays if outcome.accounts is None else arrays | {"accounts": outcome.accounts}


def _outcome_of(arrays: Mapping[str, Array]) -> Outcome:
    outcome = Outcome(**json.loads(arrays["fields"].tobytes()) | {"accounts": arrays.get("accounts")})
    return replace(outcome, decisions=tuple(outcome.decisions), start=arrays["start"].tobytes() or None)


def _dispatch_steps(solver: AppraisalSolver, coalition: int, part: int, steps: tuple[int, int]) -> Outcome:
    """`steps` are the first one and their number."""
    [(future, block, _)], operator = solver.blocks(part), solver.operator
    some = block.model_copy(update={"first_step": block.first_step + steps[0], "steps": steps[1]})
    solved = operator.dispatch(replace(operator.problem(future, some, solver.study.built(coalition)), rule=None), COLD)
    return Outcome(coalition, start=BlockStart.of(solved).to_bytes())


def _dispatch(solver: AppraisalSolver, coalition: int, part: int, start: bytes) -> Outcome:
    """With its start comes what the outages need to know of it."""
    [(future, block, _)], operator = solver.blocks(part), solver.operator
    problem = operator.problem(future, block, solver.study.built(coalition))
    solved = operator.dispatch(problem, BlockStart.from_bytes(start))
    is_wanted, is_used = operator.insecure_states(problem, solved), problem.used_share(solved) > 0
    dispatched = pack_arrays({"x": solved.secure.dispatch.x, "is_wanted": is_wanted, "is_used": is_used}, compress=True)
    both = msgpack.packb([BlockStart.of(solved).to_bytes(), dispatched])
    return Outcome(coalition, violation_pu=solved.verified.violation_pu, start=both)


def _lose_load(solver: AppraisalSolver, coalition: int, part: int, lot: tuple[int, bytes, bytes]) -> Outcome:
    """The lot has the first of its outages, the dispatch, and what is known of these outages."""
    [(future, block, _)], (x, is_wanted, is_used) = solver.blocks(part), unpack_arrays(lot[1]).values()
    is_wanted[np.arange(len(is_wanted)) % OUTAGE_TASKS != lot[0]] = False
    states = OutageStates(solver.operator.problem(future, block, solver.study.built(coalition)), x)
    lost, violation_pu = lost_load(states, lambda: is_wanted, is_used, BlockStart.from_bytes(lot[2]).lost_load)
    return Outcome(coalition, violation_pu=violation_pu, start=BlockStart(lost_load=lost).to_bytes())


def _solve(solver: AppraisalSolver, coalition: int, part: int, start: bytes) -> Outcome:
    return solver.solve(coalition, start, part)
