"""The workbook of i-SCTEP (Churkin et al.), whose powers are per unit and whose costs are per MW."""

from typing import Any

import numpy as np

from ..errors import Faults, InputError, nearest, some_of
from ..network.costs import CostCurve
from ..network.elements import Branches, Buses, Generators, ListedOutage, Network, Renewables
from ..network.unmodelled import Unmodelled
from .matpower import BUS_TYPES
from .sheets import Book, plain_name
from .tables import Column, read_columns

TEXT, NUMBER, ZERO, ONE, STATUS = Column(str), Column(), Column(default=0.0), Column(default=1.0), Column(bool, True)
OPTIONAL_SHEETS = ("Transformers", "shunts", "RES", "contingencies", "Dimension", "Base_MVA", "Storage")
SHEETS = {
    "Buses": {
        "Bus_N": TEXT,
        "Bus_Type": NUMBER,
        "Area": Column(str, "1"),
        "V_Nom (kV)": ZERO,
        "V_max (pu)": NUMBER,
        "V_min (pu)": NUMBER,
        "V_init_re (pu)": ONE,
        "V_init_im (pu)": ZERO,
    },
    "Lines": {
        "From": TEXT,
        "To": TEXT,
        "g (pu)": NUMBER,
        "b (pu)": NUMBER,
        "g_sh (pu)": ZERO,
        "b_sh (pu)": NUMBER,
        "RATE_A": NUMBER,
        "br_status": STATUS,
    },
    "Transformers": {
        "From": TEXT,
        "To": TEXT,
        "g": NUMBER,
        "b": NUMBER,
        "bsh": NUMBER,
        "ratio": NUMBER,
        "Snom": NUMBER,
        "BStatus0": STATUS,
    },
    "Gens": {"Bus": TEXT, "Pg (pu)": ZERO, "Qg (pu)": ZERO, "V_set (pu)": ONE}
    | dict.fromkeys(("Q_max (pu)", "Q_min (pu)", "P_max (pu)", "P_min (pu)", "cost_a", "cost_b", "cost_c"), NUMBER),
    "shunts": {"Bus": TEXT, "bsh0": NUMBER},
    "RES": {"Bus": TEXT, "Cap": NUMBER},
    "contingencies": {"From": TEXT, "To": TEXT},
    "Dimension": {"NSC": ONE, "RES_MAG": ONE, "Load_MAG": ONE, "Line_MAG": ONE, "PF": Column(default=None)},
    "Base_MVA": {"base_MVA": Column(default=100.0)},
    "Storage": {"Bus": Column(str, "")},
}
Columns = dict[str, Any]


def is_isctep(book: Book) -> bool:
    return "branches" not in book and ("gens" in book or "lines" in book)


def read_isctep(book: Book, source: str, hour: int) -> Network:
    load_columns = {"Bus": TEXT, f"t{hour}": NUMBER}
    sheets = _read_sheets(book, source, SHEETS | {"P_Profiles_Load": load_columns, "Q_Profiles_Load": load_columns})
    base_mva = _first_row(sheets, "Base_MVA")["base_MVA"]
    dimension = _first_row(sheets, "Dimension")
    sites, listed = sheets["RES"], sheets["contingencies"]
    notes = []
    stores = [f"bus {bus}" for bus in sheets["Storage"]["Bus"]]
    if dimension["NSC"] > 1:
        notes.append(f"The workbook counts {dimension['NSC']:g} scenarios; their factors come from [scenarios].")
    return Network(
        source=source,
        base_mva=base_mva,
        buses=_buses(sheets, f"t{hour}", base_mva, dimension["Load_MAG"]),
        branches=_branches(sheets["Lines"], sheets["Transformers"], base_mva, dimension["Line_MAG"]),
        generators=_generators(sheets["Gens"], base_mva),
        renewables=Renewables.of(
            name=_numbered("renewable", sites["Bus"]),
            place=sites["place"],
            bus=sites["Bus"],
            capacity_mw=sites["Cap"] * base_mva * dimension["RES_MAG"],
        ),
        outages=tuple(
            ListedOutage(place, corridor=(start, end))
            for place, start, end in zip(*(listed[name].tolist() for name in ("place", "From", "To")), strict=True)
        ),
        shedding_power_factor=dimension["PF"],
        notes=tuple(notes),
        unmodelled=(Unmodelled("storage", f"the sheet Storage ({some_of(stores)})"),) if stores else (),
    )


def _read_sheets(book: Book, source: str, layout: dict[str, dict[str, Column]]) -> dict[str, Columns]:
    faults = Faults()
    sheets = {}
    for name, wanted in layout.items():
        columns: Columns = {key: [] for key in ("place", *wanted)}
        with faults.collecting():
            sheet = book[plain_name(name)]() if plain_name(name) in book else None
            if sheet and (sheet.rows or name not in OPTIONAL_SHEETS):
                columns = read_columns(sheet, wanted, others_allowed=True)
            elif name not in OPTIONAL_SHEETS:
                raise InputError(f"{source}: the sheet {name} is missing")
        sheets[name] = {key: np.array(values) for key, values in columns.items()}
    faults.raise_any()
    return sheets


def _first_row(sheets: dict[str, Columns], name: str) -> Columns:
    return {key: [*sheets[name][key].tolist(), column.default][0] for key, column in SHEETS[name].items()}


def _numbered(prefix: str, rows: Any) -> list[str]:
    return [f"{prefix}-{row}" for row in range(1, len(rows) + 1)]


def _buses(sheets: dict[str, Columns], hour_column: str, base_mva: float, load_factor: float) -> Buses:
    faults = Faults()
    buses = sheets["Buses"]
    index = {name: position for position, name in enumerate(buses["Bus_N"].tolist())}

    def summed_by_bus(sheet: Columns, column: str) -> Any:
        total = np.zeros(len(buses["Bus_N"]))
        for place, bus, value in zip(sheet["place"], sheet["Bus"], sheet[column], strict=True):
            if bus in index:
                total[index[bus]] += value * base_mva
            else:
                faults.add(place, f"bus '{bus}' does not exist{nearest(bus, index)}")
        return total

    for place, code in zip(buses["place"], buses["Bus_Type"], strict=True):
        if code not in BUS_TYPES:
            faults.add(place, f"Bus_Type must be 1, 2, 3 or 4, not {code:g}")
    voltage = buses["V_init_re (pu)"] + 1j * buses["V_init_im (pu)"]
    table = Buses.of(
        name=buses["Bus_N"],
        place=buses["place"],
        in_service=buses["Bus_Type"] != 4,
        type=[BUS_TYPES.get(code, "") for code in buses["Bus_Type"]],
        area=buses["Area"],
        base_kv=buses["V_Nom (kV)"],
        v_min_pu=buses["V_min (pu)"],
        v_max_pu=buses["V_max (pu)"],
        load_mw=summed_by_bus(sheets["P_Profiles_Load"], hour_column) * load_factor,
        load_mvar=summed_by_bus(sheets["Q_Profiles_Load"], hour_column),
        injection_mvar=summed_by_bus(sheets["shunts"], "bsh0"),
        v_pu=np.abs(voltage),
        angle_deg=np.degrees(np.angle(voltage)),
    )
    faults.raise_any()
    return table


def _branches(lines: Columns, transformers: Columns, base_mva: float, line_factor: float) -> Branches:
    def joined(line_column: str, transformer_column: str) -> Any:
        return np.array([*lines[line_column], *transformers[transformer_column]])

    places = joined("place", "place")
    admittance = joined("g (pu)", "g") + 1j * joined("b (pu)", "b")
    if np.any(admittance == 0):
        raise InputError(*(f"{place}: the series admittance is zero" for place in places[admittance == 0]))
    rating_mva = np.concatenate([lines["RATE_A"] * line_factor, transformers["Snom"]]) * base_mva
    return Branches.of(
        name=_numbered("branch", places),
        place=places,
        row=np.arange(1, len(places) + 1),
        in_service=joined("br_status", "BStatus0"),
        from_bus=joined("From", "From"),
        to_bus=joined("To", "To"),
        r_pu=(1 / admittance).real,
        x_pu=(1 / admittance).imag,
        b_pu=joined("b_sh (pu)", "bsh"),
        g_pu=[*lines["g_sh (pu)"], *(0.0 for _ in transformers["ratio"])],
        tap=[*(1.0 for _ in lines["From"]), *(ratio or 1.0 for ratio in transformers["ratio"])],
        rating_mva=np.where(rating_mva == 0, np.inf, rating_mva),
    )


def _generators(gens: Columns, base_mva: float) -> Generators:
    polynomials = zip(*(gens[name].tolist() for name in ("cost_c", "cost_b", "cost_a")), strict=True)
    return Generators.of(
        name=_numbered("generator", gens["Bus"]),
        place=gens["place"],
        bus=gens["Bus"],
        p_min_mw=gens["P_min (pu)"] * base_mva,
        p_max_mw=gens["P_max (pu)"] * base_mva,
        q_min_mvar=gens["Q_min (pu)"] * base_mva,
        q_max_mvar=gens["Q_max (pu)"] * base_mva,
        p_mw=gens["Pg (pu)"] * base_mva,
        q_mvar=gens["Qg (pu)"] * base_mva,
        v_pu=gens["V_set (pu)"],
        cost=[CostCurve(polynomial) for polynomial in polynomials],
    )
