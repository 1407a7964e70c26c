"""Feasible points for many AC outage states, from one factorisation of the intact grid.

A, the Jacobian of the intact grid's equations, is scaled so that each variable moves in proportion to its room, and
A A' is factorised once. That gives the shortest step that meets the linearised equations. An outage changes only a few
of them, four for one branch, so its own shortest step follows by an update of that rank. The steps are repeated without
a new Jacobian, as in the chord method, and Anderson's acceleration makes up for that. A limit is held from the step
that breaks it. This is a heuristic: a state in which it fails may still be feasible.
"""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg.lapack import dposv, dpotrf, dtrtrs
from scipy.optimize import nnls
from scipy.sparse.linalg import splu

from ...cases.arrays import Floats, Indices, Phasors
from ..modelling.program import ABSENT, Bounds, LinearForm
from ..modelling.warm_start import layout
from ..network.grid import branch_data
from .scopf import Scopf

TOLERANCE_PU = 1e-7
MAX_STEPS, MAX_IDLE_STEPS = 40, 10
"""In all, and in a row without a tenth less violation than ever before."""
SETTLED_PU = 0.05
"""Limits are first looked at when no balance is off by more than this, or after `FREE_STEPS`."""
FREE_STEPS = 2
DIVERGED_PU = 1e3
MIN_ROOM_SHARE = 0.05
"""Of its range. A variable at its bound could otherwise not move."""
INSET_PU = 2e-3
"""A limit that is held is aimed at from this far inside, so that it is met after finitely many steps."""
MAX_NEW_LIMITS, MAX_HELD_LIMITS = 20, 150
MAX_MOVE, HOPELESS_MOVE = 1.5, 100.0
"""In units of a variable's room. A longer move is shortened to the first, and one beyond the second ends the search."""
ANDERSON_DEPTH = 4
DAMPING = 1e-13


class _Ends:
    """All that draws power according to the voltages: the branches' from ends, their to ends, and the shunts."""

    def __init__(self, problem: Scopf, position: Indices) -> None:
        """`position` gives, for each of the program's columns, its place in a state's values."""
        network, conditions, grid = problem.study.grid, problem.data.conditions, problem.grid
        data, buses = branch_data(network, "ac", np.ones(len(network.branches))), network.buses
        shunted = np.flatnonzero((buses.shunt_mw != 0) | (buses.shunt_mvar != 0))
        series, turn = data["g"] - 1j * data["b"], np.exp(1j * data["shift"])

        def by_end(at_from: Any, at_to: Any, at_shunts: Any) -> Any:
            return np.concatenate([at_from, at_to, np.broadcast_to(at_shunts, (*at_to.shape[:-1], len(shunted)))], -1)

        self.near = by_end(network.from_index, network.to_index, shunted)
        self._far = by_end(network.to_index, network.from_index, shunted)
        self._own = by_end(
            (series + data["g_from"] - 1j * data["b_from"]) / data["tap"] ** 2,
            series + data["g_to"] - 1j * data["b_to"],
            (buses.shunt_mw - 1j * buses.shunt_mvar)[shunted] / network.base_mva,
        )
        self._mutual = by_end(-series / data["tap"] / turn, -series / data["tap"] * turn, 0.0)
        self.share = by_end(conditions.branch_share, conditions.branch_share, ~conditions.is_dark[:, shunted])
        is_built = np.broadcast_to(conditions.is_built, series.shape)
        self.intact_share = by_end(is_built, is_built, 1.0)
        self._limits_current = by_end(network.branches.limits_current, network.branches.limits_current, False)
        steer = np.broadcast_to(problem.controls.steer, conditions.branch_share.shape)[0]
        self._sense = by_end(1.0 * (steer != ABSENT), -1.0 * (steer != ABSENT), 0.0)
        self._voltage, self._angle = position[grid.voltage[0]], position[grid.angle[0]]
        ports = [each[bus] for each in (self._voltage, self._angle) for bus in (self.near, self._far)]
        self.ports = np.column_stack([*ports, position[by_end(steer, steer, ABSENT)]])
        """By end: its own voltage, the far one, the two angles, and a phase shifter's setting."""
        self.rated = slice(2 * len(series))

    def powers(self, values: Floats) -> Phasors:
        """By state and end, if it were wholly in service."""
        phasors = values.take(self._voltage, axis=1) * np.exp(1j * values.take(self._angle, axis=1))
        powers = phasors.conj().take(self._far, axis=1) * self._mutual
        if len(steered := np.flatnonzero(self._sense)):
            powers[:, steered] *= np.exp(1j * self._sense[steered] * values[:, self.ports[steered, 4]])
        near = phasors.take(self.near, axis=1)
        powers += self._own * near.conj()
        return powers * near

    def loadings(self, values: Floats, powers: Phasors) -> Floats:
        loadings, by_current = np.abs(powers[:, self.rated]), np.flatnonzero(self._limits_current)
        loadings[:, by_current] /= values[:, self.ports[by_current, 0]]
        return loadings

    def power_gradients(self, values: Floats, ends: Indices) -> tuple[Phasors, Phasors]:
        """In one state, the powers of these ends, and their gradients by port."""
        v_near, v_far, angle_near, angle_far, steer = values[self.ports[ends]].T
        own = self._own[ends] * v_near
        mutual = self._mutual[ends] * np.exp(1j * (angle_near - angle_far + self._sense[ends] * steer))
        turning = 1j * mutual * v_near * v_far
        by_port = 2 * own + mutual * v_far, mutual * v_near, turning, -turning, self._sense[ends] * turning
        return (own + mutual * v_far) * v_near, np.array(by_port).T

    def loading_gradients(self, values: Floats, ends: Indices) -> Floats:
        """By port."""
        powers, gradients = self.power_gradients(values, ends)
        by_port = (gradients * (powers.conj() / np.abs(powers))[:, None]).real
        voltage = np.where(self._limits_current[ends], values[self.ports[ends, 0]], 1.0)
        by_port[:, 0] -= self._limits_current[ends] * np.abs(powers) / voltage
        return by_port / voltage[:, None]


class OutageStates:
    """Outage states of one scenario. A state's values are its columns, and then the 0 for which ABSENT stands.
    Its limits are on its values, its linear rows, its angle differences and its loadings, in that order."""

    def __init__(self, problem: Scopf, form: LinearForm, bounds: Bounds, start: Floats) -> None:
        """`problem` has no branches, so its `form` lacks only the shunts. All that the states share must be fixed.
        `start` has the intact grid's solution in each state."""
        columns, rows = layout(problem.program, 2)
        self._columns = columns = np.pad(columns, ((0, 0), (0, 1)), constant_values=ABSENT)
        self._start, rows = np.clip(start, bounds.lower, bounds.upper), rows[:, (rows != ABSENT).all(axis=0)]
        self._start[problem.grid.angle], self._start[ABSENT] = start[problem.grid.angle], 0.0
        position = np.full(len(start), columns.shape[1] - 1)
        position[columns] = np.arange(columns.shape[1])
        self.ends, shared = _Ends(problem, position), self._start.copy()
        shared[columns] = 0.0
        offsets = form.row_offsets + form.matrix @ shared[:-1]
        row_lower, row_upper = (side[rows] - offsets[rows] for side in (bounds.row_lower, bounds.row_upper))
        matrix = sparse.csr_array(
            (form.matrix.data, position[form.matrix.indices], form.matrix.indptr), (len(offsets), columns.shape[1])
        )

        is_equation = (row_lower == row_upper).any(axis=0)
        self._applies, equations = (row_lower == row_upper)[:, is_equation], rows[:, is_equation]
        self._devices = matrix[equations[0]]
        self._deviations = (matrix[equations.ravel()] - matrix[np.tile(equations[0], len(rows))]).tocsr()
        """By state and equation, how its devices differ from those of the first state, as if a DC line has failed."""
        self._targets = np.where(self._applies, row_lower[:, is_equation], 0.0)
        self._balances = self._balance_matrix(problem, equations[0])

        lower, upper = bounds.lower[columns], bounds.upper[columns]
        lower[:, -1] = upper[:, -1] = 0.0
        angles, is_reference = position[problem.grid.angle[0]], problem.data.conditions.is_reference.all(axis=0)
        lower[:, angles], upper[:, angles] = -np.inf, np.inf
        self._is_fixed = lower == upper
        self._centre = np.clip(start[columns[0]], lower.min(axis=0), upper.max(axis=0))
        self.room = _room(self._centre, lower.min(axis=0), upper.max(axis=0))
        self.room[angles[is_reference]] = 0.0
        self._is_fixed &= self.room > 0

        across, min_branch, max_branch = self._branch_limits(problem)
        self._linear = sparse.vstack(
            [sparse.eye_array(len(self.room)), matrix[rows[0, ~is_equation]], across], format="csr"
        )
        self.lower = np.hstack([lower, row_lower[:, ~is_equation], min_branch])
        self.upper = np.hstack([upper, row_upper[:, ~is_equation], max_branch])
        self._factorise()

    def corrected(self, count: int) -> tuple[Floats, Floats]:
        """The program's values, and for the first `count` states the largest violation left, 0 if it is feasible."""
        values, left = self._start[self._columns[:count]], np.full(count, np.inf)
        searches, states, last_progress = self._searches(count), np.arange(count), np.zeros(count)
        deviations = self._deviations[: self._targets[:count].size].tocoo()
        deviating = np.divmod(deviations.row, self._targets.shape[1])
        for step in range(MAX_STEPS):
            own, targets = values[states], self._targets.copy()
            np.subtract.at(targets, deviating, deviations.data * values[deviating[0], deviations.col])
            powers = self.ends.powers(own) * self.ends.share[states]
            misses = targets[states] - (self._devices @ own.T + (self._balances @ powers.T).real).T
            misses *= self._applies[states]
            levels = np.hstack([(self._linear @ own.T).T, self.ends.loadings(own, powers)])
            excess = np.maximum(levels - self.upper[states], self.lower[states] - levels)
            worst_miss, worst_excess = np.abs(misses).max(axis=1), excess.max(axis=1)
            worst = np.maximum(worst_miss, worst_excess)
            last_progress[states[worst < 0.9 * left[states]]] = step
            left[states] = np.fmin(left[states], worst * (worst > TOLERANCE_PU))
            is_open = (worst > TOLERANCE_PU) & (worst < DIVERGED_PU) & (step < last_progress[states] + MAX_IDLE_STEPS)
            for at, intact_step in zip(np.flatnonzero(is_open), self.shortest(misses[is_open]), strict=True):
                search = searches[states[at]]
                if worst_excess[at] > TOLERANCE_PU and (step >= FREE_STEPS or worst_miss[at] < SETTLED_PU):
                    search.hold(own[at], levels[at], excess[at])
                if (move := search.step(intact_step, misses[at], levels[at])) is None:
                    is_open[at] = False
                else:
                    values[states[at]] += self.room * move * ~self._is_fixed[states[at]]
            if not len(states := states[is_open]):
                break
        found = self._start.copy()
        found[self._columns[:count][left == 0]] = values[left == 0]
        return found, left

    def shortest(self, misses: Floats) -> Floats:
        """For each row, the shortest scaled step that changes the intact grid's equations by so much."""
        return np.ascontiguousarray((self._transposed @ self._factors.solve(misses.T)).T)

    def tangents(self, gradients: Floats) -> Floats:
        """Of each row, the part along which the intact grid's equations stay as they are."""
        return gradients - self.shortest((self._jacobian @ gradients.T).T)

    def limit_gradients(self, state: int, values: Floats, limits: Indices) -> Floats:
        gradients, linear = np.zeros((len(limits), len(values))), self._linear
        for gradient, limit in zip(gradients, limits.tolist(), strict=True):
            if limit < linear.shape[0]:
                entries = slice(*linear.indptr[limit : limit + 2])
                gradient[linear.indices[entries]] = linear.data[entries]
        if len(at := np.flatnonzero(limits >= linear.shape[0])):
            ends = limits[at] - linear.shape[0]
            by_port = self.ends.loading_gradients(values, ends) * self.ends.share[state, ends, None]
            gradients[at[:, None], self.ends.ports[ends]] = by_port
        return gradients * self.room * ~self._is_fixed[state]

    def _balance_matrix(self, problem: Scopf, equations: Indices) -> Any:
        """The real part of its product with the ends' powers is what they add to each equation."""
        number = np.full(problem.program.row_count, len(equations))
        number[equations], near = np.arange(len(equations)), self.ends.near
        rows = number[np.append(problem.grid.p_balance[0, near], problem.grid.q_balance[0, near])]
        entries = np.repeat([1.0, -1j], len(near)), (rows, np.tile(np.arange(len(near)), 2))
        return sparse.csr_array(entries, (len(equations) + 1, len(near)))[:-1]

    def _branch_limits(self, problem: Scopf) -> tuple[Any, Floats, Floats]:
        """The matrix of the angle differences, and by state the range of these and of the loadings."""
        network, conditions = problem.study.grid, problem.data.conditions
        branches, is_closed = network.branches, conditions.branch_share > 0
        capacity_mva = conditions.rating_mva + problem.operating_point(self._start).effects.added_mva
        capacity = np.tile(capacity_mva / network.base_mva, 2)
        lower = np.where(is_closed, np.radians(branches.angle_min_deg), -np.inf), np.full(capacity.shape, -np.inf)
        upper = np.where(is_closed, np.radians(branches.angle_max_deg), np.inf), capacity
        across = self._by_port(np.tile([0.0, 0.0, 1.0, -1.0, 0.0], (len(branches), 1)))
        return across, np.hstack(lower), np.hstack(upper)

    def _by_port(self, entries: Any) -> Any:
        """A sparse row for each of the first ends."""
        count, width = entries.shape
        row_starts = width * np.arange(count + 1)
        return sparse.csr_array((entries.ravel(), self.ends.ports[:count].ravel(), row_starts), (count, len(self.room)))

    def _factorise(self) -> None:
        gradients = self.ends.power_gradients(self._centre, np.arange(len(self.ends.near)))[1]
        gradients *= self.room[self.ends.ports]
        self._gradients = self._by_port(gradients)
        drawn = self._balances @ self._by_port(gradients * self.ends.intact_share[:, None])
        self._jacobian = (self._devices * self.room + drawn.real).tocsr()
        self._transposed = self._jacobian.T.tocsr()
        normal = self._jacobian @ self._transposed
        normal += sparse.diags_array(DAMPING * (1 + normal.diagonal()))
        self._factors = splu(normal.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})

    def _searches(self, count: int) -> list["_Search"]:
        """An outage changes the equations of the ends and devices that it takes out, and of the variables it fixes."""
        lost, is_fixed = (self.ends.share - self.ends.intact_share)[:count], self._is_fixed[:count]
        is_changed = (abs(self._balances) @ np.abs(lost).T + abs(self._jacobian) @ is_fixed.T).T > 0
        is_changed |= (abs(self._deviations) @ self.room).reshape(self._applies.shape)[:count] > 0
        state, equation = np.nonzero(is_changed | ~self._applies[:count])
        deviations = self._deviations[state * self._applies.shape[1] + equation] * self.room
        drawn = self._balances[equation].multiply(sparse.csr_array(lost)[state]) @ self._gradients
        gradients = (self._jacobian[equation] + deviations + drawn.real).toarray()
        gradients *= ~is_fixed[state] & self._applies[state, equation, None]
        units = np.zeros((len(equation), self._applies.shape[1]))
        units[np.arange(len(equation)), equation] = 1.0
        parts = equation, self.shortest(units), gradients, self.tangents(gradients)
        by_state = (np.split(each, np.searchsorted(state, np.arange(1, count))) for each in parts)
        return [_Search(self, at, *own) for at, own in enumerate(zip(*by_state, strict=True))]


def _room(values: Floats, lower: Floats, upper: Floats) -> Floats:
    nearest = np.minimum(values - lower, upper - values)
    return np.minimum(np.maximum(nearest, MIN_ROOM_SHARE * np.minimum(upper - lower, 4.0)), 1.0)


class _Search:
    """One state's steps. The equations that its outage changes are released, and their new form is imposed."""

    def __init__(
        self, states: OutageStates, state: int, changed: Indices, responses: Floats, gradients: Floats, tangents: Floats
    ) -> None:
        """By changed equation: the intact grid's shortest step for it alone, its new gradient, and its tangent."""
        self._states, self._state, self._changed, self._gradients = states, state, changed, gradients
        self._released = np.linalg.qr(responses.T)[0].T
        self._imposed = np.linalg.pinv(tangents + gradients @ self._released.T @ self._released, 1e-9).T
        self._limits, self._sides = np.zeros(0, dtype=np.int64), np.zeros(0)
        self._normals = self._moves = np.zeros((0, len(states.room)))
        """By held limit, its outward gradient, and the part of that along which the state's equations hold."""
        self._aims = self._inset = self._root = np.zeros(0)
        """`_root` is the Cholesky factor of the moves' products with each other."""
        self._past: list[tuple[Floats, Floats]] = []

    def hold(self, values: Floats, levels: Floats, excess: Floats) -> None:
        """The worst of the broken limits that are not held yet."""
        states, upper = self._states, self._states.upper[self._state]
        excess[self._limits[(levels[self._limits] > upper[self._limits]) == (self._sides > 0)]] = 0.0
        if len(new := np.flatnonzero(excess > TOLERANCE_PU)):
            new = new[np.argsort(-excess[new], kind="stable")[:MAX_NEW_LIMITS]]
            sides = np.where(levels[new] > upper[new], 1.0, -1.0)
            normals = sides[:, None] * states.limit_gradients(self._state, values, new)
            moves = states.tangents(normals) + normals @ self._released.T @ self._released
            moves -= moves @ self._gradients.T @ self._imposed
            self._limits, self._sides = np.append(self._limits, new), np.append(self._sides, sides)
            self._normals, self._moves = np.vstack([self._normals, normals]), np.vstack([self._moves, moves])
            lower, upper = states.lower[self._state, self._limits], upper[self._limits]
            self._inset = np.minimum(INSET_PU, (upper - lower) / 4)
            self._aims = np.where(self._sides > 0, upper, -lower) - self._inset
            gram = self._moves @ self._moves.T
            self._root = dpotrf(gram + np.diag(1e-9 * gram.diagonal() + 1e-14))[0]

    def step(self, intact_step: Floats, misses: Floats, levels: Floats) -> Floats | None:
        """The scaled step, or None if the search is given up."""
        step = intact_step - self._released @ intact_step @ self._released
        step += (misses[self._changed] - self._gradients @ step) @ self._imposed
        beyond = self._sides * levels[self._limits] + self._normals @ step - self._aims
        if (is_near := beyond < self._inset / 2).all():
            return self._accelerated(step)
        beyond[is_near], self._past = np.minimum(beyond[is_near], 0.0), []
        try:  # the dual of the shortest move that brings all held limits back
            move = nnls(self._root, dtrtrs(self._root, beyond, trans=1)[0], maxiter=2000)[0] @ self._moves
        except (RuntimeError, ValueError):  # it cycles, or the search has diverged
            return None
        longest = np.abs(move).max()
        is_hopeful = longest < HOPELESS_MOVE and len(self._limits) <= MAX_HELD_LIMITS
        return step - move / max(longest / MAX_MOVE, 1.0) if is_hopeful else None

    def _accelerated(self, step: Floats) -> Floats:
        """Anderson's method. `_past` has the latest steps as they were proposed, and as they were taken."""
        taken = step
        if self._past:
            proposed, moved = map(np.array, zip(*self._past, strict=True))
            changes = np.diff(proposed, axis=0, append=step[None])
            gram = changes @ changes.T
            gram.flat[:: len(gram) + 1] *= 1 + 1e-10
            _, weights, has_failed = dposv(gram, changes @ step)
            taken = step if has_failed else step - weights @ (moved + changes)
        self._past = [*self._past[1 - ANDERSON_DEPTH :], (step, taken)]
        return taken
