"""The subproblem: one block's secure operation with given assets.

Two shortfalls are capped, so that neither is used to save money: shed load and least outputs that give way. Each cap
is what the block needs with these assets, and so is not convex in them. The need with nothing built, the ceiling,
holds for all assets, and is 0 in most blocks.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from ....cases.arrays import Flags, Floats, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.highs import AT_LOWER, BASIC, Basis, LinearModel, LinearSolution
from ...modelling import costs
from ...modelling.assembly import linear_form, sparse_rows
from ...modelling.program import ABSENT, Program
from ...network.factors import Factors
from ...network.grid import Terminals, place_grid
from ...outcome import SolveError
from ...tasks import WorkerCache
from .dispatch import Block, is_store
from .joint_screening import JointScreen
from .limits import Limits
from .lost_load import Losses, LostLoad
from .ratings import tree_factors
from .screening import TOLERANCE_PU, Point, Screen

MAX_ROUNDS = 500
MAX_IDLE_SOLVES = 1
"""A limit leaves the list if it has not bound for more solves than this. Screening brings it back if need be."""
CAP_MARGIN = 1e-8
"""A cap lies this share above the need, and so has a shadow price only if more would pay."""


@dataclass(frozen=True)
class Memory:
    """What one solve of a block hands to the next, on whichever worker."""

    limits: Limits
    devices: tuple[int, ...] = ()
    basis: Basis | None = None
    ceiling: Floats | None = None


@dataclass(frozen=True)
class Secured:
    solution: LinearSolution
    limits: Limits
    limit_duals: Floats
    lost_load_saving: Floats
    """By step and asset, what a further whole one would save of the expected lost load's cost."""
    memory: Memory
    is_capped: bool = True
    """Whether the shortfalls keep to what these assets need. If not, the cost is a lower bound."""
    premium: Floats | float = 0.0
    """By asset, the most that the caps could save by rising to the ceiling once that asset is taken away."""


class Subproblem:
    """The LP of one block with some devices, which stays loaded on a worker. The grid in it is the intact one with
    natural flows and no ratings; all security enters as added rows."""

    def __init__(self, block: Block, factors: Factors, lost_load: LostLoad, devices: tuple[int, ...]) -> None:
        self.block, self.factors, self.lost_load, self.devices = block, factors, lost_load, devices
        study, program = block.study, Program()
        self.portfolio = block.portfolio(devices)
        self.grid = place_grid(program, self.portfolio.states.network, "dc", self.portfolio.states.conditions)
        self.dispatch = block.place(program, self.grid.p_balance, 1.0)
        self.overload = np.pad(
            self.dispatch.overload, ((0, 0), (0, len(study.network.dc_lines))), constant_values=ABSENT
        )
        self._flow_columns = np.hstack([self.grid.angle, self.dispatch.supplied.flow])
        self._weights = np.array([study.weight_of(each) for each in (*study.outages, *study.unbalancing)])
        self.lost = np.full(block.steps, ABSENT)
        """By step, the expected lost load beyond what is shed, in units of the largest outage weight."""
        if study.lossy_outages:
            self.lost = program.variables((block.steps,), 0.0)
            price = self._weights.max() * study.lost_load_price * block.mwh_a_year
            program.place(costs.linear, amount=self.lost, price=price)
        self._common = program.column_count, program.row_count
        self.size = program.variables((len(devices),))
        self.portfolio.place_at_buses(program, self.size, Terminals.active(self.grid.p_balance, self.dispatch.shed))
        self.every_store = is_store(study)
        self.is_store = self.every_store[list(devices)]
        self.store_buses = study.sites[list(devices)][self.is_store]
        self.more, self.less = (self.portfolio.columns[name][:, self.is_store] for name in ("more", "less"))
        self.model = LinearModel(linear_form(program))
        self.row_count = program.row_count

    def secure(self, size: Floats, memory: Memory | None, *, exact: bool) -> Secured:
        """Unless `exact`, a few limits may be missed, and the shortfalls are held only by the ceiling. So they are
        for parts of assets."""
        memory = memory or Memory(Limits.none(self.factors))
        ceiling = self.needs(0 * size) if memory.ceiling is None else memory.ceiling
        found = self._solve(size, replace(memory, ceiling=ceiling), ceiling, exact=exact)
        used = found.solution.values[self.dispatch.shortfalls]
        if used.max() <= TOLERANCE_PU or not size.any():
            return found
        if not (exact and np.isin(size, (0, 1)).all()):
            return replace(found, is_capped=False)
        if (used <= (needs := self.needs(size)) + TOLERANCE_PU).all():
            return found
        found = self._solve(size, found.memory, needs, exact=True)
        prices = np.maximum(-found.solution.reduced_costs[self.dispatch.shortfalls], 0.0)
        return replace(found, premium=prices @ np.maximum(ceiling - needs, 0.0) * self.needed_for(size, needs))

    def needs(self, size: Floats) -> Floats:
        """The two shortfalls of the cheapest dispatch, if giving way cost as much as shedding. Outages count in this
        only where load is shed for them beforehand."""
        study, shortfalls = self.block.study, self.dispatch.shortfalls
        if (shortfalls == ABSENT).all():
            return np.zeros(2)
        cost = np.append(self.model.form.cost, 0.0)
        cost[shortfalls[1]] = study.lost_load_price * self.block.mwh_a_year.mean()
        factors = self.factors.intact() if study.allows_overloads else self.factors
        self.model.set_costs(cost[:-1])
        try:
            found = self._solve(size, Memory(Limits.none(factors)), np.full(2, np.inf), exact=True, studied=factors)
        finally:
            self.model.set_costs(self.model.form.cost)
        needs = found.solution.values[shortfalls]
        return np.where(needs > TOLERANCE_PU / 10, needs * (1 + CAP_MARGIN), 0.0)

    def needed_for(self, size: Floats, needs: Floats) -> Flags:
        """Some of the assets, which alone keep the needs this low."""
        for asset in np.flatnonzero(size):
            fewer = np.where(np.arange(len(size)) == asset, 0.0, size)
            if (self.needs(fewer) <= needs + TOLERANCE_PU / 10).all():
                size = fewer
        return size > 0

    def screened_point(self, values: Floats) -> Point:
        natural = values[self._flow_columns] @ self.factors.by_column.T + self.factors.fixed_flow
        return Point(natural, *(np.maximum(values[columns], 0) for columns in (self.more, self.less, self.overload)))

    def doubted(self, screen: Screen, point: Point) -> Flags:
        """By step and outage, with the unbalancing ones last: where load may be lost."""
        is_doubted = np.ones((self.block.steps, len(self._weights)), dtype=bool)
        is_doubted[:, : len(self.block.study.outages)] = screen.insecure_points(point)[:, 1:]
        return is_doubted & (self._weights > 0)

    def _solve(
        self, size: Floats, memory: Memory, caps: Floats, *, exact: bool, studied: Factors | None = None
    ) -> Secured:
        """Solve, screen, and add rows until none is broken. With `studied` states, lost load is not counted."""
        model, limits, screen = self.model, memory.limits, Screen(studied or self.factors, size, self.store_buses)
        self._begin(size, caps)
        self._add(limits, size)
        if memory.basis is not None:
            model.start_from(self._fitted(memory.basis, memory.devices, len(limits)))
        joint = JointScreen(screen, limits, self.block.steps, exact=exact)
        is_limit, rows = [True] * len(limits), _LostLoadRows(self, size, self._weights)
        for _ in range(MAX_ROUNDS):
            solution = model.solve()
            point = self.screened_point(solution.values)
            broken = screen.single_branch_limits(point).joined(joint.recurring_limits(point))
            if not len(broken) and screen.can_correct:
                broken = joint.new_limits(point)
            if len(broken):
                self._add(broken, size)
                limits, is_limit = limits.joined(broken), is_limit + [True] * len(broken)
            elif studied is None and (count := rows.add_broken(solution.values, self.doubted(screen, point))):
                is_limit += [False] * count
            else:
                duals, flags = -solution.row_duals[self.row_count : -1], np.array(is_limit, dtype=bool)
                memory = self._remembered(limits, flags, memory.ceiling)
                return Secured(solution, limits, duals[flags], rows.saving(duals[~flags]), memory)
        raise SolveError(f"outage screening did not settle in {MAX_ROUNDS} rounds")

    def _begin(self, size: Floats, caps: Floats) -> None:
        model, own, is_capped = self.model, size[list(self.devices)], self.dispatch.shortfalls != ABSENT
        model.restart()
        model.set_bounds(self.size, own, own)
        model.set_bounds(self.dispatch.shortfalls[is_capped], -np.inf, caps[is_capped])
        for converter in (self.portfolio.columns["taken"], self.portfolio.columns["given"]):
            model.set_bounds(converter, 0.0, model.form.upper[converter] * np.maximum(own, 1.0))

    def _remembered(self, limits: Limits, is_limit: Flags, ceiling: Floats | None) -> Memory:
        columns, rows = self.model.basis()
        added = rows[self.row_count :][is_limit]
        idle_solves = np.where(added == BASIC, limits.idle_solves + 1, 0)
        kept = np.flatnonzero(idle_solves <= MAX_IDLE_SOLVES)
        columns[self.lost[self.lost != ABSENT]] = AT_LOWER
        basis = columns, np.append(rows[: self.row_count], added[kept])
        return Memory(replace(limits, idle_solves=idle_solves).take(kept), self.devices, basis, ceiling)

    def _add(self, limits: Limits, size: Floats) -> None:
        natural = limits.natural_weights(self.factors)
        relief = limits.store_relief(self.factors, natural, self.store_buses)
        matrix = sparse_rows(
            len(self.model.form.cost),
            (self._flow_columns[limits.step], natural @ self.factors.by_column),
            (self.more[limits.step], np.minimum(-relief, 0)),
            (self.less[limits.step], np.minimum(relief, 0)),
            (np.where(limits.state[:, None] > 0, self.overload[limits.step], ABSENT), -abs(limits.weights)),
        )
        room, by_asset = limits.room(self.factors, natural)
        self.model.add_rows(matrix, room + by_asset @ size)

    def _fitted(self, basis: Basis, devices: tuple[int, ...], limit_count: int) -> Basis:
        """With other devices, only the grid's and the limits' part of a basis carries over."""
        if devices == self.devices:
            return basis
        (columns, rows), (column_count, row_count) = basis, self._common
        idle = np.full(len(self.model.form.cost) - column_count, AT_LOWER)
        slack = np.full(self.row_count - row_count, BASIC)
        return np.append(columns[:column_count], idle), np.concatenate(
            [rows[:row_count], slack, rows[len(rows) - limit_count :]]
        )


class _LostLoadRows:
    """The rows of one solve that bound each step's lost load from below. For any set of outages, it is at least the
    weighted sum of what each of them loses beyond the load that is shed anyway."""

    def __init__(self, problem: Subproblem, size: Floats, weights: Floats) -> None:
        self._problem, self._size, self._unit = problem, size, weights.max(initial=0.0)
        self._is_known = np.zeros((problem.block.steps, len(weights)), dtype=bool)
        self._found: list[Losses] = []
        self._steps: list[Indices] = [np.zeros(0, dtype=np.int64)]
        self._savings: list[Floats] = [np.zeros((0, len(size)))]

    def add_broken(self, values: Floats, is_doubted: Flags) -> int:
        """Returns how many rows it added."""
        problem, block = self._problem, self._problem.block
        if (is_new := is_doubted & ~self._is_known).any():
            self._found.append(problem.lost_load.losses(block, self._size, is_new))
            self._is_known |= is_new
        if not self._found:
            return 0
        step, weight, lost, saving = (
            np.concatenate(each) for each in zip(*(vars(each).values() for each in self._found), strict=True)
        )
        shed = block.of_loads(problem.dispatch.shed)
        shed_pu = values[shed].sum(axis=1)
        counted = weight / self._unit * (lost > shed_pu[step])
        by_step = sparse.csr_array((counted, (step, np.arange(len(step)))), shape=(block.steps, len(step)))
        credit, total = by_step.sum(axis=1), by_step @ lost
        broken = np.flatnonzero(total - credit * shed_pu - values[problem.lost] > TOLERANCE_PU)
        matrix = sparse_rows(
            len(problem.model.form.cost),
            (problem.lost[broken, None], -np.ones((len(broken), 1))),
            (shed[broken], -credit[broken, None] * np.ones(shed.shape[1])),
        )
        problem.model.add_rows(matrix, -total[broken])
        self._steps.append(broken)
        self._savings.append((by_step @ saving)[broken])
        return len(broken)

    def saving(self, duals: Floats) -> Floats:
        saving = np.zeros((len(self._is_known), len(self._size)))
        np.add.at(saving, np.concatenate(self._steps), duals[:, None] * np.vstack(self._savings))
        return saving


def subproblem_of(cache: WorkerCache, system: int, block: int, size: Floats) -> Subproblem:
    study: TreeStudy = cache.study
    devices = tuple(np.flatnonzero(study.acts_on("injection") & (size > 0)).tolist())
    factors = cache.kept("factors", partial(tree_factors, study))
    shared = factors, cache.kept("lost load", partial(LostLoad, study, factors))
    return cache.kept((system, block, devices), partial(Subproblem, Block(study, system, block), *shared, devices))
