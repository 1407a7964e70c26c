"""A study's options as projects at their sites in its network."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, Generic, TypeVar

import numpy as np

from ..arrays import Flags, Indices
from ..economics import Cost, Economics
from ..errors import Faults, some_of
from ..network.elements import Branches, Network
from .catalogue import Circuit, ExistingStorage, ProjectType
from .sites import OnBranches, Site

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
    description: str = ""
    excludes: tuple[int, ...] = ()
    requires: tuple[int, ...] = ()
    """Both hold positions among the study's options."""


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
        length_km=column("length_km", 0.0),
    )
    return replace(network, branches=Branches.joined(old, new))


def with_conductors(network: Network, projects: Sequence[Project[Any]], is_built: Flags) -> Network:
    """With the impedances of the reconductorings that are built. A row of several circuits has them in parallel."""
    branches, columns = network.branches, dict[str, Any]()
    for project in compress(projects, is_built):
        for key, value in project.terms.new_impedance.items():
            own = list(project.branches)
            columns.setdefault(key, getattr(branches, key).copy())[own] = value / branches.circuits[own]
    return replace(network, branches=replace(branches, **columns)) if columns else network


def conductor_of(grid: Network, projects: Sequence[Project[Any]]) -> Indices:
    """By branch, the project that would change its impedance, or -1."""
    found = np.full(len(grid.branches), -1)
    for at, project in enumerate(projects):
        if project.terms.new_impedance:
            found[list(project.branches)] = at
    return found


def existing_storage(network: Network) -> list[Project[Any]]:
    table = dict(network.storage.columns())
    table["charge_mw"] = np.where(np.isnan(table["charge_mw"]), table["power_mw"], table["charge_mw"])
    keys = table.keys() & ExistingStorage.model_fields
    return [
        Project(
            name,
            ExistingStorage.model_construct(None, **{key: table[key][at] for key in keys}),
            (network.bus_index[table["bus"][at]],),
        )
        for at, name in enumerate(network.storage.name.tolist())
    ]


def resolve_options(
    network: Network, entries: Sequence[tuple[ProjectType, str]], economics: Economics, faults: Faults
) -> tuple[Project[Any], ...]:
    """Each entry comes with its place for messages.

    An option on a corridor acts on its existing circuits, or on its new ones where there are no others.
    """

    def placed(entry: ProjectType, place: str, grid: Network) -> list[Project[Any]]:
        if not entry.size:
            faults.add(place, "its range is empty")
        if entry.ACTS_ON == "topology" and entry.name in network.branches.name:
            faults.add(place, "a branch of the network has this name")
        if not (sites := _sites(entry, network, grid, place, faults)):
            faults.add(place, "the rule finds no rated corridor, no new circuit, or no bus with load")
        by_km = [key for key in ("capital_cost_per_km", "cost_per_km_year") if getattr(entry, key)]
        if lacking := [site.words for site in sites if by_km and entry.length_at(grid, site) <= 0]:
            faults.add(
                place, f"{by_km[0]} needs length_km, which the network lacks for the {entry.NOUN} {some_of(lacking, 3)}"
            )
        costs = [entry.cost_at(grid, site, economics) for site in sites]
        if not np.isfinite(costs).all():
            faults.add(place, "capital_cost_per_mw needs a rating to apply to, and its corridor has none")
        return [
            Project(entry.name + site.suffix, entry, site.buses, site.branches, cost, f"{entry.NOUN} {site.words}")
            for site, cost in zip(sites, costs, strict=True)
        ]

    circuits = [option for each in entries if each[0].ACTS_ON == "topology" for option in placed(*each, network)]
    grown, options = with_circuits(network, circuits), dict[str, Project[Any]]()
    conductors = dict[int, str]()
    for entry, place in entries:
        for option in placed(entry, place, grown if _is_on_new(entry, network) else network):
            if option.name in options:
                faults.add(place.replace(f"'{entry.name}'", f"'{option.name}'"), "two options have this name")
            options[option.name] = option
            for at in option.branches if entry.new_impedance else ():
                if at >= len(network.branches) or network.branches.x_pu[at] <= 0:
                    faults.add(place, "only an existing circuit with a reactance above 0 can be reconductored")
                elif (first := conductors.setdefault(at, option.name)) != option.name:
                    cause = f"'{first}' already reconductors {network.branch_label(at)}"
                    faults.add(place, f"{cause}, and no coalition can have both; compare them in two studies")
    return tuple(options.values())


def _is_on_new(entry: ProjectType, network: Network) -> bool:
    """Whether it names a corridor or a branch that the network lacks, and that a new circuit may then be."""
    if not isinstance(entry, OnBranches) or entry.branch == "all":
        return False
    if entry.branch is None:
        return len(entry.corridors) == 1 and network.corridor_of(entry.corridors[0]) not in network.corridors
    listed = entry.branch if isinstance(entry.branch, list) else [entry.branch]
    return any(isinstance(each, str) and network.find_branch(each) is None for each in listed)


def _sites(entry: ProjectType, network: Network, grid: Network, place: str, faults: Faults) -> list[Site]:
    """`grid` may have the new circuits too."""
    if not (isinstance(entry, OnBranches) and entry.branch == "new" and grid.find_branch("new") is None):
        return entry.sites(grid, place, faults)
    new = list(enumerate(grid.branches.name.tolist()))[len(network.branches) :]
    return [Site(name, f"of {name}", tuple(grid.ends_of(at)), (at,)) for at, name in new]


def note_idle_reinforcements(grid: Network, options: Sequence[Project[Any]]) -> list[str]:
    unrated = np.isinf(grid.branches.rating_mva)
    idle = [
        each.name
        for each in options
        if each.terms.ACTS_ON == "rating"
        and not each.terms.can_harm
        and each.branches
        and unrated[list(each.branches)].all()
    ]
    note = f"These options reinforce corridors that have no rating, and so are worth nothing: {', '.join(idle)}."
    return [note] if idle else []
