"""Time series by name, from a study's profile table."""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
from pydantic import Field

from ..arrays import Floats, Texts, digest
from ..errors import LARGEST_LIKELY_FACTOR, Faults, InputError, count_of, some_of
from ..network.elements import Network
from ..readers import existing_path
from ..readers.sheets import Sheet, plain_name, read_table_file
from ..readers.tables import Column, find_header, read_columns
from ..sections import Name, Positive, Section
from .calendar import Calendar, read_calendar

SUM_WORDS = {"total", "totals", "sum", "mean", "average", "summe", "gesamt", "max", "maximum", "min", "minimum"}
MIN_STEPS_IN_A_SUM = 6
MAX_NOISE = 0.02
"""How far a measured factor may lie below 0."""
MAX_OUTPUT_FACTOR, MAX_GROWTH = 1.2, 2.0
"""Up to these, a profile of a unit or a load is a factor even if it is as large as the MW that it scales."""
CONSTANT = "constant"
"""The name of the profile that is 1 throughout, unless the table has such a column."""


class ProfileSettings(Section):
    table: str | None = Field(default=None, description="A CSV file or workbook with a row for each time step")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "profiles", or the only one')
    step_h: Positive = Field(default=1.0, description="The length of a time step, unless a column of times gives it")
    load: Name | None = Field(default=None, description="The column that scales each load without a profile of its own")
    renewables: Name | None = Field(
        default=None, description='Likewise for renewable sites. "constant" is full capacity in every step'
    )
    block_steps: int | None = Field(
        default=None,
        ge=1,
        description="Cut the year into blocks of this length, each of which balances alone. Default: unbroken time",
    )


@dataclass(frozen=True, eq=False)
class Profiles:
    source: str = "a study without a profile table"
    steps: int = 1
    columns: dict[str, Floats] = field(default_factory=dict)
    """By `plain_name`."""
    notes: tuple[str, ...] = ()
    calendar: Calendar = field(default_factory=Calendar)
    step_h: float = 1.0
    """The length of a step, or their mean if they differ."""
    unequal_h: Floats | None = None
    """The length of each step, if they differ."""

    @property
    def lengths_h(self) -> Floats:
        return np.full(self.steps, self.step_h) if self.unequal_h is None else self.unequal_h

    def require_equal_steps(self, reason: str) -> None:
        if self.unequal_h is not None:
            row = self.calendar.rows[np.argmax(self.unequal_h != self.unequal_h[0])]
            cause = f"the steps last {self.calendar.lengths_in_words}, but {reason}; bring the table to one length"
            raise InputError(f"{self.source}, row {row}: {cause}")

    def of(self, names: Iterable[str]) -> Floats:
        """By step and name. The empty name is the constant 1."""
        columns = {"": np.ones(self.steps), CONSTANT: np.ones(self.steps)} | self.columns
        series = [columns[plain_name(name)] for name in names]
        return np.array(series).reshape(len(series), self.steps).T

    def digests(self) -> dict[str, str]:
        found = {f"the profile {name}": digest(values.tolist()) for name, values in self.columns.items()}
        return found | self.digests_of_steps()

    def digests_of_steps(self) -> dict[str, str]:
        return {} if self.unequal_h is None else {"the lengths of the steps": digest(self.unequal_h.tolist())}


def read_profiles(
    settings: ProfileSettings,
    factors: Iterable[str],
    study_file: Path,
    prices: Iterable[str] = (),
    key: str = "profiles.table",
    *,
    network: Network,
) -> Profiles:
    """The named columns, of which only `prices` may be negative. Without a table there is one step."""
    place = f"{study_file}: {key}"
    signed = {plain_name(name): name for name in prices if name}
    wanted = {plain_name(name): name for name in factors if name} | signed
    if settings.table is None:
        wanted.pop(CONSTANT, None)
        if wanted:
            raise InputError(f"{place}: this key is required, for the profiles {', '.join(wanted.values())}")
        return Profiles(step_h=settings.step_h)
    path = existing_path(settings.table, study_file.parent, f"{place}: ")
    _check_sites(network, settings, study_file)
    if not wanted:
        raise InputError(f"{place}: nothing uses the table; name its columns in profiles.load and profiles.renewables")
    sheet = read_table_file(path, settings.sheet, "profiles")
    kinds = {name: Column(is_share=plain not in signed) for plain, name in wanted.items()}
    if CONSTANT in wanted:
        kinds[wanted[CONSTANT]] = Column(default=1.0, is_share=True)
    header_at, given_h = find_header(sheet, kinds), settings.step_h if "step_h" in settings.model_fields_set else None
    if not wanted.keys() - {CONSTANT} <= set(map(plain_name, sheet.rows[header_at][1])):
        read_columns(sheet, kinds, others_allowed=True)  # names the missing column
    calendar = read_calendar(sheet, header_at, wanted, given_h)
    end = header_at + 1 + len(calendar.rows)
    notes = [f"Row {row} of {sheet.place} has a word for its time, and is no time step." for row, _ in sheet.rows[end:]]
    sheet = replace(sheet, rows=sheet.rows[:end])
    columns = read_columns(sheet, kinds, others_allowed=True)
    faults = Faults()
    if not columns["place"]:
        faults.add(sheet.place, "the table has no row under its header")
    series = {plain: np.array(columns[name]) for plain, name in wanted.items()}
    for plain, values in series.items():
        if plain not in signed and (is_noise := (values < 0) & (values >= -MAX_NOISE)).any():
            count = count_of(int(is_noise.sum()), "step")
            notes.append(
                f"The profile {wanted[plain]} is just below 0 in {count}, down to {values.min():g}, and is taken as "
                "0 there."
            )
            values[is_noise] = 0.0
        for row in np.flatnonzero(np.isinf(values) | ((values < 0) & (plain not in signed)))[:10]:
            expected = "a finite number" if plain in signed else "a factor of 0 or more"
            faults.add(f"{columns['place'][row]}, column {wanted[plain]}", f"expected {expected}")
    if series and not calendar.has_times and _ends_in_sums(sheet, np.array(list(series.values()))):
        faults.add(columns["place"][-1], "this looks like a row of sums, and would count as a time step; remove it")
    faults.raise_any()
    for plain, values in series.items():
        if plain not in signed and _is_no_factor(plain, values, network, settings):
            faults.add(
                f"{columns['place'][values.argmax()]}, column {wanted[plain]}",
                f"the profile reaches {values.max():g}, and each value is a factor on the MW that the network has. "
                "Divide a column in MW by that figure, and write per cent with its sign, as 85%",
            )
    faults.raise_any()
    profiles = Profiles(sheet.place, len(columns["place"]), series, tuple(notes), calendar, settings.step_h)
    return profiles if given_h else _with_own_lengths(profiles, network)


def _with_own_lengths(profiles: Profiles, network: Network) -> Profiles:
    """The steps last as long as the table's times say, if they do."""
    calendar = profiles.calendar
    if calendar.lengths_h is None or (calendar.lengths_h == profiles.step_h).all():
        return profiles
    note = f"Each step lasts {calendar.lengths_in_words}, as the times of {profiles.source} say."
    profiles = replace(profiles, notes=(*profiles.notes, f"{note} profiles.step_h overrides that."))
    if not np.ptp(calendar.lengths_h):
        return replace(profiles, step_h=float(calendar.lengths_h[0]))
    profiles = replace(profiles, step_h=float(calendar.lengths_h.mean()), unequal_h=calendar.lengths_h)
    for table in (network.generators, network.dc_lines):
        if np.isfinite([table.ramp_up_mw, table.ramp_down_mw]).any():
            profiles.require_equal_steps("the network's ramp limits are in MW for each step")
    return profiles


def _check_sites(network: Network, settings: ProfileSettings, study_file: Path) -> None:
    """Beside a profile table, every renewable site needs a profile."""
    sites = network.renewables
    if settings.renewables is None and len(bare := sites.name[sites.profile == ""]):
        raise InputError(
            f"{study_file}: profiles.renewables: this key is required, as these renewable sites have no profile of "
            f'their own: {some_of(bare)}. Name a column of the table, or "{CONSTANT}" for full capacity in every step'
        )


def _is_no_factor(name: str, values: Floats, network: Network, settings: ProfileSettings) -> bool:
    """Whether a column is in MW or in per cent: it is too large for a factor, or about as large as what it scales."""

    def scaled_mw(sizes_mw: Floats, profiles: Texts, default: str | None = None) -> Floats:
        users = [each for each in set(profiles.tolist()) if plain_name(each or default or "") == name]
        return sizes_mw[np.isin(profiles, users) & (sizes_mw != 0)]

    buses, units, sites, storage = network.buses, network.generators, network.renewables, network.storage
    load_mw, inflow_mw = (
        scaled_mw(buses.load_mw, buses.profile, settings.load),
        scaled_mw(storage.inflow_mw, storage.profile),
    )
    supply_mw = np.append(
        scaled_mw(units.p_max_mw, units.profile), scaled_mw(sites.capacity_mw, sites.profile, settings.renewables)
    )
    sizes_mw = np.abs(np.concatenate([load_mw, supply_mw, inflow_mw]))
    if len(sizes_mw) and (sizes_mw == 1).all():  # on 1 MW, a factor and MW are the same
        return False
    height = values.mean() if len(inflow_mw) == len(sizes_mw) > 0 else values.max()  # a flood is many times the usual
    fits_size = 0.5 * sizes_mw.sum() <= height <= 1.5 * sizes_mw.sum()
    return bool(
        height > LARGEST_LIKELY_FACTOR or (fits_size and height > (MAX_OUTPUT_FACTOR if len(supply_mw) else MAX_GROWTH))
    )


def _ends_in_sums(sheet: Sheet, series: Floats) -> bool:
    if series.shape[1] < 2:
        return False
    is_sum = (
        np.allclose(series[:, -1], series[:, :-1].sum(axis=1), rtol=1e-3) and series[:, -1].max() > series[:, :-1].max()
    )
    first_row, last_row = sheet.rows[-series.shape[1]][1], sheet.rows[-1][1]
    # A table may name each of its rows, as min and max.
    is_named = any(
        plain_name(last) in SUM_WORDS and (is_sum or not plain_name(first).isalpha())
        for first, last in zip(first_row, last_row, strict=False)
    )
    return is_named or (is_sum and series.shape[1] > MIN_STEPS_IN_A_SUM)
