"""The master problem of a linear model, in PTDF and LODF. Its flow limits and its basis pass on to the next solve."""

from typing import Any

import numpy as np
from scipy import sparse

from ...cases.arrays import Array, Flags, Floats, Indices
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..backends.highs import AT_LOWER, BASIC, Basis, LinearSolution
from ..checks.violation import tolerated
from ..modelling.warm_start import layout
from .dc_program import Block, DcModels, DcProgram, worst_limits
from .findings import SHARED, Arrays, basis_key, start_key
from .operating_point import OperatingPoint
from .recording import master_arrays
from .states import StateData, state_data
from .work import MasterStart

KEPT_MARGIN_PU = 0.2
"""A limit that the solution stays further from is not passed on."""


class DcMaster:
    def __init__(self, study: InvestmentStudy, engine: Engine, models: DcModels) -> None:
        self._study, self._engine, self._models = study, engine, models

    def optimum(
        self, members: Flags, states: tuple[int, ...], start: MasterStart | None, slope: Floats
    ) -> tuple[DcProgram, LinearSolution, OperatingPoint, Indices]:
        """The intact states come first. The last is the block of each row that is no flow limit."""
        study, blocks, data = self._study, [], state_data(self._study, states, members)
        for at, state in enumerate(states):
            model, loss = self._models.of(state, members, self._engine)
            reference_mw = start and start.first_intact_mw[at if data.intact[at] < 0 else data.intact[at]]
            blocks.append(Block(model, loss, model.problem.bounds(members), reference_mw))
        by_size, by_mw = np.split(slope, [len(members)])
        blocks[0].cost[blocks[0].model.size] += by_size
        for block, own in zip(blocks, by_mw.reshape(-1, len(study.grid.generators)), strict=False):
            block.cost[block.model.generators] += own * study.grid.base_mva
        links, owner = self._links(blocks, data)
        program = DcProgram(blocks, self._engine, links)
        own_rows = np.repeat(np.arange(len(blocks)), [block.model.matrix.shape[0] for block in blocks])
        owner = np.append(own_rows, owner)
        _restore(program, owner, [start and start.starts.get(basis_key(state)) for state in states])
        if not start:  # later solves are faster from the exact basis than by way of the price on moves
            program.solve()
        solution = program.solve_exactly()
        return program, solution, blocks[0].model.problem.operating_point(np.array(program.values), data), owner

    def solve(self, members: Flags, states: tuple[int, ...], start: MasterStart | None, slope: Floats) -> Arrays:
        program, solution, point, owner = self.optimum(members, states, start, slope)
        study, blocks, problem = self._study, program.blocks, program.blocks[0].model.problem
        result = dict(zip(map(basis_key, states), _bases(program, owner), strict=True)) if start else {}
        tolerated(violation := point.check(members))
        gains = -problem.price
        for at, block in enumerate(blocks):
            reduced_costs = program.reduced_costs(solution, at)
            reduced_costs[problem.size] -= problem.price * (at == 0)
            gains = gains + block.model.problem.portfolio.gains(reduced_costs, problem.size)
        shared, [columns] = (layout(problem.program, dimensions)[0] for dimensions in (1, 2))
        result |= {
            start_key(state): values[columns]
            for state, values in zip(states, program.values, strict=True)
            if not study.states[state].outage
        }
        result[SHARED] = program.values[0][shared]
        return result | master_arrays(point, violation, solution.objective, np.maximum(gains, 0.0) * ~members)

    def _links(self, blocks: list[Block], data: StateData) -> tuple[tuple[Any, Floats, Floats], Indices]:
        """The rows of the redispatch limit and of the options with a price, and the block that each belongs to."""
        network, limit_mw, model = self._study.grid, self._study.settings.security.redispatch_limit_mw, blocks[0].model
        limit_pu = np.inf if limit_mw is None else limit_mw / network.base_mva
        can_exceed = self._study.output_range_mw > limit_pu * network.base_mva
        is_limited = can_exceed & data.is_held & (data.intact >= 0)[:, None]
        (block, unit), width = is_limited.nonzero(), len(blocks[0].lower)
        later, priced = ((np.arange(len(blocks)) > 0)[:, None] & (model.problem.price > 0)).nonzero()
        up, down, rows = model.generators[unit], len(model.cost) + unit, np.arange(len(block))
        size_rows, own, intact = len(block) + np.arange(len(later)), width * block, width * data.intact[block]
        entries = [
            (rows, own + up, 1.0),
            (rows, own + down, -1.0),
            (rows, intact + up, -1.0),
            (rows, intact + down, 1.0),
        ]
        # A size that is fixed needs no link, and the link would blur what each state could gain from it.
        is_open = (blocks[0].upper > blocks[0].lower)[model.size[priced]]
        entries += [(size_rows, width * later + model.size[priced], 1.0), (size_rows, model.size[priced], -1.0)]
        values = np.concatenate([np.full(len(at), sign) for at, _, sign in entries])
        where = tuple(np.concatenate([entry[axis] for entry in entries]) for axis in (0, 1))
        matrix = sparse.csr_array((values, where), shape=(len(block) + len(later), width * len(blocks)))
        references = np.array([each.reference[model.generators] for each in blocks])
        moved = np.append(references[block, unit] - references[data.intact[block], unit], np.zeros(len(later)))
        room = np.append(np.full(len(block), limit_pu), np.where(is_open, 0.0, np.inf))
        return (matrix, -room - moved, room - moved), np.append(block, later)


def _bases(program: DcProgram, owner: Indices) -> list[Array]:
    """For each block: how many limits it passes on, those limits, and the statuses of its columns and of its rows."""
    (columns, rows), bases = program.model.basis(), []
    added, added_rows = np.array(program.added, dtype=np.int64).reshape(-1, 2), rows[len(owner) :]
    for at, own_columns in enumerate(np.split(columns, program.first_column[1:-1])):
        limits, statuses = added[added[:, 0] == at, 1], added_rows[added[:, 0] == at]
        is_kept = (statuses != BASIC) | (program.excess[at][limits] > -KEPT_MARGIN_PU)
        own_rows = np.append(rows[: len(owner)][owner == at], statuses[is_kept]) - BASIC
        bases.append(np.concatenate([[is_kept.sum()], limits[is_kept], own_columns, own_rows]))
    return bases


def _restore(program: DcProgram, owner: Indices, bases: list[Array | None]) -> None:
    """A state that has just joined starts at its reference, with the limits that are broken there."""
    limits, columns, rows, added_rows = [], [], np.full(len(owner), BASIC), []
    for at, (block, basis) in enumerate(zip(program.blocks, bases, strict=True)):
        if basis is None:
            limits.append(worst_limits(block.excess_at_reference(), block))
            columns.append(np.full(len(block.lower), AT_LOWER))
            added_rows.append(np.full(len(limits[-1]), BASIC))
        else:
            pieces = np.split(basis[1:], np.cumsum([basis[0], len(block.lower), np.sum(owner == at)]))
            limits.append(pieces[0])
            columns.append(pieces[1])
            rows[owner == at] = pieces[2] + BASIC
            added_rows.append(pieces[3] + BASIC)
    program.add_limits(limits)
    if any(basis is not None for basis in bases):
        statuses: Basis = np.concatenate(columns), np.concatenate([rows, *added_rows])
        program.model.start_from(statuses)
