"""A PyPSA network's limits on energy over all its snapshots: global constraints, and those of single generators."""

from typing import NamedTuple

import numpy as np

from ..arrays import Floats
from ..network.elements import EnergyLimit
from .pypsa_values import Values

Key = tuple[str, str]
"""An element's table and name."""
LIMITS_ON_SIZES = (
    "tech_capacity_expansion_limit",
    "transmission_volume_expansion_limit",
    "transmission_expansion_cost_limit",
)


class Account(NamedTuple):
    """Bounds on a weighted sum of what generators give, and of what stores end with less than they began."""

    name: str
    weights: dict[Key, Floats]
    """By snapshot, or one for all."""
    lower: float
    upper: float


class StandIn(NamedTuple):
    """An element's energy, in terms of generators that the study has."""

    per_mwh: list[tuple[str, Floats]]
    fixed_mwh: float = 0.0


class Accounts:
    """Read while the network is whole. Whoever replaces an element by generators enters them in `stand_ins`."""

    def __init__(self, values: Values) -> None:
        self._now, self._values, self._n = values, values.throughout, values.n
        self.stand_ins: dict[Key, StandIn] = {}
        self.listed = [*self._global_constraints(), *self._unit_limits()]

    def limits(self) -> tuple[EnergyLimit, ...]:
        """Those that can bind. A study of one hour cannot hold any."""
        if not self.listed:
            return ()
        values, units = self._values, self._n.generators
        energy_h = self._n.snapshot_weightings.generators.loc[values.snapshots].to_numpy(dtype=float)
        if not (np.isfinite(energy_h).all() and energy_h.min() >= 0):
            self._now.faults.add(f"{values.source}, snapshot_weightings", "each must be a number above 0")
        range_mw = np.sort(units.sign.to_numpy() * values.limits_mw("generators"), axis=0)
        range_mw[0] = np.minimum(range_mw[0], 0)  # least outputs can give way
        range_mwh = np.where(energy_h[:, None] == 0, 0.0, range_mw) * energy_h[:, None]
        stand_ins = {
            ("generators", name): StandIn([(name, np.array([1 / sign]))]) for name, sign in units.sign.items()
        } | self.stand_ins
        found = [self._limit(account, stand_ins, range_mwh) for account in self.listed]
        limits = tuple(limit for limit in found if limit)
        if self._now.purpose.over_time:
            return limits
        what = "limits on the energy or the emissions of all snapshots, which a study of one hour cannot hold"
        self._now.leave_out("energy-limits", what, (limit.name for limit in limits))
        return ()

    def _limit(self, account: Account, stand_ins: dict[Key, StandIn], range_mwh: Floats) -> EnergyLimit | None:
        per_mwh, fixed = dict[str, Floats](), 0.0
        others = [key for key in account.weights if key not in stand_ins]
        for key, weight in account.weights.items():
            if stand_in := stand_ins.get(key):
                fixed += float(weight.mean()) * stand_in.fixed_mwh
                for name, share in stand_in.per_mwh:
                    per_mwh[name] = per_mwh.get(name, 0.0) + weight * share
        if others:
            if per_mwh or any(name in self._values.static(table).index for table, name in others):
                what = f"the limit {account.name}, which also counts storage, lost load or other carriers"
                name = "energy-limits" if "energy-limits" in self._now.purpose.ignored else "global-constraints"
                self._now.leave_out(name, what, (name for _, name in others))
            return None
        per_mwh = {name: each for name, each in per_mwh.items() if each.any()}
        weights = np.array([each[0] for each in per_mwh.values()])
        is_varying = any(not np.allclose(each, each[0]) for each in per_mwh.values())
        counted = np.sort(range_mwh[:, :, self._n.generators.index.get_indexer(list(per_mwh))] * weights, axis=0)
        lowest, highest = counted.sum(axis=2)
        if self._now.purpose.over_time:  # a scenario may raise any capacity
            lowest, highest = np.where(lowest < 0, -np.inf, 0.0), np.where(highest > 0, np.inf, 0.0)
        elif not self._now.purpose.uses_costs:
            # Against lost load, the hour has first claim on the energy, so the others do what leaves it most.
            hour = self._values.snapshots.get_loc(self._now.snapshots[0])
            is_hour = np.arange(len(lowest)) == hour
            lowest, highest = np.where(is_hour, [lowest, highest], [highest, lowest])
        lower, upper = account.lower - fixed, account.upper - fixed
        if is_varying and self._now.purpose.over_time:
            self._now.leave_out(
                "varying-efficiencies", "changes over time in what counts towards a limit", [account.name]
            )
        lower, upper = lower if lower > lowest.sum() else -np.inf, upper if upper < highest.sum() else np.inf
        if not per_mwh or np.isinf([lower, upper]).all():
            return None
        pairs = tuple(zip(map(str, per_mwh), weights.tolist(), strict=True))
        return EnergyLimit(account.name, pairs, float(lower), float(upper))

    def _global_constraints(self) -> list[Account]:
        """PyPSA counts each period by its years. A limit on all periods together is shared out alike."""
        n, values, accounts = self._n, self._values, []
        for name, row in n.global_constraints.iterrows():
            place, years = f"{values.source}, global constraint {name}", 1.0
            if n.has_periods:
                period, by_period = values.snapshots[0][0], n.investment_period_weightings.years
                if not np.isnan(row.investment_period) and row.investment_period != period:
                    continue
                years = by_period.sum() if np.isnan(row.investment_period) else by_period[period]
            if row.type not in ("primary_energy", "operational_limit"):
                if row.type not in LIMITS_ON_SIZES:
                    self._now.leave_out(
                        "global-constraints", "a constraint of a type that PyPSA does not define", [name]
                    )
            elif row.sense not in ("<=", "==", "=", ">=") or np.isnan(row.constant):
                self._now.faults.add(place, "it needs a constant, and one of <=, == and >= as its sense")
            elif row.type == "primary_energy" and row.carrier_attribute not in n.carriers:
                self._now.faults.add(place, f"the carriers have no attribute '{row.carrier_attribute}'")
            else:
                bound = row.constant / years
                bounds = -np.inf if row.sense == "<=" else bound, np.inf if row.sense == ">=" else bound
                accounts.append(Account(str(name), self._weights(row.type, row.carrier_attribute), *bounds))
        return accounts

    def _weights(self, constraint_type: str, attribute: str) -> dict[Key, Floats]:
        values, weights = self._values, dict[Key, Floats]()
        for table in ("generators", "storage_units", "stores"):
            static = values.static(table)
            if constraint_type == "operational_limit":
                own = np.array([static.carrier == attribute], dtype=float)
            elif table == "generators":
                own = values.per_output(attribute)
            else:
                own = static.carrier.map(self._n.carriers[attribute]).to_numpy(dtype=float, na_value=0.0)[None]
            counts = own.any(axis=0) & static.active.to_numpy(dtype=bool)
            if table != "generators":
                counts &= ~values.is_cyclic(table)
            weights |= {(table, static.index[at]): own[:, at] for at in np.flatnonzero(counts)}
        return weights

    def _unit_limits(self) -> list[Account]:
        units, periods = self._n.generators, max(len(self._n.periods), 1)
        limited = units[((units.e_sum_min > -np.inf) | (units.e_sum_max < np.inf)) & units.active]
        bounds = zip(limited.e_sum_min.fillna(-np.inf), limited.e_sum_max.fillna(np.inf), strict=True)
        return [
            Account(f"the energy of {name}", {("generators", name): np.ones(1)}, lower / periods, upper / periods)
            for name, (lower, upper) in zip(limited.index, bounds, strict=True)
        ]
