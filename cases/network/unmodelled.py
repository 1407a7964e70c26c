"""What a study needs of a network file. A value that it does not use cannot stop it. One that would change a result
and is not modelled is refused, unless the study ignores it by name."""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..errors import InputError, nearest


@dataclass(frozen=True)
class Purpose:
    is_ac: bool = True
    uses_costs: bool = True
    is_market: bool = False
    """Whether set points are the market's result, which a redispatch may change. Elsewhere they are fixed."""
    over_time: bool = False
    """Whether it takes the storage, and the time series of a network that has its own."""
    takes_snapshots: bool = False
    """Whether it runs over time if the network turns out to have several snapshots."""
    grows: bool = False
    """Whether new circuits may reach the buses that are cut off, which then stay in the network."""
    reached_buses: frozenset[str] = frozenset()
    """Those at which the study's new circuits and DC lines end. Their islands stay, even if it does not grow."""
    reads_opentepes_day: bool = False
    """Whether it reads the time series of an openTEPES folder itself."""
    ignored: frozenset[str] = frozenset()
    """The names in `network.ignore`."""


IGNORABLE = (
    *("least-outputs", "ramps", "energy-limits"),
    *("storage", "committable", "angle-limits", "varying-ratings"),
    *("non-convex-costs", "unread-tables", "initial-levels"),
    *("extendable", "other-periods", "linked-periods", "other-carriers", "processes"),
    *("global-constraints", "lost-load-prices"),
    *("storage-set-points", "storage-costs", "stored-emissions", "negative-levels", "link-delays"),
    *("varying-storage", "varying-ramps", "varying-efficiencies", "varying-costs"),
    *("facts", "dc-grids", "controllers", "controllable-loads", "voltage-dependent-loads", "line-temperatures"),
    *("stepped-capability", "redispatch-prices"),
    *("interface-limits", "reserves", "soft-limits", "switch-ratings", "user-constraints", "user-costs"),
    *("tap-control", "phase-shifter-control", "remote-voltage-control", "hvdc-emulation"),
    *("tap-tables", "boundary-control", "converter-capability", "active-power-limits"),
    *("unread-equipment", "unread-extensions", "equipment-limits", "shared-limits"),
    *("gne-devices", "induction-machines", "commutating-capacitors", "correction-tables", "contingency-actions"),
    *("opentepes-details", "opentepes-series", "lost-load", "snapshot-weights"),
)
"""The names that `network.ignore` takes. docs/networks.md explains each."""


class Unmodelled(NamedTuple):
    name: str
    """As `network.ignore` lists it."""
    description: str
    """Such as "the unit commitment of 3 generators (coal, gas, oil)"."""


def check_ignored_names(found: Sequence[Unmodelled], ignored: Sequence[str], study_file: str) -> None:
    known = [*IGNORABLE, *(each.name for each in found)]
    if unknown := [name for name in ignored if name not in known]:
        place = f"{study_file}: network.ignore"
        raise InputError(*(f"{place}: nothing goes by the name '{name}'{nearest(name, known)}" for name in unknown))


def refuse_unless_ignored(found: Sequence[Unmodelled], ignored: Sequence[str], study_file: str) -> None:
    check_ignored_names(found, ignored, study_file)
    if refused := [each for each in dict.fromkeys(found) if each.name not in ignored]:
        names = list(dict.fromkeys([*ignored, *(each.name for each in refused)]))
        listed = "".join(f"\n    {each.name}: {each.description}" for each in refused)
        raise InputError(
            f"{study_file}: network: this would change the result, and the study does not model it:{listed}\n"
            f"  To solve without it, paste this line at the top of the file (or its last part under [network]):\n"
            f"    network.ignore = {json.dumps(names)}"
        )


def described(found: Sequence[Unmodelled]) -> dict[str, str]:
    """By name."""
    return {name: "; ".join(dict.fromkeys(text for own, text in found if own == name)) for name, _ in found}
