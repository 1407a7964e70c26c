"""Three ways to find the cheapest dispatch of one step under given ratings. Each verifies its answer.

Ratings are in MVA, for the intact grid and after an outage, and then by branch.
"""

from contextlib import suppress
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ....cases.arrays import Floats, Indices
from ....cases.network.elements import Network
from ....cases.studies.redispatch import RedispatchStudy
from ...backends.engine import Engine
from ...checks.outage_flows import OutageFlows
from ...checks.supply import check_supply
from ...checks.violation import tolerated
from ...conditions import FlowLimits, FlowModel, Operation, ratings_mva
from ...modelling import links
from ...modelling.linear_form import linear_form
from ...modelling.program import Program, Solution
from ...modelling.warm_start import WarmStart
from ...network.grid import place_buses_alone, place_generation_cost, place_renewables
from ...network.outage_factors import OutageFactors
from ...operation.opf import OptimalPowerFlow
from ...operation.preventive.dispatch import Dispatch, secure_dispatch
from ...operation.preventive.layout import Layout
from ...operation.preventive.pooled_lp import PooledLp
from ...operation.preventive.restricted_lp import capacities
from ...operation.preventive.start import Start
from ...outcome import SolveError

MIN_PLAYERS_TO_POOL, MAX_POOL_SAMPLES = 8, 100
NO_START = np.zeros(1)


class Redispatched(NamedTuple):
    cost: float
    loading_mva: Floats
    """Of the players' branches."""
    violation_pu: float
    start: Floats


class Dispatcher(Protocol):
    def solve(self, limits_mva: Floats, start: Floats | None) -> Redispatched: ...


def dispatcher_for(
    study: RedispatchStudy, network: Network, model: FlowModel, players: Indices, engine: Engine, *, plain: bool
) -> Dispatcher:
    if model == "dc" and not plain and has_linear_costs(network):
        return InFactors(SecuredStep(study, network), players, engine)
    if study.outages:
        return InAngles(SecuredStep(study, network), players, engine)
    return Intact(OptimalPowerFlow(network, model, players), engine)


def has_linear_costs(network: Network) -> bool:
    return all(curve.degree <= 1 for curve in (*network.generators.cost, *network.dc_lines.cost))


@lru_cache(maxsize=1)
def _factors_of(study: RedispatchStudy) -> tuple[OutageFactors, OutageFlows]:
    network, is_closed = study.network, np.ones(len(study.network.branches), dtype=bool)
    factors = OutageFactors(network, is_closed, study.outages, np.zeros(0, dtype=np.int64))
    return factors, OutageFlows(network, is_closed, study.outages)


class SecuredStep:
    """One step's DC grid with the study's outages."""

    def __init__(self, study: RedispatchStudy, network: Network) -> None:
        self.network, (self.factors, self.power_flows), branches = network, _factors_of(study), network.branches
        self.susceptance = 1 / (branches.x_pu * branches.tap)
        across_rad = np.radians([branches.angle_min_deg, branches.angle_max_deg]) - np.radians(branches.shift_deg)
        self._by_angle = np.sort(self.susceptance * across_rad, axis=0)[..., None]
        self.rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
        rating = self.rating_mva[..., None] / network.base_mva
        self._ratings, self._has_outages = FlowLimits(-rating, rating), bool(study.outages)

    def limits(self, limits_mva: Floats) -> FlowLimits:
        """The angle limits hold in every state, and are never lifted."""
        rating = limits_mva[..., None] / self.network.base_mva
        return FlowLimits(np.maximum(-rating, self._by_angle[0]), np.minimum(rating, self._by_angle[1]))

    def loading_mva(self, flow_pu: Floats, branches: Indices) -> Floats:
        """The rating, plus what the flow exceeds its limit by in the state that is worst for it."""
        if not self._has_outages:
            return np.abs(flow_pu[branches, 0]) * self.network.base_mva
        rating = self._ratings.upper[0, branches, 0]
        loading = np.abs(flow_pu[branches, 0])
        rated = np.flatnonzero(np.isfinite(rating))
        loading[rated] = (
            rating[rated] + self.power_flows.excess_pu(flow_pu, self._ratings, branches[rated], np.inf)[:, 0]
        )
        return loading * self.network.base_mva

    def verified(self, operation: Operation, spilled_pu: Floats, limits: FlowLimits) -> tuple[Floats, float]:
        """The flows, and the largest violation. Raises SolveError if that is too large."""
        injection_mw, violation = check_supply(self.network, operation, spilled_pu * self.network.base_mva)
        flows = self.power_flows.check(injection_mw, 0.0, limits)
        return flows.flow_pu, tolerated(max(violation, flows.violation))


class Intact:
    """The optimal power flow as it is stated, in AC or DC."""

    def __init__(self, opf: OptimalPowerFlow, engine: Engine) -> None:
        self._opf, self._engine = opf, engine

    def solve(self, limits_mva: Floats, start: Floats | None) -> Redispatched:
        opf = self._opf
        point = None if start is None else WarmStart.from_vector(start).point(opf.program, (0,))
        solution, violation = opf.solve(self._engine, limits_mva[0], point)
        own_start = WarmStart.of(opf.program, (0,), solution.point).to_vector()
        return Redispatched(solution.objective, opf.loading_mva(solution)[opf.adjustable], violation.size_pu, own_start)


class InFactors:
    """DC with linear costs: a small LP in PTDF and LODF, in which neighbouring coalitions differ by a few rows."""

    def __init__(self, step: SecuredStep, players: Indices, engine: Engine) -> None:
        self._step, self._players, self._engine, network, program = step, players, engine, step.network, Program()
        self._grid = place_buses_alone(program, network)
        self._spilled = place_renewables(program, self._grid, network.renewables.capacity_mw[None], 0.0)
        place_generation_cost(program, self._grid, np.ones((1, 1)))
        self._layout = Layout(program, form := linear_form(program, engine.compiled(program).functions), self._grid)
        self._offers = self._layout.offers(form.lower, form.upper)

    def solve(self, limits_mva: Floats, start: Floats | None) -> Redispatched:
        """A warm solve among many players first tries the pooled LP, which needs no start."""
        limits, is_pooled = self._step.limits(limits_mva), len(self._players) >= MIN_PLAYERS_TO_POOL
        if start is not None:
            with suppress(SolveError):
                if not is_pooled:
                    return self._in_full(limits, Start.from_vector(start))
                if found := self._pooled.solve(limits):
                    return self._verified(*found, limits, NO_START)
        cold = self._in_full(limits, None)
        return cold._replace(start=NO_START) if is_pooled else cold

    def _dispatch(self, limits: FlowLimits, start: Start | None) -> Dispatch:
        return secure_dispatch(self._layout, self._step.factors, self._offers, limits, start, self._engine.check_clock)

    def _in_full(self, limits: FlowLimits, start: Start | None) -> Redispatched:
        found = self._dispatch(limits, start)
        return self._verified(found.objective, found.x, found.iterations, limits, found.start.to_vector())

    def _verified(self, cost: float, x: Floats, iterations: int, limits: FlowLimits, start: Floats) -> Redispatched:
        values, step = self._layout.in_program(x), self._step
        flow_pu, violation_pu = step.verified(self._grid.operation(values), values[self._spilled], limits)
        self._engine.iterations += iterations
        return Redispatched(cost, step.loading_mva(flow_pu, self._players), violation_pu, start)

    @cached_property
    def _pooled(self) -> PooledLp:
        """Its samples are fixed coalitions of all sizes, so that no result depends on earlier solves."""
        count, chance, samples = len(self._players), np.random.default_rng(0), list[Dispatch]()
        for share in np.linspace(1, 0, min(count**2 // 4, MAX_POOL_SAMPLES)):
            limits_mva = self._step.rating_mva.copy()
            limits_mva[:, self._players[chance.random(count) >= share]] = np.inf
            samples.append(self._dispatch(self._step.limits(limits_mva), samples[-1].start if samples else None))
        limits_mva[:, self._players[::2]] = self._step.rating_mva[:, self._players[::2]]
        return PooledLp(self._layout, self._step.factors, self._offers, samples, self._step.limits(limits_mva))


class InAngles:
    """DC with outages and any costs: the optimal power flow, with a row for each limit that an outage has broken.
    Those limits are its start."""

    def __init__(self, step: SecuredStep, players: Indices, engine: Engine) -> None:
        self._step, self._players, self._engine = step, players, engine

    def solve(self, limits_mva: Floats, start: Floats | None) -> Redispatched:
        return self.optimum(limits_mva, start)[0]

    def optimum(
        self, limits_mva: Floats, start: Floats | None
    ) -> tuple[Redispatched, OptimalPowerFlow, Solution, Indices]:
        """The last is the row of each limit that is held."""
        step, network, limits = self._step, self._step.network, self._step.limits(limits_mva)
        held = np.zeros((0, 4), dtype=np.int64) if start is None else start[1:].astype(np.int64).reshape(-1, 4)
        held = held[np.isfinite(capacities(limits, held))]
        while True:
            opf = OptimalPowerFlow(network, "dc", self._players)
            rows = self._place_limits(opf, held, capacities(limits, held))
            solution, _ = opf.solve(self._engine, limits_mva[0])
            operation, spilled_pu = opf.grid.operation(solution.point.values), solution.point.values[opf.spilled]
            across = operation.angle_rad[0, network.from_index] - operation.angle_rad[0, network.to_index]
            flow = step.susceptance * (across - np.radians(network.branches.shift_deg))
            broken = np.column_stack(step.factors.broken(flow[:, None], limits))
            if len(grown := np.unique(np.concatenate([held, broken]), axis=0)) == len(held):
                flow_pu, violation_pu = step.verified(operation, spilled_pu, limits)
                loading_mva = step.loading_mva(flow_pu, self._players)
                return (
                    Redispatched(solution.objective, loading_mva, violation_pu, np.append(0.0, held)),
                    opf,
                    solution,
                    rows,
                )
            held = grown

    def _place_limits(self, opf: OptimalPowerFlow, held: Indices, capacity: Floats) -> Indices:
        step, network = self._step, self._step.network
        weights = [side * step.factors.weights(branch, outage) for _, branch, outage, side in held.tolist()]
        by_angle = np.reshape(weights, (len(held), len(step.susceptance))) * step.susceptance
        constant = -by_angle @ np.radians(network.branches.shift_deg)
        rows = opf.program.place(links.bounded_sum, lower=-np.inf, upper=capacity, constant=constant)["sum"]
        limit, branch = np.nonzero(by_angle)
        for ends, sign in ((network.from_index, 1.0), (network.to_index, -1.0)):
            angle = opf.grid.angle[0, ends[branch]]
            opf.program.place(links.term, amount=angle, factor=sign * by_angle[limit, branch], added=rows[limit])
        return rows
