"""The whole tree as one mixed-integer program.

The program is a relaxation that gains detail on demand. The kernel operates each plan that it proposes, and so gives
that plan's verified cost. Where a block costs more than the program thought, it gains the states after outages that
bind, and tangents to its curved costs. So every round has a valid bound, and the last one meets the best plan's cost.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from ....cases.arrays import Flags, Floats, Indices
from ....cases.horizon.futures import Future
from ....cases.horizon.year import Block
from ....cases.studies.expansion.study import ExpansionStudy
from ...backends.highs import GAP_MARGIN, MixedSolution, Search, solve_mixed, usual_cost, with_binaries_fixed
from ...checks.violation import outside
from ...modelling.program import ABSENT, LinearForm, Program, linear_form, sparse_rows
from ...outcome import Clock, Infeasible, SolveError, gap_between, resolution
from ...security.factors import INTACT, TOLERANCE_PU
from ...security.operator import Operated, Operator
from ...security.system import FAR_MW
from ...tasks import WorkerCache
from .operation import operator_of
from .risk import RiskObjective
from .variant import Variant, in_service, place_service
from .written_out import OutageStates, PlacedBlock, WrittenBlock

ROUGH_GAP, ROUGH_SHARE, ROUGH_NODES = 0.05, 0.2, 200
"""While the program still gains detail, a round ends within this gap, or this share of the one that is left, or after
so many nodes."""
KEPT_OPERATIONS = 16
PLANS_A_ROUND = 3
"""Where outages are studied, so many of a round's latest plans are operated."""
NEW_STATES = 3
"""Of each sort, for one step and one plan. A plan far from the best breaks many that a good one never meets."""
MAX_BOUND_ERROR = 1e-5
"""By more than this share, a bound passes a cost only if a big-M is too small, as negative reactances could make it."""
STAGE_GAP_SHARE = 0.25
"""Of the gap, what the single stages may use up."""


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
        self.cost, self.bound = np.inf, -np.inf
        self._write()

    def search(self, starts: Sequence[Flags], gap: float, clock: Clock) -> None:
        """Sets `best`, its `cost` and the `bound`. Raises Infeasible if no plan can be operated."""
        for start in starts:
            self._offer_start(start)
        has_outages, is_rough = bool(self._operator.system.outages), True
        while gap_between(self.cost, self.bound) > gap:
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
            if was_rough and solution.is_cut_short and gap_between(self.cost, self.bound) > ROUGH_GAP:
                self._descend(clock)
            is_rough = self._detail != self._written_detail
            if clock.is_out or not (is_rough or was_rough):
                break
        if self.best is not None and gap_between(self.bound, self.cost) > MAX_BOUND_ERROR:
            raise SolveError(f"the monolith's bound {self.bound:.9g} lies above a verified plan's cost {self.cost:.9g}")

    def _descend(self, clock: Clock) -> None:
        """Changes the best plan by one binary at a time while that pays. The kernel prices a plan much faster than the
        big-M rows lead to a good one. The plans on the way show which states matter."""
        rules, before = _restricted(self.form, self.investment.owned.ravel()), np.inf
        while self.best is not None and self.cost < before and not clock.is_out:
            before, origin = self.cost, self.best.ravel()
            for plan in origin ^ np.eye(len(origin), dtype=bool):
                rows = rules.matrix @ plan + rules.row_offsets
                keeps_rules = (outside(rows, rules.row_lower, rules.row_upper) <= 0).all()
                if keeps_rules and (outside(plan * 1.0, rules.lower, rules.upper) <= 0).all() and not clock.is_out:
                    with suppress(SolveError):
                        self._keep(plan.reshape(self.best.shape))
            self._offer_start(self.best)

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


class StageSearch:
    """A MILP of stages, with bounds and a start from each stage alone.

    Branching on all stages at once multiplies their search trees. But only "what is built stays" ties them together.
    Without that rule the stages fall apart, and the sum of their optima is a lower bound that is usually close.
    """

    def __init__(self, form: LinearForm, owned: Indices, operating: list[Indices], search: Search) -> None:
        """`owned` and `operating` have the columns of each stage: what is in service there, and its operation. No
        other column may have a negative cost."""
        self._form, self._owned, self._search, self._clock = form, owned, search, Clock(search.time_limit_s)
        self._columns = [np.append(*each) for each in zip(owned, operating, strict=True)]
        self._stages = [_restricted(form, columns) for columns in self._columns]
        self._found = MixedSolution([], np.inf, -np.inf)

    def run(self, start: Flags | None) -> MixedSolution:
        if start is not None:
            self._offer(start)
        form, optima = self._form, [self._solve(each) for each in self._stages]
        bound, heaviest = sum(each.lower_bound for each in optima), int(np.argmax([each.objective for each in optima]))
        for anchor in dict.fromkeys([heaviest, *reversed(range(len(optima)))]):
            if self._is_done(bound) or not optima[anchor].found:
                continue
            is_owned = optima[anchor].found[-1][: self._owned.shape[1]] > 0.5
            if is_owned.any() or not self._found.found:  # a stage that needs nothing guides no other
                self._offer_around(anchor, is_owned)
        if self._is_done(bound):
            return replace(self._found, lower_bound=bound)
        # With its own bound as a row, the heaviest stage would give the branching nothing to go by.
        for stage in sorted(set(range(len(optima))) - {heaviest}):
            columns, least, unit = self._columns[stage], optima[stage].lower_bound, usual_cost(form.cost)
            row = sparse_rows(len(form.cost), (columns, form.cost[None, columns] / unit))
            form = form.with_rows(row, (least - 1e-7 * abs(least)) / unit, np.inf)
        known = (self._owned, self._found.found[0][self._owned]) if self._found.found else None
        whole = solve_mixed(form, replace(self._search, time_limit_s=self._clock.left_s), known)
        best = min(whole, self._found, key=lambda each: each.objective)
        return replace(best, lower_bound=max(bound, whole.lower_bound))

    def _is_done(self, bound: float) -> bool:
        is_near = gap_between(self._found.objective, bound) <= GAP_MARGIN * self._search.gap
        return bound >= self._search.enough_bound or is_near or (self._clock.is_out and bool(self._found.found))

    def _solve(self, stage: LinearForm) -> MixedSolution:
        return solve_mixed(stage, Search(STAGE_GAP_SHARE * self._search.gap, self._clock.left_s / 2))

    def _offer_around(self, anchor: int, is_owned: Flags) -> None:
        """One stage's own optimum, with the earlier stages choosing from it and the later ones adding to it."""
        plan, own = np.tile(is_owned, (len(self._stages), 1)), np.arange(len(is_owned))
        for at in (*range(anchor - 1, -1, -1), *range(anchor + 1, len(plan))):
            stage = self._stages[at]
            lower, upper = (0.0, plan[at + 1]) if at < anchor else (plan[at - 1], 1.0)
            stage = stage.with_bounds(own, np.maximum(stage.lower[own], lower), np.minimum(stage.upper[own], upper))
            try:
                plan[at] = self._solve(stage).found[-1][own] > 0.5
            except (Infeasible, IndexError):
                return
        self._offer(plan)

    def _offer(self, is_owned: Flags) -> None:
        with suppress(Infeasible):
            solution = with_binaries_fixed(self._form, self._owned, is_owned)
            if solution.objective < self._found.objective:
                self._found = MixedSolution([solution.values], solution.objective, -np.inf)


def _restricted(form: LinearForm, columns: Indices) -> LinearForm:
    """These columns, with the rows that have no others."""
    matrix = form.matrix[:, columns].tocsr()
    rows = np.flatnonzero(np.diff(matrix.indptr) == np.diff(form.matrix.indptr))
    offsets, row_lower, row_upper = (each[rows] for each in (form.row_offsets, form.row_lower, form.row_upper))
    cost, lower, upper = (each[columns] for each in (form.cost, form.lower, form.upper))
    return LinearForm(cost, 0.0, matrix[rows], offsets, row_lower, row_upper, lower, upper, form.is_binary[columns])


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
