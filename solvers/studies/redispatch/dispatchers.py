"""Two ways to find the cheapest dispatch of one part under given ratings. Each verifies its answer.

Ratings are in MVA, for the intact grid and after an outage, and then by branch. Where there is no dispatch, the
smallest relaxation that allows one says why.
"""

from contextlib import suppress
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ....cases.arrays import Flags, Floats, Indices
from ....cases.errors import MAX_EXACT_PLAYERS
from ....cases.network.elements import Network
from ....cases.studies.redispatch import RedispatchStudy
from ....cases.studies.settings import SolveSettings
from ...backends.engine import Engine
from ...conditions import FlowLimits, FlowModel, ratings_mva
from ...modelling import costs, links
from ...modelling.program import Solution
from ...modelling.warm_start import WarmStart, pack_arrays, unpack_arrays
from ...operation.opf import OptimalPowerFlow
from ...outcome import SolveError
from ...security.block import BlockProblem, StageStart, Verified
from ...security.block_model import BlockModel, Topology
from ...security.dispatch import Dispatch, PooledLp, secure_dispatch
from ...security.layout import IS_SLACK, LpData, Start
from ...security.limit_rows import is_new_limit
from ...security.system import Hours, PowerSystem, cost_parts, offerers_curves
from .zonal import ZonalModel, with_model

MIN_PLAYERS_TO_POOL, MAX_POOL_SAMPLES = 8, 100
"""A pool pays where all coalitions may be solved. A sample of more players goes from neighbour to neighbour."""
POOLED_START = b"pooled"
"""It only marks the next solve as warm."""
NO_PROJECTS = np.zeros(0, dtype=bool)
SLACK_SHARE = 1e-3
"""A limit does not bind if the flow stays this share of the rating below it."""
MAX_NAMED = 10
NOTICEABLE_PU = 1e-4


class Redispatched(NamedTuple):
    cost: float
    """Per hour. That of a block is the mean of its steps, and so is the penalty."""
    loading_mva: Floats
    """Of the players' branches."""
    violation_pu: float
    start: bytes
    penalty: float = 0.0
    """Of the overloads that remain after outages."""


class Dispatcher(Protocol):
    def solve(self, limits_mva: Floats, start: bytes | None) -> Redispatched: ...


def dispatcher_for(
    study: RedispatchStudy, network: Network, model: FlowModel, players: Indices, engine: Engine, *, plain: bool
) -> Dispatcher:
    is_linear = all(curve.degree <= 1 for curve in offerers_curves(network))
    if study.needs_kernel or (model == "dc" and is_linear and not plain):
        return InKernel(study, network, step_problem(study, network, engine, plain=plain), players)
    return Intact(OptimalPowerFlow(network, model, players), engine)


class Intact:
    """The optimal power flow as it is stated, in AC or DC."""

    def __init__(self, opf: OptimalPowerFlow, engine: Engine) -> None:
        self._opf, self._engine = opf, engine

    def solve(self, limits_mva: Floats, start: bytes | None) -> Redispatched:
        opf = self._opf
        point = None if start is None else WarmStart.from_bytes(start).point(opf.program, (0,))
        solution, violation = opf.solve(self._engine, limits_mva[0], point)
        own_start = WarmStart.of(opf.program, (0,), solution.point).to_bytes()
        return Redispatched(solution.objective, opf.loading_mva(solution)[opf.adjustable], violation.size_pu, own_start)


class InKernel:
    """A step or a block on the DC kernel, where neighbouring coalitions differ by a few rows."""

    def __init__(self, study: RedispatchStudy, network: Network, problem: BlockProblem, players: Indices) -> None:
        self._problem, self._players, self._base_mva = problem, players, network.base_mva
        self._engine, self._model, self._topology = problem.engine, problem.model, problem.topology
        self._rating_mva = ratings_mva(network, emergency=study.uses_emergency_ratings)
        rating_pu, self.hours_h = self._by_step_pu(self._rating_mva), float(problem.hours.weight_h.sum())
        self._ratings, self._has_states = FlowLimits(-rating_pu, rating_pu), bool(study.outages) or study.plays_blocks
        # Only a single hour reports its loadings. Elsewhere they just decide what a solution proves.
        self._margin_pu = SLACK_SHARE * rating_pu[0, players].max(initial=0.0) if study.year else np.inf
        is_linear_step = not (study.plays_blocks or len(self._model.segments.chord_columns))
        self._is_pooled = is_linear_step and MIN_PLAYERS_TO_POOL <= len(players) <= MAX_EXACT_PLAYERS
        self._widens_starts = is_linear_step and len(players) > MAX_EXACT_PLAYERS

    def block(self, limits_mva: Floats) -> BlockProblem:
        """The angle limits are never lifted."""
        return replace(self._problem, limits=self._topology.within_angles(self._by_step_pu(limits_mva)))

    def solve(self, limits_mva: Floats, start: bytes | None) -> Redispatched:
        """A warm solve among many players first tries the pooled LP, which needs no start."""
        block = self.block(limits_mva)
        if start is not None and self._is_pooled:
            with suppress(SolveError):
                if found := self._pooled.solve(block.limits):
                    self._engine.iterations += found[2]
                    return self._redispatched(*block.verified(self._offers, *found[:2]), POOLED_START)
        own_start = None if start is None or self._is_pooled else StageStart.from_arrays(unpack_arrays(start))
        solved = block.solve(self._widened(own_start) if own_start and self._widens_starts else own_start)
        kept = POOLED_START if self._is_pooled else pack_arrays(solved.secure.start.to_arrays())
        return self._redispatched(solved.verified, solved.penalty, kept)

    def loading_mva(self, flow_pu: Floats, branches: Indices, margin_pu: float = np.inf) -> Floats:
        """The rating, plus what the flow exceeds its limit by in the state and step that are worst for it. It is exact
        within the margin below the rating. `flow_pu` has the branches and then what the DC lines deliver, by step."""
        loading_mva = np.abs(flow_pu[branches]).max(axis=1) * self._base_mva
        if self._has_states:
            rated = np.flatnonzero(np.isfinite(rating_mva := self._rating_mva[0, branches]))
            excess = self._topology.power_flows.excess_pu(flow_pu, self._ratings, branches[rated], margin_pu)
            loading_mva[rated] = rating_mva[rated] + excess.max(axis=1) * self._base_mva
        return loading_mva

    def _by_step_pu(self, limits_mva: Floats) -> Floats:
        limits_pu = limits_mva[..., None] / self._base_mva
        return limits_pu * np.where(np.isinf(limits_pu), 1.0, self._problem.hours.rating_factor)

    def _redispatched(self, verified: Verified, penalty: float, start: bytes) -> Redispatched:
        loading_mva, hours_h = self.loading_mva(verified.flows.flow_pu, self._players, self._margin_pu), self.hours_h
        return Redispatched(verified.cost / hours_h, loading_mva, verified.violation_pu, start, penalty / hours_h)

    def _widened(self, start: StageStart) -> StageStart:
        """With the columns and limits that most coalitions need, which spares a third of the LP's rounds."""
        (is_moved, usual), own = self._redispatch_of_all, start.lp
        lacking = usual[is_new_limit(usual, own.limits[:, :4])]
        limits = np.vstack([own.limits, np.column_stack([lacking, np.full(len(lacking), IS_SLACK)])])
        return start._replace(lp=own._replace(is_active=own.is_active | is_moved, limits=limits))

    @cached_property
    def _redispatch_of_all(self) -> tuple[Flags, Indices]:
        """The columns that all ratings together move from the market's dispatch, and the limits that then bind."""
        market, secure = (self._unchecked(self._rating_mva + more_mva, None).start for more_mva in (np.inf, 0.0))
        return secure.is_active | (secure.status != market.status), secure.limits[:, :4]

    def _unchecked(self, limits_mva: Floats, start: Start | None) -> Dispatch:
        """It only prepares other solves, and its iterations count for none of them."""
        problem = self._model.layout, self._topology.factors, self._offers, self.block(limits_mva).limits
        return secure_dispatch(*problem, start, self._engine.check_clock)

    @cached_property
    def _offers(self) -> LpData:
        return self._model.offers(self._problem.hours, NO_PROJECTS, None)

    @cached_property
    def _pooled(self) -> PooledLp:
        """Its samples are fixed coalitions of all sizes, so that no result depends on earlier solves."""
        count, chance, samples = len(self._players), np.random.default_rng(0), list[Dispatch]()
        for share in np.linspace(1, 0, min(count**2 // 4, MAX_POOL_SAMPLES)):
            limits_mva, start = self._rating_mva.copy(), samples[-1].start if samples else None
            limits_mva[:, self._players[chance.random(count) >= share]] = np.inf
            samples.append(self._unchecked(limits_mva, start))
        limits_mva[:, self._players[::2]] = self._rating_mva[:, self._players[::2]]
        return PooledLp(
            self._model.layout, self._topology.factors, self._offers, samples, self.block(limits_mva).limits
        )


def step_problem(study: RedispatchStudy, network: Network, engine: Engine, *, plain: bool = False) -> BlockProblem:
    hours, (model, topology) = _hours_of(study, network), _kernel_of(study)
    limits = topology.limits(NO_PROJECTS, hours)
    return with_model(BlockProblem(hours, model, topology, NO_PROJECTS, limits, engine, plain), model)


@lru_cache(maxsize=1)
def _kernel_of(study: RedispatchStudy) -> tuple[BlockModel, Topology]:
    """They serve every step. No load is shed, and minimum outputs have given way beforehand."""
    network = study.network
    nowhere, nobody = (np.zeros(count, dtype=bool) for count in (len(network.buses), len(offerers_curves(network))))
    system = PowerSystem(network, study.outages, study.uses_emergency_ratings, nowhere, nobody)
    given = system, _hours_of(study, network), Engine(SolveSettings())
    model = ZonalModel(*given, study.trade) if study.trade else BlockModel(*given)
    return model, Topology(system, NO_PROJECTS, model)


_cost_parts = lru_cache(maxsize=1)(cost_parts)
"""Most years have the same costs in every step."""


def _hours_of(study: RedispatchStudy, network: Network) -> Hours:
    units, sites, lines = network.generators, network.renewables, network.dc_lines
    parts = _cost_parts(tuple(offerers_curves(network)))
    return Hours(
        weight_h=np.ones((1, 1)),
        step_h=np.ones((1, 1)),
        load_mw=network.buses.load_mw[None],
        min_mw=np.concatenate([units.p_min_mw, np.zeros(len(sites)), lines.p_min_mw])[None],
        max_mw=np.concatenate([units.p_max_mw, sites.capacity_mw, lines.p_max_mw])[None],
        price=parts.price[None],
        fixed_cost_per_h=float(parts.constant.sum()),
        overload_price=study.overload_price,
    )


def explain_failure(network: Network, model: FlowModel, engine: Engine, reason: str) -> str:
    # For AC this is evidence and no proof, since Ipopt searches locally.
    verdict = f"the {model.upper()} case is infeasible"
    for diagnose in (_overloads, _imbalances):
        with suppress(SolveError):
            if finding := diagnose(network, model, engine):
                return f"{verdict}: {finding}"
            break
    return f"the {model.upper()} optimal power flow failed: {reason}"


def _overloads(network: Network, model: FlowModel, engine: Engine) -> str | None:
    rating_mva = network.branches.rating_mva
    opf = OptimalPowerFlow(network, model, np.flatnonzero(np.isfinite(rating_mva)), priced=False)
    opf.program.place(costs.linear, amount=opf.added, price=1.0)
    solution, _ = engine.solve(
        opf.program, opf.program.bounds(), None, lambda found: opf.check(found, rating_mva + np.inf)
    )
    needed_mva = opf.loading_mva(solution)
    lines = [
        f"{network.branch_title(at)} needs {needed_mva[at]:,.1f} MVA, and is rated {rating_mva[at]:,.1f}"
        for at in _noticeable(needed_mva - rating_mva, network)
    ]
    return _listed("no dispatch meets all the ratings. With the least total overload", lines)


def _imbalances(network: Network, model: FlowModel, engine: Engine) -> str | None:
    opf = OptimalPowerFlow(network, model, np.zeros(0, dtype=np.int64), priced=False)
    program, balances = opf.program, np.concatenate([opf.grid.p_balance, opf.grid.q_balance])
    up, down = program.variables(balances.shape, 0.0), program.variables(balances.shape, 0.0)
    program.place(links.term, amount=[up, down], factor=[[[-1.0]], [[1.0]]], added=balances)
    program.place(costs.linear, amount=[up, down], price=1.0)
    bounds = program.bounds()
    bounds.lift(opf.grid.limits)

    def lacking_mva(solution: Solution) -> Floats:
        return [1, 1j] @ (solution.point.values[up] - solution.point.values[down]) * network.base_mva

    no_limits = np.full(len(network.branches), np.inf)
    solution, _ = engine.solve(program, bounds, None, lambda found: opf.check(found, no_limits, lacking_mva(found)))
    lacking = lacking_mva(solution)
    lines = [
        f"bus {network.buses.name[at]} needs {lacking[at].real:+z,.1f} MW and {lacking[at].imag:+z,.1f} MVAr"
        for at in _noticeable(np.abs(lacking), network)
    ]
    generators = network.generators
    return _listed(
        "even without branch ratings, the limits on generation, voltage and angle cannot be met. The load is "
        f"{network.buses.load_mw.sum():,.1f} MW, and generators give {generators.p_min_mw.sum():,.1f} to "
        f"{generators.p_max_mw.sum():,.1f} MW. With the least further supply",
        lines,
    )


def _noticeable(excess_mva: Floats, network: Network) -> list[int]:
    return [at for at in np.argsort(-excess_mva).tolist() if excess_mva[at] > NOTICEABLE_PU * network.base_mva]


def _listed(heading: str, lines: list[str]) -> str | None:
    more = [f"and {len(lines) - MAX_NAMED} more"] if len(lines) > MAX_NAMED else []
    return "\n  ".join([f"{heading}:", *lines[:MAX_NAMED], *more]) if lines else None
