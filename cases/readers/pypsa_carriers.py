"""From a PyPSA network as it was saved to the electric grid that stands at one time, with what that grid sees of the
buses that carry fuel, heat or the like. Each edit returns its notes."""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import count_of, some_of
from .pypsa_series import LIMITS_ON_SIZES, Account, Accounts, Key, StandIn
from .pypsa_values import COMMITMENT, Values

ELECTRIC_CARRIERS = {
    *("", "ac", "dc", "electricity", "electric", "elec", "el", "power"),
    *("low voltage", "lv", "mv", "hv", "ehv"),
}
AT_ONE_BUS = ("generators", "loads", "storage_units", "stores", "shunt_impedances")
LINKING_STEPS = ("ramp_limit_up", "ramp_limit_down")


def electric_buses(n: Any) -> set[str]:
    on_branches = {bus for frame in (n.lines, n.transformers) for bus in (*frame.bus0, *frame.bus1)}
    return on_branches | set(n.buses.index[n.buses.carrier.str.strip().str.lower().isin(ELECTRIC_CARRIERS)])


@dataclass(frozen=True, eq=False)
class Commodity:
    """The one generator or store that balances a bus of another carrier."""

    key: Key
    price: Floats
    """By snapshot, of each MWh that it gives."""
    co2_t_per_mwh: Floats
    hours_ratio: float = 1.0
    """The hours of a snapshot in its own account, over those in a generator's."""
    bounds_mwh: tuple[float, float] = (-np.inf, np.inf)
    """On all that a store gives."""


def keep_electric_part(values: Values, accounts: Accounts) -> list[str]:
    """Removes the other carriers from the network, and returns a note on what stands in for them."""
    return _Carriers(values, accounts, electric_buses(values.n)).remove()


class _Carriers:
    """Each sector is a set of buses of other carriers that links join. One of three things represents it exactly:

    - A link with a set point is a load.
    - A link that burns a fuel is a generator, if one supply or store balances each of its other buses.
    - Over a year, a sector without loads stays as it is, if each of its links has two ends. So does a battery.
    """

    def __init__(self, values: Values, accounts: Accounts, electric: set[str]) -> None:
        self._n, self._now, self._values, self._accounts = values.n, values, values.throughout, accounts
        self._electric, links = electric, values.n.links
        ports = [name.removeprefix("bus") for name in links.columns if re.fullmatch(r"bus\d+", name)]
        buses = links[[f"bus{port}" for port in ports]].to_numpy()
        self._ends = {
            int(at): {port: bus for port, bus in zip(ports, buses[at], strict=True) if bus in values.n.buses.index}
            for at in np.flatnonzero(links.active)
        }
        """Of each link in service, by its position: the bus at each port."""
        # What is added comes last in its table, so these stay right for the elements that are looked up by position.
        self._of, self._given, self._sized = (
            cache(each) for each in (self._values.of, self._values.given, self._values.sized)
        )
        self._min_mw, self._max_mw = self._values.limits_mw("links")
        self._gain = {
            port: np.nan_to_num(self._values.given("links", "efficiency" if port == "1" else f"efficiency{port}"))
            for port in ports[1:]
        } | {"0": -np.ones(self._max_mw.shape)}
        """By port, snapshot and link: what arrives there of each MW that enters the link."""

    @cached_property
    def _unit_limits_mw(self) -> Floats:
        return self._values.limits_mw("generators") * self._n.generators.sign.to_numpy()

    @cached_property
    def _unit_co2_t_per_mwh(self) -> Floats:
        return self._values.co2_t_per_mwh()

    def remove(self) -> list[str]:
        n, links, kept = self._n, self._n.links, set(self._electric)
        for at, ends in self._ends.items():
            if (ports := {port for port, bus in ends.items() if bus in kept}) != {"0", "1"} and len(ports) > 1:
                cause = "it has several electric ends, and is no link between two buses"
                self._now.faults.add(f"{self._now.source}, link {links.index[at]}", cause)
        if len(kept) == len(n.buses) or self._now.faults.found:
            return []
        self._now.limits_mw("links")  # for its faults
        burners, loads, inexact = list[int](), list[int](), list[int]()
        for buses, members in self._sectors():
            crossing = [at for at in members if self._port(at) is not None and self._can_run(at)]
            if all(self._is_fixed_draw(at) for at in crossing) or self._needs_no_power(buses, crossing):
                loads += [at for at in crossing if self._add_load(at)]
            elif all(self._is_burner(at) for at in members) and (commodities := self._commodities(buses)):
                burners += self._add_burners(crossing, commodities)
            elif self._can_stay(buses, members):
                kept |= buses
            else:
                inexact += crossing
                burners += [at for at in crossing if self._add_unlimited_burner(at)]
                loads += [at for at in crossing if at not in burners and self._add_load(at)]
        self._now.leave_out(
            "other-carriers",
            "the supply and demand of other carriers behind these links, which would burn unlimited fuel, draw their "
            "set or solved flow, or stay idle",
            links.index[inexact],
        )
        if len(kept) == len(n.buses):
            return []
        others = n.buses[~n.buses.index.isin(kept)]
        roles = {"generators": links.index[burners], "loads": links.index[loads]}
        n.remove("Link", links.index[~(links.bus0.isin(kept) & links.bus1.isin(kept))])
        for table in AT_ONE_BUS:
            static = n.components[table].static
            n.remove(n.components[table].name, static.index[~static.bus.isin(kept)])
        n.remove("Bus", others.index)
        note = (
            f"Only the electric part is read, without {count_of(len(others), 'bus', 'buses')} of other carriers "
            f"({some_of(others.carrier.unique())}) and what stands there."
        )
        return [note + "".join(f" These links are {role}: {some_of(own)}." for role, own in roles.items() if len(own))]

    def _sectors(self) -> list[tuple[set[str], list[int]]]:
        """The buses and the links of each sector that has a link."""
        from scipy.cluster.hierarchy import DisjointSet

        groups = DisjointSet(bus for bus in self._n.buses.index if bus not in self._electric)
        others = {at: [bus for bus in ends.values() if bus in groups] for at, ends in self._ends.items()}
        for buses in others.values():
            for bus in buses[1:]:
                groups.merge(buses[0], bus)
        members: dict[str, list[int]] = {}
        for at, buses in others.items():
            if buses:
                members.setdefault(groups[buses[0]], []).append(at)
        return [(groups.subset(root), own) for root, own in members.items()]

    def _port(self, link: int) -> str | None:
        """Its electric one."""
        return next((port for port, bus in self._ends[link].items() if bus in self._electric), None)

    def _can_run(self, link: int) -> bool:
        is_open = self._n.links.p_nom_extendable.iloc[link]
        return bool(is_open or self._min_mw[:, link].any() or self._max_mw[:, link].any())

    def _is_line(self, link: int) -> bool:
        return all(self._ends[link].get(port) in self._electric for port in "01")

    def _at(self, table: str, buses: set[str]) -> Any:
        """The elements in service, with their positions."""
        static = self._values.static(table)
        is_there = (static.bus.isin(buses) & static.active).to_numpy()
        return static[is_there].assign(position=np.flatnonzero(is_there))

    def _load_mw(self, buses: set[str]) -> Floats:
        loads = self._at("loads", buses)
        return -np.nan_to_num(self._given("loads", "p_set")[:, loads.position]) @ loads.sign.to_numpy()

    def _is_fixed_draw(self, link: int) -> bool:
        is_fixed = np.array_equal(self._min_mw[:, link], self._max_mw[:, link]) and not self._is_line(link)
        is_open = self._n.links.p_nom_extendable.iloc[link]
        return is_fixed and not is_open and self._port(link) == "0" and bool(self._min_mw[:, link].min() >= 0)

    def _needs_no_power(self, buses: set[str], crossing: list[int]) -> bool:
        """Where only lost load counts, a sector that supplies itself and gives no power leaves its links idle."""
        if self._now.purpose.uses_costs or self._now.solved("links", "p0") is not None:
            return False
        if not all(
            self._is_fixed_draw(at) or (self._port(at) == "0" and not self._min_mw[:, at].any()) for at in crossing
        ):
            return False
        max_mw = self._unit_limits_mw[1]
        return not any(self._is_line(at) for at in crossing) and all(
            (max_mw[:, self._at("generators", {bus}).position].sum(axis=1) >= self._load_mw({bus})).all()
            for bus in buses
        )

    def _can_stay(self, buses: set[str], members: list[int]) -> bool:
        has_two_ends = all(len(self._ends[at]) == 2 for at in members)
        has_load = any(self._load_mw({bus}).any() for bus in buses)
        return self._now.purpose.over_time and has_two_ends and not has_load

    def _is_burner(self, link: int) -> bool:
        port, delays = self._port(link), self._n.links.iloc[link].filter(regex=r"^delay\d*$")
        gives_power = port not in (None, "0") and bool((self._gain[str(port)][:, link] > 0).all())
        return gives_power and self._min_mw[:, link].min() >= 0 and not delays.any()

    def _commodities(self, buses: set[str]) -> dict[str, Commodity] | None:
        """By bus, if each has one."""
        found = {bus: each for bus in sorted(buses) if (each := self._commodity(bus))}
        return found if len(found) == len(buses) else None

    def _commodity(self, bus: str) -> Commodity | None:
        """None unless the bus can always be balanced at one price, within a limit on the total."""
        values, units, stores = self._values, self._at("generators", {bus}), self._at("stores", {bus})
        drawn = [
            (-self._gain[port][:, at], at) for at, ends in self._ends.items() for port in ends if ends[port] == bus
        ]
        load_mw = self._load_mw({bus})
        extremes = [
            np.sort([share * np.where(share == 0, 0.0, mw[:, at]) for mw in (self._min_mw, self._max_mw)], axis=0)
            for share, at in drawn
        ]
        min_mw, max_mw = load_mw + np.sum(extremes, axis=0)
        if len(self._at("storage_units", {bus})) or len(units) > 1 or (units.empty and len(stores) != 1):
            return None
        if units.empty:
            return self._stock(stores.iloc[0], is_one_way=bool(min_mw.min() >= 0 or max_mw.max() <= 0))
        unit = units.iloc[0]
        price, supply_mw = self._of("generators", "marginal_cost")[:, unit.position], self._unit_limits_mw
        if ("generators", unit.name) in values.free_to_grow:
            supply_mw = values.sized_at_most("generators", "p_nom", "p_min_pu", "p_max_pu")
        is_ample = (supply_mw[0][:, unit.position] <= min_mw).all() and (supply_mw[1][:, unit.position] >= max_mw).all()
        is_plain = unit.sign == 1 and not unit.committable
        is_plain &= not any(
            np.nan_to_num(self._given("generators", name)[:, unit.position]).any()
            for name in ("marginal_cost_quadratic", *LINKING_STEPS)
        )
        # Beside an ample supply at a constant price, a store that brings no energy of its own changes nothing.
        is_empty = values.is_cyclic("stores")[stores.position] | ((stores.e_initial == 0) & (stores.e_min_pu == 0))
        if not (is_ample and is_plain and (stores.empty or (is_empty.all() and not np.ptp(price)))):
            return None
        return Commodity(("generators", unit.name), price, self._unit_co2_t_per_mwh[:, unit.position])

    def _stock(self, store: Any, *, is_one_way: bool) -> Commodity | None:
        """A store that only empties, or only fills, is bound only by its last level."""
        values, at = self._values, store.position
        floor_mwh, ceiling_mwh = (self._sized("stores", "e_nom", name)[:, at] for name in ("e_min_pu", "e_max_pu"))
        if ("stores", store.name) in values.free_to_grow:
            floor_mwh, ceiling_mwh = values.sized_at_most("stores", "e_nom", "e_min_pu", "e_max_pu")[:, :, at]
        elif store.e_nom_extendable:
            return None
        weightings = self._n.snapshot_weightings.loc[values.snapshots]
        ratio = (weightings.stores / weightings.generators).to_numpy()
        is_plain = store.sign == 1 and not values.is_cyclic("stores")[at]
        is_plain &= all(np.isnan(self._given("stores", name)[:, at]).all() for name in ("p_set", "e_set"))
        is_plain &= not any(
            self._of("stores", name)[:, at].any()
            for name in ("standing_loss", "marginal_cost_quadratic", "marginal_cost_storage")
        )
        is_steady = all((each == each[0]).all() for each in (floor_mwh, ceiling_mwh))
        is_within = floor_mwh[0] <= store.e_initial <= ceiling_mwh[0]
        if not (
            is_one_way and is_plain and is_steady and is_within and np.allclose(ratio, ratio[0]) and ratio[0] < np.inf
        ):
            return None
        co2 = np.full(len(ratio), self._n.carriers.co2_emissions.get(store.carrier, 0.0))
        bounds_mwh = store.e_initial - ceiling_mwh[0], store.e_initial - floor_mwh[0]
        return Commodity(("stores", store.name), self._of("stores", "marginal_cost")[:, at], co2, ratio[0], bounds_mwh)

    def _add_burners(self, links: list[int], commodities: dict[str, Commodity]) -> list[int]:
        energy_h = self._n.snapshot_weightings.generators.loc[self._values.snapshots].to_numpy()
        terms: dict[str, list[tuple[str, Floats]]] = {bus: [] for bus in commodities}
        for at in links:
            output = self._gain[str(self._port(at))][:, at]
            uses = [(bus, -self._gain[port][:, at] / output) for port, bus in self._ends[at].items() if bus in terms]
            name = self._add_generator(
                at,
                sum(commodities[bus].price * share for bus, share in uses),
                sum(commodities[bus].co2_t_per_mwh * share for bus, share in uses),
            )
            for bus, share in uses:
                terms[bus].append((name, commodities[bus].hours_ratio * share))
        for bus, commodity in commodities.items():
            load_mwh = commodity.hours_ratio * float(energy_h @ self._load_mw({bus}))
            self._accounts.stand_ins[commodity.key] = StandIn(terms[bus], load_mwh)
            if np.isfinite(commodity.bounds_mwh).any():
                weights: dict[Key, Floats] = {commodity.key: np.ones(1)}
                self._accounts.listed.append(
                    Account(f"the stock of {commodity.key[1]}", weights, *commodity.bounds_mwh)
                )
        return links

    def _add_unlimited_burner(self, link: int) -> bool:
        """Its fuel costs what the cheapest generator at its first bus does."""
        units, port = self._at("generators", {self._ends[link]["0"]}), str(self._port(link))
        supplies = units.position[units.sign > 0].to_numpy()
        if port == "0" or not len(supplies) or not ((output := self._gain[port][:, link]) > 0).all():
            return False
        prices = self._of("generators", "marginal_cost")
        fuel = supplies[prices[:, supplies].mean(axis=0).argmin()]
        self._add_generator(link, prices[:, fuel] / output, self._unit_co2_t_per_mwh[:, fuel] / output)
        return True

    def _add_generator(self, at: int, fuel_price: Any, co2_t_per_mwh: Any) -> str:
        """With a size of 1 MW, so that its limits per unit are in MW."""
        n, values, link, port = self._n, self._values, self._n.links.iloc[at], str(self._port(at))
        output = self._gain[port][:, at]
        name = f"link {link.name}" if link.name in n.generators.index else link.name
        series = {
            "p_min_pu": self._min_mw[:, at] * output,
            "p_max_pu": self._max_mw[:, at] * output,
            "marginal_cost": self._of("links", "marginal_cost")[:, at] / output + fuel_price,
            "marginal_cost_quadratic": self._of("links", "marginal_cost_quadratic")[:, at] / output**2,
            "stand_by_cost": self._of("links", "stand_by_cost")[:, at],
            **{each: self._given("links", each)[:, at] * link.p_nom * output for each in LINKING_STEPS},
        }
        static = {each: link[each] for each in (*COMMITMENT, "committable", "up_time_before", "p_nom_extendable")}
        static |= {
            each: link[each] * link.p_nom * output[0] for each in ("ramp_limit_start_up", "ramp_limit_shut_down")
        }
        own = static | {key: each[0] if _is_constant(each) else self._series(each) for key, each in series.items()}
        n.add(
            "Generator",
            name,
            bus=link[f"bus{port}"],
            p_nom=1.0,
            carrier=link.carrier,
            p_init=link.p_init * output[0],
            **own,
        )
        values.own_co2_t_per_mwh[name] = co2_t_per_mwh
        if (solved := values.solved("links", f"p{port}")) is not None:
            n.generators_t.p[name] = self._series(-solved[:, at])
        return str(name)

    def _add_load(self, link: int) -> bool:
        """At its set flow, or else its solved flow."""
        values, port = self._values, str(self._port(link))
        if self._is_line(link):
            return False
        set_mw, solved_mw = self._given("links", "p_set")[:, link], values.solved("links", "p0")
        flow_mw = np.where(np.isnan(set_mw), 0.0 if solved_mw is None else solved_mw[:, link], set_mw)
        if self._is_fixed_draw(link):
            flow_mw = self._min_mw[:, link]
        if (drawn_mw := -self._gain[port][:, link] * flow_mw).max() <= 0:
            return False
        name = f"link {self._n.links.index[link]}"
        self._n.add("Load", name, bus=self._ends[link][port], p_set=self._series(drawn_mw))
        return True

    def _series(self, values: Floats) -> Any:
        import pandas as pd

        return pd.Series(values, self._values.snapshots).reindex(self._n.snapshots, fill_value=0.0)


def _is_constant(values: Floats) -> bool:
    return np.array_equal(values[1:], values[:-1], equal_nan=True)


SIZES = {
    "generators": "p_nom",
    "links": "p_nom",
    "storage_units": "p_nom",
    "stores": "e_nom",
    "lines": "s_nom",
    "transformers": "s_nom",
}
UNBUILT_MVA = 1e-3
LOST_LOAD = (
    r"load ?shed(ding)?|(demand )?shedding|(value of )?lost ?load|loss of load|voll|(load|demand) curtailment"
    r"|(unserved|unmet|non ?served)( (energy|load|demand))?|energy not (served|supplied)|e?ens"
)
"""How a carrier or a name says that a generator stands for lost load. PyPSA's own carrier for it is "load"."""


def keep_to_period(n: Any, period: int) -> list[str]:
    absent = []
    for table in SIZES:
        static = n.components[table].static
        stands = (static.build_year <= period) & (period < static.build_year + static.lifetime)
        absent += static.index[static.active & ~stands].tolist()
        static["active"] &= stands
    note = f"The grid is that of the investment period {period}. Not yet built then, or retired: {some_of(absent)}."
    return [note] if absent else []


def links_between_periods(n: Any) -> list[str]:
    """The stores and the limits that tie one investment period to another."""
    limits, units, names = n.global_constraints, n.generators, []
    for stores in (n.storage_units, n.stores):
        names += stores.index[stores.active & ~stores.filter(regex="_per_period$").any(axis=1)].tolist()
    names += limits.index[limits.investment_period.isna() & ~limits.type.isin(LIMITS_ON_SIZES)].tolist()
    return [*names, *units.index[units.active & ((units.e_sum_min > -np.inf) | (units.e_sum_max < np.inf))]]


def apply_standard_types(n: Any) -> None:
    """PyPSA ignores `num_parallel` without a type. A transformer's type is spelt out, since it would reset its size."""
    from pypsa.network.power_flow import apply_transformer_types

    apply_transformer_types(n)
    for static in (n.lines, n.transformers):
        static.loc[static.type == "", "num_parallel"] = 1.0
    n.transformers["type"] = ""


def take_found_sizes(n: Any, *, is_ac: bool) -> list[str]:
    """An extendable branch without a size is not built. In AC, no branch without a rating can be held."""
    resized, unbuilt, unsolved = [], [], []
    # An optimisation writes every element's size, extendable or not. A power flow writes a dispatch, but no size.
    is_solved = any(n.components[table].static[f"{size}_opt"].any() for table, size in SIZES.items())
    for table, size in SIZES.items():
        static = n.components[table].static
        # What was added after the optimisation has a found size of 0, which may lie below its least.
        was_optimised = is_solved & (static[f"{size}_opt"] > static[f"{size}_min"] - UNBUILT_MVA)
        is_open = static[f"{size}_extendable"].copy()
        found = static[f"{size}_opt"].where(was_optimised, static[f"{size}_set"])
        is_settled = is_open & found.notna()
        resized += static.index[is_settled & (found != static[size]) & static.active].tolist()
        if table == "transformers":
            _keep_impedances(static, found.where(is_settled))
        static.loc[is_settled, size], static[f"{size}_extendable"] = found[is_settled], is_open & ~is_settled
        if size == "s_nom":
            is_unbuilt = (static.s_nom < UNBUILT_MVA) & (is_open | is_ac) & static.active
            unbuilt += static.index[is_unbuilt].tolist()
            static["active"] &= ~is_unbuilt
            unsolved += static.index[static.s_nom_extendable & static.active].tolist()
    sentences = {
        "These extendable elements have the size that PyPSA found, or that is set for them": resized,
        "These branches have no capacity, so they count as not built": unbuilt,
        "These extendable branches stand at their present size, and only the study's projects add to it": unsolved,
    }
    return [f"{words}: {some_of(names)}." for words, names in sentences.items() if names]


def _keep_impedances(transformers: Any, new_mva: Any) -> None:
    """They are per unit of `s_nom`, and PyPSA solved with those of the old size."""
    growth = (new_mva / transformers.s_nom).where((new_mva > 0) & (transformers.s_nom > 0), 1.0)
    transformers[["r", "x"]] = transformers[["r", "x"]].mul(growth, axis=0)
    transformers[["g", "b"]] = transformers[["g", "b"]].div(growth, axis=0)


def free_to_grow(n: Any) -> set[tuple[str, str]]:
    """The extendable generators and stores whose size costs nothing. That is how a fuel is made unlimited."""
    found = set()
    for table in ("generators", "stores"):
        static = n.components[table].static
        is_free = static[["capital_cost", "overnight_cost", "fom_cost"]].fillna(0).eq(0).all(axis=1)
        found |= {(table, name) for name in static.index[static[f"{SIZES[table]}_extendable"] & is_free]}
    return found


def take_lost_load(values: Values) -> tuple[float | None, list[str]]:
    """Removes the generators that stand for lost load. Returns their price per MWh, and a note."""
    n, units = values.n, values.n.generators
    carriers, names = (
        [re.sub(r"[\W_]+", " ", text).strip().lower() for text in each] for each in (units.carrier, units.index)
    )
    is_named = [
        bool(
            re.fullmatch(f"load|{LOST_LOAD}", carrier)
            if carrier
            else re.search(r"\b(load ?shed(ding)?|lost load|voll)\b", name)
        )
        for carrier, name in zip(carriers, names, strict=True)
    ]
    if not any(is_named):
        return None, []
    sign, (min_mw, max_mw) = units.sign.to_numpy(), values.limits_mw("generators")
    price = values.of("generators", "marginal_cost") / sign
    is_lost = np.array(is_named) & units.active.to_numpy() & (sign > 0) & (price > 0).all(axis=0) & ~min_mw.any(axis=0)
    is_electric = units.bus.isin(electric_buses(n)).to_numpy()
    own, lost_names = is_lost & is_electric, units.index[is_lost]
    highest = float(price[:, own].max()) if own.any() else None
    if highest is not None and values.purpose.uses_costs:
        # What PyPSA cannot shed stands in for a higher price, which matters if a unit costs more.
        spare_mw = np.zeros((len(n.buses), len(price)))
        np.add.at(spare_mw, n.buses.index.get_indexer(units.bus[own]), (sign * max_mw)[:, own].T)
        is_limited = (values.load("p_set") - 1e-6 > spare_mw.T)[:, n.buses.index.isin(electric_buses(n))].any()
        has_dearer = (price[:, ~is_lost & is_electric & units.active.to_numpy()] > highest).any()
        is_curved = values.of("generators", "marginal_cost_quadratic")[:, own].any()
        if not np.allclose(price[:, own], highest) or is_curved or (is_limited and has_dearer):
            what = f"prices of lost load that differ by place, time or amount, and would all be {highest:,.6g} a MWh"
            values.leave_out("lost-load-prices", what, units.index[own])
    n.remove("Generator", lost_names)
    return highest, [
        f"These generators stand for lost load, and count as that: {some_of(lost_names)}."
    ] if own.any() else []
