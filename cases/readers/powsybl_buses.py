"""The buses of a pypowsybl network, as its closed switches join them, and the names that we give to its elements."""

from collections.abc import Collection
from typing import Any

import numpy as np

from ..arrays import Flags, Floats, Texts
from ..network.elements import Buses

BASE_MVA = 100.0
UNLIMITED = 1e8
"""powsybl writes the largest number that it has for no limit."""


class BusView:
    """Each method takes a table of elements, and the number of their side if they have several."""

    def __init__(self, network: Any, source: str, out_of_service: Collection[str]) -> None:
        """`out_of_service` are the identifiers of elements that pypowsybl has connected, although the file has not."""
        self._out_of_service = list(out_of_service)
        # CGMES has no choice among a terminal's sets of limits, and pypowsybl takes none of them if there are several.
        limits = network.get_loading_limits(show_inactive_sets=network.source_format == "CGMES").reset_index()
        self.limits = limits[(limits.value > 0) & (limits.value < UNLIMITED)]
        self.source, self.levels = source, network.get_voltage_levels()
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
        return np.where(is_usable, own, keys).tolist()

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
