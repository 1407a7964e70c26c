"""The text of a PSS/E RAW file of versions 30 to 35, split into sections of records whose fields have names."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path

from ...errors import InputError
from ..text import read_text

VERSIONS = range(30, 36)
MAX_LINE_LENGTH = 2000
MAX_MAGNITUDE, MIN_DIVISOR = 1e15, 1e-9
"""Between these, no product of a record's fields overflows. Larger numbers stand for no limit."""
FIELD = re.compile(r"""\s*(?:/.*|('.*?'(?![^\s,/])|".*?"(?![^\s,/])|[^\s,/]*))\s*,?""")
QUOTES = ("'", '"')
VERSION_IN_COMMENT = re.compile(r"/.*?PSS\S{0,4}E[- ](\d\d)\b", re.IGNORECASE)

RATES = "RATE1 RATE2 RATE3 " + " ".join(f"RATE{number}:34" for number in range(4, 13))
LAYOUTS = {
    "header": "IC SBASE REV XFRRAT NXFRAT",
    "system-wide": "KEYWORD",
    "bus": "I NAME BASKV IDE GL:30:30 BL:30:30 AREA ZONE OWNER:31 VM VA OWNER:30:30 NVHI:31 NVLO:31 EVHI:31 EVLO:31",
    "load": "I ID STATUS AREA ZONE PL QL IP IQ YP YQ OWNER SCALE INTRPT DGENP:34 DGENQ:34 DGENF:34",
    "fixed shunt": "I ID STATUS GL BL",
    "generator": "I ID PG QG QT QB VS IREG NREG:35 MBASE ZR ZX RT XT GTAP STAT RMPCT PT PB BASLOD:35 "
    "O1 F1 O2 F2 O3 F3 O4 F4 WMOD WPF",
    "branch": f"I J CKT R X B NAME:34 {RATES} GI BI GJ BJ STAT",
    "system switching device": f"I J CKT X {RATES} STAT NSTAT MET STYPE NAME",
    "transformer": "I J K CKT CW CZ CM MAG1 MAG2 NMETR NAME STAT O1 F1 O2 F2 O3 F3 O4 F4 VECGRP ZCOD:34",
    "transformer impedance": "R1-2 X1-2 SBASE1-2 R2-3 X2-3 SBASE2-3 R3-1 X3-1 SBASE3-1 VMSTAR ANSTAR",
    "winding": f"WINDV NOMV ANG {RATES} COD CONT NODE:35 RMA RMI VMA VMI NTP TAB",
    "area": "I ISW PDES PTOL NAME",
    "two-terminal DC line": "NAME MDC RDC SETVL VSCHD VCMOD RCOMP",
    "line-commutated converter": "IP NB ANMX ANMN RC XC EBAS TR TAP TMX TMN STP IC ND:35 IF IT ID XCAP",
    "VSC DC line": "NAME MDC RDC",
    "voltage-source converter": "IBUS TYPE MODE DCSET ACSET ALOSS BLOSS MINLOSS SMAX IMAX PWF MAXQ MINQ VSREG",
    "impedance correction": "I",
    "multi-terminal DC line": "NAME NCONV NDCBS NDCLN MDC",
    "multi-section line": "I J ID MET:31 DUM1",
    "zone": "I NAME",
    "inter-area transfer": "ARFROM ARTO TRID PTRAN",
    "owner": "I NAME",
    "FACTS device": "NAME I J MODE PDES QDES VSET SHMX TRMX VTMN VTMX VSMX IMX LINX RMPCT OWNER SET1 SET2 VSREF FCREG",
    "switched shunt": "I ID:35 MODSW ADJM:32 STAT:32 VSWHI VSWLO SWREG NREG:35 RMPCT RMIDNT BINIT",
    "GNE device": "NAME MODEL NTERM",
    "GNE status": "STATUS",
    "induction machine": "I ID STAT SCODE DCODE AREA ZONE OWNER TCODE BCODE MBASE RATEKV PCODE PSET H A B D E "
    "RA XA XM R1 X1 R2 X2 X3",
    "substation": "IS NAME LATI LONG",
    "node": "NI NAME I STATUS VM VA",
    "substation switching device": "NI NJ CKT NAME TYPE STATUS NSTAT X RATE1 RATE2 RATE3",
    "terminal": "I NI TYPE",
    "continuation": "",
}
"""Each record's fields, up to the last one that is read. NAME:FIRST:LAST gives the versions that have a field."""
SECTIONS = (
    "bus,load,fixed shunt:31,generator,branch,system switching device:34,transformer,area,two-terminal DC line,"
    "VSC DC line,switched shunt:30:30,impedance correction,multi-terminal DC line,multi-section line,zone,"
    "inter-area transfer,owner,FACTS device,switched shunt:31,GNE device:32,induction machine:33,substation:34"
)
OFTEN_ABSENT = ("GNE device", "induction machine", "substation")
WHOLE_LAYOUTS = ("bus", "area", "zone", "inter-area transfer", "owner")
"""A longer record in these sections shows that the file has another version, or has lost the end of a section."""


class Record:
    """One line. A field without a default must be given."""

    __slots__ = ("fields", "kind", "layout", "parts", "place")

    def __init__(self, kind: str, layout: Mapping[str, int], fields: list[str], place: str) -> None:
        self.kind, self.layout, self.fields, self.place = kind, layout, fields, place
        self.parts: tuple[Record, ...] = ()
        """The further lines that belong to it."""

    def fault(self, cause: str) -> InputError:
        return InputError(f"{self.place}: {self.kind} data: {cause}")

    def written(self, key: str | int) -> str:
        """The field with its quotes, by name or position. It is empty where the default holds."""
        at = key if isinstance(key, int) else self.layout.get(key, len(self.fields))
        return self.fields[at] if at < len(self.fields) else ""

    def text(self, key: str | int, default: str = "") -> str:
        """Without quotes and trailing blanks."""
        written = self.written(key)
        return (written[1:-1] if written.startswith(QUOTES) else written).rstrip() or default

    def number(self, key: str | int, default: float | None = None) -> float:
        if not (written := self.written(key)):
            if default is None:
                raise self.fault(f"{_label(key)} is missing")
            return default
        value = _as_number(written)
        if -MAX_MAGNITUDE <= value <= MAX_MAGNITUDE:
            return value
        if math.isnan(value):
            raise self.fault(f"{_label(key)} must be a number, not {written[:40]}")
        return math.copysign(MAX_MAGNITUDE, value)

    def positive(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) < MIN_DIVISOR:
            raise self.fault(f"{key} must be positive, not {value:g}")
        return value

    def integer(self, key: str | int, default: int | None = None, allowed: range | None = None) -> int:
        value = self.number(key, default)
        if value != int(value) or (allowed and int(value) not in allowed):
            expected = f"from {allowed[0]} to {allowed[-1]}" if allowed else "a whole number"
            raise self.fault(f"{_label(key)} must be {expected}, not {value:g}")
        return int(value)

    def flag(self, key: str, default: int = 1) -> bool:
        return bool(self.integer(key, default, range(2)))


@dataclass
class RawFile:
    source: str
    version: int
    header: Record
    sections: dict[str, list[Record]] = field(default_factory=dict)

    def __getitem__(self, section: str) -> list[Record]:
        return self.sections.get(section, [])


def read_records(path: Path) -> RawFile:
    return _Parser(str(path), read_text(path)).parse()


class _Parser:
    def __init__(self, source: str, text: str) -> None:
        self._source, self._version, self._has_quit = source, VERSIONS[-1], False
        numbered = enumerate(text.rstrip().split("\n"), start=1)
        self._lines = [(number, line) for number, line in numbered if not line.lstrip().startswith("@!")]
        self._at = 0

    def parse(self) -> RawFile:
        header = self._next("header")
        if header.integer("IC", 0, range(2)):
            raise header.fault("IC is 1, so the file only holds changes to another case; save the whole case")
        self._at += 2  # the title
        self._version = self._version_of(header)
        file = RawFile(self._source, self._version, header)
        if self._begins_with_system_data():
            file.sections["system-wide"] = self._section("system-wide")
        for name in _in_version(SECTIONS.split(","), self._version):
            file.sections[name] = self._section(name)
        while not self._has_quit and (record := self._first("continuation")):
            if record.fields[0] != "0":
                raise InputError(f"{record.place}: this follows the last section of version {self._version}")
        return file

    def _version_of(self, header: Record) -> int:
        """Version 30 states it at most in a comment, and is otherwise known by the 11 fields of its buses."""
        in_comment = VERSION_IN_COMMENT.search(self._lines[0][1])
        version = header.integer("REV", 0) or (int(in_comment[1]) if in_comment else 0)
        if not version:
            if len(self._peek()) != len(_layout("bus", 30)):
                raise header.fault("the version is missing; give it as the third field, REV")
            return 30
        if version not in VERSIONS:
            raise header.fault(f"this is version {version}, and gridworth reads {VERSIONS[0]} to {VERSIONS[-1]}")
        return version

    def _begins_with_system_data(self) -> bool:
        """Some programs leave that section out."""
        first = next(iter(self._peek()), "")
        return self._version >= 34 and (first == "0" or first[:1].isalpha())

    def _peek(self) -> list[str]:
        at, record = self._at, self._first("continuation")
        self._at, self._has_quit = at, False
        return record.fields if record else []

    def _section(self, kind: str, is_nested: bool = False) -> list[Record]:
        records: list[Record] = []
        while not self._has_quit and (record := self._first(kind)):
            if record.fields[0] == "0":
                return records
            self._check_layout(record)
            record.parts = tuple(self._parts(record))
            records.append(record)
        if is_nested or not (self._has_quit or (kind in OFTEN_ABSENT and not records)):
            raise self._cut_short(kind)
        return records

    def _check_layout(self, record: Record) -> None:
        hint = f"; is this version {self._version}, and does each section before it end with 0?"
        if record.kind in WHOLE_LAYOUTS and len(record.fields) > len(record.layout):
            raise record.fault(f"it has {len(record.fields)} fields, and should have {len(record.layout)}{hint}")
        if record.kind == "system-wide" and not record.fields[0][:1].isalpha():
            raise record.fault(f"expected a keyword such as GENERAL{hint}")
        name = {"branch": "NAME", "switched shunt": "RMIDNT"}.get(record.kind)
        if name and not math.isnan(_as_number(record.written(name))) and record.written(name) != "0":
            raise record.fault(f"{name} must be a name in quotes, not {record.written(name)[:40]}{hint}")

    def _parts(self, record: Record) -> list[Record]:
        """The lines after a record's first."""
        match record.kind:
            case "transformer":
                winding_count = 2 if record.text("K", "0").strip() == "0" else 3
                return [self._next("transformer impedance"), *self._several("winding", winding_count)]
            case "two-terminal DC line":
                return self._several("line-commutated converter", 2)
            case "VSC DC line":
                return self._several("voltage-source converter", 2)
            case "multi-terminal DC line":
                counts = (record.integer(key, allowed=range(1000)) for key in ("NCONV", "NDCBS", "NDCLN"))
                return self._several("continuation", sum(counts))
            case "GNE device":
                first = 3 + record.integer("NTERM", 1, range(1000))
                counts = (record.integer(at, 0, range(1000)) for at in range(first, first + 3))
                return [self._next("GNE status"), *self._several("continuation", sum(-(-n // 10) for n in counts))]
            case "impedance correction" if self._version >= 34:
                # Six points of three numbers fill a line, and a point of zeros ends the table.
                lines, count = [record], len(record.fields) - 1
                while count == 18 and any(lines[-1].number(len(lines[-1].fields) - at, 0) for at in (1, 2)):
                    if self._peek() == ["0"]:
                        break
                    lines.append(self._next("continuation"))
                    count = len(lines[-1].fields)
                return lines[1:]
            case "substation":
                kinds = ("node", "substation switching device", "terminal")
                return [part for kind in kinds for part in self._section(kind, is_nested=True)]
        return []

    def _first(self, kind: str) -> Record | None:
        """The next line that is not empty, or None at the end of the data."""
        while self._at < len(self._lines):
            if (record := self._next(kind)).fields:
                self._has_quit = record.fields[0] in ("Q", "q") and len(record.fields) == 1
                return None if self._has_quit else record
        return None

    def _several(self, kind: str, count: int) -> list[Record]:
        return [self._next(kind) for _ in range(count)]

    def _next(self, kind: str) -> Record:
        if self._at >= len(self._lines):
            raise self._cut_short(kind)
        number, line = self._lines[self._at]
        self._at, place = self._at + 1, f"{self._source}, line {number}"
        if len(line := line.strip()) > MAX_LINE_LENGTH:
            raise InputError(f"{place}: it has {len(line):,} characters, and the limit is {MAX_LINE_LENGTH:,}")
        fields = FIELD.findall(line)
        while fields and not fields[-1]:
            fields.pop()
        if "'" in line or '"' in line:
            for each in fields:
                if each.startswith(QUOTES) and (len(each) == 1 or each[-1] != each[0]):
                    raise InputError(f"{place}: the quote in {each[:40]} is not closed")
        return Record(kind, _layout(kind, self._version), fields, place)

    def _cut_short(self, kind: str) -> InputError:
        last = self._lines[min(self._at, len(self._lines)) - 1][0] if self._lines else 1
        cause = f"the file ends in its {kind} data, so it may have been cut short; a whole file ends with a line Q"
        return InputError(f"{self._source}, line {last}: {cause}")


def _in_version(entries: list[str], version: int) -> list[str]:
    found = []
    for name, *bounds in (entry.split(":") for entry in entries):
        first, last = [*map(int, bounds), *(VERSIONS[0], VERSIONS[-1])[len(bounds) :]]
        if first <= version <= last:
            found.append(name)
    return found


@cache
def _layout(kind: str, version: int) -> dict[str, int]:
    return {name: at for at, name in enumerate(_in_version(LAYOUTS[kind].split(), version))}


def _as_number(written: str) -> float:
    """NaN for anything but a finite number. Fortran may write D for the exponent."""
    try:
        value = float(written)
    except ValueError:
        return _as_number(written.upper().replace("D", "E")) if "D" in written.upper() else math.nan
    return value if math.isfinite(value) else math.nan


def _label(key: str | int) -> str:
    return key if isinstance(key, str) else f"field {key + 1}"
