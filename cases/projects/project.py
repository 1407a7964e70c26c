"""A project at its site in a network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..network.elements import Branches, Network
from ..time.economics import Cost
from .catalogue import Circuit, ExistingStorage, ProjectType

Terms = TypeVar("Terms", bound=ProjectType)


@dataclass(frozen=True)
class Project(Generic[Terms]):
    name: str
    terms: Terms
    buses: tuple[int, ...]
    """Its bus, or its two ends."""
    branches: tuple[int, ...] = ()
    """The circuits whose rating or angle it acts on."""
    cost: Cost = Cost()


def with_circuits(network: Network, projects: Sequence[Project[Any]]) -> Network:
    """The network with every new circuit among the projects built. They follow its own branches, in their order."""
    if not (circuits := [project for project in projects if isinstance(project.terms, Circuit)]):
        return network

    def column(key: str, default: float = np.nan) -> Any:
        return np.array([default if (value := getattr(each.terms, key)) is None else value for each in circuits])

    old, ends = network.branches, network.buses.name[np.array([circuit.buses for circuit in circuits])]
    new = Branches.of(
        name=[circuit.name for circuit in circuits],
        row=old.row.max(initial=0) + 1 + np.arange(len(circuits)),
        from_bus=ends[:, 0],
        to_bus=ends[:, 1],
        angle_min_deg=-column("angle_max_deg", np.inf),
        angle_max_deg=column("angle_max_deg", np.inf),
        **{key: column(key) for key in ("x_pu", "r_pu", "b_pu", "rating_mva", "emergency_rating_mva")},
    )
    return replace(network, branches=Branches.joined(old, new))


def existing_storage(network: Network) -> list[Project[Any]]:
    table = dict(network.storage.columns())
    table["charge_mw"] = np.where(np.isnan(table["charge_mw"]), table["power_mw"], table["charge_mw"])
    return [
        Project(
            name,
            ExistingStorage.model_construct(None, **{key: table[key][at] for key in ExistingStorage.model_fields}),
            (network.bus_index[table["bus"][at]],),
        )
        for at, name in enumerate(network.storage.name.tolist())
    ]
