"""The dispatch of a large grid: its methods forced on small grids, and California beside a plain LP in angles."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import splu

from gridworth.solvers.outcome import SolveError
from gridworth.solvers.security import block, dispatch, factors, prediction
from gridworth.solvers.security.block import StageStart
from gridworth.solvers.security.operator import COLD, BlockStart, Operator
from gridworth.workflow import load_study

from support import long
from year_reference import random_appraisal

COALITIONS = (0, 6, 15, 9)


def curved_appraisal(folder, seed):
    """Two seeds in three have quadratic costs."""
    study = random_appraisal(folder, seed)
    if seed % 3 == 1:
        return study
    units = pd.read_csv(path := folder / "network/generators.csv")
    units.assign(cost_per_mw2h=[0.1, 0.3, 0.0, 0.05, 0.8]).to_csv(path, index=False)
    return load_study(folder / "study.toml", study.settings.model_dump(exclude_unset=True))


def objectives(study):
    """Of the first block. Each coalition starts from the one before."""
    operator, future, start, found = Operator(study, plain=False), study.horizon.futures[0], COLD, []
    for coalition in COALITIONS:
        solved = operator.dispatch(operator.problem(future, future.year.blocks[0], study.built(coalition)), start)
        start = BlockStart(solved.secure.start, solved.intact and solved.intact.start)
        found.append(solved.verified.cost + solved.penalty)
    return found


def as_if_large(monkeypatch, seed):
    monkeypatch.setattr(factors, "MIN_SPARSE_BUSES", 0)
    for name, value in {"FEW_COLUMNS": 0, "NEAR_COLUMNS": 0}.items():
        monkeypatch.setattr(dispatch, name, value)
    for module in (dispatch, block):
        monkeypatch.setattr(module, "MAX_DENSE_LIMITS", 100 if seed % 4 else 1)


@pytest.mark.parametrize("seed", [0, 7, *map(long, range(8, 60))])
def test_the_methods_for_large_grids_find_the_optimum_of_a_small_one(tmp_path, monkeypatch, seed):
    expected = objectives(study := curved_appraisal(tmp_path, seed))
    as_if_large(monkeypatch, seed)
    assert objectives(study) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("seed", [3, *map(long, range(8, 30))])
def test_the_optimum_does_not_rest_on_the_interior_point_method(tmp_path, monkeypatch, seed):
    def failing(*_):
        raise SolveError("it does not converge")

    expected = objectives(study := curved_appraisal(tmp_path, seed))
    as_if_large(monkeypatch, seed)
    monkeypatch.setattr(prediction, "interior_optimum", failing)
    assert objectives(study) == pytest.approx(expected, rel=1e-7)


def test_the_prediction_spares_curved_costs_their_refinement(tmp_path, monkeypatch):
    expected = objectives(study := curved_appraisal(tmp_path, 2))
    as_if_large(monkeypatch, 2)
    monkeypatch.setattr(block, "MAX_REFINEMENTS", 2)
    assert objectives(study) == pytest.approx(expected, rel=1e-7)


def test_the_starts_of_ranges_of_steps_join_into_one_at_the_optimum(tmp_path):
    study = curved_appraisal(tmp_path, 2)
    operator, future = Operator(study, plain=False), study.horizon.futures[0]
    whole = future.year.blocks[0]

    def solved(start, **keys):
        return operator.dispatch(operator.problem(future, whole.model_copy(update=keys), study.built(0)), start)

    ranges = [solved(COLD, steps=1), solved(COLD, first_step=2, steps=whole.steps - 1)]
    cold, warm = solved(COLD), solved(BlockStart(StageStart.joined([each.secure.start for each in ranges])))
    assert warm.verified.cost == pytest.approx(cold.verified.cost, rel=1e-6)
    assert len(warm.secure.dispatch.start.limits) == sum(len(each.secure.dispatch.start.limits) for each in ranges)
    assert StageStart.joined([ranges[0].secure.start, None]) is None


class PlainGrid:
    """A DC grid in MW, from the study's tables alone."""

    def __init__(self, study, coalition):
        grid, built = study.grid, [each for at, each in enumerate(study.options) if coalition >> at & 1]
        circuits = [each in built for each in study.options if each.terms.type == "circuit"]
        is_there, rating = np.append(np.ones(len(study.network.branches), bool), circuits), grid.branches.rating_mva
        self.rating = rating.copy()
        for own in (list(each.branches) for each in built if each.terms.type == "reinforcement"):
            [option] = (each for each in built if list(each.branches) == own)
            self.rating[own] += option.terms.max_mva * rating[own] / rating[own].sum()
        buses, self.rating = sparse.eye_array(len(grid.buses), format="csr"), self.rating[is_there]
        self.incidence = (buses[grid.from_index] - buses[grid.to_index])[np.flatnonzero(is_there)]
        self.reactance, self.at_bus = (grid.branches.x_pu * grid.branches.tap)[is_there], buses[grid.generator_index].T
        self._by_angle = (sparse.diags_array(1 / self.reactance) @ self.incidence)[:, 1:]
        self._factors = splu((self.incidence[:, 1:].T @ self._by_angle).tocsc())

    def flows(self, injection):
        return self._by_angle @ self._factors.solve(injection[1:])

    def after_every_outage(self, flow):
        """Each branch's largest overload, and the branch, the lost one and the LODF wherever its worst is near."""
        worst = np.zeros(len(flow))
        for some in np.array_split(np.arange(len(flow)), 60):
            shares, own = self.flows(self.incidence[some].T.toarray()), np.arange(len(some))
            left = 1 - shares[some, own]
            shares *= np.divide(1, left, out=np.zeros(len(left)), where=np.abs(left) > 1e-7)
            shares[some, own] = -1.0
            after = np.abs(flow[:, None] + shares * flow[some])
            worst = np.maximum(worst, after.max(axis=1))
            branch, at = np.nonzero((after > np.maximum(worst, self.rating)[:, None] - 0.05) & (np.abs(shares) > 1e-6))
            yield branch, some[at], shares[branch, at], after[branch, at]
        self.overload_mw = np.maximum(worst - self.rating, 0.0)


def lower_bound_per_h(study, grid, load_mw, output_mw, limits, overload_price):
    """A relaxation: an LP with some of the limits after outages, and with tangents of the costs. Its columns
    are the segments of the units, the flows, the angles and the overloads."""
    units, (branch, lost, lodf, side), count = study.grid.generators, limits, len(grid.rating)
    linear, square = np.array([(*each.polynomial, 0, 0, 0)[1:3] for each in units.cost]).T[..., None]
    offsets_mw = np.array([-30, -3, -0.3, -0.03, 0, 0.03, 0.3, 3, 30])
    touched = np.clip(output_mw[:, None] + offsets_mw, 0, units.p_max_mw[:, None])
    ends = np.column_stack([0 * output_mw, (touched[:, 1:] + touched[:, :-1]) / 2, units.p_max_mw])
    at_bus, rows = sparse.kron(grid.at_bus, np.ones((1, len(offsets_mw)))), np.arange(len(branch))
    after = sparse.coo_array((np.r_[side, side * lodf], (np.r_[rows, rows], np.r_[branch, lost])), (len(rows), count))
    matrix = sparse.block_array(
        [
            [at_bus, -grid.incidence.T, None, None],
            [None, sparse.diags_array(grid.reactance), -grid.incidence[:, 1:], None],
            [None, after, None, -sparse.eye_array(count, format="csr")[branch]],
        ],
        format="csr",
    )
    free, equations = np.full(len(load_mw) - 1, np.inf), len(load_mw) + count
    cost = np.r_[(linear + 2 * square * touched).ravel(), np.zeros(count + len(free)), np.full(count, overload_price)]
    lower = np.r_[np.zeros(touched.size), -grid.rating, -free, np.zeros(count)]
    upper = np.r_[np.diff(ends).ravel(), grid.rating, free, np.full(count, np.inf)]
    demand = np.r_[load_mw, np.zeros(count)]
    found = linprog(cost, matrix[equations:], grid.rating[branch], matrix[:equations], demand, np.c_[lower, upper])
    assert found.success
    return found.fun - (square[:, 0] * touched[:, 0] ** 2).sum()


@pytest.mark.long
def test_hours_of_california_meet_the_lower_bound_of_a_plain_lp(shared):
    """The dispatch is priced under every outage, without the product's factors. The second coalition starts warm."""
    study = load_study(shared / "studies/scale/california.toml")
    operator, future, start = Operator(study, plain=False), study.horizon.futures[0], COLD
    evening = future.year.blocks[0].model_copy(update={"first_step": 22, "steps": 2})
    for step, coalition in enumerate((0, 0b011111)):
        solved = operator.dispatch(operator.problem(future, evening, study.built(coalition)), start)
        start, grid = BlockStart(solved.secure.start, solved.intact.start), PlainGrid(study, coalition)
        power_mw = solved.verified.schedule.power_mw[step]
        load_mw = study.grid.buses.load_mw * (0.66, 0.60)[step]
        flow = grid.flows(grid.at_bus @ power_mw - load_mw)
        assert power_mw.sum() == pytest.approx(load_mw.sum(), abs=1e-3)
        assert (np.abs(flow) < grid.rating + 1e-3).all()
        branch, lost, lodf, after = map(np.concatenate, zip(*grid.after_every_outage(flow), strict=True))
        is_near = after > (grid.rating + grid.overload_mw)[branch] - 0.05
        limits = np.array([branch, lost])[:, is_near], lodf[is_near], np.sign(flow[branch] + lodf * flow[lost])[is_near]
        cost = sum(curve.at(mw) - curve.at(0.0) for curve, mw in zip(study.grid.generators.cost, power_mw, strict=True))
        objective = cost + future.overload_price * grid.overload_mw.sum()
        bound = lower_bound_per_h(study, grid, load_mw, power_mw, (*limits[0], *limits[1:]), future.overload_price)
        assert objective == pytest.approx(bound, abs=1e-5 * cost)
        overload_mw = solved.secure.dispatch.overload[:, step].sum() * study.grid.base_mva
        assert overload_mw == pytest.approx(grid.overload_mw.sum(), abs=0.01)
