"""Mixed-integer programs in HiGHS: the best solution that was found, and the bound that was proved."""

import math
from dataclasses import dataclass

import highspy
import numpy as np

from ...cases.arrays import Array, Floats, Indices
from ..modelling.linear_form import LinearForm
from .linear_model import (
    LinearModel,
    LinearSolution,
    Status,
    checked,
    failure_of,
    load,
    new_highs,
    run,
    set_options,
    usual_cost,
)

GAP_MARGIN = 0.98
"""The cost can rise a little when the binaries are rounded, and must still lie within the gap."""
LEAN_SETTINGS = dict.fromkeys(
    ("mip_allow_restart", "mip_heuristic_run_rins", "mip_heuristic_run_rens", "mip_heuristic_run_root_reduced_cost"),
    False,
) | {"mip_pscost_minreliable": 1}
"""On small MILPs with dense rows, such as Benders masters, those take nine tenths of the time."""
EARLY_ENDS = (Status.kTimeLimit, Status.kSolutionLimit, Status.kInterrupt)


@dataclass(frozen=True)
class Search:
    """When to stop."""

    gap: float
    time_limit_s: float | None = None
    absolute_gap: float = 0.0
    max_nodes: int = highspy.kHighsIInf
    enough_bound: float = math.inf
    """A lower bound that ends the search, whatever has been found."""
    is_lean: bool = False
    """Without restarts, and without heuristics that solve MILPs of their own."""


@dataclass(frozen=True)
class MixedSolution:
    found: list[Floats]
    """Ever better solutions, each with the extra last 0. There are none if a limit came first."""
    objective: float
    lower_bound: float
    is_cut_short: bool = False


def solve_mixed(
    form: LinearForm,
    search: Search,
    start: tuple[Indices, Array] | None = None,
) -> MixedSolution:
    """`start` gives some of the columns, which HiGHS completes."""
    if not form.is_binary.any():
        solution = LinearModel(form).solve()
        return MixedSolution([solution.values], solution.objective, solution.objective)
    highs, unit = new_highs(), usual_cost(form.cost)
    settings = {
        "mip_rel_gap": GAP_MARGIN * search.gap,
        "mip_abs_gap": search.absolute_gap / unit,
        "time_limit": search.time_limit_s or math.inf,
        "mip_max_nodes": min(search.max_nodes, highspy.kHighsIInf),
        "mip_improving_solution_save": True,
    }
    set_options(highs, **settings, **(LEAN_SETTINGS if search.is_lean else {}))
    load(highs, form, unit)
    if start is not None:
        columns, values = start[0].ravel().astype(np.int32), start[1].ravel().astype(float)
        checked(highs.setSolution(len(columns), columns, values), "a start")
    if math.isfinite(search.enough_bound):
        highs.cbMipInterrupt.subscribe(
            lambda event: event.interrupt(event.data_out.mip_dual_bound * unit >= search.enough_bound)
        )
    status, info = run(highs), highs.getInfo()
    if status not in (Status.kOptimal, *EARLY_ENDS):
        raise failure_of(highs)
    lower_bound = info.mip_dual_bound * unit
    if info.primal_solution_status != highspy.kSolutionStatusFeasible:
        return MixedSolution([], math.inf, lower_bound, is_cut_short=True)
    found = [np.append(each.col_value, 0.0) for each in (*highs.getSavedMipSolutions()[:-1], highs.getSolution())]
    return MixedSolution(found, info.objective_function_value * unit, lower_bound, status in EARLY_ENDS)


def with_binaries_fixed(form: LinearForm, columns: Indices, chosen: Array) -> LinearSolution:
    """The optimum with these binaries at exactly 0 or 1. One of 1e-6 would let a big-M row leak."""
    rounded = np.round(chosen.astype(float))
    return LinearModel(form.with_bounds(columns, rounded, rounded)).solve()
