"""What every study has: its settings, its network, and a fingerprint of the inputs that decide its solves."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, TypeVar

from ..arrays import digest
from ..errors import Faults
from ..network.edits import prepare_network
from ..network.elements import Network, Table
from ..network.settings import NetworkSettings
from ..readers import read_network
from ..readers.price_table import with_prices
from ..readers.study_file import validate
from ..time.axis import TimeAxis
from .settings import StudySettings

MODEL_REVISION = 2
"""It rises with each change of the model that no key shows. A folder that names none is of revision 1."""
NOT_SOLVED_FROM = ("place", "latitude_deg", "longitude_deg")
Settings = TypeVar("Settings", bound=StudySettings)


class Origin(NamedTuple):
    """All that is needed to load a study again, perhaps with other keys."""

    document: dict[str, Any]
    path: Path
    is_file: bool


@dataclass(frozen=True, eq=False)
class Study:
    """A validated study. Make one with `load_study`."""

    name: str
    settings: StudySettings
    network: Network
    notes: tuple[str, ...]
    time: TimeAxis
    origin: Origin | None = field(default=None, kw_only=True, repr=False)

    FREE_KEYS: ClassVar[tuple[str, ...]] = ("currency", "game", "network.source", "network.price_table", "solve")
    """Keys that may change between two runs into one folder, because stored solves stay right."""

    def memory_bytes(self, *, plain: bool) -> tuple[float, float]:
        """The least that one worker will need, and that the driver will. 0 where it is not known."""
        return 0.0, 0.0

    @property
    def outage_count(self) -> int:
        return len(getattr(self, "outages", ()))

    def fingerprint(self) -> dict[str, Any]:
        """Each setting that decides the solves, given or by default, and a digest of each column of data, by name."""
        found = {
            key: value
            for key, value in _flattened(self.settings.model_dump(mode="json"))
            if not any(key == free or key.startswith((f"{free}.", f"{free}[")) for free in self.FREE_KEYS)
        }
        network = self.network
        for table_name, table in network.tables.items():
            found |= table_digests(f"the network's {table_name}", table)
        if snapshots := network.snapshots:
            series = {
                name: {key: each.tobytes() for key, each in own.items()} for name, own in snapshots.series.items()
            }
            hours = snapshots.weight_h, snapshots.step_h, snapshots.energy_h
            found["the network's time series"] = digest(([each.tolist() for each in hours if each is not None], series))
        found["the network's outage list"] = digest(network.outages)
        found["the network's energy limits"] = digest(network.energy_limits)
        found["the network's price of lost load"] = network.lost_load_price
        found["the network's base power"] = network.base_mva
        found["the network's shedding power factor"] = network.shedding_power_factor
        return found


def table_digests(label: str, table: Table) -> dict[str, str]:
    return {
        f"{label} ({name})": digest((values + 0.0 if values.dtype == float else values).tolist())  # -0.0 is 0.0
        for name, values in table.columns()
        if name not in NOT_SOLVED_FROM
    }


def read_settings_and_network(
    model: type[Settings], document: dict[str, Any], path: Path, faults: Faults
) -> tuple[Settings, Network]:
    """Both, as far as they can be made with `faults` still open. Raises all faults so far if either cannot."""
    settings = validate(model, document, path, faults)
    if settings and any(fault.startswith((f"{path}: game:", f"{path}: game.")) for fault in faults.found):
        # The default method has taken the place of the faulty keys, and the user did not ask for its limits.
        lenient = settings.game.model_copy(update={"method": "plan", "keep": None, "budget": None})
        settings = settings.model_copy(update={"game": lenient})
    edits = settings.network if settings else validate(NetworkSettings, document.get("network"), path, Faults())
    network = None
    if edits:
        with faults.collecting():
            purpose = replace(model.purpose(document), ignored=frozenset(edits.ignore))
            as_read = read_network(edits.source, path.parent, edits.hour, f"{path}: network.source", purpose)
            network = prepare_network(with_prices(as_read, edits.price_table, path, purpose), edits, str(path), purpose)
    if settings is None or network is None:
        faults.raise_any()
    assert settings is not None and network is not None
    return settings, network


def _flattened(node: Any, prefix: str = "") -> Iterator[tuple[str, Any]]:
    if isinstance(node, dict):
        for key, value in node.items():
            yield from _flattened(value, f"{prefix}.{key}" if prefix else key)
    elif isinstance(node, list) and any(isinstance(entry, dict) for entry in node):
        for position, entry in enumerate(node, start=1):
            yield from _flattened(entry, f"{prefix}[{position}]")
    else:
        yield prefix, node
