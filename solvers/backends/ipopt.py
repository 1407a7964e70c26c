"""Ipopt, called in process through CasADi."""

from collections.abc import Mapping
from typing import Any

import casadi
import numpy as np

from ...cases.arrays import Floats
from ..modelling.program import Bounds, Point, Program, Solution, assemble
from ..outcome import SolveError

Options = Mapping[str, bool | int | float | str]

BASE_OPTIONS: Options = {
    "print_level": 0,
    "sb": "yes",
    "option_file_name": "",  # a stray ipopt.opt must not change results
    "tol": 1e-8,
    "constr_viol_tol": 1e-6,
    "max_iter": 1000,
    # Measured on power networks: MUMPS is fastest with plain minimum-degree ordering and no matching.
    "mumps_pivot_order": 0,
    "mumps_permuting_scaling": 0,
    "mumps_mem_percent": 100,
    "min_refinement_steps": 0,
}
STRATEGIES: dict[str, Options] = {
    "warm": {"warm_start_init_point": "yes", "mu_init": 1e-3, "max_iter": 300},
    # Nearly halves the iterations where many states are coupled, but strays further from the start's optimum.
    "warm-adaptive": {
        "warm_start_init_point": "yes",
        "warm_start_mult_bound_push": 0.1,
        "mu_strategy": "adaptive",
        "mu_oracle": "loqo",
        "max_iter": 300,
    },
    # For coupled states of a large grid. Their optimum is flat, and an adaptive barrier falls too early and stalls.
    "warm-steady": {
        "warm_start_init_point": "yes",
        "warm_start_mult_bound_push": 0.1,
        "mu_init": 0.1,
        "max_iter": 500,
    },
    # For one outage state, which starts from its intact state.
    "warm-eager": {
        "warm_start_init_point": "yes",
        "mu_init": 1e-2,
        "mu_linear_decrease_factor": 0.05,
        "barrier_tol_factor": 100,
        "max_iter": 150,
    },
    "warm-own": {"warm_start_init_point": "yes", "mu_strategy": "adaptive", "max_iter": 150},
    "adaptive": {"mu_strategy": "adaptive", "max_iter": 150},
    "monotone": {},
    "monotone-brief": {"max_iter": 200},
    # On some large cases, rounding alone keeps the dual residual above 1e-8. PGLib's baseline uses 1e-6 throughout.
    "careful": {"tol": 1e-6, "mumps_permuting_scaling": 7, "mumps_pivtol": 1e-4, "min_refinement_steps": 1},
}


class IpoptProgram:
    """Compiled once for a program's structure, and then solved with any data, bounds and start."""

    def __init__(self, program: Program, user_options: Options, time_limit_s: float | None) -> None:
        if any(block.size for block in program.binary_blocks):
            raise SolveError("the problem is nonlinear and has integer variables, which Ipopt would take as continuous")
        self.functions = assemble(program)
        self._options = ({"max_wall_time": time_limit_s} if time_limit_s else {}) | dict(user_options)
        self._solvers: dict[str, Any] = {}
        self.iterations = 0
        """Of the latest solve, failed or not."""

    def cold_attempts(self, *, plain: bool) -> list[tuple[str, bool]]:
        """Strategies to try in turn, each with whether it starts flat. The adaptive barrier is a lever for speed."""
        return [("monotone" if plain else "adaptive", False), ("monotone", True), ("careful", False)]

    def solve(self, program: Program, bounds: Bounds, start: Point, strategy: str) -> Solution:
        inputs = {
            "x0": np.clip(start.values, bounds.lower, bounds.upper)[:-1],
            "p": program.data,
            "lbx": bounds.lower[:-1],
            "ubx": bounds.upper[:-1],
            "lbg": bounds.row_lower[:-1],
            "ubg": bounds.row_upper[:-1],
            "lam_x0": start.column_duals[:-1],
            "lam_g0": start.row_duals[:-1],
        }
        self.iterations = 0
        try:
            outputs, statistics = _call(self.solver(strategy), inputs)
        except RuntimeError as error:
            raise SolveError(f"Ipopt could not start: {str(error).strip().splitlines()[-1]}") from None
        self.iterations = statistics["iter_count"]
        if statistics["return_status"] != "Solve_Succeeded":
            raise SolveError(f"Ipopt: {statistics['return_status'].replace('_', ' ').lower()}")
        point = Point(outputs["x"], outputs["lam_x"], outputs["lam_g"])
        return Solution(float(outputs["f"][0]), point, -outputs["lam_x"], -outputs["lam_g"])

    def solver(self, strategy: str) -> Any:
        if strategy not in self._solvers:
            options = {
                "ipopt": {**BASE_OPTIONS, **STRATEGIES[strategy], **self._options},
                "grad_f": self.functions.gradient,
                "jac_g": self.functions.jacobian,
                "hess_lag": self.functions.hessian,
                "no_nlp_grad": True,
                "calc_lam_p": False,
                "print_time": False,
                "show_eval_warnings": False,
                "inputs_check": False,
            }
            self._solvers[strategy] = casadi.nlpsol("ipopt", "ipopt", self.functions.problem, options)
        return self._solvers[strategy]


def _call(function: Any, inputs: dict[str, Floats]) -> tuple[dict[str, Floats], dict[str, Any]]:
    """Call through buffers, which spares CasADi's conversion of each number. Outputs get the extra last 0."""
    buffer, evaluate = function.buffer()
    for name, values in inputs.items():
        if len(values):
            buffer.set_arg(function.index_in(name), values.data)
    outputs = {name: np.zeros(function.nnz_out(name) + 1) for name in ("x", "f", "lam_x", "lam_g")}
    for name, values in outputs.items():
        buffer.set_res(function.index_out(name), values.data)
    evaluate()
    return outputs, buffer.stats()


def option_faults(options: Options) -> dict[str, str]:
    """By name, why Ipopt refuses an option. They are tried on a tiny problem, which also loads a linear solver."""
    x = casadi.SX.sym("x")

    def probe(tried: Options) -> Any:
        quiet = {"ipopt": {**tried, "print_level": 0, "sb": "yes"}, "print_time": False}
        return casadi.nlpsol("probe", "ipopt", {"x": x, "f": x**2}, quiet)

    faults = {}
    for name, value in options.items():
        try:
            probe({name: value})
        except RuntimeError as error:
            faults[name] = (
                "Ipopt has no such option" if "No such IPOPT option" in str(error) else f"Ipopt refuses {value!r}"
            )
    if not faults and "linear_solver" in options:
        solver = probe(options)
        solver(x0=1.0)
        if solver.stats()["return_status"] == "Invalid_Option":
            faults["linear_solver"] = f"Ipopt cannot load {options['linear_solver']!r}; hsllib must name its library"
    return faults
