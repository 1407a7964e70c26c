"""What HiGHS refuses is never left out in silence, and its verdicts keep their meanings."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse

from gridworth.solvers.backends.highs import BASIC, LinearModel, Search, solve_mixed
from gridworth.solvers.modelling.program import ABSENT, LinearForm
from gridworth.solvers.outcome import Infeasible, SolveError

INF, ONE = np.inf, np.ones(1)


def form_of(cost, upper, rows=(), row_lower=(), row_upper=(), binaries=0):
    """All columns are at least 0, and the first ones are binary."""
    cost, upper, row_lower, row_upper = (np.array(each, dtype=float) for each in (cost, upper, row_lower, row_upper))
    matrix = sparse.csr_array(np.array(rows, dtype=float).reshape(-1, len(cost)))
    is_binary = np.arange(len(cost)) < binaries
    return LinearForm(cost, 0.0, matrix, np.zeros(len(rows)), row_lower, row_upper, 0 * cost, upper, is_binary)


@pytest.fixture
def model():
    """Maximises x + y, each up to 10."""
    return LinearModel(form_of([-1, -1], [10, 10]))


def test_entries_at_one_place_of_a_new_row_add_up(model):
    """x + 2 x <= 6, a row without entries, and y + x - x <= 4."""
    entries = np.array([2, 0, 3]), np.array([0, 0, 0, 1, 0]), np.array([1.0, 2.0, 1.0, 1.0, -1.0])
    model.add_rows_by_entry(*entries, upper=np.array([6.0, 1.0, 4.0]))
    solution = model.solve()
    assert solution.values[:-1] == pytest.approx([2, 4])
    assert solution.row_duals[:-1] == pytest.approx([-1 / 3, 0, -1])


def test_entries_at_one_place_of_a_new_column_add_up():
    """x - 2 z - 3 z <= 1, with z up to 1."""
    model = LinearModel(form_of([-1], [10], [[1]], [-INF], [1]))
    model.add_columns(0 * ONE, 0 * ONE, ONE, np.array([2]), np.array([0, 0]), np.array([-2.0, -3.0]))
    assert model.solve().values[:-1] == pytest.approx([6, 1])


@pytest.mark.parametrize("binaries", [0, 1])
def test_entries_at_one_place_of_a_loaded_matrix_add_up(binaries):
    matrix = sparse.csr_array(([1.0, 2.0], [1, 1], [0, 2]), shape=(1, 2))
    form = replace(form_of([-1, -1], [1, 10], [[0, 0]], [-INF], [6], binaries), matrix=matrix)
    assert solve_mixed(form, Search(0.0)).objective == pytest.approx(-3)


def test_bounds_hold_beside_an_absent_column_and_one_named_twice(model):
    model.set_bounds(np.array([1, ABSENT, 0, 1]), 0.0, [7.0, 1.0, 2.0, 3.0])
    assert model.solve().values[:-1] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("edit", "arguments", "what"),
    [
        ("add_rows_by_entry", ([1], [0], [1e16], [1.0]), "new rows"),
        ("add_rows_by_entry", ([1], [2], [1.0], [1.0]), "new rows"),
        ("add_rows_by_entry", ([1], [0], [1.0], [np.nan]), "new rows"),
        ("add_columns", ([1.0], [0.0], [1.0], [1], [0], [1.0]), "new columns"),
        ("set_bounds", ([0], [0.0], [np.nan]), "column bounds"),
        ("set_bounds", ([2], [0.0], [1.0]), "column bounds"),
        ("set_row_upper", ([0], [1.0]), "row bounds"),
        ("set_costs", ([1.0, 1.0, 1.0],), "costs"),
    ],
)
def test_an_edit_that_highs_refuses_fails_the_solve(model, edit, arguments, what):
    with pytest.raises(SolveError, match=f"HiGHS refused {what}"):
        getattr(model, edit)(*map(np.array, arguments))


def test_a_model_an_option_or_a_start_that_highs_refuses_fails_the_solve():
    form = form_of([-1], [1], [[1]], [0], [1], binaries=1)
    with pytest.raises(SolveError, match="refused the model"):
        LinearModel(replace(form, matrix=1e16 * form.matrix))
    with pytest.raises(SolveError, match="refused the option time_limit"):
        solve_mixed(form, Search(0.0, time_limit_s=-1.0))
    with pytest.raises(SolveError, match="refused a start"):
        solve_mixed(form, Search(0.0), (np.array([1]), ONE))
    with pytest.raises(SolveError, match="refused a basis"):
        LinearModel(form).start_from((np.full(3, BASIC), np.full(3, BASIC)))


@pytest.mark.parametrize("binaries", [0, 1])
def test_an_unbounded_program_is_not_called_infeasible(binaries):
    with pytest.raises(SolveError, match=r"^HiGHS: unbounded$") as caught:
        solve_mixed(form_of([1, -1], [1, INF], [[1, 1]], [0], [INF], binaries), Search(0.0, 60.0))
    assert not isinstance(caught.value, Infeasible)


def test_an_infeasible_milp_is_called_so_although_its_relaxation_is_unbounded():
    """No three binaries give 1 in each pair."""
    pairs = [[1, 1, 0, 0], [0, 1, 1, 0], [1, 0, 1, 0]]
    with pytest.raises(Infeasible, match=r"^HiGHS: infeasible$"):
        solve_mixed(form_of([0, 0, 0, -1], [1, 1, 1, INF], pairs, [1] * 3, [1] * 3, binaries=3), Search(0.0))
