"""Moving nearly feasible points onto the constraints, for many independent states in one sparse solve.

Each step is the Gauss-Newton step that is shortest when a variable's move is measured against its distance from its
bounds. It is a heuristic, and far cheaper than an interior-point solve, which spends most steps on centring.
"""

import numpy as np
from scipy.sparse import csc_array, diags_array
from scipy.sparse.linalg import splu

from ...cases.arrays import Flags, Floats
from ..modelling.program import Bounds, Functions, Program, evaluate
from ..modelling.warm_start import layout

MAX_STEPS = 14
FREE_STEPS = 5
"""After these, a state is given up unless its violation keeps falling."""
TOLERANCE = 1e-7
INSET_SHARE = 0.05
"""A variable starts this share of its range inside its bounds, so that it can move."""
ROW_MARGIN = 1e-3
SLACK_SHARE = 0.1
"""Inequalities give way by this share of their slack, since both ends of a branch cannot be held at their limit."""
DAMPING = 1e-13


def corrected(
    functions: Functions, program: Program, bounds: Bounds, start: Floats, is_wanted: Flags
) -> tuple[Floats, Floats]:
    """The values, and each state's largest violation, 0 if it is feasible. All that the states share must be fixed."""
    columns, rows = layout(program, 2)
    column_starts, row_indices = (
        np.array(part, dtype=np.int32) for part in functions.jacobian.sparsity_out(1).get_ccs()
    )
    lower, upper = bounds.lower, bounds.upper
    is_equality = bounds.row_lower == bounds.row_upper
    margin = np.minimum(ROW_MARGIN, (bounds.row_upper - bounds.row_lower) / 2)
    values = np.clip(start, lower, upper)
    is_held, history = is_equality.copy(), list[Floats]()
    for step in range(MAX_STEPS + 1):
        outputs, entries = evaluate(functions.jacobian, values[:-1], program.data)
        outputs = np.append(outputs, 0.0)
        excess = np.abs(outputs - np.clip(outputs, bounds.row_lower, bounds.row_upper))
        worst = excess[rows].max(axis=1)
        is_open = is_wanted & (worst > TOLERANCE) & (worst < (1e6 if step < FREE_STEPS else 0.9 * history[-2]))
        history.append(worst)
        if step == MAX_STEPS or not is_open.any():
            break
        if step == 0:
            moving = columns[is_open].ravel()
            inset = INSET_SHARE * np.minimum(upper - lower, 4.0)[moving]
            values[moving] = np.clip(values[moving], lower[moving] + inset, upper[moving] - inset)
            continue
        is_held |= excess > TOLERANCE
        held = rows[is_open].ravel()
        held = held[(held >= 0) & is_held[held]]
        wanted = np.clip(outputs, bounds.row_lower + margin, bounds.row_upper - margin)[held] - outputs[held]
        room = np.minimum(np.minimum(values - lower, upper - values), 1.0)[:-1]
        scaled = csc_array(
            (entries * np.repeat(room, np.diff(column_starts)), row_indices, column_starts),
            shape=(program.row_count, program.column_count),
        ).tocsr()[held]
        normal = scaled @ scaled.T
        slack = np.abs(np.minimum(outputs - bounds.row_lower, bounds.row_upper - outputs))[held] * ~is_equality[held]
        normal = (normal + diags_array(DAMPING * (1 + normal.diagonal()) + (SLACK_SHARE * slack) ** 2)).tocsc()
        try:
            factors = splu(normal, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        except RuntimeError:
            break
        move = np.append(room * (scaled.T @ factors.solve(wanted)), 0.0)
        values += np.clip(move, 0.9 * (lower - values), 0.9 * (upper - values))
    return values, np.where(worst <= TOLERANCE, 0.0, np.nan_to_num(worst, nan=np.inf))
