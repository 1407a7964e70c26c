"""All that Benders has learnt about a study's operation. It holds for every variant and coalition, so all share it."""

import base64
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ....cases.arrays import Flags, Floats
from ....cases.studies.expansion.study import ExpansionStudy
from ...modelling.warm_start import pack_arrays, unpack_arrays
from ...security.block import StageStart
from ...tasks import Steps, Task
from .cuts import BlockCuts, evaluate_block, evaluate_copper_plate

Point = tuple[int, Floats]
"""A system, and by option the size that is in service."""


@dataclass(frozen=True)
class Trial:
    """One system's operation with some projects in service, and the cuts from it. The arrays are by block, and as in
    `BlockCuts`."""

    system: int
    size: Floats
    is_exact: bool
    resorts: bool
    costs: Floats
    cuts: Floats
    narrow_cuts: Floats
    is_held: Flags
    """These two are empty if the caps raise no block's cost."""
    is_copper: bool = False

    @classmethod
    def of(cls, point: Point, blocks: list[BlockCuts], *, is_copper: bool = False) -> "Trial":
        costs, is_exact, resorts, cuts, narrow_cuts, is_held, _ = zip(*blocks, strict=True)
        count = 0 if np.array_equal(narrow_cuts, np.array(cuts)[:, 0]) else len(blocks)
        narrow = np.array(narrow_cuts[:count]), np.array(is_held[:count])
        return cls(*point, all(is_exact), any(resorts), np.array(costs), np.array(cuts), *narrow, is_copper)

    def as_json(self) -> dict[str, Any]:
        return {name: np.asarray(value).tolist() for name, value in vars(self).items()}

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> "Trial":
        fields: dict[str, Any] = {
            name: np.array(each) if isinstance(each, list) else each for name, each in data.items()
        }
        return cls(**fields)


def with_all_shifters(study: ExpansionStudy, size: Floats) -> Floats:
    return np.maximum(size, study.acts_on("angle"))


class Archive:
    def __init__(self, study: ExpansionStudy) -> None:
        self._study, self._is_shifter = study, study.acts_on("angle")
        self.trials: list[Trial] = []
        self._starts: dict[tuple[int, int, bool], StageStart] = {}
        """By system and block, and apart for the trials with all phase shifters, in which other limits bind."""
        self._known: dict[tuple[int, bytes], Trial] = {}
        self._copper_plates: dict[tuple[int, bytes], Trial] = {}

    def add(self, trial: Trial) -> None:
        self.trials.append(trial)
        known, key = self._copper_plates if trial.is_copper else self._known, (trial.system, trial.size.tobytes())
        if key not in known or trial.is_exact:
            known[key] = trial

    def costs(self, points: list[Point], *, exact: bool) -> Steps[list[float]]:
        """The yearly cost of each point, or a lower bound unless `exact`. Only what is not yet known is solved."""
        new = {
            (system, size.tobytes()): (system, size) for system, size in points if not self._knows(system, size, exact)
        }

        def task(system: int, block: int, size: Floats) -> Task:
            start = self._starts.get(self._slot(system, block, size))
            return Task("operate_block", evaluate_block, (system, block, size, start, exact))

        for (system, size), blocks in (yield from self._by_block(task, list(new.values()))):
            self.add(Trial.of((system, size), blocks))
            self._starts |= {self._slot(system, at, size): each.start for at, each in enumerate(blocks)}
        return [float(self._known[system, size.tobytes()].costs.sum()) for system, size in points]

    def copper_costs(self, points: list[Point]) -> Steps[list[float]]:
        """Likewise without any flow limit."""
        keyed = {(system, size.tobytes()): (system, size) for system, size in points}
        new = [point for key, point in keyed.items() if key not in self._copper_plates]
        for point, blocks in (
            yield from self._by_block(lambda *own: Task("copper_plate", evaluate_copper_plate, own), new)
        ):
            self.add(Trial.of(point, blocks, is_copper=True))
        return [float(self._copper_plates[system, size.tobytes()].costs.sum()) for system, size in points]

    def appraise(
        self,
        is_allowed: Flags,
        points: list[Point],
        total: Callable[[list[float]], float],
        *,
        expected: float,
        to_beat: float,
        exact: bool = True,
    ) -> Steps[float]:
        """The `total` of the points' `costs`, or infinity once it is plain that this is not below `to_beat`.

        The first trial has every phase shifter for nothing. Its cuts hold whichever ones are chosen, so they refute a
        poor choice of the other projects once, and not for each set of shifters. If it costs more than was `expected`,
        the master will choose otherwise, and the plan is dropped.
        """
        if is_allowed[self._is_shifter].any():
            freer = [(system, with_all_shifters(self._study, size)) for system, size in points]
            is_new = any((system, size.tobytes()) not in self._known for system, size in freer)
            if total((yield from self.costs(freer, exact=False))) > min(expected, to_beat) and is_new:
                return math.inf
        for is_exact in (False, exact):
            if (cost := total((yield from self.costs(points, exact=is_exact)))) >= to_beat:
                return math.inf
        return cost

    def whole_trials(self, is_allowed: Flags) -> list[Trial]:
        """Those of whole projects, all of them allowed."""
        return [trial for trial in self._known.values() if ((trial.size == 0) | (trial.size == 1) & is_allowed).all()]

    def limits_as_json(self) -> list[list[Any]]:
        """The limits that bind in each block, with the basis from which its next solve starts."""
        return [
            [*slot, base64.b64encode(pack_arrays(start.to_arrays(), compress=True)).decode()]
            for slot, start in self._starts.items()
        ]

    def restore_limits(self, rows: list[list[Any]]) -> None:
        for system, block, has_all_shifters, text in rows:
            self._starts[system, block, has_all_shifters] = StageStart.from_arrays(
                unpack_arrays(base64.b64decode(text))
            )

    def _by_block(
        self, task: Callable[[int, int, Floats], Task], points: list[Point]
    ) -> Steps[list[tuple[Point, list[BlockCuts]]]]:
        if not points:
            return []
        count = len(self._study.blocks_of(0))
        results = yield [task(system, block, size) for system, size in points for block in range(count)]
        return [(point, results[at * count : (at + 1) * count]) for at, point in enumerate(points)]

    def _slot(self, system: int, block: int, size: Floats) -> tuple[int, int, bool]:
        return system, block, bool((size[self._is_shifter] == 1).all())

    def _knows(self, system: int, size: Floats, exact: bool) -> bool:
        """From a trial at these sizes, or from a smaller one whose cut shows that the further projects save nothing."""
        if (trial := self._known.get((system, size.tobytes()))) and trial.is_exact >= exact:
            return True
        can_harm = self._study.can_harm[: len(size)]
        for trial in self._known.values():
            if trial.system == system and trial.is_exact >= exact and not trial.resorts:
                more = size - trial.size
                if (more >= 0).all() and not more[can_harm].any() and not trial.cuts[:, 0, 1:][:, more > 0].any():
                    self.add(replace(trial, size=size))
                    return True
        return False
