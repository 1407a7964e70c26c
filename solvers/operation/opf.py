"""One state of the intact grid: the power flow of its own dispatch, and the optimal power flow."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ...cases.arrays import Flags, Floats, Indices
from ...cases.network.elements import Network
from ...cases.network.topology import topology
from ..backends.engine import Engine
from ..checks.grid import check_grid, loading_mva, summed_by_bus
from ..checks.violation import Violation, largest, outside
from ..conditions import Conditions, FlowModel, Operation
from ..modelling.program import ABSENT, Bounds, Point, Program, Solution, assemble, evaluate
from ..network.grid import BranchControls, place_generation_cost, place_grid, place_renewables
from ..outcome import SolveError

TOLERANCE_PU = 1e-8
MAX_ITERATIONS = 30


def power_flow(network: Network, model: FlowModel) -> Operation:
    """Newton's method on the balances that the optimisers use. Each island's reference takes up the imbalance, and
    reactive limits do not hold. Only the result's voltages are solved for; its generation is as the case gives it."""
    program = Program()
    grid = place_grid(program, network, model, Conditions.intact(network))
    place_renewables(program, grid, network.renewables.capacity_mw[None], 0.0)
    values = program.cold_start()
    has_angle = np.ones(len(network.buses), dtype=bool)
    has_angle[topology(network).references] = False
    unknowns, equations = grid.angle[0, has_angle], grid.p_balance[0, has_angle]
    if model == "ac":
        is_held, values[grid.voltage[0]] = _held_voltages(network)
        unknowns = np.append(unknowns, grid.voltage[0, ~is_held])
        equations = np.append(equations, grid.q_balance[0, ~is_held])
    function = assemble(program).jacobian
    column_starts, rows = function.sparsity_out(1).get_ccs()
    for _ in range(MAX_ITERATIONS):
        balances, entries = evaluate(function, values[:-1], program.data)
        mismatch = balances[equations]
        if np.abs(mismatch).max(initial=0.0) < TOLERANCE_PU:
            return grid.operation(values)
        jacobian = csc_array((entries, rows, column_starts), shape=(program.row_count, program.column_count))
        try:
            values[unknowns] -= splu(jacobian[:, unknowns][equations].tocsc()).solve(mismatch)
        except RuntimeError:  # singular, or no longer finite
            break
    raise SolveError(f"the {model.upper()} power flow of the case's dispatch diverges")


def _held_voltages(network: Network) -> tuple[Flags, Floats]:
    """The buses whose voltage a generator or a DC line holds, and every bus's starting voltage."""
    lines, at = network.dc_lines, network.generator_index
    is_held = np.zeros(len(network.buses), dtype=bool)
    is_held[at] = network.buses.type[at] != "pq"
    is_held[topology(network).references] = True
    voltage = np.where(network.buses.v_pu > 0, network.buses.v_pu, 1.0)
    voltage[at[is_held[at]]] = network.generators.v_pu[is_held[at]]
    for buses, setpoints in ((lines.from_bus, lines.v_from_pu), (lines.to_bus, lines.v_to_pu)):
        at = network.locate(buses)[setpoints > 0]
        is_held[at], voltage[at] = True, setpoints[setpoints > 0]
    return is_held, voltage


class OptimalPowerFlow:
    """The ratings of the `adjustable` branches may be raised from one solve to the next."""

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
