"""Contingency screening: a master problem over the states that bind, and a witness for each of the others.

On its own, free of the redispatch limit and with the coalition's projects in full, a state k has an optimum z(k). The
master's optimum plus the z(k) of all other states is a lower bound. It is the optimum of the whole problem once each
of those states has a witness: an operating point that costs z(k), with the master's investments, within reach of its
intact dispatch. The worst few states without one join the master, which is then solved again.

This module only decides what to solve. The solves are tasks, which `work.py` carries out.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...cases.arrays import Flags, Indices
from ...cases.studies.investment.parts import state_name, states_are_independent
from ...cases.studies.investment.study import Concession, InvestmentStudy
from ..backends.engine import other_starts
from ..outcome import SolveError, out_of_time, resolution
from ..tasks import Steps, Task
from . import work
from .findings import UNUSED_MW, Arrays, Findings, Records, basis_key
from .slopes import HeldBack

MIN_JOINING = 8
"""This many states join at once, or as many as the master holds already."""
REACH_NOISE_MW = 1e-4
MAX_BUSES_TO_RESTART = 5000
MAX_BUSES_FOR_OTHER_STARTS = 20_000
SAMPLE_STEP = 10
MAX_SLOPES = 3
MAX_GAP_SHARE = 0.02
"""States that are held back join after all once so many slopes have left a gap, or one has left this share of their
excess. Their cost is then too far from linear."""
BUSES_PER_TASK = {work.check_outages: (40_000, 400_000), work.solve_outages: (2000, 100_000)}
"""States times buses, for a nonlinear model and for a linear one. A task then takes a few seconds at most."""


class Screening:
    def __init__(
        self, study: InvestmentStudy, members: Flags, findings: Findings, *, plain: bool, least: str = ""
    ) -> None:
        """`least` names a worst case to make least among the optima."""
        self._study, self._members, self.findings, self._plain = study, members, findings, plain
        self._least = least
        self._noise = UNUSED_MW / np.maximum([project.terms.size for project in study.projects], UNUSED_MW)
        self._is_free = np.array([not project.cost.per_h for project in study.projects])
        self._is_survey, self._slopes_tried = False, 0
        self._uses_slopes = study.prices_generation(after_outage=True)
        self._held_back = HeldBack()
        self.seconds, self.iterations = 0.0, 0
        self.unsecurable: dict[int, str] = {}
        """By state, the limit that cannot be met."""

    def survey(self) -> Steps[None]:
        """As `solve`, but a state that cannot be secured is noted and passed over."""
        self._is_survey = True
        yield from self.solve()

    def concessions(self, states: list[int]) -> Steps[list[Concession]]:
        """For those of these unsecurable states that one secures."""
        results = yield from self._run([self._task(work.find_concession, (state,)) for state in states])
        return [
            Concession.of(*(each[name].tolist() for name in Concession._fields)) for each in results if "state" in each
        ]

    def keep_only(self, states: tuple[int, ...], study: InvestmentStudy) -> None:
        """`study` may make concessions for outage states that were unsecurable."""
        for state in self.unsecurable:
            self.findings.starts.pop(basis_key(state), None)
        self.findings, self.unsecurable, self._held_back = self.findings.of_states(states), {}, HeldBack()
        self._study = study

    def solve(self) -> Steps[None]:
        """Brings `findings` up to the optimum of this coalition."""
        found, members = self.findings, self._members
        may_restart, was_warm = not found.starts and not self._study.is_linear(after_outage=False), False
        if (found.built != (built := members & self._study.can_harm)).any():
            found.built, found.records.is_known[:], found.master.is_known[:] = built, False, False
            found.starts = {key: start for key, start in found.starts.items() if not key.startswith("basis")}
        found.master.is_known &= len(found.joined_shares) == found.is_joined.sum()
        found.size = np.where(self._is_free, members, np.minimum(found.size, members))
        while True:
            has_optimum = found.master.still_optimal(members, found.size, self._noise).all()
            if not found.starts or (found.joined and not has_optimum):
                if not (result := (yield from self._solve_master(is_warm=(was_warm := bool(found.starts))))):
                    continue
                self._adopt(result)
            if len(failing := (yield from self._failing_states())) or len(failing := self._worse_states()):
                found.is_joined[failing], found.master.is_known[:] = True, False
            elif not (yield from self._close_gap()):
                continue
            elif may_restart and was_warm and len(found.joined) * len(self._study.grid.buses) <= MAX_BUSES_TO_RESTART:
                may_restart = False
                yield from self._restart_master()
            else:
                return

    def restart(self) -> Steps[None]:
        """As `solve`. The master problem and the states that shed most are then tried from other starts."""
        yield from self.solve()
        found, study = self.findings, self._study
        for start in other_starts(len(study.grid.buses)):
            is_small = 0 < len(found.joined) * len(study.grid.buses) <= MAX_BUSES_FOR_OTHER_STARTS
            if is_small and abs(found.master.cost[0]) > resolution(0.0):
                arguments = (start, work.solve_master, None, found.slope, True, self._least)
                [result] = yield from self._run([self._task(work.from_other_start, found.joined, *arguments)])
                if "cost" in result and self._saving(result) > resolution(found.master.cost[0]):
                    self._adopt(result)
                    yield from self.solve()
            shed_mw = found.records.shed_mw * ~found.is_joined
            shedding = [at for at in np.argsort(-shed_mw, kind="stable")[:MIN_JOINING] if shed_mw[at] > UNUSED_MW]
            tasks = [
                self._task(
                    work.from_other_start,
                    (int(found.states[at]),),
                    start,
                    work.solve_outages,
                    self._reach(np.array([at])),
                    {},
                    False,
                )
                for at in shedding
            ]
            for at, result in zip(shedding, (yield from self._run(tasks)), strict=True):
                cost = found.records.cost[at]
                if "cost" in result and result["is_known"][0] and result["cost"][0] < cost - resolution(cost):
                    found.records.put(np.array([at]), Records.of(result))
                    found.starts |= {key: each for key, each in result.items() if " " in key}

    @property
    def _joining(self) -> int:
        return max(MIN_JOINING, int(self.findings.is_joined.sum()))

    def _solve_master(self, *, is_warm: bool, may_fail: bool = False) -> Steps[Arrays | None]:
        """None if it failed. A part without an intact state solves those too, once, to have a start."""
        found = self.findings
        states = found.joined or tuple(found.intact.tolist())
        start = work.MasterStart(found.starts_of(states), found.first_intact_mw) if is_warm else None
        [result] = yield from self._run(
            [self._task(work.solve_master, states, start, found.slope, may_fail, self._least)]
        )
        return None if self._note_unsecurable(np.array(states), result) or "cost" not in result else result

    def _restart_master(self) -> Steps[None]:
        """Rounds with too few states can lead to a poor local optimum, which every later coalition would inherit."""
        result = yield from self._solve_master(is_warm=False, may_fail=True)
        if result and self._saving(result) > resolution(self.findings.master.cost[0]):
            self._adopt(result)

    def _saving(self, result: Arrays) -> float:
        found = self.findings
        return float(found.master.cost[0] + found.slope @ found.decisions - result["cost"][0])

    def _close_gap(self) -> Steps[bool]:
        """Whether the master's decisions stay optimal when it pays the slope of the states that are held back."""
        found, held = self.findings, self._held_back.positions
        slope = self._held_back.slope(found.size, found.intact_mw)
        if found.joined and not found.master.is_known.all():
            return False
        if np.array_equal(slope, found.slope):
            return True
        if not 0 < len(held) <= MIN_JOINING:
            found.slope, self._slopes_tried = slope, self._slopes_tried + 1
            if not (result := (yield from self._solve_master(is_warm=True))):
                found.master.is_known[:] = False
                return False
            total = found.master.cost[0] + found.records.cost[~found.is_joined].sum()
            if (gap := self._saving(result)) <= resolution(total) / 2:
                found.master.gains = result["gains"]
                return True
            if not held or (self._slopes_tried < MAX_SLOPES and gap < MAX_GAP_SHARE * found.records.excess[held].sum()):
                self._adopt(result)
                return False
            held, self._slopes_tried = self._held_back.most_curved(self._joining), 1
        found.is_joined[held], found.master.is_known[:] = True, False
        found.slope = self._held_back.slope(found.size, found.intact_mw, sorted({*self._held_back.positions} - {*held}))
        return False

    def _adopt(self, result: Arrays) -> None:
        found = self.findings
        if not found.starts:
            found.first_intact_mw = result["intact_mw"]
        found.intact_mw, found.size = result["intact_mw"], result["size"]
        self._held_back.outdate()
        found.starts |= {key: start for key, start in result.items() if " " in key}
        if found.joined:
            found.master = Records.of(result).take(np.array([0]))
            found.master.cost -= found.slope @ found.decisions
            found.joined_shares = result["by_state"]

    def _worse_states(self) -> Indices:
        """Those outside the master problem whose worst case exceeds its own, and might be less in another optimum."""
        found, name = self.findings, "worst_bus_mw" if self._least == "worst-bus" else "shed_mw"
        worst = getattr(found.records, name) * (bool(self._least) & ~found.is_joined & found.records.is_known)
        first = np.argsort(-worst, kind="stable")[:MIN_JOINING]
        return first[worst[first] > getattr(found.master, name)[0] + UNUSED_MW]

    def _failing_states(self) -> Steps[Indices]:
        """The positions of the worst states without a witness. The search ends once it has enough of them."""
        found, records = self.findings, self.findings.records
        if found.is_joined.all():
            return np.zeros(0, dtype=np.int64)
        records.is_known &= records.still_optimal(self._members, found.size, self._noise) & self._within_reach()
        is_open = ~(records.is_known | found.is_joined | self._is_set_aside(np.arange(len(found.states))))
        if self._uses_slopes:  # every state needs a solve of its own, so those that may shed go first
            is_suspect = (records.shed_mw > UNUSED_MW) | states_are_independent(self._study)
            is_suspect |= self._study.is_linear(after_outage=True)
        else:
            is_suspect = (records.cost > resolution(0.0)) | (records.excess > 0)
        suspects, others = np.flatnonzero(is_open & is_suspect), np.flatnonzero(is_open & ~is_suspect)
        failing = yield from self._optimise(suspects, [])
        if len(failing) < self._joining:
            yield from self._examine(work.check_outages, others)
            failing = yield from self._optimise(others[records.excess[others] > 0], failing)
        if not failing:
            is_left = ~(records.is_known[others] | self._is_set_aside(others))
            failing = yield from self._optimise_the_rest(others[is_left])
        return np.array(sorted(failing, key=lambda at: -records.excess[at])[: self._joining], dtype=np.int64)

    def _optimise_the_rest(self, positions: Indices) -> Steps[list[int]]:
        """If a sample shows that many are held back, the master first gets an estimate of their slope."""
        found, sample, failing = self.findings, positions[::SAMPLE_STEP], list[int]()
        if self._uses_slopes and len(sample) >= MIN_JOINING and not (self._slopes_tried or found.slope.any()):
            failing, positions = (yield from self._optimise(sample, [])), np.setdiff1d(positions, sample)
            if held := sorted({*sample.tolist()} & {*self._held_back.positions}):
                slope_of = partial(self._held_back.slope, found.size, found.intact_mw)
                found.slope = slope_of() + slope_of(held) * len(positions) / len(sample)
                found.master.is_known[:], self._slopes_tried = False, 1
                return failing
        return (yield from self._optimise(positions, failing))

    def _optimise(self, positions: Indices, failing: list[int]) -> Steps[list[int]]:
        """Solves these states in ever larger waves, until enough of them fail. Securing those often secures more."""
        found, count = self.findings, len(positions) if states_are_independent(self._study) else self._joining
        positions = positions[np.argsort(-found.records.excess[positions], kind="stable")]
        while len(positions) and len(failing) < self._joining:
            wave, positions, count = positions[:count], positions[count:], 3 * count
            yield from self._examine(work.solve_outages, wave)
            failing = failing + wave[~(found.records.is_known[wave] | self._is_set_aside(wave))].tolist()
        found.records.excess[positions] = 0.0  # a violation that a quick check left says nothing of the next round
        return failing

    def _is_set_aside(self, positions: Indices) -> Flags:
        is_unsecurable = np.isin(self.findings.states[positions], list(self.unsecurable))
        return is_unsecurable | np.isin(positions, self._held_back.positions)

    def _examine(self, function: Callable[..., Arrays], positions: Indices) -> Steps[None]:
        found, study = self.findings, self._study
        size = max(BUSES_PER_TASK[function][study.is_linear(after_outage=True)] // len(study.grid.buses), 1)
        batches, tasks = [positions[first : first + size] for first in range(0, len(positions), size)], []
        for batch in batches:
            states = tuple(found.states[batch].tolist())
            tasks.append(self._task(function, states, self._reach(batch), found.starts_of(states), self._is_survey))
        for batch, result in zip(batches, (yield from self._run(tasks)), strict=True):
            found.records.put(batch, Records.of(result))
            found.starts |= {key: start for key, start in result.items() if " " in key}
            self._note_unsecurable(found.states[batch], result)
            if self._uses_slopes and "slopes" in result and not self._least:
                stays = np.isfinite(result["slopes"]).all(axis=1) & (result["shed_mw"] <= UNUSED_MW)
                self._held_back.add(batch[stays], self._intact_rows(batch[stays]), result["slopes"][stays])

    def _reach(self, positions: Indices) -> work.Reach:
        found, (rows, position) = self.findings, np.unique(self._intact_rows(positions), return_inverse=True)
        return work.Reach(found.size, found.intact_mw[rows], found.first_intact_mw[rows], position)

    def _within_reach(self) -> Any:
        found, limit_mw = self.findings, self._study.settings.security.redispatch_limit_mw
        if limit_mw is None:
            return True
        moved_mw = found.intact_mw - found.first_intact_mw
        moved_mw = moved_mw if len(moved_mw) == 1 else moved_mw[self._intact_rows(np.arange(len(found.states)))]
        return ~(np.abs(found.records.move_mw - moved_mw) > limit_mw + REACH_NOISE_MW).any(axis=1)

    def _intact_rows(self, positions: Indices) -> Indices:
        states = self.findings.states[positions].tolist()
        return np.searchsorted(self.findings.intact, [self._study.states[state].intact for state in states])

    def _note_unsecurable(self, states: Indices, result: Arrays) -> bool:
        found, reasons = self.findings, result.get("unmet", np.full(len(states), ""))
        unmet = dict(zip(states[reasons != ""].tolist(), reasons[reasons != ""].tolist(), strict=True))
        self.unsecurable |= unmet
        for state, reason in unmet.items():
            if not (self._is_survey and self._study.states[state].outage):
                raise SolveError(f"infeasible with {state_name(self._study, state)}, whatever is shed: {reason}")
            found.is_joined[found.states == state] = False
        return bool((reasons != "").any())

    def _task(self, function: Callable[..., Arrays], states: tuple[int, ...], *arguments: Any) -> Task:
        limit_s = self._study.settings.solve.time_limit_s
        if limit_s and self.seconds > limit_s:
            raise SolveError(out_of_time(limit_s))
        concessions = tuple(self._study.concessions.values())
        common = (function, concessions, self._plain, limit_s and limit_s - self.seconds, self._members, states)
        unit = "states in the master problem" if function is work.solve_master else "outage states"
        return Task(function.__name__, work.timed, (*common, *arguments), amount=len(states), unit=unit)

    def _run(self, tasks: list[Task]) -> Steps[list[Arrays]]:
        results = (yield tasks) if tasks else []
        self.seconds += sum(float(result["seconds"]) for result in results)
        self.iterations += sum(int(result["iterations"]) for result in results)
        return results
