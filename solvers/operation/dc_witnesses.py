"""Witnesses for a linear model: the intact solution where it breaks no limit, and otherwise one small LP."""

from collections.abc import Iterator

import numpy as np

from ...cases.arrays import Flags, Floats
from ...cases.studies.investment.study import InvestmentStudy
from ..backends.engine import Engine
from ..modelling.warm_start import layout
from ..outcome import SolveError, resolution
from .dc_program import TOLERANCE_PU, Block, DcModels, DcProgram, worst_limits
from .findings import SHARED, Arrays, Records, start_key
from .recording import state_records
from .states import state_data
from .witnesses import StateOptimum, Witnesses
from .work import Reach


class DcWitnesses(Witnesses):
    def __init__(self, study: InvestmentStudy, engine: Engine, models: DcModels) -> None:
        super().__init__(study, engine)
        self._models = models

    def correct(self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays) -> Records:
        study, records, found = self._study, Records.unknown(self._study, len(states)), []
        records.excess[:], latest = np.inf, None
        for at, state in enumerate(states):
            if self._models.lost_branch(state) is None:
                continue
            model, loss = self._models.of(state, members, self._engine)
            if model is not latest:
                latest, problem = model, model.problem
                shared, [columns] = (layout(problem.program, dimensions)[0] for dimensions in (1, 2))
                bounds = problem.bounds_between(reach.size, reach.size)
                values = np.zeros(len(bounds.lower))
                values[columns] = starts[start_key(study.states[state].intact)][: len(columns)]
                values[shared] = starts[SHARED][: len(shared)]
                x = np.clip(values, bounds.lower, bounds.upper)[model.form.columns]
                x[np.setdiff1d(np.append(np.flatnonzero(model.cost), model.position(problem.shed)), model.size)] = 0.0
                angles, activity = model.form.angles(x), model.form.matrix @ x + model.form.offsets
                unbalanced = np.abs(activity - np.clip(activity, *model.form.row_bounds(bounds))).max()
            after, excess = model.form.flows(x, angles, loss)
            records.excess[at] = max(excess.max(initial=0.0), unbalanced)
            if records.excess[at] <= TOLERANCE_PU:
                found.append(model.in_program(x, after))
        if found:
            is_found = records.excess <= TOLERANCE_PU
            data = state_data(study, tuple(np.array(states)[is_found].tolist()), members)
            records.put(
                is_found, state_records(problem.operating_point(np.array(found), data), members, reach, is_found)
            )
        return records

    def _optima(
        self, members: Flags, states: tuple[int, ...], reach: Reach, starts: Arrays | None
    ) -> Iterator[StateOptimum | SolveError]:
        program, has_floor = None, not self._study.prices_generation(after_outage=True)
        for state, intact_mw in zip(states, reach.intact_mw[reach.intact_row], strict=True):
            model, loss = self._models.of(state, members, self._engine)
            if program is None or program.blocks[0].model is not model:
                bounds = model.problem.bounds_within_reach(reach.size, intact_mw)
                program = DcProgram([Block(model, loss, bounds, intact_mw)], self._engine)
                investment = model.problem.price @ reach.size
            program.restart(loss)
            try:
                [block] = program.blocks
                program.add_limits([worst_limits(block.excess_at_reference(), block, -TOLERANCE_PU)])
                program.solve()
                objective = model.constant + float(model.cost @ program.values[0][model.form.columns])
                reduced_costs: Floats = np.zeros(len(bounds.lower))
                if objective - investment > resolution(0.0) / 8 or not has_floor:
                    solution = program.solve_exactly()
                    objective, reduced_costs = solution.objective, program.reduced_costs(solution, 0)
                yield StateOptimum(model.problem, bounds, objective, program.values[0], reduced_costs, {})
            except SolveError as error:
                yield error
