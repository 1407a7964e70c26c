"""DC states as an LP in PTDF and LODF, whose flow limits are added only once they are broken.

Curtailment leaves the dispatch undecided. So each generator's column is split into a move up and a move down from a
reference, and moves have a tiny price. The dispatch then stays near the reference, and breaks few limits. A last
solve without that price gives the true optimum and its duals.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from ...cases.arrays import Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..backends.highs import LinearModel, LinearSolution, usual_cost
from ..modelling.assembly import LinearForm, linear_form
from ..modelling.program import Bounds
from ..network.elimination import AngleFreeForm, BranchLoss
from ..tasks import WorkerCache
from .scopf import Scopf
from .states import state_data

MOVE_PRICE = 1e-4
"""As a share of the usual price in the problem."""
TOLERANCE_PU = 1e-7
MAX_ADDED_LIMITS = 12
"""For each state, after one solve."""
NEGLIGIBLE_FACTOR = 1e-9


class DcModel:
    """One state's problem, with its angles eliminated."""

    def __init__(self, problem: Scopf, form: LinearForm) -> None:
        self.problem, self.form, self.constant = problem, AngleFreeForm(form, problem.grid), form.constant
        self.cost, grid = form.cost[self.form.columns], problem.grid
        self.generators, self.size = self.position(grid.generator_p[0]), self.position(problem.size)
        self.split = self.position(
            np.concatenate([grid.generator_p[0], grid.dc_line[0][0], problem.portfolio.two_sided_columns()])
        )
        self.matrix = sparse.hstack([self.form.matrix, -self.form.matrix[:, self.split]], format="csr")

    def position(self, columns: Indices) -> Indices:
        return np.searchsorted(self.form.columns, columns)

    def in_program(self, x: Floats, angles: Floats | float = 0.0) -> Floats:
        values = np.zeros(self.problem.program.column_count + 1)
        values[self.form.columns], values[self.form.angle] = x, angles
        return values


class DcModels:
    """The outages that lose just one plain branch share a model. Every other state has its own."""

    def __init__(self, study: InvestmentStudy) -> None:
        self._study, self._cache = study, WorkerCache(study)
        branches = study.network.branches
        self._is_plain = np.pad(
            (branches.circuits == 1) & (branches.shift_deg == 0), (0, len(study.grid.branches) - len(branches))
        )
        for project in study.projects:
            if project.terms.ACTS_ON == "angle":
                self._is_plain[list(project.branches)] = False

    def lost_branch(self, number: int) -> int | None:
        """None unless the state is of a shared model."""
        outage = self._study.states[number].outage
        if outage is None or outage.elements != (outage.branches[:1], (), ()) or outage.weight is not None:
            return None
        is_own = number in self._study.concessions or outage.may_cut_off(self._study.network)
        return outage.branches[0] if self._is_plain[outage.branches[0]] and not is_own else None

    def of(self, number: int, members: Flags, engine: Engine) -> tuple[DcModel, BranchLoss | None]:
        study, lost = self._study, self.lost_branch(number)

        def build() -> DcModel:
            problem = Scopf(study, state_data(study, (number,), members, loses_branches=lost is None))
            return DcModel(problem, linear_form(problem.program, engine.compiled(problem.program).functions))

        subject = number if lost is None else ("scenario", study.states[number].scenario)
        model = self._cache.kept((subject, (members & study.can_harm).tobytes()), build)
        return model, None if lost is None else model.form.loss_of(lost)


class Block:
    """One state's columns in the LP: x less its reference, and then the moves down of the columns that are split."""

    def __init__(self, model: DcModel, loss: BranchLoss | None, bounds: Bounds, reference_mw: Floats | None) -> None:
        self.model, self.loss, self.bounds, columns = model, loss, bounds, model.form.columns
        wanted = model.problem.program.cold_start()[columns]
        if reference_mw is not None:
            wanted[model.generators] = reference_mw / model.problem.study.grid.base_mva
        lower, upper = bounds.lower[columns], bounds.upper[columns]
        self.reference = np.zeros(len(columns))
        self.reference[model.split] = np.clip(wanted, lower, upper)[model.split]
        lower, upper = lower - self.reference, upper - self.reference
        self.upper = np.append(upper, -lower[model.split])
        lower[model.split] = 0.0
        self.lower = np.append(lower, np.zeros(len(model.split)))
        self.reference_angles = model.form.angles(self.reference)
        self.limits: list[int] = []
        self.cost = model.cost.copy()

    def widened(self, by_x: Floats) -> Floats:
        return np.concatenate([by_x, -by_x[..., self.model.split]], axis=-1)

    def x_of(self, moves: Floats) -> Floats:
        x = self.reference + moves[: len(self.reference)]
        x[self.model.split] -= moves[len(self.reference) :]
        return x

    def excess_at_reference(self) -> Floats:
        return self.model.form.flows(self.reference, self.reference_angles, self.loss)[1]


class DcProgram:
    def __init__(
        self, blocks: Sequence[Block], engine: Engine, links: tuple[Any, Floats, Floats] | None = None
    ) -> None:
        """`links` are rows that tie the blocks together, with their bounds. Only the first block pays for projects."""
        self.blocks, self._engine = blocks, engine
        self.first_column = np.cumsum([0, *(len(block.lower) for block in blocks)])
        costs = [block.cost for block in blocks]
        for block, cost in zip(blocks[1:], costs[1:], strict=True):
            cost[block.model.size] = 0.0
        sides = [
            np.concatenate(side)
            for side in zip(*(block.model.form.row_bounds(block.bounds) for block in blocks), strict=True)
        ]
        self.form = LinearForm(
            np.concatenate([block.widened(cost) for block, cost in zip(blocks, costs, strict=True)]),
            sum(
                block.model.constant + float(cost @ block.reference) for block, cost in zip(blocks, costs, strict=True)
            ),
            sparse.block_diag([block.model.matrix for block in blocks], format="csr"),
            np.concatenate([block.model.form.offsets + block.model.form.matrix @ block.reference for block in blocks]),
            sides[0],
            sides[1],
            np.concatenate([block.lower for block in blocks]),
            np.concatenate([block.upper for block in blocks]),
            np.zeros(self.first_column[-1], dtype=bool),
        )
        if links:
            self.form = self.form.with_rows(*links)
        unit = usual_cost(self.form.cost)
        self._steadied_cost = self.form.cost + MOVE_PRICE * unit * (self.form.lower == 0)
        self.model = LinearModel(replace(self.form, cost=self._steadied_cost), unit, is_small=True)
        self.added: list[tuple[int, int]] = []
        """The block and the limit of each added row."""
        self.values: list[Floats] = []
        """By block, the latest solution in the columns of its own program."""
        self.excess: list[Floats] = []

    def restart(self, loss: BranchLoss | None) -> None:
        """For a program of one block: the same state with another branch lost."""
        self.model.restart()
        self.model.set_costs(self._steadied_cost)
        self.added, self.blocks[0].loss, self.blocks[0].limits = [], loss, []

    def add_limits(self, by_block: Sequence[Indices]) -> bool:
        pieces = []
        for at, (block, limits) in enumerate(zip(self.blocks, by_block, strict=True)):
            if len(limits):
                rows = block.widened(block.model.form.limit_rows(limits, block.loss))
                is_kept = np.abs(rows) > NEGLIGIBLE_FACTOR
                columns = self.first_column[at] + is_kept.nonzero()[1]
                pieces.append((is_kept.sum(axis=1), columns, rows[is_kept], -block.excess_at_reference()[limits]))
                block.limits += limits.tolist()
                self.added += [(at, limit) for limit in limits.tolist()]
        if pieces:
            self.model.add_rows_by_entry(*(np.concatenate(each) for each in zip(*pieces, strict=True)))
        return bool(pieces)

    def solve(self) -> LinearSolution:
        """Until no limit is broken."""
        while True:
            self._engine.check_clock()
            solution, self.values, self.excess = self.model.solve(), [], []
            self._engine.iterations += self.model.iterations
            for block, moves in zip(self.blocks, np.split(solution.values, self.first_column[1:]), strict=False):
                x, form = block.x_of(moves), block.model.form
                angles, excess = form.flows(x, form.angles(x), block.loss)
                self.values.append(block.model.in_program(x, angles))
                self.excess.append(excess)
            if not self.add_limits([worst_limits(*each) for each in zip(self.excess, self.blocks, strict=True)]):
                return solution

    def solve_exactly(self) -> LinearSolution:
        """From the solution with a price on moves, the one without."""
        self.model.set_costs(self.form.cost)
        return self.solve()

    def reduced_costs(self, solution: LinearSolution, at: int) -> Floats:
        block = self.blocks[at]
        return block.model.in_program(solution.reduced_costs[self.first_column[at] :][: len(block.reference)])


def worst_limits(excess: Floats, block: Block, threshold: float = TOLERANCE_PU) -> Indices:
    broken = np.flatnonzero(excess > threshold)
    if len(broken) and block.limits:
        broken = np.array([limit for limit in broken.tolist() if limit not in block.limits], dtype=np.int64)
    return broken[np.argsort(-excess[broken], kind="stable")[:MAX_ADDED_LIMITS]]
