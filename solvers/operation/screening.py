"""Contingency screening: a master problem over the states that bind, and a witness for each of the others.

On its own, free of the redispatch limit and with the coalition's projects in full, a state k has an optimum z(k). The
master's optimum plus the z(k) of all other states is a lower bound. It is the optimum of the whole problem once each
of those states has a witness: an operating point that costs z(k), with the master's investments, within reach of its
intact dispatch. The worst few states without one join the master, which is then solved again.

Where generation has a price after outages, the redispatch limit can make nearly every state a little dearer. Those that
shed nothing then stay outside, and the master pays the slope of their cost, as in a Benders cut. They join if a few
slopes leave a gap. The next coalition inherits the joined states, the bases and the witnesses that still hold.

`Screening` only decides what to solve. The solves are tasks, for which each worker keeps its `Solvers`.
"""

import time
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.studies.investment.study import Concession, InvestmentStudy
from ..backends.engine import Engine, OtherStart, other_starts
from ..outcome import SolveError, out_of_time, resolution
from ..tasks import Steps, Task, WorkerCache
from .dc_witnesses import DcWitnesses
from .findings import UNUSED_MW, Answer, Findings, HeldBack, MasterOptimum, Reach, Starts, as_arrays, from_arrays
from .linear import DcMaster, DcModels
from .scopf import unmet_limits
from .solves import Master, NonlinearWitnesses, Witnesses, check_master_cost, with_tie_break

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
BUSES_PER_CHECK, BUSES_PER_SOLVE = (40_000, 8_000_000), (2000, 100_000)
"""A task's states times the buses, for a nonlinear model and for a linear one. It then takes a few seconds at most."""


class Solvers:
    """One worker's. A screened LP goes to the DC kernel. Every other problem is solved as it is stated, in voltages."""

    def __init__(self, study: InvestmentStudy, *, plain: bool) -> None:
        self.study, self.dc_models = study, DcModels(study)
        self.engine = engine = Engine(study.settings.solve, plain=plain, adaptive_warm=study.screens_outages)
        self._master: Master | DcMaster = Master(study, engine)
        self.witnesses: Witnesses
        if study.is_linear(after_outage=True):
            self.witnesses = linear = DcWitnesses(self.dc_models, engine)
            if study.screens_outages and not plain and study.is_linear(after_outage=False):
                self._master = DcMaster(self.dc_models, engine, linear.first_reference_mw)
        else:
            self.witnesses = NonlinearWitnesses(study, engine)

    @classmethod
    def of(cls, cache: WorkerCache, concessions: tuple[Concession, ...], members: Flags, plain: bool) -> "Solvers":
        """Each choice of reconductorings is a network of its own."""
        study: InvestmentStudy = cache.study
        key = "SCOPF", concessions, (members & study.changes_impedance).tobytes(), plain
        return cache.kept(key, lambda: cls(study.conceding(concessions).reconductored(members), plain=plain))

    def solve_master(
        self,
        members: Flags,
        states: tuple[int, ...],
        starts: Starts,
        reference_mw: Floats,
        slope: Floats,
        may_fail: bool,
        tie_break: str,
    ) -> Answer:
        """`reference_mw` is the first intact dispatch, near which a warm solve stays where it is free to."""
        try:
            answer = self._master.solve(members, states, starts, reference_mw, slope)
            if answer.master and self.study.prices_buses:
                check_master_cost(self.study, states, answer.master, slope)
            return with_tie_break(self.study, self.engine, members, states, tie_break, answer) if tie_break else answer
        except SolveError:
            if may_fail:
                return Answer()
            if not any(unmet := unmet_limits(self.study, self.engine, members, states)):
                raise
            return Answer(unmet=tuple(unmet))

    def check_outages(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Starts, _: bool) -> Answer:
        """A quick search for witnesses that cost nothing. Where it finds none, `excess` is the violation left."""
        return Answer(records=self.witnesses.correct(members, states, reach, starts))

    def solve_outages(self, *arguments: Any) -> Answer:
        return self.witnesses.optimise(*arguments)

    def find_concession(self, members: Flags, states: tuple[int, ...]) -> Answer:
        return Answer(concession=self.witnesses.concession(members, states[0]))

    def from_other_start(
        self, members: Flags, states: tuple[int, ...], start: OtherStart, method: Callable[..., Answer], *more: Any
    ) -> Answer:
        """What `method` gives from one of the engine's other starts, or an empty answer if that fails."""
        with self.engine.only_from(start), suppress(SolveError):
            return method(self, members, states, *more)
        return Answer()


UNITS: dict[Callable[..., Answer], str] = {
    Solvers.solve_master: "states in the master problem",
    Solvers.solve_outages: "outage states that need a solve",
    Solvers.find_concession: "states that no shedding secures",
}
"""What the progress display counts."""


def _timed(
    cache: WorkerCache,
    method: Callable[..., Answer],
    concessions: tuple[Concession, ...],
    plain: bool,
    left_s: float | None,
    members: Flags,
    *arguments: Any,
) -> dict[str, Array]:
    """The answer, in the form that a journal keeps."""
    solvers, began = Solvers.of(cache, concessions, members, plain), time.perf_counter()
    with solvers.engine.limited_to(left_s):
        try:
            answer = method(solvers, members, *arguments)
        except (ArithmeticError, RuntimeError, ValueError) as error:  # such as a singular matrix
            raise SolveError(f"{type(error).__name__}: {error}") from error
    return as_arrays(answer._replace(seconds=time.perf_counter() - began, iterations=solvers.engine.iterations))


class Screening:
    def __init__(
        self, study: InvestmentStudy, members: Flags, findings: Findings, *, plain: bool, tie_break: str = ""
    ) -> None:
        """`tie_break` names a worst case, which is the secondary objective."""
        self._study, self._members, self.findings, self._plain = study, members, findings, plain
        self._tie_break = tie_break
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
        answers = yield from self._run([self._task(Solvers.find_concession, (state,)) for state in states])
        return [each.concession for each in answers if each.concession]

    def keep_only(self, states: tuple[int, ...], study: InvestmentStudy) -> None:
        """`study` may make concessions for outage states that were unsecurable."""
        self.findings, self.unsecurable, self._held_back = self.findings.of_states(states), {}, HeldBack()
        self._study = study

    def solve(self) -> Steps[None]:
        """Brings `findings` up to the optimum of this coalition."""
        found, members = self.findings, self._members
        may_restart, was_warm = found.starts.is_cold and not self._study.is_linear(after_outage=False), False
        if (found.built != (built := members & self._study.can_harm)).any():
            found.built, found.records.is_known[:], found.master.is_known[:] = built, False, False
            found.starts = found.starts._replace(basis=None, alone={})
        found.master.is_known &= len(found.joined_shares) == found.is_joined.sum()
        found.size = np.where(self._is_free, members, np.minimum(found.size, members))
        while True:
            has_optimum = found.master.still_optimal(members, found.size, self._noise).all()
            if found.starts.is_cold or (found.joined and not has_optimum):
                answer = yield from self._solve_master(is_warm=(was_warm := not found.starts.is_cold))
                if not answer.master:
                    continue
                self._adopt(answer.master, answer.starts)
            if len(failing := (yield from self._failing_states())) or len(failing := self._worse_states()):
                found.is_joined[failing], found.master.is_known[:] = True, False
            elif not (yield from self._close_gap()):
                continue
            elif may_restart and was_warm and len(found.joined) * len(self._study.grid.buses) <= MAX_BUSES_TO_RESTART:
                # Rounds with too few states can lead to a poor local optimum, which later coalitions would inherit.
                may_restart = False
                self._adopt_if_better((yield from self._solve_master(is_warm=False, may_fail=True)))
            else:
                return

    def restart(self) -> Steps[None]:
        """As `solve`. The master problem and the states that shed most are then tried from other starts."""
        yield from self.solve()
        found, study = self.findings, self._study
        for start in other_starts(len(study.grid.buses)):
            is_small = 0 < len(found.joined) * len(study.grid.buses) <= MAX_BUSES_FOR_OTHER_STARTS
            if is_small and abs(found.master.cost[0]) > resolution(0.0):
                arguments = (Solvers.solve_master, Starts(), found.first_intact_mw, found.slope, True, self._tie_break)
                [answer] = yield from self._run([self._task(Solvers.from_other_start, found.joined, start, *arguments)])
                if self._adopt_if_better(answer):
                    yield from self.solve()
            shed_mw = found.records.shed_mw * ~found.is_joined
            shedding = [at for at in np.argsort(-shed_mw, kind="stable")[:MIN_JOINING] if shed_mw[at] > UNUSED_MW]
            tasks = []
            for at in shedding:
                state = (int(found.states[at]),)  # its known optimum only says which flow limits matter
                alone = Solvers.solve_outages, self._reach(np.array([at])), found.starts_of(state, of_master=False)
                tasks.append(self._task(Solvers.from_other_start, state, start, *alone, False))
            for at, answer in zip(shedding, (yield from self._run(tasks)), strict=True):
                cost, records = found.records.cost[at], answer.records
                if records and records.is_known[0] and records.cost[0] < cost - resolution(cost):
                    found.records.put(np.array([at]), records)
                    found.starts = found.starts.updated(answer.starts)

    @property
    def _joining(self) -> int:
        return max(MIN_JOINING, int(self.findings.is_joined.sum()))

    def _solve_master(self, *, is_warm: bool, may_fail: bool = False) -> Steps[Answer]:
        """A part without an intact state solves those too, once, to have a start."""
        found = self.findings
        states = found.joined or tuple(found.intact.tolist())
        starts = found.starts_of(states, of_master=True) if is_warm else Starts()
        arguments = starts, found.first_intact_mw, found.slope, may_fail, self._tie_break
        [answer] = yield from self._run([self._task(Solvers.solve_master, states, *arguments)])
        self._note_unsecurable(states, answer)
        return answer

    def _adopt_if_better(self, answer: Answer) -> bool:
        if answer.master and self._saving(answer.master) > resolution(self.findings.master.cost[0]):
            self._adopt(answer.master, answer.starts)
            return True
        return False

    def _saving(self, optimum: MasterOptimum) -> float:
        found = self.findings
        return float(found.master.cost[0] + found.slope @ found.decisions - optimum.record.cost[0])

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
            answer = yield from self._solve_master(is_warm=True)
            if not answer.master:
                found.master.is_known[:] = False
                return False
            total = found.master.cost[0] + found.records.cost[~found.is_joined].sum()
            if (gap := self._saving(answer.master)) <= resolution(total) / 2:
                found.master.gains = answer.master.record.gains
                return True
            if not held or (self._slopes_tried < MAX_SLOPES and gap < MAX_GAP_SHARE * found.records.excess[held].sum()):
                self._adopt(answer.master, answer.starts)
                return False
            held, self._slopes_tried = self._held_back.most_curved(self._joining), 1
        found.is_joined[held], found.master.is_known[:] = True, False
        found.slope = self._held_back.slope(found.size, found.intact_mw, sorted({*self._held_back.positions} - {*held}))
        return False

    def _adopt(self, optimum: MasterOptimum, starts: Starts) -> None:
        found = self.findings
        if found.starts.is_cold:
            found.first_intact_mw = optimum.intact_mw
        found.intact_mw, found.size, found.starts = optimum.intact_mw, optimum.size, found.starts.updated(starts)
        self._held_back.outdate()
        if found.joined:
            found.master, found.joined_shares = optimum.record.take(np.array([0])), optimum.shares
            found.master.cost -= found.slope @ found.decisions

    def _worse_states(self) -> Indices:
        """Those outside the master problem whose worst case exceeds its own, and might be less in another optimum."""
        found, metric = self.findings, self._tie_break
        worst = found.records.worst_mw(metric) * (bool(metric) & ~found.is_joined & found.records.is_known)
        first = np.argsort(-worst, kind="stable")[:MIN_JOINING]
        return first[worst[first] > found.master.worst_mw(metric)[0] + UNUSED_MW]

    def _failing_states(self) -> Steps[Indices]:
        """The positions of the worst states without a witness. The search ends once it has enough of them."""
        found, records = self.findings, self.findings.records
        if found.is_joined.all():
            return np.zeros(0, dtype=np.int64)
        records.is_known &= records.still_optimal(self._members, found.size, self._noise) & self._within_reach()
        is_open = ~(records.is_known | found.is_joined | self._is_set_aside(np.arange(len(found.states))))
        if self._uses_slopes:  # every state needs a solve of its own, so those that may shed go first
            is_suspect = (records.shed_mw > UNUSED_MW) | self._study.states_are_independent
            is_suspect |= self._study.is_linear(after_outage=True)
        else:
            is_suspect = (records.cost > resolution(0.0)) | (records.excess > 0)
        suspects, others = np.flatnonzero(is_open & is_suspect), np.flatnonzero(is_open & ~is_suspect)
        failing = yield from self._optimise(suspects, [])
        if len(failing) < self._joining:
            yield from self._examine(Solvers.check_outages, others, BUSES_PER_CHECK)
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
        found, count = self.findings, len(positions) if self._study.states_are_independent else self._joining
        positions = positions[np.argsort(-found.records.excess[positions], kind="stable")]
        while len(positions) and len(failing) < self._joining:
            wave, positions, count = positions[:count], positions[count:], 3 * count
            yield from self._examine(Solvers.solve_outages, wave, BUSES_PER_SOLVE)
            failing = failing + wave[~(found.records.is_known[wave] | self._is_set_aside(wave))].tolist()
        found.records.excess[positions] = 0.0  # a violation that a quick check left says nothing of the next round
        return failing

    def _is_set_aside(self, positions: Indices) -> Flags:
        is_unsecurable = np.isin(self.findings.states[positions], list(self.unsecurable))
        return is_unsecurable | np.isin(positions, self._held_back.positions)

    def _examine(self, method: Callable[..., Answer], positions: Indices, task_size: tuple[int, int]) -> Steps[None]:
        found, study = self.findings, self._study
        size = max(task_size[study.is_linear(after_outage=True)] // len(study.grid.buses), 1)
        batches, tasks = [positions[first : first + size] for first in range(0, len(positions), size)], []
        for batch in batches:
            starts = found.starts_of(states := tuple(found.states[batch].tolist()), of_master=False)
            tasks.append(self._task(method, states, self._reach(batch), starts, self._is_survey))
        for batch, answer in zip(batches, (yield from self._run(tasks)), strict=True):
            assert answer.records
            found.records.put(batch, answer.records)
            found.starts = found.starts.updated(answer.starts)
            self._note_unsecurable(tuple(found.states[batch].tolist()), answer)
            if self._uses_slopes and answer.slopes is not None and not self._tie_break:
                stays = np.isfinite(answer.slopes).all(axis=1) & (answer.records.shed_mw <= UNUSED_MW)
                self._held_back.add(batch[stays], self._intact_rows(batch[stays]), answer.slopes[stays])

    def _reach(self, positions: Indices) -> Reach:
        found, (rows, position) = self.findings, np.unique(self._intact_rows(positions), return_inverse=True)
        return Reach(found.size, found.intact_mw[rows], found.first_intact_mw[rows], position)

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

    def _note_unsecurable(self, states: tuple[int, ...], answer: Answer) -> None:
        unmet = {state: reason for state, reason in zip(states, answer.unmet, strict=False) if reason}
        self.unsecurable |= unmet
        for state, reason in unmet.items():
            if not (self._is_survey and self._study.states[state].outage):
                raise SolveError(f"infeasible with {self._study.state_name(state)}, whatever is shed: {reason}")
            self.findings.is_joined[self.findings.states == state] = False

    def _task(self, method: Callable[..., Answer], states: tuple[int, ...], *arguments: Any) -> Task:
        limit_s = self._study.settings.solve.time_limit_s
        if limit_s and self.seconds > limit_s:
            raise SolveError(out_of_time(limit_s))
        concessions = tuple(self._study.concessions.values())
        common = (method, concessions, self._plain, limit_s and limit_s - self.seconds, self._members, states)
        unit = UNITS.get(method, "outage states")
        return Task(method.__name__, _timed, (*common, *arguments), amount=len(states), unit=unit)

    def _run(self, tasks: list[Task]) -> Steps[list[Answer]]:
        answers = [from_arrays(Answer, each) for each in ((yield tasks) if tasks else [])]
        self.seconds += sum(each.seconds for each in answers)
        self.iterations += sum(each.iterations for each in answers)
        return answers
