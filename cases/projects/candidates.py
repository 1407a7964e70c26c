"""New circuits as a table: the spelling of the plans, which have hundreds of them."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import Field

from ..arrays import Floats, Indices, Texts
from ..errors import Faults, InputError
from ..network.edits import UNREACHED_FACTOR
from ..network.elements import Network, Table, column
from ..readers import existing_path
from ..readers.matpower import MATPOWER_SUFFIXES, bus_labels, collection_file, read_fields
from ..readers.sheets import read_table_file
from ..readers.tables import Column, declared_columns, read_columns
from ..readers.text import read_text
from ..sections import Section
from ..time.economics import Cost
from .catalogue import Circuit
from .project import Project

MAX_CIRCUITS = 20
NE_BRANCH_COLUMNS = (
    *("f_bus", "t_bus", "br_r", "br_x", "br_b", "rate_a", "rate_b", "rate_c"),
    *("tap", "shift", "br_status", "angmin", "angmax", "construction_cost"),
)
NE_BRANCH_HEADER = re.compile(r"%column_names%(.*)\n\s*\w+\.ne_branch\b")


class CandidateTable(Section):
    table: str | None = Field(
        default=None, description="A CSV file or workbook with a row for each, or a case with ne_branch"
    )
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
    if path.suffix.lower() in MATPOWER_SUFFIXES:
        return _from_case(path, network, is_required=True)
    wanted = declared_columns(Candidates, ["place"]) | {"name": Column(str, "")}
    columns = read_columns(read_table_file(path, sheet_name, "candidates"), wanted)
    columns["name"] = default_names(columns["name"], columns["from_bus"], columns["to_bus"])
    return checked(Candidates.of(**columns), network)


def candidates_of_case(source: str, network: Network, study_file: Path) -> Candidates:
    """Those that the network's own file offers, if any."""
    path = collection_file(source, "") or existing_path(source, study_file.parent, "")
    return _from_case(path, network, is_required=False) if path.suffix.lower() in MATPOWER_SUFFIXES else Candidates.of()


def _from_case(path: Path, network: Network, *, is_required: bool) -> Candidates:
    """PowerModels' table ne_branch, which has a branch's 13 columns and then the cost. A row is one circuit."""
    matrix = read_fields(path, str(path), ("ne_branch",)).matrices.get("ne_branch", np.zeros((0, 14)))
    if not matrix.size:
        if is_required:
            raise InputError(f"{path}: the case has no candidate circuits, which stand in mpc.ne_branch")
        return Candidates.of()
    header = NE_BRANCH_HEADER.search(read_text(path, has_names=False)) if path.suffix.lower() == ".m" else None
    names = header[1].split() if header else NE_BRANCH_COLUMNS
    given = {"tap": 0.0, "shift": 0.0, "br_status": 1.0, "angmin": 0.0, "angmax": 0.0} | dict(
        zip(names, matrix.T, strict=False)
    )
    if missing := [name for name in ("f_bus", "t_bus", "br_x", "rate_a", "construction_cost") if name not in given]:
        raise InputError(f"{path}: mpc.ne_branch lacks the column {', '.join(missing)}")
    own, faults = {name: np.broadcast_to(values, len(matrix)) for name, values in given.items()}, Faults()
    places = [f"{path}, ne_branch row {row}" for row in range(1, len(matrix) + 1)]
    for row in np.flatnonzero((own["shift"] != 0) & (own["br_status"] > 0)):
        faults.add(places[row], "a candidate cannot have a phase shift")
    faults.raise_any()
    angle_deg, ends = np.minimum(-own["angmin"], own["angmax"]), [bus_labels(own[end]) for end in ("f_bus", "t_bus")]
    candidates = Candidates.of(
        name=default_names([""] * len(matrix), *ends),
        place=places,
        in_service=own["br_status"] > 0,
        from_bus=ends[0],
        to_bus=ends[1],
        x_pu=own["br_x"] * np.where(own["tap"] == 0, 1.0, own["tap"]),
        rating_mw=np.where(own["rate_a"] == 0, UNREACHED_FACTOR * np.abs(network.buses.load_mw).sum(), own["rate_a"]),
        cost=own["construction_cost"],
        angle_max_deg=np.where((angle_deg > 0) & (angle_deg < 360), angle_deg, np.inf),
    )
    return checked(candidates, network)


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
        for row in np.flatnonzero(~np.isin(end, list(network.bus_index)))[:50]:
            cause = network.no_such_bus(end[row])
            faults.add(candidates.place[row], f"candidate '{candidates.name[row]}': {cause}")
    own_names: dict[str, Any] = {
        key: np.array([min(network.corridor_of([bus])) for bus in getattr(candidates, key).tolist()], dtype=str)
        for key in ("from_bus", "to_bus")
    }
    candidates = replace(candidates, **own_names)
    is_first = np.isin(np.arange(len(candidates)), np.unique(candidates.name, return_index=True)[1])
    costs, circuits = np.array([candidates.cost, candidates.second_cost]), candidates.circuits
    sizes = np.array([candidates.x_pu, candidates.rating_mw])
    for cause, offends in {
        "the name is taken": ~is_first,
        "both ends are at one bus": candidates.from_bus == candidates.to_bus,
        "x_pu and rating_mw must be positive and finite": ((sizes <= 0) | ~np.isfinite(sizes)).any(axis=0),
        "its costs must be finite, and not negative": ((costs < 0) | np.isinf(costs)).any(axis=0)
        | np.isnan(candidates.cost),
        "angle_max_deg must be positive": candidates.angle_max_deg <= 0,
        f"circuits must be a whole number from 0 to {MAX_CIRCUITS}": ~np.isin(circuits, np.arange(MAX_CIRCUITS + 1)),
    }.items():
        for row in np.flatnonzero(offends):
            faults.add(candidates.place[row], f"candidate '{candidates.name[row]}': {cause}")
    faults.raise_any()
    return candidates.take(circuits > 0)
