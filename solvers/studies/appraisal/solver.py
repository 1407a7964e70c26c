"""One coalition in one part of an appraisal: its verified cost, and the other coalitions that this settles."""

from collections import Counter
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ....cases.arrays import Array, Flags, Floats
from ....cases.horizon.futures import Future
from ....cases.horizon.year import Block as YearBlock
from ....cases.security import factor_bytes
from ....cases.studies.appraisal import AppraisalStudy
from ....cases.studies.settings import SolveSettings
from ...backends.engine import Engine
from ...checks.dc_power_flow import MIN_SHED_MW
from ...outcome import Outcome, SolveError, resolution
from ...projects.portfolio import equations_of, proved_coalitions
from ...security.block import Block, Solved, StageStart
from ...security.block_model import BlockModel
from ...security.dispatch import Insecure
from ...security.lost_load import LostLoad, lost_load
from ...security.start import as_vector, from_vector
from ...security.system import Hours, PowerSystem
from ...security.topology import Topology
from ...tasks import WorkerCache

MAX_FACTOR_BYTES = 700e6
"""For all the topologies that a worker keeps."""
MAX_TOPOLOGIES, MAX_MODELS = 256, 8
GIVE_WAY_FACTOR = 10.0
"""Falling short of a least output costs as much as lost load, and at least this many times the highest price."""


class BlockStart(NamedTuple):
    secure: StageStart | None = None
    intact: StageStart | None = None
    lost_load: LostLoad | None = None


class Appraised(NamedTuple):
    """One block with one coalition."""

    solved: Solved
    lost_load: LostLoad | None
    used_share: Floats
    violation_pu: float


class AppraisalSolver:
    def __init__(self, cache: WorkerCache, blocks_per_part: int = 1, *, plain: bool = False) -> None:
        self.study: AppraisalStudy = cache.study
        study, self._plain = self.study, plain
        self.parts, self.system = study.parts(blocks_per_part), _system_of(study)
        self.engine = Engine(SolveSettings(time_limit_s=study.settings.solve.time_limit_s))
        self._shifted_buses = [each.buses[0] for each in study.projects if equations_of(each).MOVES_LOAD]
        self._models: dict[bytes, BlockModel] = {}
        self._hours = lru_cache(maxsize=4)(
            lambda at, block: hours_of(study, self.system, study.horizon.futures[at], block)
        )
        kept = int(min(MAX_FACTOR_BYTES / (1.3 * factor_bytes(study.grid, study.outages) + 1), MAX_TOPOLOGIES))
        self._topology = lru_cache(maxsize=max(kept, 1))(
            lambda built: Topology(self.system, np.frombuffer(built, dtype=bool), next(iter(self._models.values())))
        )

    def solve(self, coalition: int, start: Floats | None, part: int = 0) -> Outcome:
        return self.engine.outcome(coalition, lambda: self._find(coalition, start, part))

    def blocks(self, coalition: int, start: Floats | None, part: int) -> list[tuple[Block, BlockStart]]:
        """Each block of the part, with its own share of the start."""
        (scenario, blocks), is_built = self.parts[part], self.study.built(coalition)
        groups = [list[Array]()] * 3 * len(blocks) if start is None else from_vector(start)
        starts = [
            BlockStart(
                StageStart.from_arrays(secure), StageStart.from_arrays(intact), LostLoad(*lost) if lost else None
            )
            for secure, intact, lost in zip(groups[::3], groups[1::3], groups[2::3], strict=True)
        ]
        return [(self._block(scenario, block, is_built), own) for block, own in zip(blocks, starts, strict=True)]

    def dispatch(self, block: Block, start: BlockStart) -> Solved:
        try:
            return block.solve(start.secure, start.intact)
        except Insecure as error:
            raise SolveError(f"whatever load is shed, {error.in_words(self.study.grid, self.study.outages)}") from None

    def appraise(self, block: Block, start: BlockStart) -> Appraised:
        solved = self.dispatch(block, start)
        used, violation_pu = block.used_share(solved), solved.verified.violation_pu
        counts = self.study.outage_weights > 0
        if block.hours.overload_price is None:
            counts &= ~block.topology.is_secured
        if not counts.any():
            return Appraised(solved, None, used, violation_pu)
        lost, own_violation_pu = lost_load(block, solved, used > 0, counts, start.lost_load)
        return Appraised(solved, lost, used, max(violation_pu, own_violation_pu))

    def lost_mwh(self, block: Block, lost: LostLoad) -> Floats:
        """By state, the energy that it is expected to lose in a year."""
        hours_h = self.study.outage_weights[lost.outage] * block.hours.weight_h[lost.step, 0]
        return lost.excess_pu * hours_h * self.study.grid.base_mva

    def measures(self, future: Future, block: Block, solved: Solved, lost: LostLoad | None) -> dict[str, float]:
        """The block's cost, its parts and its other metrics, for a year."""
        study, hours, (power_mw, shed_mw, _) = self.study, block.hours, solved.verified.schedule
        units, weight_h, overload = len(study.supply), hours.weight_h[:, 0], solved.secure.dispatch.overload
        output_mw, yielding = power_mw[:, :units], block.model.yielding
        co2_t = weight_h @ (np.maximum(output_mw, 0) @ study.supply.co2_t_per_mwh)
        lost_mwh = self.lost_mwh(block, lost).sum() if lost else 0.0
        shed_mwh = weight_h @ (shed_mw * (shed_mw > MIN_SHED_MW)).sum(axis=1)
        unserved_mwh = shed_mwh + lost_mwh
        cost = solved.verified.cost + future.lost_load_price * lost_mwh
        short_mw = hours.min_mw[:, yielding] - output_mw[:, yielding]
        overload_mwh = 0.0 if overload is None else weight_h @ overload.sum(axis=0) * study.grid.base_mva
        return {
            "objective": cost,
            "co2": co2_t,
            "spilled": weight_h
            @ np.maximum(hours.max_mw[:, :units] - output_mw, 0)[:, study.supply.is_renewable].sum(axis=1),
            "unserved": unserved_mwh,
            "shed": shed_mwh,
            "overload": overload_mwh / future.year.hours_h,
            "shortfall": weight_h @ (short_mw * (short_mw > MIN_SHED_MW)).sum(axis=1),
            "fuel_cost": cost - future.co2_per_t * co2_t - future.lost_load_price * unserved_mwh,
            "co2_cost": future.co2_per_t * co2_t,
            "lost_load_cost": future.lost_load_price * unserved_mwh,
            "dispatch_objective": solved.verified.cost + solved.penalty,
        }

    def _block(self, scenario: int, block: YearBlock, is_built: Flags) -> Block:
        hours = self._hours(scenario, block)
        key = np.hstack([hours.weight_h, hours.step_h, hours.load_mw[:, self._shifted_buses]]).tobytes()
        key += np.hstack([hours.co2_per_t, *hours.profiles.values()]).tobytes()
        model = self._models.pop(key) if key in self._models else BlockModel(self.system, hours, self.engine)
        self._models[key] = model
        if len(self._models) > MAX_MODELS:
            del self._models[next(iter(self._models))]
        topology = self._topology((is_built & self.study.can_harm).tobytes())
        limits = topology.limits(is_built, hours.rating_factor)
        return Block(hours, model, topology, is_built, limits, self.engine, self._plain)

    def _find(self, coalition: int, start: Floats | None, part: int) -> Outcome:
        study, totals, violation_pu, groups = self.study, Counter[str](), 0.0, list[list[Array]]()
        (used, gains), is_needed = np.zeros((2, len(study.projects))), np.zeros(len(study.projects), dtype=bool)
        for block, own_start in self.blocks(coalition, start, part):
            solved, lost, own_used, own_violation_pu = self.appraise(block, own_start)
            totals.update(self.measures(study.horizon.futures[self.parts[part].scenario], block, solved, lost))
            used, violation_pu = np.maximum(used, own_used), max(violation_pu, own_violation_pu)
            gains += block.gains(solved)
            if lost:
                is_needed |= lost.is_needed
                gains[lost.could_gain.any(axis=0)] = np.inf
            groups += [each.start.to_arrays() if each else [] for each in (solved.secure, solved.intact)]
            groups.append(list(lost or ()))
        metrics = {name: float(total) for name, total in totals.items()}
        cost = metrics.pop("objective")
        required, allowed = proved_coalitions(study, coalition, is_needed | (used > 0), gains, resolution(cost) / 100)
        return Outcome(
            coalition,
            objective=cost,
            metrics=metrics,
            decisions=tuple(
                share * option.terms.size for share, option in zip(used.tolist(), study.options, strict=False)
            ),
            violation_pu=violation_pu,
            required=required,
            allowed=allowed,
            start=as_vector(groups),
        )


def hours_of(study: AppraisalStudy, system: PowerSystem, future: Future, block: YearBlock) -> Hours:
    """A negative load may be spilled for nothing, unless the network has its own series. Of a cost's constant part,
    only that of a unit with a least output counts, since the others can be off."""
    year, supply, rows, network = future.year, study.supply, block.rows, study.network
    lines, stores, snapshots, units = network.dc_lines, network.storage, network.snapshots, len(study.supply)
    load_mw, available_mw = year.load_mw(rows), year.available_mw(rows)
    min_mw = np.minimum(year.own("min_mw", supply.name, rows, 0.0 if snapshots else supply.min_mw), available_mw)
    keeps_curve = np.append(np.isnan(year.system.price_per_mwh), np.ones(len(lines), dtype=bool))
    price = np.where(keeps_curve[:units], system.costs.price[:units], year.system.price_per_mwh)
    price = price + future.co2_per_t * supply.co2_t_per_mwh + year.own("added_price", supply.name, rows, 0.0)
    series, levels_mwh = snapshots.series if snapshots else {}, None
    if series.get("min_level_mwh") or series.get("max_level_mwh"):
        floor_mwh = year.own("min_level_mwh", stores.name, rows, 0.0)
        levels_mwh = np.array([floor_mwh, year.own("max_level_mwh", stores.name, rows, stores.energy_mwh)])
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
        rating_factor=year.own("rating", study.grid.branches.name, rows, 1.0).T if series.get("rating") else 1.0,
        energy_h=snapshots.energy_h[rows]
        if network.energy_limits and snapshots and snapshots.energy_h is not None
        else None,
    )


def _system_of(study: AppraisalStudy) -> PowerSystem:
    snapshots, supply = study.network.snapshots, study.supply
    has_least_output = supply.min_mw > 0
    if snapshots:
        has_least_output = np.isin(
            supply.name, [name for name, mw in snapshots.series["min_mw"].items() if mw.max() > 0]
        )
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
