"""A PyPSA network's values at some of its snapshots, as plain arrays by snapshot and element."""

import re
from collections.abc import Iterable
from copy import copy
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import Faults, some_of
from ..network.unmodelled import Purpose, Unmodelled
from .foreign import Rule, numbers, review

COMMITMENT_COSTS = ("start_up_cost", "shut_down_cost", "stand_by_cost")
COMMITMENT_TIMES = ("min_up_time", "min_down_time", "ramp_limit_start_up", "ramp_limit_shut_down")
COMMITMENT = (*COMMITMENT_COSTS, *COMMITMENT_TIMES)


class Values:
    def __init__(self, network: Any, source: str, snapshots: Any, purpose: Purpose) -> None:
        self.n, self.source, self.snapshots, self.purpose, self.faults = network, source, snapshots, purpose, Faults()
        self.unmodelled = list[Unmodelled]()
        self.free_to_grow = set[tuple[str, str]]()
        self.own_co2_t_per_mwh = dict[str, Floats]()
        """Of the generators that stand in for links, by name and then by snapshot of the whole period."""
        is_set = ~np.isnan(self.given("generators", "p_set")) | (numbers(network.generators, "active", 1) == 0)
        self.is_power_flow_case = bool(is_set.all() and len(network.generators))
        """If every generator has a set point, these cannot be meant as constraints: nothing would balance the load."""

    @property
    def throughout(self) -> "Values":
        """The same at all snapshots of the investment period. A gap in those that the study lacks is no fault."""
        if self.purpose.over_time:
            return self
        whole, every = copy(self), self.n.snapshots
        whole.snapshots = every[every.get_level_values(0) == self.snapshots[0][0]] if self.n.has_periods else every
        whole.faults = Faults()
        return whole

    def leave_out(self, name: str, what: str, elements: Iterable[object]) -> None:
        """If there are any such elements."""
        if names := list(elements):
            self.unmodelled.append(Unmodelled(name, f"{what} ({some_of(names)})"))

    def static(self, table: str) -> Any:
        return self.n.components[table].static

    def given(self, table: str, attribute: str) -> Floats:
        """NaN where there is no value."""
        static, series = self.static(table), self.n.components[table].dynamic.get(attribute)
        values = np.tile(numbers(static, attribute, np.nan), (len(self.snapshots), 1))
        if series is not None and len(own := series.columns.intersection(static.index)):
            values[:, static.index.get_indexer(own)] = series.loc[self.snapshots, own].to_numpy(dtype=float)
        return values

    def of(self, table: str, attribute: str) -> Floats:
        """An element in service that lacks a value is a fault."""
        values, static = self.given(table, attribute), self.static(table)
        for at in np.flatnonzero(np.isnan(values).any(axis=0) & (numbers(static, "active", 1) > 0))[:10]:
            gap, noun = self.snapshots[np.isnan(values[:, at]).argmax()], self.n.components[table].name
            self.faults.add(f"{self.source}, {noun} {static.index[at]}", f"{attribute} has no value at {gap}")
        return np.where(np.isnan(values), 0.0, values)

    def sized(self, table: str, size: str, per_unit: str) -> Floats:
        """An infinite size times 0 is 0."""
        factor = self.of(table, per_unit)
        return factor * np.where(factor == 0, 0.0, self.static(table)[size].to_numpy(dtype=float))

    def solved(self, table: str, result: str = "p") -> Floats | None:
        """The dispatch of a network that has been solved. PyPSA stores no series that is 0 throughout."""
        if self.n.generators_t.p.empty:
            return None
        return np.nan_to_num(self.given(table, result))

    def sized_at_most(self, table: str, size: str, *per_unit: str) -> Floats:
        """By attribute, snapshot and element: at the largest size to which each may be extended."""
        factors = np.array([self.of(table, name) for name in per_unit])
        return factors * np.where(factors == 0, 0.0, self.static(table)[f"{size}_max"].to_numpy(dtype=float))

    def load(self, attribute: str) -> Floats:
        """By snapshot and bus."""
        loads, total = self.n.loads, np.zeros((len(self.snapshots), len(self.n.buses)))
        each = self.of("loads", attribute) if attribute == "p_set" else np.nan_to_num(self.given("loads", attribute))
        drawn = -loads.sign.to_numpy() * numbers(loads, "active", 1) * each
        np.add.at(total.T, self.n.buses.index.get_indexer(loads.bus), drawn.T)
        return total

    def is_cyclic(self, table: str) -> Flags:
        """Whether each store ends the period as it began. A rule for each period overrides that for all."""
        static = self.static(table)
        cyclic, initial = (
            ("e_cyclic", "e_initial") if table == "stores" else ("cyclic_state_of_charge", "state_of_charge_initial")
        )
        flags = static[cyclic]
        if self.n.has_periods:
            flags = static[f"{cyclic}_per_period"] | (flags & ~static[f"{initial}_per_period"])
        return np.array(flags, dtype=bool)

    def per_output(self, carrier_attribute: str) -> Floats:
        """By snapshot and generator: what its carrier has in each MWh of fuel, over its efficiency."""
        content = self.n.generators.carrier.map(self.n.carriers[carrier_attribute]).to_numpy(dtype=float, na_value=0.0)
        efficiency = self.of("generators", "efficiency")
        return np.divide(content, efficiency, out=np.zeros(efficiency.shape), where=(content != 0) & (efficiency != 0))

    def co2_t_per_mwh(self) -> Floats:
        """By snapshot of the whole period, and generator."""
        co2 = self.throughout.per_output("co2_emissions") / self.n.generators.sign.to_numpy()
        for name, own in self.own_co2_t_per_mwh.items():
            co2[:, self.n.generators.index.get_loc(name)] = own
        return co2

    def limits_mw(self, table: str) -> Floats:
        """The least and the most. A set point fixes the power, as in PyPSA's optimisation, unless it is a dispatch."""
        min_mw, max_mw = (self.sized(table, "p_nom", name) for name in ("p_min_pu", "p_max_pu"))
        fixed = self.given(table, "p_set")
        return np.where(np.isnan(fixed) | self.purpose.is_market | self.is_power_flow_case, [min_mw, max_mw], fixed)

    def operating_limits_mw(self, table: str) -> Floats:
        """Over a year a committable unit may be off. In the first snapshot, each unit ramps from its initial power."""
        static, limits_mw = self.static(table), self.limits_mw(table)
        if self.purpose.over_time:
            may_be_off = static.committable.to_numpy(dtype=bool) & np.isnan(self.given(table, "p_set"))
            limits_mw[0] = np.where(may_be_off, np.minimum(limits_mw[0], 0), limits_mw[0])
        if self.snapshots[0] == self.n.snapshots[0] and "ramps" not in self.purpose.ignored:
            limits_mw[:, 0] = np.clip(self._first_reach_mw(table), *limits_mw[:, 0])
        return limits_mw

    def ramps_mw(self, table: str) -> Floats:
        """Up and down, by snapshot and element."""
        static, ramps = self.static(table), []
        for name, at_a_start in (("up", "start_up"), ("down", "shut_down")):
            per_unit = self.given(table, f"ramp_limit_{name}")
            per_unit = np.where(
                np.isnan(per_unit) & static[f"ramp_limit_{at_a_start}"].notna().to_numpy(), 1.0, per_unit
            )
            ramp_mw = per_unit * np.where(per_unit == 0, 0.0, static.p_nom.to_numpy(dtype=float))
            ramps.append(np.where(np.isnan(ramp_mw), np.inf, ramp_mw))
        return np.array(ramps)

    def _first_reach_mw(self, table: str) -> Floats:
        """The least and the most that each element can ramp to in the network's first snapshot."""
        static, (up_mw, down_mw) = self.static(table), self.ramps_mw(table)[:, 0]
        was_on, initial_mw = static.up_time_before.to_numpy() > 0, numbers(static, "p_init", np.nan)
        reach_mw = np.where(
            was_on, [initial_mw - down_mw, initial_mw + up_mw], [-down_mw, np.where(up_mw < np.inf, 0, up_mw)]
        )
        return np.where(np.isnan(reach_mw) | static.committable.to_numpy(dtype=bool), [[-np.inf], [np.inf]], reach_mw)

    def review(self) -> tuple[str, ...]:
        """Records what is set and not modelled, and returns a note on the attributes that are unknown."""
        for table in ("generators", "links"):
            static = self.static(table)
            self.leave_out(
                "committable", f"the unit commitment of {table}", static.index[self._needs_commitment(table)]
            )
            if "ramps" in self.purpose.ignored and self.snapshots[0] == self.n.snapshots[0]:
                is_held = np.isfinite(self._first_reach_mw(table)).any(axis=0) & static.active.to_numpy(dtype=bool)
                self.leave_out("ramps", f"the ramps of {table} from their initial power", static.index[is_held])
        components = {each.list_name: each for each in self.n.components.values() if len(each.static)}
        spelt = {
            table: {name: _spelt(table, name) for name in (*each.static.columns, *each.dynamic)}
            for table, each in components.items()
        }

        def set_in(table: str, attribute: str, rule: Rule | None) -> list[str]:
            names, static = [name for name, own in spelt[table].items() if own == attribute], self.static(table)
            flags = np.any([self._is_set(table, name, rule) for name in names], axis=0)
            return [str(name) for name in static.index[flags & (numbers(static, "active", 1) > 0)]]

        attributes = {table: dict.fromkeys(own.values()) for table, own in spelt.items()}
        unmodelled, notes = review("PyPSA", attributes, set_in, self.purpose)
        self.unmodelled += unmodelled
        return notes

    def _needs_commitment(self, table: str) -> Flags:
        """A committable unit is like any other if it loses nothing by staying on."""
        static = self.static(table)
        names = ["down_time_before", *(COMMITMENT_COSTS if self.purpose.uses_costs else ())]
        if self.purpose.over_time or self.snapshots[0] == self.n.snapshots[0]:
            names += [*COMMITMENT_TIMES, "ramp_limit_up", "ramp_limit_down"]
        has_terms = np.any([self._is_set(table, name, None) for name in names], axis=0)
        has_floor = (self.sized(table, "p_nom", "p_min_pu") > 0).any(axis=0)
        return np.array(static.committable & static.active, dtype=bool) & (has_terms | has_floor)

    def _is_set(self, table: str, attribute: str, rule: Rule | None) -> Flags:
        static, component = self.static(table), self.n.components[table]
        default = component.defaults.default.get(attribute, np.nan)
        if rule and rule.attributes == ["*"]:
            return np.ones(len(static), dtype=bool)
        if attribute in static and static[attribute].dtype.kind not in "biuf":
            return (static[attribute].notna() & ~static[attribute].isin(["", default])).to_numpy()
        values = self.given(table, attribute)
        return (~np.isnan(values) & (values != (values[0] if rule and "varying" in rule.only else default))).any(axis=0)


def _spelt(table: str, attribute: str) -> str:
    """A link's further ports have attributes such as bus2, which the table calls busN."""
    return re.sub(r"(?<=[a-z])([2-9]|\d\d+)$", "N", attribute) if table == "links" else attribute
