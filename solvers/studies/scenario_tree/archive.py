"""All that Benders has learnt about a study's operation. It holds for every variant and coalition, so all share it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.scenario_tree.study import TreeStudy
from ...tasks import Steps, Task, WorkerCache
from .cuts import cuts_of
from .dispatch import is_store
from .limits import Limits
from .screening import TOLERANCE_PU
from .subproblem import Memory, subproblem_of
from .verification import Operated, verify_block


@dataclass(frozen=True)
class Trial:
    """One system's operation with some assets in service, and the cuts from it."""

    system: int
    size: Floats
    is_exact: bool
    """Whether every outage is secured and every cap kept. If not, the costs are lower bounds."""
    costs: Floats
    cuts: Floats
    """By block and cut, as `cuts_of` gives them."""
    falls_short: bool = False
    """Whether it uses a shortfall that is capped. Further assets may then lower the cap, and so raise the cost."""

    def as_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Trial":
        arrays: dict[str, Any] = {name: np.array(data[name]) for name in ("size", "costs", "cuts")}
        return cls(**data | arrays)


def evaluate_block(
    cache: WorkerCache, system: int, block: int, size: Floats, memory: Memory | None, exact: bool
) -> tuple[float, Floats, Memory, bool, bool]:
    """Its cost, its cuts and its memory; whether it keeps its own caps; and whether it falls short."""
    problem = subproblem_of(cache, system, block, size)
    found = problem.secure(size, memory, exact=exact)
    falls_short = bool(found.solution.values[problem.dispatch.shortfalls].max() > TOLERANCE_PU or np.any(found.premium))
    return found.solution.objective, cuts_of(cache, problem, found, size), found.memory, found.is_capped, falls_short


def can_correct(study: TreeStudy, size: Floats) -> bool:
    shifters, stores = np.count_nonzero(size[study.acts_on("angle")]), np.count_nonzero(size[is_store(study)])
    return bool(shifters > 0 or stores > 1)


class Archive:
    def __init__(self, study: TreeStudy) -> None:
        self._study = study
        self.trials: list[Trial] = []
        self.memories: dict[tuple[int, int, bool], Memory] = {}
        """By system and block, and apart for the trials with all phase shifters, in which other limits bind."""
        self._verified: dict[tuple[int, bytes], list[Operated]] = {}
        self._known: dict[tuple[int, bytes], Trial] = {}

    def add(self, trial: Trial) -> None:
        self.trials.append(trial)
        key = trial.system, trial.size.tobytes()
        if key not in self._known or trial.is_exact:
            self._known[key] = trial

    def costs(self, points: list[tuple[int, Floats]], *, exact: bool) -> Steps[list[float]]:
        """The yearly cost of each system with these sizes. Only what is not yet known is solved, block by block."""
        new = {
            (system, size.tobytes()): (system, size) for system, size in points if not self._knows(system, size, exact)
        }
        results = yield from self._by_block("operate_block", evaluate_block, list(new.values()), exact)
        for (system, size), by_block in zip(new.values(), results, strict=True):
            costs, cuts, memories, is_capped, falls_short = zip(*by_block, strict=True)
            is_exact = exact or (all(is_capped) and not can_correct(self._study, size))
            self.add(Trial(system, size, is_exact, np.array(costs), np.array(cuts), any(falls_short)))
            self.memories |= {self._slot(system, block, size): memory for block, memory in enumerate(memories)}
        return [float(self._known[system, size.tobytes()].costs.sum()) for system, size in points]

    def has_tried(self, point: tuple[int, Floats]) -> bool:
        return (point[0], point[1].tobytes()) in self._known

    def secure_trials(self, is_allowed: Flags) -> list[Trial]:
        """Those of whole assets, all of them allowed."""
        return [
            trial
            for trial in self._known.values()
            if trial.is_exact and ((trial.size == 0) | (trial.size == 1) & is_allowed).all()
        ]

    def verified(self, points: list[tuple[int, Floats]]) -> Steps[list[list[Operated]]]:
        """The checked operation of each system with these sizes, by block."""
        new = {(system, size.tobytes()): (system, size) for system, size in points}
        new = {key: point for key, point in new.items() if key not in self._verified}
        results = yield from self._by_block("verify_block", verify_block, list(new.values()))
        self._verified |= dict(zip(new, results, strict=True))
        return [self._verified[system, size.tobytes()] for system, size in points]

    def _by_block(
        self, label: str, function: Callable[..., Any], points: list[tuple[int, Floats]], *more: Any
    ) -> Steps[list[list[Any]]]:
        count = len(self._study.time.blocks)
        results = yield [
            Task(label, function, (system, block, size, self.memories.get(self._slot(system, block, size)), *more))
            for system, size in points
            for block in range(count)
        ]
        return [results[first : first + count] for first in range(0, len(results), count)]

    def _slot(self, system: int, block: int, size: Floats) -> tuple[int, int, bool]:
        return system, block, bool((size[self._study.acts_on("angle")] == 1).all())

    def _knows(self, system: int, size: Floats, exact: bool) -> bool:
        """From a trial at these sizes, or from a smaller one whose cut shows that the further assets save nothing."""
        if (trial := self._known.get((system, size.tobytes()))) and trial.is_exact >= exact:
            return True
        for trial in self._known.values():
            if trial.system == system and trial.is_exact >= exact and not trial.falls_short:
                more = size - trial.size
                if (more >= 0).all() and not trial.cuts[:, 0, 1:][:, more > 0].any():
                    self.add(replace(trial, size=size))
                    return True
        return False

    def limits_as_json(self) -> list[dict[str, Any]]:
        return [
            {"system": system, "block": block, "all_shifters": all_shifters, **memory.limits.as_json()}
            for (system, block, all_shifters), memory in self.memories.items()
            if len(memory.limits)
        ]

    def restore_limits(self, lists: list[dict[str, Any]]) -> None:
        for data in lists:
            self.memories[data["system"], data["block"], data.get("all_shifters", False)] = Memory(
                Limits.from_json(data, len(self._study.network.branches) + len(self._study.network.dc_lines))
            )
