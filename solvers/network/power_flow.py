"""The plain power flow of a case's own dispatch: Newton's method on the same balances that the optimisers use."""

import numpy as np
from scipy.sparse import csc_array
from scipy.sparse.linalg import splu

from ...cases.arrays import Flags, Floats
from ...cases.network.elements import Network
from ...cases.network.topology import topology
from ..conditions import Conditions, FlowModel, Operation
from ..modelling.assembly import assemble, evaluate
from ..modelling.program import Program
from ..outcome import SolveError
from .grid import place_grid, place_renewables

TOLERANCE_PU = 1e-8
MAX_ITERATIONS = 30


def power_flow(network: Network, model: FlowModel) -> Operation:
    """Each island's reference takes up the imbalance, and reactive limits do not hold. Only the result's voltages
    are solved for; its generation is as the case gives it."""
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
