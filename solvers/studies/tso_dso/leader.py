"""A leader's problem: the TSO's over all three layers, or a DSO's over its feeder. How the microgrids are held to
their own optima is for the method to add."""

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ....cases.arrays import Array, Floats, Indices
from ....cases.network.elements import DcLines
from ....cases.projects.options import with_circuits
from ....cases.studies.tso_dso.settings import Product
from ....cases.studies.tso_dso.study import TsoDsoStudy
from ...backends.highs import Search, solve_mixed, with_binaries_fixed
from ...conditions import States
from ...modelling import costs, links
from ...modelling.assembly import LinearForm, linear_form
from ...modelling.program import ABSENT, Program
from ...network.dc_states import place_shedding
from ...network.plan_supply import place_cap, place_supply
from ...outcome import Infeasible
from ...projects.circuit import widest_angles_rad
from ...projects.ownership import place_order, place_ownership
from ...projects.portfolio import Portfolio
from ...tasks import WorkerCache
from ..least_outputs import least_shortfall
from ..own_storage import OwnStores
from . import distribution
from .microgrid import KW_PER_MW, Follower


@dataclass(frozen=True)
class Market:
    """Who leads, and whom."""

    net_import_kw: Floats
    """By microgrid and step. For one that follows, this is its baseline; any other keeps to it."""
    followers: tuple[int, ...] = ()
    product: Product | None = None
    feeder: int | None = None
    """Whose DSO leads. With none, the TSO does."""
    give_way_mw: Floats | None = None
    """By step, how far the units may stay below their least outputs, if at all."""

    def follower(self, study: TsoDsoStudy, index: int) -> Follower:
        return Follower(study, index, self.product, self.net_import_kw[index])

    def weight(self, study: TsoDsoStudy, index: int) -> float:
        """How often a microgrid's daily payment counts: the TSO's costs are for a year, and a DSO's for a day."""
        day = study.day
        return day.days * day.feeders[day.microgrids[index].feeder].copies if self.feeder is None else 1.0


@dataclass(frozen=True)
class Decision:
    """What a leader's problem gave, as JSON data. Its cost is infinite if there is no solution."""

    cost: float
    lower_bound: float
    prices: list[float] = field(default_factory=list)
    is_built: list[bool] = field(default_factory=list)
    schedules: list[list[float]] = field(default_factory=list)
    """The values of each follower's columns."""


class Leader:
    def __init__(self, study: TsoDsoStudy, market: Market) -> None:
        self.study, self.market, program = study, market, Program()
        self.followers = [market.follower(study, index) for index in market.followers]
        self.weights = [market.weight(study, index) for index in market.followers]
        follows = np.isin(np.arange(len(market.net_import_kw)), market.followers)[:, None]
        limits = (np.where(follows, side * np.inf, market.net_import_kw) for side in (-1, 1))
        self._net_import = program.variables(market.net_import_kw.shape, *limits)
        self.columns = [self._place_follower(program, follower) for follower in self.followers]
        self.built = np.zeros(0, dtype=np.int64)
        if market.feeder is None:
            self._place_transmission(program)
        else:
            peak = program.variables((1,))
            program.place(costs.linear, amount=peak, price=KW_PER_MW * (study.settings.prices.peak_per_kw or 0.0))
            program.place(
                links.bounded_difference,
                value=peak,
                reference=self._place_feeder(program, market.feeder),
                lower=0.0,
                upper=np.inf,
            )
        self.form = linear_form(program)

    def paying(self, form: LinearForm, prices: Floats) -> LinearForm:
        cost, constant = form.cost.copy(), form.constant
        for follower, columns, weight in zip(self.followers, self.columns, self.weights, strict=True):
            constant += weight * float(prices @ follower.flexibility[0])
            cost[columns] -= weight * prices @ follower.flexibility[1]
        return replace(form, cost=cost, constant=float(constant))

    def decision(self, values: Floats, cost: float, lower_bound: float, prices: Floats) -> dict[str, Any]:
        schedules = [values[columns].tolist() for columns in self.columns]
        return vars(
            Decision(cost, min(lower_bound, cost), prices.tolist(), (values[self.built] > 0.5).tolist(), schedules)
        )

    def _place_follower(self, program: Program, follower: Follower) -> Indices:
        columns, rows = follower.place(program), program.place(links.total, total=self._net_import[follower.index])
        program.place(
            links.term, amount=[columns.imported, columns.exported], factor=[[1.0], [-1.0]], added=rows["definition"]
        )
        return columns.every

    def _place_feeder(self, program: Program, index: int) -> Indices:
        """Returns its import in MW, by step."""
        feeder, base_mva = self.study.day.feeders[index], self.study.network.base_mva
        own = {at: each for at, each in enumerate(self.study.day.microgrids) if each.feeder == index}
        load_kvar, is_root = feeder.load_kvar.copy(), feeder.parent < 0
        for microgrid in own.values():
            load_kvar[:, microgrid.bus] += microgrid.load_kvar
        p, q = (program.variables(load_kvar.shape) for _ in range(2))
        v = program.variables(
            p.shape, *(np.where(is_root, 1.0, limit**2) for limit in (feeder.v_min_pu, feeder.v_max_pu))
        )
        rows = program.place(
            distribution.feeder_bus,
            only={"drop": ~is_root},
            p=p,
            q=q,
            v=v,
            v_parent=v[:, feeder.parent],
            p_demand=feeder.load_kw / KW_PER_MW,
            q_demand=load_kvar / KW_PER_MW,
            r=feeder.r_pu / base_mva,
            x=feeder.x_pu / base_mva,
        )
        for flow, balance in ((p, rows["p_balance"]), (q, rows["q_balance"])):
            program.place(
                links.term, amount=flow, factor=1.0, added=np.where(is_root, ABSENT, balance[:, feeder.parent])
            )
        balance = rows["p_balance"][:, [each.bus for each in own.values()]]
        program.place(links.term, amount=self._net_import[list(own)].T, factor=1 / KW_PER_MW, added=balance)
        return p[:, 0]

    def _place_transmission(self, program: Program) -> None:
        study, day, base_mva = self.study, self.study.day, self.study.network.base_mva
        circuits, grown = study.circuits, with_circuits(study.network, study.circuits)
        yearly = np.array([circuit.cost.per_year for circuit in circuits])
        periods = study.time.periods
        self.built = place_ownership(program, periods.parent, periods.order_prices(periods.probability, 0.0, yearly))[0]
        place_order(program, self.built, day.candidates.by_circuit()[0])
        limit_mw = day.security_factor * grown.branches.rating_mva
        widest_rad = widest_angles_rad(grown, circuits, limit_mw, self._max_transfer_mw())
        self.portfolio = Portfolio(
            circuits,
            States.passive_dc(
                replace(grown, dc_lines=DcLines.of()), day.load_mw, limit_mw, unbuilt_angle_rad=widest_rad
            ),
        )
        self.grid = self.portfolio.place_grid(program, self.built)
        balance, hours, allowed_mw = self.grid.p_balance, study.time.weight_h(), self.market.give_way_mw
        self.supplied = place_supply(
            program, study.network, study.supply.bus, balance, study.units, study.time.links(), hours
        )
        place_cap(
            program, self.supplied.gave_way, np.zeros(len(hours)) if allowed_mw is None else allowed_mw / base_mva
        )
        self.own_stores = OwnStores(program, study.time, 0, balance)
        self.shed = place_shedding(
            program,
            balance,
            np.maximum(day.load_mw, 0.0) / base_mva,
            hours[:, None] * base_mva * day.shed_price_per_mwh,
        )
        for at, feeder in enumerate(day.feeders):
            imported = self._place_feeder(program, at)
            program.place(
                links.term, amount=imported, factor=feeder.copies / base_mva, added=balance[:, feeder.grid_bus]
            )

    def _max_transfer_mw(self) -> float:
        day = self.study.day
        total_mw = (
            np.abs(np.hstack([day.available_mw, day.load_mw])).sum(axis=1).max()
            + self.study.network.storage.power_mw.sum()
        )
        total_mw += sum(feeder.copies * np.abs(feeder.load_kw).sum(axis=1).max() for feeder in day.feeders) / KW_PER_MW
        for microgrid in day.microgrids:
            battery_kw = microgrid.battery.discharging[:, 1].max() if microgrid.battery else 0.0
            total_mw += (
                day.feeders[microgrid.feeder].copies * (np.abs(microgrid.net_load_kw).max() + battery_kw) / KW_PER_MW
            )
        return float(total_mw)


def least_giving_way(cache: WorkerCache, net_import_kw: Floats) -> Floats | None:
    """By step, how far least outputs must give way under the plan that holds the most of them, in MW."""
    leader = Leader(cache.study, Market(net_import_kw, give_way_mw=np.full(net_import_kw.shape[1], np.inf)))
    given_way = least_shortfall(leader.form, leader.built, leader.supplied.gave_way, 1.0, leader.shed)
    return None if given_way is None else given_way * leader.study.network.base_mva


def solved(leader: Leader, form: LinearForm, search: Search, prices: Array, start: list[bool]) -> dict[str, Any]:
    """A Decision. `prices` are numbers, or the columns that hold them."""
    try:
        solution = solve_mixed(form, search, (leader.built, np.array(start)) if start else None)
    except Infeasible:
        return vars(Decision(math.inf, math.inf))
    if not solution.found:
        return vars(Decision(math.inf, solution.lower_bound))
    values, cost = solution.found[-1], solution.objective
    if form.is_binary.any():
        binaries = np.flatnonzero(form.is_binary)
        exact = with_binaries_fixed(form, binaries, values[binaries])
        values, cost = exact.values, exact.objective
    return leader.decision(values, cost, solution.lower_bound, values[prices] if prices.dtype.kind == "i" else prices)
