"""The optimal power flow, with the limits of some branches left adjustable."""

import numpy as np

from ...cases.arrays import Floats, Indices
from ...cases.network.elements import Network
from ..backends.engine import Engine
from ..checks.grid import check_grid, loading_mva, summed_by_bus
from ..checks.violation import Violation, largest, outside
from ..conditions import Conditions, FlowModel
from ..modelling.program import ABSENT, Bounds, Point, Program, Solution
from ..network.grid import BranchControls, place_generation_cost, place_grid, place_renewables


class OptimalPowerFlow:
    def __init__(
        self, network: Network, model: FlowModel, adjustable: Indices, *, priced: bool = True, relaxed: bool = False
    ) -> None:
        self.network, self.model, self.adjustable = network, model, adjustable
        self.program, self._conditions = Program(), Conditions.intact(network)
        self.added = self.program.variables((len(adjustable),), 0.0)
        by_branch = np.full(len(network.branches), ABSENT)
        by_branch[adjustable] = self.added
        self.grid = place_grid(
            self.program, network, model, self._conditions, BranchControls(by_branch), relaxed=relaxed
        )
        self.spilled = place_renewables(self.program, self.grid, network.renewables.capacity_mw[None], 0.0)
        if priced:
            place_generation_cost(self.program, self.grid, np.ones((1, 1)))

    def solve(self, engine: Engine, limits_mva: Floats, start: Point | None = None) -> tuple[Solution, Violation]:
        """`limits_mva` is for every branch, and differs from the rating only where it is adjustable or infinite."""
        return engine.solve(self.program, self.bounds(limits_mva), start, lambda found: self.check(found, limits_mva))

    def bounds(self, limits_mva: Floats) -> Bounds:
        bounds, is_lifted = self.program.bounds(), np.isinf(limits_mva)
        bounds.lift(self.grid.limits[..., is_lifted])
        raised_mva = limits_mva[self.adjustable] - self.network.branches.rating_mva[self.adjustable]
        bounds.fix(self.added, np.where(is_lifted[self.adjustable], 0.0, raised_mva / self.network.base_mva))
        return bounds

    def check(self, solution: Solution, limits_mva: Floats, other_supply_mva: Floats | float = 0.0) -> Violation:
        network, sites, values = self.network, self.network.renewables, solution.point.values
        output_mw = sites.capacity_mw - values[self.spilled] * network.base_mva
        supply_mva = other_supply_mva + summed_by_bus(network, network.locate(sites.bus), output_mw)
        return max(
            check_grid(network, self.model, self._conditions, self.grid.operation(values), limits_mva, supply_mva),
            largest({"a renewable site's limit": outside(output_mw, 0.0, sites.capacity_mw) / network.base_mva}),
        )

    def loading_mva(self, solution: Solution) -> Floats:
        state = self.grid.operation(solution.point.values)
        return loading_mva(self.network, self.model, state.v_pu, state.angle_rad)[0]
