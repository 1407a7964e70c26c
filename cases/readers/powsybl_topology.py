"""The buses of a pypowsybl network, as its closed switches join them, and the lines and transformers between them.

powsybl's branch model is ours: an ideal transformer at the first side, and then a shunt, an impedance and another
shunt. Its impedances are in ohms at the second side.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Flags, Floats, Phasors, Texts
from ..network.elements import Branches, Buses
from ..network.names import long_names_by_name

BASE_MVA = 100.0
UNLIMITED = 1e8
"""powsybl writes the largest number that it has for no limit."""


def _branches_that_share_names(network: Any) -> list[str]:
    """The identifiers of those whose name a branch of any type has too, as a line and a transformer may."""
    alone = network.get_boundary_lines(attributes=["name", "paired"]).query("not paired")
    getters = network.get_lines, network.get_2_windings_transformers, network.get_tie_lines
    frames = (alone, *(get(attributes=["name"]) for get in getters))
    names = {key: name.strip() for frame in frames for key, name in frame.name.items()}
    counts = Counter(names.values())
    return [key for key, name in names.items() if counts[name] > 1]


class BusView:
    """Each method takes a table of elements, and the number of their side if they have several."""

    def __init__(self, network: Any, source: str, out_of_service: Collection[str]) -> None:
        """`out_of_service` are the identifiers of elements that pypowsybl has connected, although the file has not."""
        self._out_of_service = list(out_of_service)
        # CGMES has no choice among a terminal's sets of limits, and pypowsybl takes none of them if there are several.
        limits = network.get_loading_limits(show_inactive_sets=network.source_format == "CGMES").reset_index()
        self.limits = limits[(limits.value > 0) & (limits.value < UNLIMITED)]
        self.source, self.levels = source, network.get_voltage_levels()
        self.long_names: dict[str, str] = {}
        """The names of the elements that go by their identifiers."""
        self._shares_name = _branches_that_share_names(network)
        self._own = network.get_buses(all_attributes=True)
        parts = network.get_bus_breaker_view_buses(all_attributes=True)
        keys = self.names_of(parts)
        self.name_of: dict[str, str] = {}
        for bus, key in zip(parts.bus_id, keys, strict=True):
            if bus:
                self.name_of.setdefault(bus, key)
        self._of_part = {
            part: self.name_of.get(bus, key) for part, bus, key in zip(parts.index, parts.bus_id, keys, strict=True)
        }
        self.aliases = dict(zip(keys, self._of_part.values(), strict=True)) | self._of_part
        labels = parts.name.str.split().str.join(" ")
        self.aliases = {
            label: self._of_part[part] for part, label in labels[~labels.duplicated(keep=False)].items() if label
        } | self.aliases
        self._unconnected = [key for key, bus in zip(keys, parts.bus_id, strict=True) if not bus]
        countries = self.levels.substation_id.map(network.get_substations().country).fillna("")
        self._country = countries.replace("", "1")

    def names_of(self, frame: Any) -> list[str]:
        """Their own where these differ, and else their identifiers."""
        own, keys = frame.name.astype(str).str.strip(), frame.index.astype(str).str.strip()
        is_usable = (own != "") & ~own.duplicated(keep=False) & (~own.isin(keys) | (own == keys))
        names = np.where(is_usable & ~frame.index.isin(self._shares_name), own, keys).tolist()
        self.long_names |= long_names_by_name(names, own)
        return names

    def elements(self, frame: Any, noun: str) -> dict[str, Any]:
        names = self.names_of(frame)
        return {"name": names, "place": [f"{self.source}, {noun} {name}" for name in names]}

    def is_connected(self, frame: Any, side: str = "") -> Flags:
        is_connected = frame[f"connected{side}"] & frame[f"bus{side}_id"].isin(self._own.index)
        return (is_connected & ~frame.index.isin(self._out_of_service)).to_numpy(dtype=bool)

    def at(self, frame: Any, side: str = "") -> Texts:
        """For an element that is not connected, the bus at which it stands, or failing that any bus."""
        pairs, anywhere = (
            zip(frame[f"bus{side}_id"], frame[f"bus_breaker_bus{side}_id"], strict=True),
            next(iter(self.aliases.values())),
        )
        return np.array([self.name_of.get(bus) or self._of_part.get(part, anywhere) for bus, part in pairs], dtype=str)

    def nominal_kv(self, frame: Any, side: str = "") -> Floats:
        return self.levels.nominal_v.loc[frame[f"voltage_level{side}_id"]].to_numpy(dtype=float)

    def buses(self) -> Buses:
        """Without the elements that stand at them."""
        names, levels = [self.name_of[bus] for bus in self._own.index], self.levels.loc[self._own.voltage_level_id]
        base_kv = levels.nominal_v.to_numpy(dtype=float)
        given = levels[["low_voltage_limit", "high_voltage_limit"]].to_numpy(dtype=float).T / base_kv
        limits = np.where((given > 0) & (given < 2), given, [[0.9], [1.1]])
        live = Buses.of(
            name=names,
            place=self.source,
            type="pq",
            area=self._country.loc[levels.index].tolist(),
            base_kv=base_kv,
            load_mw=np.nan_to_num(self._own.fictitious_p0),
            load_mvar=np.nan_to_num(self._own.fictitious_q0),
            v_min_pu=limits[0],
            v_max_pu=limits[1],
        )
        return Buses.joined(live, Buses.of(name=self._unconnected, place=self.source, in_service=False))


def finite_or_unlimited(values: Any, otherwise: float) -> Floats:
    numbers = np.asarray(values, dtype=float)
    return np.where(np.abs(numbers) < UNLIMITED, numbers, otherwise)


SIDES = {"1": "ONE", "2": "TWO", "3": "THREE", "": "NONE"}


class End(NamedTuple):
    bus: Texts
    kv: Floats
    is_connected: Flags
    shunt_siemens: Any = 0.0


class Ratings(NamedTuple):
    normal_mva: Floats
    emergency_mva: Floats
    is_current: Flags


@dataclass
class BranchParts:
    tables: list[Branches] = field(default_factory=list)
    inner_buses: list[Buses] = field(default_factory=list)
    """Star points, and the far ends of lines that leave the model."""
    shunts: list[tuple[Texts, Phasors]] = field(default_factory=list)
    """By bus and per unit, the admittance of the branches that are open at their other end."""


class BranchReader:
    def __init__(self, network: Any, view: BusView) -> None:
        self._network, self._view, self.parts = network, view, BranchParts()
        self._limits: dict[tuple[str, str], list[tuple[str, int, float]]] = {}
        for row in view.limits.itertuples():
            self._limits.setdefault((row.element_id, row.side), []).append(
                (row.type, row.acceptable_duration, row.value)
            )

    def read(self) -> BranchParts:
        network, view = self._network, self._view
        lines = network.get_lines(all_attributes=True)
        ends = [self._end(lines, side, lines[f"g{side}"] + 1j * lines[f"b{side}"]) for side in "12"]
        self._add(
            view.elements(lines, "line"),
            ends[0],
            ends[1],
            lines.r + 1j * lines.x,
            self._ratings((lines, "1"), (lines, "2")),
        )
        pairs = network.get_2_windings_transformers(all_attributes=True)
        self._add_windings(
            pairs,
            view.elements(pairs, "transformer"),
            "",
            self._end(pairs, "2"),
            self._ratings((pairs, "1"), (pairs, "2")),
        )
        triples = network.get_3_windings_transformers(all_attributes=True)
        names, is_live = (
            view.names_of(triples),
            np.sum([view.is_connected(triples, side) for side in "123"], axis=0) > 0,
        )
        star = End(
            np.array([f"{name} star" for name in names], dtype=str), triples.rated_u0.to_numpy(dtype=float), is_live
        )
        self._add_inner_buses(star)
        for side in "123":
            own = view.elements(triples, "transformer") | {
                "name": [f"{name} winding {side}" for name in names],
                "transformer": names,
            }
            self._add_windings(triples, own, side, star, self._ratings((triples, side)))
        self._add_boundary_lines()
        return self.parts

    def _add_windings(self, frame: Any, elements: dict[str, Any], side: str, far: End, ratings: Ratings) -> None:
        r, x, g, b = (frame[f"{name}{side}_at_current_tap"].to_numpy(dtype=float) for name in "rxgb")
        near, ratio = self._end(frame, side or "1", g + 1j * b), frame[f"rho{side}"].to_numpy(dtype=float)
        self._add(
            elements | {"shift_deg": -frame[f"alpha{side}"].to_numpy(dtype=float)},
            near,
            far,
            r + 1j * x,
            ratings,
            ratio,
        )

    def _add_boundary_lines(self) -> None:
        """Two that meet at a border are one tie line. One alone ends at a bus that draws the scheduled exchange."""
        halves, ties, view = (
            self._network.get_boundary_lines(all_attributes=True),
            self._network.get_tie_lines(),
            self._view,
        )
        first, second = (halves.loc[ties[f"boundary_line{side}_id"]] for side in "12")
        ends = [self._end(half, "", half.g + 1j * half.b) for half in (first, second)]
        impedance = sum((half.r + 1j * half.x).to_numpy() for half in (first, second))
        self._add(
            view.elements(ties, "tie line"), ends[0], ends[1], impedance, self._ratings((first, ""), (second, ""))
        )
        alone = halves[~halves.paired.astype(bool)]
        near, elements = self._end(alone, "", alone.g + 1j * alone.b), view.elements(alone, "boundary line")
        far = End(np.array([f"{name} boundary" for name in elements["name"]], dtype=str), near.kv, near.is_connected)
        made = self._network.get_boundary_lines_generation().reindex(alone.index)
        load_mw, load_mvar = (
            (alone[f"{name}0"] - made[f"target_{name}"].fillna(0)).to_numpy(dtype=float) for name in "pq"
        )
        self._add_inner_buses(far, load_mw=load_mw, load_mvar=load_mvar)
        self._add(elements, near, far, alone.r + 1j * alone.x, self._ratings((alone, "")))

    def _add_inner_buses(self, end: End, **loads: Floats) -> None:
        """No operator watches their voltage."""
        wide: dict[str, Any] = {"v_min_pu": 0.5, "v_max_pu": 1.5, "type": "pq", "place": self._view.source}
        self.parts.inner_buses.append(
            Buses.of(name=end.bus, base_kv=end.kv, in_service=end.is_connected, **wide, **loads)
        )

    def _end(self, frame: Any, side: str, shunt_siemens: Any = 0.0) -> End:
        view = self._view
        return End(
            view.at(frame, side),
            view.nominal_kv(frame, side),
            view.is_connected(frame, side),
            np.asarray(shunt_siemens),
        )

    def _add(
        self, elements: dict[str, Any], near: End, far: End, ohms: Any, ratings: Ratings, ratio: Any = 1.0
    ) -> None:
        base_ohms, tap = far.kv**2 / BASE_MVA, far.kv / (near.kv * ratio)
        impedance, (at_near, at_far) = (
            np.asarray(ohms, dtype=complex) / base_ohms,
            (base_ohms * end.shunt_siemens + 0j for end in (near, far)),
        )
        for end, own, other, is_open, scale in (
            (near, at_near, at_far, ~far.is_connected, tap**-2),
            (far, at_far, at_near, ~near.is_connected, 1.0),
        ):
            seen = scale * (own + other / (1 + impedance * other))
            self.parts.shunts.append((end.bus[end.is_connected & is_open], seen[end.is_connected & is_open]))
        emergency_mva = ratings.emergency_mva
        self.parts.tables.append(
            Branches.of(
                **elements,
                row=0,
                in_service=near.is_connected & far.is_connected,
                from_bus=near.bus,
                to_bus=far.bus,
                r_pu=impedance.real,
                x_pu=impedance.imag,
                g_pu=(at_near + at_far).real,
                b_pu=(at_near + at_far).imag,
                g_skew_pu=(at_near - at_far).real,
                b_skew_pu=(at_near - at_far).imag,
                tap=tap,
                rating_mva=ratings.normal_mva,
                emergency_rating_mva=np.where(
                    np.isfinite(emergency_mva) & (emergency_mva > ratings.normal_mva), emergency_mva, np.nan
                ),
                limits_current=ratings.is_current,
            )
        )

    def _ratings(self, *sides: tuple[Any, str]) -> Ratings:
        """The least over the sides and sets of limits. After an outage, the one that may last longest applies."""
        normal, emergency = np.full((2, len(sides[0][0])), np.inf)
        is_current = np.zeros(len(normal), dtype=bool)
        for frame, side in sides:
            for at, (key, kv) in enumerate(zip(frame.index, self._view.nominal_kv(frame, side).tolist(), strict=True)):
                limits = self._limits.get((key, SIDES[side]), [])
                for kind, value in ((kind, value) for kind, seconds, value in limits if seconds < 0):
                    scale = 3**0.5 * kv / 1000 if kind == "CURRENT" else 1.0
                    for_a_while = [
                        (-seconds, own)
                        for each, seconds, own in limits
                        if each == kind and seconds >= 0 and own > value
                    ]
                    emergency[at] = min(emergency[at], scale * min(for_a_while, default=(0, value))[1])
                    if scale * value < normal[at]:
                        normal[at], is_current[at] = scale * value, kind == "CURRENT"
        return Ratings(normal, emergency, is_current)
