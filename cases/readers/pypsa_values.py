"""A PyPSA network's values at some of its snapshots, as plain arrays by snapshot and element."""

import re
from typing import Any

import numpy as np

from ..arrays import Flags, Floats
from ..errors import Faults
from ..network.purpose import Purpose
from .attributes import Rule, review
from .foreign import numbers


class Values:
    def __init__(self, network: Any, source: str, snapshots: Any, purpose: Purpose) -> None:
        self.n, self.source, self.snapshots, self.purpose, self.faults = network, source, snapshots, purpose, Faults()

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

    def is_power_flow_case(self) -> bool:
        """If every generator has a set point, these cannot be meant as constraints: nothing would balance the load."""
        is_set = ~np.isnan(self.given("generators", "p_set")) | (numbers(self.n.generators, "active", 1) == 0)
        return bool(is_set.all() and len(self.n.generators))

    def limits_mw(self, table: str) -> Floats:
        """The least and the most. A set point fixes the power, as in PyPSA's optimisation, unless it is a dispatch."""
        least, most = (self.sized(table, "p_nom", name) for name in ("p_min_pu", "p_max_pu"))
        if self.purpose.over_time:
            least = np.where(self.static(table).committable, np.minimum(least, 0), least)
        fixed = self.given(table, "p_set")
        return np.where(np.isnan(fixed) | self.purpose.is_market | self.is_power_flow_case(), [least, most], fixed)

    def notes(self) -> tuple[str, ...]:
        """On the attributes that are set and not used."""
        components = {each.list_name: each for each in self.n.components.values() if len(each.static)}
        spelt = {
            table: {name: _spelt(table, name) for name in (*each.static.columns, *each.dynamic)}
            for table, each in components.items()
        }

        def is_set(table: str, attribute: str, rule: Rule | None) -> Flags:
            names = [name for name, own in spelt[table].items() if own == attribute]
            flags = np.any([self._is_set(table, name, rule) for name in names], axis=0)
            return flags & (numbers(self.static(table), "active", 1) > 0)

        return review(
            "PyPSA",
            self.source,
            {table: dict.fromkeys(own.values()) for table, own in spelt.items()},
            is_set,
            self.purpose,
        )

    def _is_set(self, table: str, attribute: str, rule: Rule | None) -> Flags:
        static, component = self.static(table), self.n.components[table]
        default = component.defaults.default.get(attribute, np.nan)
        if rule and rule.attributes == ["*"]:
            return np.ones(len(static), dtype=bool)
        if attribute in static and static[attribute].dtype.kind not in "biuf":
            return (static[attribute].notna() & ~static[attribute].isin(["", default])).to_numpy()
        values = self.given(table, attribute)
        return (~np.isnan(values) & (values != (values[0] if rule and rule.only == "varying" else default))).any(axis=0)


def _spelt(table: str, attribute: str) -> str:
    """A link's further ports have attributes such as bus2, which the table calls busN."""
    return re.sub(r"(?<=[a-z])([2-9]|\d\d+)$", "N", attribute) if table == "links" else attribute
