"""The whole tree as one mixed-integer program.

The program is a relaxation that gains detail on demand. The kernel operates each plan that it proposes, and so gives
that plan's verified cost. Where a block costs more than the program thought, it gains the states after outages that
bind, and tangents to its curved costs. So every round has a valid bound, and the last one meets the best plan's cost.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import permutations, takewhile
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from ....cases.arrays import Flags, Floats, Indices
from ....cases.horizon.futures import Future
from ....cases.horizon.year import Block
from ....cases.studies.expansion.study import ExpansionStudy
from ...backends.highs import GAP_MARGIN, MixedSolution, Search, solve_mixed, usual_cost
from ...checks.violation import outside
from ...modelling.program import ABSENT, LinearForm, Program, linear_form, sparse_rows
from ...outcome import Clock, SolveError, gap_between, resolution
from ...security.factors import INTACT, TOLERANCE_PU
from ...security.operator import Operated, Operator
from ...security.system import FAR_MW
from ...tasks import WorkerCache
from .operation import operator_of
from .risk import RiskObjective
from .stages import StageSearch
from .variant import Variant, in_service, place_service
from .written_out import OutageStates, PlacedBlock, WrittenBlock

ROUGH_GAP, ROUGH_SHARE, ROUGH_NODES = 0.05, 0.2, 200
"""While the program still gains detail, a round ends within this gap, or this share of the one that is left, or after
so many nodes."""
HARD_BUS_STATES = 2000
"""With more states after outages times buses, a round takes minutes, so a local search comes first."""
KEPT_OPERATIONS = 16
PLANS_A_ROUND = 3
"""Where outages are studied, so many of a round's latest plans are operated."""
NEW_STATES = 3
"""Of each sort, for one step and one plan. A plan far from the best breaks many that a good one never meets."""
MAX_BOUND_ERROR = 1e-5
"""By more than this share, a bound passes a cost only if a big-M is too small, as negative reactances could make it."""


class OperatedYear(NamedTuple):
    """One future at one node."""

    future: Future
    node: int
    weight: float
    """How much a year's cost counts."""


class Investment(NamedTuple):
    """The columns of a plan. The program bears their costs."""

    owned: Indices
    in_service: Indices
    """By node and option, a column or ABSENT."""
    is_staged: bool = False
    """Whether the nodes follow each other, and each has in service all that the one before has."""
    serving: Callable[[Flags], Floats] | None = None
    """From what is owned, what is in service. It is needed unless all those columns are among `owned`."""


class Floor(NamedTuple):
    """What a block is known to cost, with all plans that agree with one on some projects."""

    signs: Floats
    """By option: 1 if it must be built, -1 if it must not, and else 0."""
    cost: float


@dataclass
class KnownBlock:
    """One block of one future, and all that the kernel has said of it."""

    operator: Operator
    future: Future
    block: Block
    written: WrittenBlock
    costs: dict[bytes, float] = field(default_factory=dict)
    latest: LRUCache[bytes, Operated] = field(default_factory=lambda: LRUCache(KEPT_OPERATIONS))
    floors: dict[bytes, Floor] = field(default_factory=dict)

    @classmethod
    def of(cls, operator: Operator, future: Future, block: Block) -> "KnownBlock":
        problem = operator.problem(future, block, np.ones(len(operator.system.projects), dtype=bool))
        prices = operator.study.outage_weights * future.lost_load_price
        return cls(operator, future, block, WrittenBlock(problem.model, problem.hours, problem.topology, prices))

    def operated(self, is_built: Flags) -> Operated:
        if (key := is_built.tobytes()) not in self.latest:
            self.latest[key] = self.operator.operate(self.future, self.block, is_built)
        return self.latest[key]

    def cost(self, is_built: Flags) -> float:
        """Of a year, with the penalties."""
        if (key := is_built.tobytes()) not in self.costs:
            measures = self.operated(is_built).measures
            self.costs[key] = measures.cost + measures.penalty
        return self.costs[key]

    def add_detail(self, is_built: Flags) -> None:
        """Of what the kernel's solution pays for, the dearest that is missing. Load that an overload loses costs little
        beside its penalty, and may vanish with it, so those states wait until no secured one is missing."""
        operated, written = self.operated(is_built), self.written
        dispatch, lost, detail = operated.solved.secure.dispatch, operated.lost_load, written.detail
        is_priced = (dispatch.shadow_price > 0) & (dispatch.limits[:, 2] != INTACT)
        (steps, branches, outages, _), price = dispatch.limits[is_priced].T, dispatch.shadow_price[is_priced]
        if dispatch.overload is not None:
            price = price * (dispatch.overload[branches, steps] + TOLERANCE_PU)
        written.add_secured(*_dearest(written.secured, steps, outages, price), is_built)
        if lost:
            is_due = ~operated.problem.topology.is_secured[lost.outage] | (written.detail == detail)
            by_state = (
                each[is_due] for each in (lost.step, lost.outage, self.operator.lost_mwh(operated.problem, lost))
            )
            written.add_emergencies(*_dearest(written.emergencies, *by_state), is_built)
        written.add_tangents(dispatch.x)

    def add_broken_states(self, is_built: Flags, x: Floats) -> None:
        """Those that the program's own dispatch overloads, for a plan that the kernel cannot operate."""
        problem = self.operator.problem(self.future, self.block, is_built)
        model, factors = problem.model, problem.topology.factors
        effects = model.layout.net_effects(x, self.written.demand)
        outages, steps = np.nonzero(factors.overloading(factors.flows(effects), problem.limits))
        self.written.add_secured(steps, outages, is_built)

    def add_floor(self, is_built: Flags) -> None:
        """For what no state can say: the kernel sheds no more than the intact grid needs, which depends on the plan.
        As in an appraisal, the cost also holds without projects that are not used, and with those that would gain
        nothing."""
        problem, solved, lost, used_share, *_ = self.operated(is_built)
        matters = np.where(is_built, used_share > 0, problem.gains(solved) > 0) | self.operator.system.is_topological
        if lost:
            matters |= lost.is_needed | lost.could_gain.any(axis=0)
        signs = np.where(matters, np.where(is_built, 1.0, -1.0), 0.0)[: len(self.operator.study.options)]
        self.floors[is_built.tobytes()] = Floor(signs, self.cost(is_built))

    def add_floors_around(self, is_built: Flags, options: Indices) -> None:
        """Also for the plans that differ in one of these options, which the program would underrate next."""
        self.add_floor(is_built)
        for plan in is_built ^ np.eye(len(is_built), dtype=bool)[options]:
            if plan.tobytes() not in self.floors:
                with suppress(SolveError):
                    self.add_floor(plan)


def _dearest(written: OutageStates, steps: Indices, outages: Indices, cost: Floats) -> tuple[Indices, Indices]:
    """Of these states, those that are written out, which may need a further condition, and a few more in each step."""
    total, new, kept = Counter[tuple[int, int]](), Counter[int](), list[tuple[int, int]]()
    for step, outage, own in zip(steps.tolist(), outages.tolist(), cost.tolist(), strict=True):
        total[step, outage] += own
    for state, _ in total.most_common():
        new[state[0]] += state not in written.pairs
        if state in written.pairs or new[state[0]] <= NEW_STATES:
            kept.append(state)
    steps, outages = np.array(kept, dtype=np.int64).reshape(-1, 2).T
    return steps, outages


class _Part(NamedTuple):
    """A block at a node."""

    known: KnownBlock
    node: int
    weight: float


class WholeTree:
    """`place_investment` places the plan's binaries, with their costs and their rules. A `plain` program has all
    states from the start. Without a `big_m_scale`, new circuits obey no angle equation, and only `form` is of use.
    A `risk` takes the place of the expected cost in the search."""

    def __init__(
        self,
        operator: Operator,
        years: Sequence[OperatedYear],
        place_investment: Callable[[Program], Investment],
        *,
        plain: bool = False,
        big_m_scale: float | None = 1.0,
        risk: RiskObjective | None = None,
    ) -> None:
        self._operator, self._place_investment, self._risk = operator, place_investment, risk
        self._plain, self._big_m_scale = plain, big_m_scale
        self._known = {
            (future, at): KnownBlock.of(operator, future, block)
            for future in dict.fromkeys(each.future for each in years)
            for at, block in enumerate(future.year.blocks)
        }
        self._parts = [
            _Part(self._known[future, at], node, weight)
            for future, node, weight in years
            for at in range(len(future.year.blocks))
        ]
        if plain:
            for known in self._known.values():
                known.written.add_all_states()
        self.best: Flags | None = None
        self.cost, self.bound, self._descended_cost = np.inf, -np.inf, np.inf
        self._write()

    def search(self, starts: Sequence[Flags], gap: float, clock: Clock) -> None:
        """Sets `best`, its `cost` and the `bound`. Raises Infeasible if no plan can be operated."""
        for start in starts:
            self._offer_start(start)
        has_outages, is_rough, was_cut_short = bool(self._operator.system.outages), True, False
        while gap_between(self.cost, self.bound) > gap:
            if (was_cut_short or self._has_many_states) and gap_between(self.cost, self.bound) > ROUGH_GAP:
                self._descend(clock)
            if self._detail != self._written_detail:
                self._write()
            search = Search(gap, clock.left_s, enough_bound=self._enough_bound(gap), is_lean=has_outages)
            if was_rough := is_rough and has_outages:
                rough_gap = min(ROUGH_GAP, ROUGH_SHARE * gap_between(self.cost, self.bound))
                search = replace(search, gap=max(gap, rough_gap), max_nodes=ROUGH_NODES)
            solution = self._solve(search)
            self.bound = max(self.bound, solution.lower_bound)
            for values in solution.found[-PLANS_A_ROUND if has_outages else -1 :]:
                self._offer(values, is_last=values is solution.found[-1])
            was_cut_short |= was_rough and solution.is_cut_short
            is_rough = self._detail != self._written_detail
            if clock.is_out or not (is_rough or was_rough):
                break
        if self.best is not None and gap_between(self.bound, self.cost) > MAX_BOUND_ERROR:
            raise SolveError(f"the monolith's bound {self.bound:.9g} lies above a verified plan's cost {self.cost:.9g}")

    @property
    def _has_many_states(self) -> bool:
        states = sum(len(each.known.written.secured.pairs) for each in self._parts)
        return states * len(self._operator.system.grid.buses) > HARD_BUS_STATES

    def _descend(self, clock: Clock) -> None:
        """Changes the best plan by one binary, or else puts one option in another's place, as long as that pays. The
        kernel prices a plan much faster than the big-M rows lead to a good one."""
        while self.best is not None and self.cost < self._descended_cost and not clock.is_out:
            self._descended_cost = self.cost
            if not (self._improves(self._flipped(), clock) or self._improves(self._swapped(), clock)):
                self._offer_start(self.best)

    def _improves(self, plans: Iterator[Flags], clock: Clock) -> bool:
        """Keeps each of these that obeys the plan's rules and is the best so far. True if any was."""
        rules, before = self.form.restricted(self.investment.owned.ravel()), self.cost
        for plan in takewhile(lambda _: not clock.is_out, plans):
            rows = rules.matrix @ (flat := plan.ravel() * 1.0) + rules.row_offsets
            excess = outside(rows, rules.row_lower, rules.row_upper), outside(flat, rules.lower, rules.upper)
            with suppress(SolveError):
                if (np.concatenate(excess) <= 0).all() and self._may_pay(plan):
                    self._keep(plan)
        return self.cost < before

    def _flipped(self) -> Iterator[Flags]:
        origin = self.best
        assert origin is not None
        for at in np.flatnonzero(self.form.upper[self.investment.owned] > 0):
            yield origin ^ (np.arange(origin.size) == at).reshape(origin.shape)

    def _swapped(self) -> Iterator[Flags]:
        """Each from the best plan so far."""
        offered = np.flatnonzero(self.form.upper[self.investment.owned].any(axis=0))
        for old, new in permutations(offered, 2):
            if self.best is not None and (self.best[:, old] > self.best[:, new]).any():
                plan = self.best.copy()
                plan[:, [old, new]] = plan[:, [new, old]]
                yield plan

    def _may_pay(self, is_owned: Flags) -> bool:
        """False as soon as some of its blocks cost too much. The last ones are usually the most congested."""
        cost, is_built = self.form.cost[self.investment.owned][is_owned].sum(), self._built(is_owned)
        for known, node, weight in reversed(self._parts):
            if (cost := cost + weight * known.cost(is_built[node])) >= self.cost and not self._risk:
                return False
        return True

    def _enough_bound(self, gap: float) -> float:
        return self.cost - GAP_MARGIN * gap * max(abs(self.cost), 1.0) if np.isfinite(self.cost) else np.inf

    def _solve(self, search: Search) -> MixedSolution:
        (owned, service, is_staged, _), form = self.investment, self.form
        start = None if self.best is None else (owned, self.best)
        if not self._risk and (self._plain or not (is_staged and len(owned) > 1 and owned.size)):
            return solve_mixed(form, search, start)
        by_node = [
            np.concatenate([own for part, own in zip(self._parts, self._costed, strict=True) if part.node == node])
            for node in range(len(owned))
        ]
        if self._risk:
            return solve_mixed(self._risk.in_place_of(form, owned, dict(enumerate(by_node))), search, start)
        is_offered = (service != ABSENT).any(axis=0)
        best = None if self.best is None else self._built(self.best)[:, : len(is_offered)][:, is_offered]
        service = service[:, is_offered]
        form, service[service == ABSENT] = form.with_columns(int(np.sum(service == ABSENT)), 0.0, 0.0)
        return StageSearch(form, service, by_node, search).run(best)

    @property
    def _detail(self) -> int:
        return sum(each.written.detail + len(each.floors) for each in self._known.values())

    def _write(self) -> None:
        program, self._written_detail = Program(), self._detail
        self.investment = self._place_investment(program)
        self._placed = [
            known.written.place(program, self.investment.in_service[node], weight, big_m_scale=self._big_m_scale)
            for known, node, weight in self._parts
        ]
        self.form = linear_form(program)
        self._costed = [each.columns for each in self._placed]
        for at, part in enumerate(self._parts):
            if part.known.floors:
                self.form, self._costed[at] = self._with_floors(part, self._placed[at])

    def _with_floors(self, part: _Part, placed: PlacedBlock) -> tuple[LinearForm, Indices]:
        """A further column makes up the block's cost to each floor, which falls to the least conceivable cost under a
        plan that differs. Also returns all the block's columns."""
        (form, (rest, total)), unit = self.form.with_columns(2, 0.0, np.inf), usual_cost(self.form.cost)
        form.cost[rest], columns = unit, np.append(placed.columns, rest)
        cost, far, width = form.cost[columns] / unit, FAR_MW / self._operator.system.grid.base_mva, len(form.cost)
        least = cost @ np.clip(np.where(cost > 0, form.lower[columns], form.upper[columns]), -far, far)
        form = form.with_rows(
            sparse_rows(width, (np.append(columns, total), np.append(cost, -1.0)[None])), least, least
        )
        size, floors = self.investment.in_service[part.node], part.known.floors.values()
        rise = np.array([max(part.weight * each.cost / unit - least, 0.0) for each in floors])
        signs = np.array([each.signs for each in floors])
        rows = sparse_rows(
            width, (np.append(size, total), np.column_stack([-rise[:, None] * signs, np.ones(len(rise))]))
        )
        form = form.with_rows(rows, rise * (1 - (signs > 0).sum(axis=1)), np.inf)
        return form, np.append(columns, total)

    def _built(self, is_owned: Flags) -> Flags:
        """By node and project."""
        (owned, service, _, serving), values = self.investment, np.zeros(len(self.form.cost) + 1, dtype=bool)
        values[owned] = is_owned
        is_serving = (serving(is_owned) > 0) & (service != ABSENT) if serving else values[service]
        return np.pad(is_serving, ((0, 0), (0, len(self._operator.study.existing))), constant_values=True)

    def _keep(self, is_owned: Flags) -> None:
        """If it is the best so far."""
        is_built, operation = self._built(is_owned), np.zeros(len(self.investment.in_service))
        for known, node, weight in self._parts:
            operation[node] += weight * known.cost(is_built[node])
        cost = float(self.form.cost[self.investment.owned][is_owned].sum() + operation.sum())
        cost = self._risk.of(is_owned + 0.0, operation) if self._risk else cost
        if cost < self.cost:
            self.best, self.cost = is_owned, cost

    def _offer_start(self, is_owned: Flags) -> None:
        try:
            self._keep(is_owned)
        except SolveError:
            return  # a start is only a guess, and may not be feasible
        for known, node, _ in self._parts:
            known.add_detail(self._built(is_owned)[node])

    def _offer(self, values: Floats, *, is_last: bool) -> None:
        """A solution of the program. Raises SolveError if the kernel fails on the last, and no state is to blame."""
        is_owned, failure = values[self.investment.owned] > 0.5, None
        built, underrated = self._built(is_owned), list[tuple[KnownBlock, int]]()
        for (known, node, weight), placed, columns in zip(self._parts, self._placed, self._costed, strict=True):
            try:
                cost = weight * known.cost(built[node])
            except SolveError as error:
                known.add_broken_states(built[node], values[placed.x])
                failure = error
                continue
            if cost > self.form.cost[columns] @ values[columns] + resolution(cost) / 10:
                known.add_detail(built[node])
                underrated.append((known, node))
        if failure is None:
            self._keep(is_owned)
        is_stuck = is_last and self._detail == self._written_detail
        if failure and is_stuck:
            raise failure
        for known, node in underrated:
            if is_stuck or known.floors:
                known.add_floors_around(built[node], np.flatnonzero(self.investment.in_service[node] != ABSENT))


def whole_tree(
    cache: WorkerCache, variant: Variant, *, plain: bool = False, big_m_scale: float | None = 1.0
) -> WholeTree:
    study: ExpansionStudy = cache.study
    weights, tree = variant.weights(study), study.tree
    years = [
        OperatedYear(future, node, weights[node] * future.probability)
        for node in np.flatnonzero(weights > 0).tolist()
        for future in study.horizon.futures
        if future.system == tree.system[node] and future.probability > 0
    ]

    def place_investment(program: Program) -> Investment:
        service = place_service(program, study, owned := variant.place(program, study))
        is_staged = len(tree.leaves) == 1 and (weights > 0).all() and (study.retired_at < 0).all()
        if is_staged and (is_idle := ~np.isin(owned, service)).any():  # owning it before it can serve must not pay
            is_staged = (np.diff(variant.order_prices(study), axis=0)[is_idle[:-1]] <= 0).all()
        return Investment(
            owned, np.where(variant.is_allowed, service, ABSENT), bool(is_staged), partial(in_service, study)
        )

    risk = RiskObjective(study, variant.risk) if variant.risk else None
    return WholeTree(operator_of(cache), years, place_investment, plain=plain, big_m_scale=big_m_scale, risk=risk)


def solve_whole(
    cache: WorkerCache, variant: Variant, starts: Sequence[Flags], plain: bool = False
) -> tuple[Flags, float, float]:
    """The best plan, its verified cost, and the bound. If the time runs out first, the plan may have no cost yet.
    Raises Infeasible if no plan can be operated."""
    study: ExpansionStudy = cache.study
    limits = study.settings.solve
    clock, whole = Clock(limits.time_limit_s), whole_tree(cache, variant, plain=plain)
    whole.search([variant.fitted(study, each) for each in starts], limits.gap, clock)
    if whole.best is None:
        return variant.fitted(study, whole.investment.owned == ABSENT), np.inf, whole.bound
    return whole.best, whole.cost, min(whole.bound, whole.cost)
