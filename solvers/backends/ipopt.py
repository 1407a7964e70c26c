"""Ipopt, called in process through CasADi."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from ...cases.arrays import Floats
from ..checks.violation import outside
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


FLAT_OPTIMUM: Options = {"first_hessian_perturbation": 1e-7, "fast_step_computation": "yes"}
"""For guarded solves. Their programs are large, and curve so little that Ipopt's usual perturbation stalls it."""
LAST_BARRIER_SHARE = 0.25
"""Of the tolerance. That is where Ipopt's default barrier ends, and a guarded solve does not go on below it."""
MAX_JUDGED_VIOLATION = 1.0
"""An iterate that breaks the program's own rows by more than this says little of the constraints that it lacks."""


@dataclass(frozen=True)
class Progress:
    """How far an interrupted solve had come."""

    strategy: str
    barrier: float
    point: Point

    def options(self) -> Options:
        """With these, Ipopt leaves the point as it is."""
        pushes = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac", "mult_bound_push")
        options = {f"warm_start_{name}": min(self.barrier, 0.1) / 100 for name in pushes}
        return options | {"warm_start_init_point": "yes", "mu_init": self.barrier}


@dataclass
class Interrupted(Exception):
    """An iterate broke a constraint that the program lacks."""

    values: Floats
    progress: Progress | None
    """Up to the last iterate that broke none, if there was one after the start."""


@dataclass(frozen=True)
class Guard:
    """For a program that lacks some constraints."""

    is_broken: Callable[[Floats], bool]
    resumed: Progress | None = None


class _Watcher(casadi.Callback):  # type: ignore[misc]
    """Ipopt shows it each iterate."""

    def __init__(self, guard: Guard, bounds: Bounds) -> None:
        super().__init__()
        self._guard, self._bounds, self._count = guard, bounds, 0
        self.last_good: tuple[int, Point] | None = None
        self.broken: Floats | None = None
        self.construct("watcher", {})

    def get_n_in(self) -> int:
        return int(casadi.nlpsol_n_out())

    def get_sparsity_in(self, at: int) -> Any:
        columns, rows = len(self._bounds.lower) - 1, len(self._bounds.row_lower) - 1
        sizes = {"f": 1, "x": columns, "lam_x": columns, "g": rows, "lam_g": rows}
        return casadi.Sparsity.dense(size, 1) if (size := sizes.get(casadi.nlpsol_out(at))) else casadi.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, inputs: Any, outputs: Any) -> int:
        named = dict(zip(casadi.nlpsol_out(), inputs, strict=True))
        x, g, lam_x, lam_g = (np.append(np.frombuffer(named[name]), 0.0) for name in ("x", "g", "lam_x", "lam_g"))
        if not self._guard.is_broken(x):
            self.last_good = self._count, Point(x, lam_x, lam_g)
        elif outside(g, self._bounds.row_lower, self._bounds.row_upper).max() < MAX_JUDGED_VIOLATION:
            self.broken = x
        self._count += 1
        np.frombuffer(outputs[0])[0] = self.broken is not None
        return 0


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

    def solve(
        self, program: Program, bounds: Bounds, start: Point, strategy: str, guard: Guard | None = None
    ) -> Solution:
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
        self.iterations, watcher = 0, guard and _Watcher(guard, bounds)
        try:
            if guard:
                last_barrier = LAST_BARRIER_SHARE * float(self._options.get("tol", BASE_OPTIONS["tol"]))
                options = {**FLAT_OPTIMUM, "mu_target": last_barrier, **STRATEGIES[strategy]}
                options |= guard.resumed.options() if guard.resumed else {}
                solver = self._new_solver(options, iteration_callback=watcher)
            else:
                solver = self.solver(strategy)
            outputs, statistics = _call(solver, inputs)
        except RuntimeError as error:
            raise SolveError(f"Ipopt could not start: {str(error).strip().splitlines()[-1]}") from None
        self.iterations = statistics["iter_count"]
        if watcher and watcher.broken is not None:
            count, point = watcher.last_good or (0, start)
            barrier = statistics["iterations"]["mu"][count]
            raise Interrupted(watcher.broken, Progress(strategy, barrier, point) if count else None)
        if statistics["return_status"] != "Solve_Succeeded":
            raise SolveError(f"Ipopt: {statistics['return_status'].replace('_', ' ').lower()}")
        point = Point(outputs["x"], outputs["lam_x"], outputs["lam_g"])
        return Solution(float(outputs["f"][0]), point, -outputs["lam_x"], -outputs["lam_g"])

    def solver(self, strategy: str) -> Any:
        if strategy not in self._solvers:
            self._solvers[strategy] = self._new_solver(STRATEGIES[strategy])
        return self._solvers[strategy]

    def _new_solver(self, strategy: Options, **more: Any) -> Any:
        options = {
            "ipopt": {**BASE_OPTIONS, **strategy, **self._options},
            "grad_f": self.functions.gradient,
            "jac_g": self._jacobian,
            "hess_lag": self.functions.hessian,
            "no_nlp_grad": True,
            "calc_lam_p": False,
            "print_time": False,
            "show_eval_warnings": False,
            "inputs_check": False,
        }
        return casadi.nlpsol("ipopt", "ipopt", self.functions.problem, options | more)

    @cached_property
    def _jacobian(self) -> Any:
        """Without the rows' values, which CasADi expects beside it but never passes on to Ipopt."""
        inputs = self.functions.jacobian.mx_in()
        rows, entries = self.functions.jacobian.call(inputs, True, False)
        return casadi.Function("jacobian", inputs, [casadi.MX(*rows.shape), entries])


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
