"""HiGHS: linear programs that stay loaded while their bounds, costs and rows change, and mixed-integer ones, with the
best solution that was found and the bound that was proved."""

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import chain
from typing import Any, NamedTuple

import highspy
import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ...cases.arrays import Array, Floats, Indices
from ..modelling.program import ABSENT, Bounds, LinearForm, Point, Program, Solution, assemble, linear_form
from ..outcome import Infeasible, SolveError

MAX_QUICK_ENTRIES = 200_000
"""An LP with no more ends within seconds, so a signal can wait for it."""
BASIS_STATUSES = np.array(sorted(highspy.HighsBasisStatus.__members__.values(), key=int), dtype=object)
AT_LOWER, BASIC = int(highspy.HighsBasisStatus.kLower), int(highspy.HighsBasisStatus.kBasic)
AT_UPPER = int(highspy.HighsBasisStatus.kUpper)
Status = highspy.HighsModelStatus
REFUSED = highspy.HighsStatus.kError
OUT_OF_RANGE = ": a coefficient or a bound is out of range"
_SCRATCH = threading.local()
Basis = tuple[Array, Array]
"""The status of each column, and of each row."""


def checked(status: Any, what: str) -> None:
    """HiGHS raises nothing: it leaves out what it refuses, and would then solve another model. A warning is no refusal.
    It tells of bounds that cross, which the solve finds too, or of entries below 1e-9, which count as 0."""
    if status == REFUSED:
        raise SolveError(f"HiGHS refused {what}")


def set_options(highs: Any, **options: Any) -> None:
    for name, value in options.items():
        checked(highs.setOptionValue(name, value), f"the option {name} = {value}")


def new_highs() -> Any:
    highs = highspy.Highs()
    set_options(highs, output_flag=False, threads=1)
    return highs


def load(highs: Any, form: LinearForm, cost_unit: float = 1.0) -> None:
    if form.is_binary.any() or form.matrix.nnz > MAX_QUICK_ENTRIES:
        for hook in (highs.cbMipInterrupt, highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            hook.subscribe(lambda _: None)  # Python handles a signal only while it runs code of its own
    matrix = form.matrix
    if not matrix.has_canonical_format:
        (matrix := matrix.copy()).sum_duplicates()
    status = highs.passModel(
        len(form.cost),
        matrix.shape[0],
        matrix.nnz,
        int(highspy.MatrixFormat.kRowwise),
        int(highspy.ObjSense.kMinimize),
        form.constant / cost_unit,
        form.cost / cost_unit,
        form.lower,
        form.upper,
        form.row_lower - form.row_offsets,
        form.row_upper - form.row_offsets,
        matrix.indptr.astype(np.int32),
        matrix.indices.astype(np.int32),
        matrix.data,
        form.is_binary.astype(np.int32),
    )
    checked(status, f"the model{OUT_OF_RANGE}")


def run(highs: Any) -> Any:
    """The model's status. HiGHS refuses one thread if the calling program has used it with more, until it is reset."""
    if highs.run() == REFUSED and highs.getModelStatus() == Status.kNotset:
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()
    return highs.getModelStatus()


def basis_of(highs: Any) -> Basis:
    basis = highs.getBasis()
    columns, rows = (np.fromiter(map(int, each), np.int8) for each in (basis.col_status, basis.row_status))
    return columns, rows


def set_basis(highs: Any, statuses: Basis) -> None:
    basis = highspy.HighsBasis()
    basis.col_status, basis.row_status = (BASIS_STATUSES[each].tolist() for each in statuses)
    basis.alien = sum(np.count_nonzero(each == BASIC) for each in statuses) != len(statuses[1])
    checked(highs.setBasis(basis), "a basis")


def forget_basis(highs: Any) -> None:
    checked(highs.clearSolver(), "to forget its basis")


def failure_of(highs: Any) -> SolveError:
    status = highs.getModelStatus()
    if status == Status.kUnboundedOrInfeasible:
        status = _unbounded_or_infeasible(highs)
    error = Infeasible if status == Status.kInfeasible else SolveError
    return error(f"HiGHS: {highs.modelStatusToString(status).lower()}")


def _unbounded_or_infeasible(highs: Any) -> Any:
    """Without its costs the model cannot be unbounded, so a solve in the time that is left tells the two apart."""
    model, costless = highs.getLp(), new_highs()
    model.col_cost_ = np.zeros(model.num_col_)
    set_options(costless, time_limit=max(highs.getOptions().time_limit - highs.getRunTime(), 0.0))
    checked(costless.passModel(model), "the model without its costs")
    verdicts = {Status.kOptimal: Status.kUnbounded, Status.kInfeasible: Status.kInfeasible}
    return verdicts.get(run(costless), Status.kUnboundedOrInfeasible)


def usual_cost(cost: Floats) -> float:
    """A unit in which the costs are of a size that suits HiGHS's absolute tolerances."""
    sizes = np.abs(cost[cost != 0])
    return 2.0 ** round(np.log2(sizes).sum() / len(sizes)) if len(sizes) else 1.0


@dataclass(frozen=True)
class LinearSolution:
    """The vectors end in an extra 0, so that ABSENT can index them."""

    objective: float
    _solution: Any
    _cost_unit: float

    @cached_property
    def values(self) -> Floats:
        return _with_zero(self._solution.col_value)

    @cached_property
    def reduced_costs(self) -> Floats:
        return _with_zero(self._solution.col_dual) * self._cost_unit

    @cached_property
    def row_values(self) -> Floats:
        return np.array(self._solution.row_value)

    @cached_property
    def row_duals(self) -> Floats:
        """How the objective grows as each row's bounds rise."""
        return _with_zero(self._solution.row_dual) * self._cost_unit


class Tuning(NamedTuple):
    """Options of the simplex method, by their names in HiGHS."""

    simplex_strategy: int = 0
    simplex_dual_edge_weight_strategy: int = 1
    dual_simplex_cost_perturbation_multiplier: float = 1.0


SMALL = Tuning()
LARGE_DENSE = Tuning(simplex_dual_edge_weight_strategy=2, dual_simplex_cost_perturbation_multiplier=0.0)
"""Perturbed costs would differ by more than neighbouring chords do. Steepest edge avoids more of the tiny pivots."""
LARGE_SPARSE = Tuning(simplex_strategy=1)
"""It keeps to the dual simplex, as the primal one may fail there and leave only a cold start."""


class LinearModel:
    def __init__(self, form: LinearForm, cost_unit: float | None = None, *, is_small: bool = False) -> None:
        """If it `is_small`, presolving would take longer than solving."""
        self.form, self.iterations = form, 0
        self._cost_unit = cost_unit or usual_cost(form.cost)
        self._highs = new_highs()
        set_options(self._highs, simplex_scale_strategy=0)  # else the first solve's scaling would outlive it
        # Devex pricing: steepest edge works its weights out again after each change, which takes a third longer here.
        set_options(self._highs, simplex_dual_edge_weight_strategy=1)
        if is_small:
            set_options(self._highs, presolve="off")
            set_options(self._highs, simplex_strategy=0)  # the primal simplex where only costs have changed
        load(self._highs, form.relaxed(), self._cost_unit)

    @classmethod
    def empty(cls, cost_unit: float) -> "LinearModel":
        """A small one, to be built up from rows and columns."""
        return cls(_empty_form(), cost_unit, is_small=True)

    @classmethod
    def scratch(cls, cost_unit: float, tuning: Tuning) -> "LinearModel":
        """An empty one that lasts until this thread asks for the next. That spares setting HiGHS up anew."""
        model = _SCRATCH.model = getattr(_SCRATCH, "model", None) or cls.empty(cost_unit)
        checked(model._highs.clearModel(), "to clear its model")
        set_options(model._highs, **tuning._asdict())
        model._cost_unit = cost_unit
        return model

    def restart(self) -> None:
        """Forget the added rows and the basis, so that what follows does not depend on earlier solves."""
        added = np.arange(self.form.matrix.shape[0], self._highs.getNumRow())
        forget_basis(self._highs)
        self.delete_rows(added)

    def delete_rows(self, rows: Indices) -> None:
        """In rising order. The basis stays if they are all basic."""
        checked(self._highs.deleteRows(len(rows), rows.astype(np.int32)), "to delete rows")

    def set_bounds(self, columns: Indices, lower: ArrayLike, upper: ArrayLike) -> None:
        """As in a Program, ABSENT columns are passed over, and one that is named twice takes its last bounds."""
        sides = np.empty((2, *columns.shape))
        sides[0], sides[1] = lower, upper
        sides = sides.reshape(2, -1)
        named = columns.ravel().astype(np.int32)
        if self._highs.changeColsBounds(len(named), named, *sides) == REFUSED:
            last = len(named) - 1 - np.unique(named[::-1], return_index=True)[1]
            kept = last[named[last] != ABSENT]
            status = self._highs.changeColsBounds(len(kept), named[kept], *(side[kept] for side in sides))
            checked(status, "column bounds")

    def set_row_bounds(self, rows: Indices, lower: Floats, upper: Floats) -> None:
        checked(self._highs.changeRowsBounds(len(rows), rows.astype(np.int32), lower, upper), "row bounds")

    def set_row_upper(self, rows: Indices, upper: Floats) -> None:
        """For rows without a lower bound."""
        self.set_row_bounds(rows, np.full(len(rows), -np.inf), upper)

    def bookmark(self) -> Callable[[], None]:
        """A function that goes back to the present basis, and forgets all solves since."""
        basis = self._highs.getBasis()

        def go_back() -> None:
            forget_basis(self._highs)
            checked(self._highs.setBasis(basis), "a basis")

        set_options(self._highs, simplex_strategy=1)  # the dual simplex, since only bounds will change
        return go_back

    def set_costs(self, cost: Floats) -> None:
        columns = np.arange(len(cost), dtype=np.int32)
        checked(self._highs.changeColsCost(len(cost), columns, cost / self._cost_unit), "costs")

    def add_rows_by_entry(
        self, counts: Indices, columns: Indices, values: Floats, upper: Floats, lower: Floats | None = None
    ) -> None:
        """`counts` says how many of the entries each row has. Entries at the same place add up."""
        lower = np.full(len(upper), -np.inf) if lower is None else lower
        _add(self._highs.addRows, "rows", (len(upper), lower, upper), counts, columns, values)

    def add_columns(
        self, cost: Floats, lower: Floats, upper: Floats, counts: Indices, rows: Indices, values: Floats
    ) -> None:
        _add(self._highs.addCols, "columns", (len(cost), cost / self._cost_unit, lower, upper), counts, rows, values)

    def basics(self) -> tuple[Indices, Indices]:
        """The basic columns, and the basic rows."""
        basic = self._basic_variables()
        return basic[basic >= 0], -1 - basic[basic < 0]

    def row_duals_at(self, cost: Floats) -> Floats:
        """Of the present basis, if the columns had these costs."""
        basic = self._basic_variables()
        status, duals = self._highs.getBasisTransposeSolve(np.where(basic >= 0, cost[np.maximum(basic, 0)], 0.0))
        checked(status, "to solve with its basis")
        return np.array(duals)

    def _basic_variables(self) -> Indices:
        status, basic = self._highs.getBasicVariables()
        checked(status, "to give its basis")
        return basic

    def basis(self) -> Basis:
        return basis_of(self._highs)

    def start_from(self, statuses: Basis) -> None:
        set_basis(self._highs, statuses)

    def solve(self) -> LinearSolution:
        """From the latest basis, afresh if that fails, and by the interior point method if that ends undecided."""
        highs = self._highs
        if run(highs) != Status.kOptimal:
            forget_basis(highs)
            if run(highs) not in (Status.kOptimal, Status.kInfeasible):
                forget_basis(highs)
                set_options(highs, solver="ipm")
                run(highs)
                set_options(highs, solver="choose")
            if highs.getModelStatus() != Status.kOptimal:
                raise failure_of(highs)
        self.iterations = highs.getInfoValue("simplex_iteration_count")[1]
        return LinearSolution(highs.getObjectiveValue() * self._cost_unit, highs.getSolution(), self._cost_unit)


def _add(
    add: Callable[..., Any], what: str, leading: tuple[Any, ...], counts: Indices, positions: Indices, values: Floats
) -> None:
    """HiGHS adds nothing if two entries share a place. That is rare, so they are only then looked for and summed."""
    if add(*leading, *_entries(counts, positions, values)) == REFUSED:
        owners = np.repeat(np.arange(len(counts)), counts)
        (owners, positions), place = np.unique([owners, positions], axis=1, return_inverse=True)
        counts, values = np.bincount(owners, minlength=len(counts)), np.bincount(place.ravel(), values).astype(float)
        checked(add(*leading, *_entries(counts, positions, values)), f"new {what}{OUT_OF_RANGE}")


def _entries(counts: Indices, positions: Indices, values: Floats) -> tuple[int, Array, Array, Floats]:
    return len(values), (counts.cumsum() - counts).astype(np.int32), positions.astype(np.int32, copy=False), values


@cache
def _empty_form() -> LinearForm:
    none = np.zeros(0)
    return LinearForm(none, 0.0, sparse.csr_array((0, 0)), none, none, none, none, none, none > 0)


def _with_zero(values: list[float]) -> Floats:
    return np.fromiter(chain(values, (0.0,)), float, len(values) + 1)


STRATEGIES: dict[str, dict[str, str]] = {
    "warm": {"solver": "simplex", "presolve": "off"},
    "simplex": {"solver": "simplex", "presolve": "on"},
    "interior": {"solver": "ipm", "presolve": "off"},
}


class HighsProgram:
    """Keeps the matrix while only bounds change. Each solve starts from the basis it is given, and from no other."""

    def __init__(self, program: Program, time_limit_s: float | None) -> None:
        self.functions = assemble(program)
        self._time_limit_s = time_limit_s or np.inf
        self._loaded: Program | None = None
        self._highs: Any = new_highs()
        set_options(self._highs, simplex_scale_strategy=0)  # else the first solve's scaling would outlive it
        self.iterations = 0

    def cold_attempts(self, *, plain: bool) -> list[tuple[str, bool]]:
        return [("simplex", False), ("interior", False)]

    def solve(self, program: Program, bounds: Bounds, start: Point, strategy: str) -> Solution:
        highs = self._highs
        if program is not self._loaded:
            self._load(program)
        forget_basis(highs)
        columns, rows = (np.arange(count, dtype=np.int32) for count in (program.column_count, program.row_count))
        checked(highs.changeColsBounds(len(columns), columns, bounds.lower[:-1], bounds.upper[:-1]), "column bounds")
        sides = (side[:-1] - self._offsets for side in (bounds.row_lower, bounds.row_upper))
        checked(highs.changeRowsBounds(len(rows), rows, *sides), "row bounds")
        # HiGHS's clock runs on from one solve to the next.
        set_options(highs, **STRATEGIES[strategy], time_limit=highs.getRunTime() + self._time_limit_s)
        if strategy == "warm":
            set_basis(highs, (start.column_duals[:-1].astype(int), start.row_duals[:-1].astype(int)))
        status = run(highs)
        self.iterations = max(highs.getInfo().simplex_iteration_count, 0)
        if status != highspy.HighsModelStatus.kOptimal:
            raise failure_of(highs)
        solution = highs.getSolution()
        column_duals, row_duals = (np.append(statuses, 0.0) for statuses in basis_of(highs))
        point = Point(np.append(solution.col_value, 0.0), column_duals, row_duals)
        return Solution(
            highs.getObjectiveValue(), point, *(np.append(each, 0.0) for each in (solution.col_dual, solution.row_dual))
        )

    def _load(self, program: Program) -> None:
        form = linear_form(program, self.functions)
        self._offsets = form.row_offsets
        self._loaded = None  # a model that is refused still displaces the one before
        load(self._highs, form)
        self._loaded = program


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
