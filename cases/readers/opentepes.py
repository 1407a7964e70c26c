"""A folder of openTEPES tables, oT_Data_NAME_CASE.csv: access to its tables, and its transmission network."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, some_of
from ..network.costs import CostCurve
from ..network.elements import Branches, Buses, Generators, Network
from ..network.unmodelled import Purpose, Unmodelled
from .sheets import Sheet, read_csv
from .tables import Column, read_columns

PREFIX = "oT_Data_"
LINE_KEYS = ("from_bus", "to_bus", "circuit")
BLANK_IS_0, BLANK = Column(default=0.0), Column(default=np.nan)
UNREAD_COLUMNS = {
    "Network": ("LossFactor", "TTCBck", "AngMin", "AngMax", "Switching"),
    "Generation": (
        *("BinaryCommitment", "StartUpCost", "ShutDownCost", "ConstantTerm", "UpTime", "DownTime", "RampUp"),
        *("RampDown", "MaximumCharge", "MaximumStorage", "EFOR", "FixedCost"),
    ),
}
UNREAD_IN_AC = {"Network": ("Tap", "Susceptance"), "Generation": ("MaximumReactivePower", "MinimumReactivePower")}


def is_opentepes(path: Path) -> bool:
    return path.is_dir() and any(path.glob(f"{PREFIX}Parameter_*.csv"))


class OpenTepes:
    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._case = min(folder.glob(f"{PREFIX}Parameter_*.csv")).stem.removeprefix(f"{PREFIX}Parameter_")
        numbers = dict.fromkeys(("ENSCost", "CO2Cost", "SBase"), Column())
        found = self.table("Parameter", ("row",), numbers | {"ReferenceNode": Column(str)})
        self.parameters: dict[str, Any] = {name: values[0] for name, values in found.items()}

    def has(self, name: str) -> bool:
        return self._file(name).is_file()

    def table(self, name: str, keys: tuple[str, ...], wanted: Mapping[str, Column]) -> dict[str, list[Any]]:
        """`keys` name the leading columns, whose headers are blank."""
        columns = read_columns(
            self._sheet(name, keys), dict.fromkeys(keys, Column(str)) | dict(wanted), others_allowed=True, finite=True
        )
        if not columns["place"]:
            raise InputError(f"{self._file(name)}: the table has no row under its header")
        return columns

    def series(self, name: str, labels: Iterable[str], steps: int | None = None, column: Column = BLANK_IS_0) -> Floats:
        """By row and label. With `steps`, the first rows."""
        labels = list(labels)
        columns = self.table(name, ("scenario", "period", "step"), dict.fromkeys(labels, column))
        if len(columns["place"]) < (steps or 0):
            raise InputError(
                f"{self._file(name)}: the series is too short: it has {len(columns['place'])} rows, not {steps}"
            )
        return np.array([columns[label] for label in labels]).reshape(len(labels), -1).T[:steps]

    def lines(self) -> dict[str, Any]:
        """Existing lines and candidates together. A candidate has a FixedCost."""
        numbers = {"Reactance": Column(), "TTC": Column(), "Resistance": BLANK_IS_0, "Voltage": BLANK_IS_0}
        numbers |= {
            "SecurityFactor": Column(default=1.0),
            "FixedCost": BLANK_IS_0,
            "FixedChargeRate": Column(default=1.0),
        }
        columns = {name: np.array(values) for name, values in self.table("Network", LINE_KEYS, numbers).items()}
        return columns | {"name": np.array(list(map("{}-{} {}".format, *(columns[key] for key in LINE_KEYS))))}

    def demand_table(self) -> str:
        """The one that holds each bus's whole load."""
        return "Demand_CaseA" if self.has("Demand_CaseA") else "Demand"

    def _file(self, name: str) -> Path:
        return self._folder / f"{PREFIX}{name}_{self._case}.csv"

    def _sheet(self, name: str, keys: tuple[str, ...]) -> Sheet:
        sheet = read_csv(self._file(name))
        for at, (row, cells) in enumerate(sheet.rows):
            if len(cells) > len(keys) and str(cells[len(keys)]).strip():
                return replace(sheet, rows=[(row, [*keys, *cells[len(keys) :]]), *sheet.rows[at + 1 :]])
        return sheet


def read_opentepes(folder: Path, purpose: Purpose) -> Network:
    """With the loads of the first time step. Units are free to be off, unless they must run."""
    case = OpenTepes(folder)
    lines = case.lines()
    numbers = ("MaximumPower", "MinimumPower", "FuelCost", "LinearTerm", "OMVariableCost", "CO2EmissionRate")
    wanted = {"Node": Column(str), "MustRun": Column(bool, False)} | dict.fromkeys(numbers, BLANK_IS_0)
    units = {name: np.array(values) for name, values in case.table("Generation", ("name",), wanted).items()}
    prices = (
        units["FuelCost"] * units["LinearTerm"]
        + units["OMVariableCost"]
        + case.parameters["CO2Cost"] * units["CO2EmissionRate"]
    )
    names = sorted(
        {*lines["from_bus"].tolist(), *lines["to_bus"].tolist()}, key=lambda name: (len(re.sub(r"\D", "", name)), name)
    )
    old = {name: values[lines["FixedCost"] == 0] for name, values in lines.items()}
    return Network(
        source=str(folder),
        base_mva=case.parameters["SBase"],
        buses=Buses.of(
            name=names,
            place=str(folder),
            type=["reference" if name == case.parameters["ReferenceNode"] else "pv" for name in names],
            load_mw=case.series(case.demand_table(), names, 1)[0],
        ),
        branches=Branches.of(
            row=np.arange(1, len(old["name"]) + 1),
            r_pu=old["Resistance"],
            x_pu=old["Reactance"],
            rating_mva=old["TTC"],
            **{key: old[key] for key in ("name", "place", "from_bus", "to_bus")},
        ),
        generators=Generators.of(
            name=units["name"],
            place=units["place"],
            bus=units["Node"],
            p_min_mw=units["MinimumPower"] * units["MustRun"],
            p_max_mw=units["MaximumPower"],
            cost=[CostCurve((0.0, price)) for price in prices.tolist()],
        ),
        unmodelled=_unmodelled(case, lines, purpose),
    )


def _unmodelled(case: OpenTepes, lines: dict[str, Any], purpose: Purpose) -> tuple[Unmodelled, ...]:
    details = []
    for table, keys in (("Network", LINE_KEYS), ("Generation", ("name",))):
        names = (*UNREAD_COLUMNS[table], *(UNREAD_IN_AC[table] if purpose.is_ac else ()))
        columns = case.table(table, keys, dict.fromkeys((*names, "LineType"), Column(str, "")))
        idle = {name: {"", "0", "0.0", "no", *(("1", "1.0") if name == "Tap" else ())} for name in names}
        details += [name for name in names if {cell.lower() for cell in columns[name]} - idle[name]]
        if "DC" in columns["LineType"]:
            details.append("LineType")
    series = [name for name in ("VariableMaxGeneration",) if case.has(name)]
    if len(case.series(case.demand_table(), lines["from_bus"][:1].tolist())) > 1:
        series.append("the demand after the first step")
    if (lines["SecurityFactor"] != 1).any():
        series.append("SecurityFactor")
    found = [Unmodelled("opentepes-details", f"these columns of openTEPES: {some_of(details, 30)}")] if details else []
    if series and not purpose.reads_opentepes_day:
        found.append(
            Unmodelled("opentepes-series", f"what only [opentepes] of a tso-dso study reads: {some_of(series)}")
        )
    return tuple(found)
