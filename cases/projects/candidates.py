"""New circuits as a table: the spelling of the plans, which have hundreds of them."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from pydantic import Field

from ..arrays import Floats, Indices, Texts
from ..errors import Faults
from ..network.elements import Network, Table, column
from ..readers import existing_path
from ..readers.sheets import read_table_file
from ..readers.tables import Column, declared_columns, read_columns
from ..sections import Section
from ..time.economics import Cost
from .catalogue import Circuit
from .project import Project

MAX_CIRCUITS = 20


class CandidateTable(Section):
    table: str | None = Field(default=None, description="A CSV file or workbook with a row for each candidate")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "candidates", or the only one')


@dataclass(frozen=True, eq=False)
class Candidates(Table):
    """Each row offers up to `circuits` equal circuits, which are built in order."""

    from_bus: Texts = column(str)
    to_bus: Texts = column(str)
    x_pu: Floats = column()
    rating_mw: Floats = column()
    cost: Floats = column()
    second_cost: Floats = column(default=np.nan)
    """Of the second, fourth and so on, if that differs because two circuits share their towers."""
    circuits: Floats = column(default=1.0)
    angle_max_deg: Floats = column(default=np.inf)
    length_km: Floats = column(default=np.nan)

    def ends(self, network: Network) -> list[list[int]]:
        return np.column_stack([network.locate(self.from_bus), network.locate(self.to_bus)]).tolist()

    def projects(self, network: Network, cost_of: Callable[[float], Cost]) -> list[Project[Circuit]]:
        """One for each single circuit. `cost_of` says whether the table's costs are capital, or are for a year."""
        rows, _, costs = self.by_circuit()
        ends, columns = self.ends(network), (self.x_pu.tolist(), self.rating_mw.tolist(), self.angle_max_deg.tolist())
        terms = [
            Circuit.model_construct(x_pu=x_pu, rating_mva=rating_mw, angle_max_deg=angle_deg)
            for x_pu, rating_mw, angle_deg in zip(*columns, strict=True)
        ]
        return [
            Project(str(self.name[row]), terms[row], tuple(ends[row]), cost=cost_of(cost))
            for row, cost in zip(rows, costs.tolist(), strict=True)
        ]

    def by_circuit(self) -> tuple[Indices, Indices, Floats]:
        """For each single circuit: its row, its number there from 0, and its cost."""
        row = np.repeat(np.arange(len(self)), self.circuits.astype(int))
        number = np.arange(len(row)) - np.searchsorted(row, row)
        is_second = (number % 2 == 1) & ~np.isnan(self.second_cost[row])
        return row, number, np.where(is_second, self.second_cost[row], self.cost[row])


def read_candidates(table: str, sheet_name: str | None, network: Network, study_file: Path) -> Candidates:
    path = existing_path(table, study_file.parent, f"{study_file}: candidates.table: ")
    wanted = declared_columns(Candidates, ["place"]) | {"name": Column(str, "")}
    columns = read_columns(read_table_file(path, sheet_name, "candidates"), wanted)
    columns["name"] = default_names(columns["name"], columns["from_bus"], columns["to_bus"])
    return checked(Candidates.of(**columns), network)


def default_names(names: list[str], from_bus: list[str], to_bus: list[str]) -> list[str]:
    """A row without a name is called after its buses, and a further one there gets a number too."""
    seen: dict[str, int] = {}
    found = []
    for name, corridor in zip(names, map("{}-{}".format, from_bus, to_bus), strict=True):
        seen[corridor] = seen.get(corridor, 0) + (not name)
        found.append(name or corridor + (f"/{seen[corridor]}" if seen[corridor] > 1 else ""))
    return found


def checked(candidates: Candidates, network: Network) -> Candidates:
    """Those in service, or an InputError with all their faults."""
    faults, candidates = Faults(), candidates.take(candidates.in_service)
    for end in (candidates.from_bus, candidates.to_bus):
        for row in np.flatnonzero(~np.isin(end, network.buses.name))[:50]:
            cause = network.no_such_bus(end[row])
            faults.add(candidates.place[row], f"candidate '{candidates.name[row]}': {cause}")
    is_first = np.isin(np.arange(len(candidates)), np.unique(candidates.name, return_index=True)[1])
    costs, circuits = np.array([candidates.cost, candidates.second_cost]), candidates.circuits
    sizes = np.array([candidates.x_pu, candidates.rating_mw])
    for cause, offends in {
        "the name is taken": ~is_first,
        "both ends are at one bus": candidates.from_bus == candidates.to_bus,
        "x_pu and rating_mw must be positive and finite": ((sizes <= 0) | np.isinf(sizes)).any(axis=0),
        "its costs must be finite, and not negative": ((costs < 0) | np.isinf(costs)).any(axis=0),
        "angle_max_deg must be positive": candidates.angle_max_deg <= 0,
        f"circuits must be a whole number from 0 to {MAX_CIRCUITS}": ~np.isin(circuits, np.arange(MAX_CIRCUITS + 1)),
    }.items():
        for row in np.flatnonzero(offends):
            faults.add(candidates.place[row], f"candidate '{candidates.name[row]}': {cause}")
    faults.raise_any()
    return candidates.take(circuits > 0)
