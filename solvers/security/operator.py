"""How any study's grid is operated: the verified secure dispatch of one block with some projects built, the load
that its outages lose, and what all that costs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from ...cases.arrays import Array, Flags, Floats
from ...cases.horizon.futures import Future
from ...cases.horizon.year import Block
from ...cases.security import factor_bytes
from ...cases.studies.settings import SolveSettings
from ...cases.studies.study import Study
from ..backends.engine import Engine
from ..checks.dc_power_flow import MIN_SHED_MW
from ..modelling.warm_start import pack_arrays, unpack_arrays
from ..outcome import SolveError
from ..projects.portfolio import equations_of
from .block import BlockProblem, Solved, StageStart
from .block_model import BlockModel, Topology
from .dispatch import Insecure
from .lost_load import LostLoad, OutageStates, insecure_states, lost_load
from .system import Hours, PowerSystem
from .ties import Rule

MAX_FACTOR_BYTES = 500e6
"""For all the topologies that a worker keeps."""
MAX_IDLE_BYTES = 60e6
"""A topology that may take more gives up its rows of factors while another one is in use."""
MAX_TOPOLOGIES, MAX_MODELS = 256, 8
GIVE_WAY_FACTOR = 10.0
"""Falling short of a least output costs as much as lost load, and at least this many times the highest price."""


class BlockStart(NamedTuple):
    secure: StageStart | None = None
    intact: StageStart | None = None
    lost_load: LostLoad | None = None

    @classmethod
    def of(cls, solved: Solved, lost: LostLoad | None = None) -> "BlockStart":
        secure = solved.secure.start._replace(pricing=solved.priced.start if solved.priced else None)
        return cls(secure, solved.intact.start if solved.intact else None, lost)

    def to_bytes(self) -> bytes:
        parts = [each.to_arrays() if each else {} for each in self[:2]]
        parts.append(self.lost_load._asdict() if self.lost_load else {})
        named = zip(self._fields, parts, strict=True)
        return pack_arrays({f"{part} {name}": each for part, own in named for name, each in own.items()}, compress=True)

    @classmethod
    def from_bytes(cls, data: bytes) -> "BlockStart":
        parts: dict[str, dict[str, Array]] = {part: {} for part in cls._fields}
        for key, array in unpack_arrays(data).items():
            part, name = key.split()
            parts[part][name] = array
        *stages, lost = parts.values()
        secure, intact = (StageStart.from_arrays(each) if each else None for each in stages)
        return cls(secure, intact, LostLoad(**lost) if lost else None)


COLD = BlockStart()


class Measures(NamedTuple):
    """Of one block, weighted by the hours of a year that it stands for, but not by its future's probability."""

    cost: float
    """Operation plus expected lost load."""
    penalty: float
    """On overloads after outages, and on falling short of least outputs. A plan minimises it with the cost."""
    shed_mwh: float
    """In the intact grid."""
    lost_mwh: float
    """What outages are expected to lose beyond that."""
    overload_mwh: float
    shortfall_mwh: float
    spilled_mwh: float
    co2_t: float
    stored_mwh: Floats
    """By step and project, at the step's end."""
    flow_mw: Floats
    """By step and branch, in the intact grid."""
    violation_pu: float


class Operated(NamedTuple):
    """One block with some projects built."""

    problem: BlockProblem
    solved: Solved
    lost_load: LostLoad | None
    used_share: Floats
    """By project, how much of it the dispatch needs."""
    measures: Measures

    @property
    def start(self) -> BlockStart:
        """For the same block with other projects."""
        return BlockStart.of(self.solved, self.lost_load)


def hours_of(study: Study, system: PowerSystem, future: Future, block: Block) -> Hours:
    """A negative load may be spilled for nothing, unless the network has its own series. Of a cost's constant part,
    only that of a unit with a least output counts, since the others can be off."""
    year, supply, rows, network = future.year, study.supply, block.rows, study.network
    lines, stores, snapshots, units = network.dc_lines, network.storage, year.network.snapshots, len(study.supply)
    load_mw, available_mw = year.load_mw(rows), year.available_mw(rows)
    min_mw = np.minimum(year.own("min_mw", supply.name, rows, 0.0 if snapshots else supply.min_mw), available_mw)
    keeps_curve = np.append(np.isnan(year.system.price_per_mwh), np.ones(len(lines), dtype=bool))
    price = np.where(keeps_curve[:units], system.costs.price[:units], year.system.price_per_mwh)
    price = price + future.co2_per_t * supply.co2_t_per_mwh + year.own("added_price", supply.name, rows, 0.0)
    series, levels_mwh = snapshots.series if snapshots else {}, None
    if series.get("min_level_mwh") or series.get("max_level_mwh"):
        floor_mwh = year.own("min_level_mwh", stores.name, rows, 0.0)
        levels_mwh = np.array([floor_mwh, year.own("max_level_mwh", stores.name, rows, stores.energy_mwh)])
    rating_factor = year.own("rating", study.grid.branches.name, rows, 1.0).T if series.get("rating") else 1.0
    rating_share = getattr(study.settings.security, "rating_share", 1.0)
    return Hours(
        weight_h=year.weight_h(block)[:, None],
        step_h=year.step_h(rows)[:, None],
        load_mw=load_mw,
        min_mw=np.hstack([min_mw, year.own("link_min_mw", lines.name, rows, lines.p_min_mw)]),
        max_mw=np.hstack([available_mw, year.own("link_max_mw", lines.name, rows, lines.p_max_mw)]),
        price=np.hstack([price, system.costs.price[units:] + year.own("link_price", lines.name, rows, 0.0)]),
        keeps_curve=keeps_curve,
        fixed_cost_per_h=(min_mw > 0) @ (system.costs.constant * keeps_curve)[:units],
        shed_price=future.lost_load_price * np.where(load_mw >= 0, 1.0, -1.0 * bool(snapshots)),
        give_way_price=max(future.lost_load_price, GIVE_WAY_FACTOR * np.abs(price).max(initial=0.0)),
        overload_price=future.overload_price if study.settings.security.shedding == "after-outage" else None,
        profiles=year.followed_profiles(study.projects, rows),
        co2_per_t=future.co2_per_t,
        inflow_mw=year.inflow_mw(rows),
        level_mwh=levels_mwh,
        rating_factor=rating_factor * rating_share,
        added_share=rating_share,
        energy_h=snapshots.energy_h[rows]
        if network.energy_limits and snapshots and snapshots.energy_h is not None
        else None,
        energy_limits=year.network.energy_limits,
    )


def power_system(study: Study) -> PowerSystem:
    supply, all_snapshots = study.supply, {future.year.network.snapshots for future in study.horizon.futures}
    has_least_output = supply.min_mw > 0
    if series := [each.series["min_mw"] for each in all_snapshots if each]:
        has_least_output = np.isin(supply.name, [name for own in series for name, mw in own.items() if mw.max() > 0])
    return PowerSystem(
        study.grid,
        study.outages,
        study.settings.security.emergency_ratings,
        may_shed=np.any([future.year.system.load_mw for future in study.horizon.futures], axis=0),
        may_give_way=has_least_output,
        projects=study.projects,
        is_topological=study.can_harm,
        links_steps=study.horizon.links_steps,
    )


class Operator:
    """`hours_of` gives the data of a block. `plain` turns off the choice among the LP's columns. With a `rule`,
    each dispatch is priced."""

    def __init__(
        self,
        study: Study,
        *,
        plain: bool,
        hours_of: Callable[[Study, PowerSystem, Future, Block], Hours] = hours_of,
        system: PowerSystem | None = None,
        rule: Rule | None = None,
    ) -> None:
        self.study, self.system, self._plain, self._rule = study, system or power_system(study), plain, rule
        if rule and len(study.zones.names) > 1:
            self.system = replace(self.system, zone_of_bus=study.zones.of_bus)
        self.engine = Engine(SolveSettings(time_limit_s=study.settings.solve.time_limit_s))
        self._shifted_buses = [each.buses[0] for each in study.projects if equations_of(each).MOVES_LOAD]
        self._models: LRUCache[bytes, BlockModel] = LRUCache(MAX_MODELS)
        self._latest: BlockModel | None = None
        self._hours = lru_cache(maxsize=4)(lambda future, block: hours_of(study, self.system, future, block))
        self._factor_bytes = 1.3 * factor_bytes(study.grid, study.outages) + 1
        self._in_use: Topology | None = None
        kept = int(min(MAX_FACTOR_BYTES / min(self._factor_bytes, MAX_IDLE_BYTES), MAX_TOPOLOGIES))
        self._topology = lru_cache(maxsize=kept)(
            lambda built: Topology(self.system, np.frombuffer(built, dtype=bool), next(iter(self._models.values())))
        )

    def operate(self, future: Future, block: Block, is_built: Flags, start: BlockStart = COLD) -> Operated:
        """`is_built` is by `study.projects`, so the existing ones follow the options. Raises SolveError unless the
        independent check confirms the dispatch, and every state that loses load."""
        problem = self.problem(future, block, is_built)
        solved = self.dispatch(problem, start)
        used, lost, violation_pu = problem.used_share(solved), None, 0.0
        if self.counted_outages(problem).any():
            states, is_wanted = (
                OutageStates(problem, solved.secure.dispatch.x),
                partial(self.insecure_states, problem, solved),
            )
            lost, violation_pu = lost_load(states, is_wanted, used > 0, start.lost_load)
        return Operated(problem, solved, lost, used, self.measures(future, problem, solved, lost, violation_pu))

    def problem(self, future: Future, block: Block, size: Floats | Flags) -> BlockProblem:
        """`size` is by project: 1 where it is built, 0 where not, and for one that cannot harm anything in between."""
        hours = self._hours(future, block)
        key = np.hstack([hours.weight_h, hours.step_h, hours.load_mw[:, self._shifted_buses]]).tobytes()
        key += np.hstack([hours.co2_per_t, *hours.profiles.values()]).tobytes()
        if hours.energy_h is not None:
            key += hours.energy_h.tobytes() + repr(hours.energy_limits).encode()
        if key not in self._models:
            self._latest = self._models[key] = BlockModel(self.system, hours, self.engine, like=self._latest)
        model = self._models[key]
        topology = self._topology(((size > 0) & self.study.can_harm).tobytes())
        if self._in_use and self._in_use is not topology and self._factor_bytes > MAX_IDLE_BYTES:
            self._in_use.factors.forget_rows()
            self._in_use.power_flows.forget_rows()
            self._in_use.after.cache_clear()
        self._in_use, limits = topology, topology.limits(size, hours)
        return BlockProblem(hours, model, topology, size * 1.0, limits, self.engine, self._plain, rule=self._rule)

    def dispatch(self, problem: BlockProblem, start: BlockStart) -> Solved:
        with self._naming_limits():
            return problem.solve(start.secure, start.intact)

    def dispatch_within(self, problem: BlockProblem, start: StageStart | None, allowed: Floats | None) -> Solved:
        with self._naming_limits():
            return problem.solve_within(start, allowed)

    def counted_outages(self, problem: BlockProblem) -> Flags:
        """Those that may lose load, at a weight above 0."""
        counts = self.study.outage_weights > 0
        return counts & ~problem.topology.is_secured if problem.hours.overload_price is None else counts

    def insecure_states(self, problem: BlockProblem, solved: Solved) -> Flags:
        """By outage and step, those that count, and after which the dispatch cannot stay as it is."""
        return insecure_states(problem, solved) & self.counted_outages(problem)[:, None]

    @contextmanager
    def _naming_limits(self) -> Iterator[None]:
        try:
            yield
        except Insecure as error:
            raise SolveError(f"whatever load is shed, {error.in_words(self.study.grid, self.study.outages)}") from None

    def lost_mwh(self, problem: BlockProblem, lost: LostLoad) -> Floats:
        """By state, the energy that it is expected to lose in a year."""
        hours_h = self.study.outage_weights[lost.outage] * problem.hours.weight_h[lost.step, 0]
        return lost.excess_pu * hours_h * self.study.grid.base_mva

    def measures(
        self,
        future: Future,
        problem: BlockProblem,
        solved: Solved,
        lost: LostLoad | None = None,
        lost_violation_pu: float = 0.0,
    ) -> Measures:
        supply, hours, verified, base_mva = self.study.supply, problem.hours, solved.verified, self.study.grid.base_mva
        (power_mw, shed_mw, setpoints), weight_h = verified.schedule, hours.weight_h[:, 0]
        output_mw, yielding, overload = (
            power_mw[:, : len(supply)],
            problem.model.yielding,
            solved.secure.dispatch.overload,
        )
        lost_mwh = float(self.lost_mwh(problem, lost).sum()) if lost else 0.0
        short_mw = hours.min_mw[:, yielding] - output_mw[:, yielding]
        spilled_mw = np.maximum(hours.max_mw[:, : len(supply)] - output_mw, 0)[:, supply.is_renewable].sum(axis=1)
        stored_mwh = np.zeros((len(weight_h), len(self.study.projects)))
        stored_mwh[:, self.system.devices] = setpoints["energy"] * base_mva
        return Measures(
            cost=verified.cost + future.lost_load_price * lost_mwh,
            penalty=solved.penalty,
            shed_mwh=float(weight_h @ (shed_mw * (shed_mw > MIN_SHED_MW)).sum(axis=1)),
            lost_mwh=lost_mwh,
            overload_mwh=0.0 if overload is None else float(weight_h @ overload.sum(axis=0) * base_mva),
            shortfall_mwh=float(weight_h @ (short_mw * (short_mw > MIN_SHED_MW)).sum(axis=1)),
            spilled_mwh=float(weight_h @ (spilled_mw + verified.effects.spilled_mw)),
            co2_t=float(weight_h @ (np.maximum(output_mw, 0) @ supply.co2_t_per_mwh + verified.effects.co2_t_per_h)),
            stored_mwh=stored_mwh,
            flow_mw=verified.flows.flow_pu[: len(self.study.grid.branches)].T * base_mva,
            violation_pu=max(verified.violation_pu, lost_violation_pu),
        )
