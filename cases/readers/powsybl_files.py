"""Opening UCTE-DEF, CGMES and XIIDM with pypowsybl, and finding what it drops or replaces with values of its own."""

import io
import re
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote_plus
from xml.etree import ElementTree

from ..errors import MAX_FILE_BYTES, InputError
from .foreign import rule_for, rules_of
from .sheets import check_unpacked_size
from .text import read_bytes, read_text

UCTE_MIN_P, UCTE_MAX_P = slice(65, 72), slice(73, 80)
UCTE_BRANCH_NAME, UCTE_STATUS, UCTE_CURRENT = slice(0, 19), 20, slice(45, 51)
"""The columns of a node's record, and of a line's."""
RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"
FLOW_LIMITS = ("CurrentLimit", "ActivePowerLimit", "ApparentPowerLimit")
CimObject = dict[str, str]
"""Its attributes by their full names, such as "Terminal.ConductingEquipment", and its class under "class"."""


@dataclass
class SourceFacts:
    found: dict[tuple[str, str], list[str]] = field(default_factory=lambda: defaultdict(list))
    """By table and attribute of attributes.toml, the elements in service that have it."""
    couplers: set[str] = field(default_factory=set)
    """The lines that stand for busbar couplers with a rating."""
    converter_max_mw: dict[str, float] = field(default_factory=dict)
    pumps: set[str] = field(default_factory=set)
    """The machines that run as motors."""
    out_of_service: list[str] = field(default_factory=list)


def prepared_ucte(text: str) -> tuple[str, SourceFacts]:
    """The text in a form of which pypowsybl loses less. It drops a coupler's limit, and an idle unit without a least
    output."""
    facts, block, lines = SourceFacts(), "", text.split("\n")
    for at, line in enumerate(lines):
        name = line[UCTE_BRANCH_NAME]
        if line.startswith("##"):
            block = "TT" if line.startswith("##TT") else line[2:3]
        elif block == "Z" and _number(line[UCTE_MAX_P]) < 0 and not line[UCTE_MIN_P].strip():
            lines[at] = line[: UCTE_MIN_P.start] + "0.00000" + line[UCTE_MIN_P.stop :]
        elif block == "L" and line[UCTE_STATUS : UCTE_STATUS + 1] == "2" and _number(line[UCTE_CURRENT]) > 0:
            if "X" not in (name[0], name[9]) and name[:8] != name[9:17]:
                lines[at] = f"{name} 0 0.0000 0.0500 0.000000{line[UCTE_CURRENT.start - 1 :]}"
                facts.couplers.add(name.strip())
        elif block == "TT" and line.strip():
            facts.found["UCTE", "##TT"].append(name)
    return "\n".join(lines), facts


def xiidm_facts(text: str) -> SourceFacts:
    """pypowsybl has no table of load models, and none of most extensions."""
    facts, known = SourceFacts(), {table for rule in rules_of("powsybl") for table in rule.tables}
    for _, element in ElementTree.iterparse(io.StringIO(text)):
        tag, key = _local(element.tag), element.get("id", "")
        if tag == "extension":
            for name in (_local(child.tag) for child in element):
                if name not in known:
                    facts.found["XIIDM", "extension"].append(name)
                elif rule_for("powsybl", name, "*"):
                    facts.found[name, "*"].append(key)
        elif tag == "load" and ("bus" in element.attrib or "node" in element.attrib):
            for model in (child for child in element if _local(child.tag) in ("zipModel", "exponentialModel")):
                if any(_number(model.get(name, "")) for name in ("c1p", "c2p", "c1q", "c2q", "np", "nq")):
                    facts.found["XIIDM", _local(model.tag)].append(key)
        if key:
            element.clear()
    return facts


def cgmes_facts(files: Iterable[bytes], network: Any) -> SourceFacts:
    """Holds the equipment that has terminals against what `network` has made of it."""
    objects, facts = _cim_objects(files), SourceFacts()
    ids = {_plain_id(key): key for key in network.get_identifiables().index}
    aliases = network.get_aliases()
    ids = {_plain_id(alias): key for key, alias in zip(aliases.index, aliases.alias, strict=True)} | ids
    terminals = defaultdict[str, list[CimObject]](list)
    for own in objects.values():
        if own.get("Terminal.ConductingEquipment") in objects:
            terminals[own["Terminal.ConductingEquipment"]].append(own)
    has_breakers = (network.get_voltage_levels(all_attributes=True).topology_kind == "NODE_BREAKER").any()
    node_key = "Terminal.ConnectivityNode" if has_breakers else "Terminal.TopologicalNode"
    live, machines = dict[str, CimObject](), defaultdict[str, list[str]](list)
    for key, ends in terminals.items():
        own = objects[key]
        if own.get("Equipment.inService") == "false" and key in ids:
            facts.out_of_service.append(ids[key])
        elif _carries_power(own, ends, node_key):
            live[key] = own
    for key, own in live.items():
        if key not in ids:
            rule = rule_for("powsybl", "CGMES", own["class"])
            if rule is None or rule.treatment == "used":
                facts.found["CGMES", "ConductingEquipment"].append(f"{own['class']} {_name(own)}")
            continue
        if _depends_on_voltage(objects.get(own.get("EnergyConsumer.LoadResponse", ""), {})):
            facts.found["CGMES", "LoadResponseCharacteristic"].append(_name(own))
        if own.get("SynchronousMachine.operatingMode", "").endswith("motor"):
            facts.pumps.add(ids[key])
        elif unit := own.get("RotatingMachine.GeneratingUnit"):
            machines[unit].append(_name(own))
        current_a = _number(own.get("CsConverter.maxIdc", "")) or _number(own.get("CsConverter.ratedIdc", ""))
        by_current_mw = current_a * _number(own.get("ACDCConverter.ratedUdc", "")) / 1000
        if max_mw := _number(own.get("ACDCConverter.maxP", "")) or by_current_mw:
            facts.converter_max_mw[ids[key]] = max_mw
    facts.found["CGMES", "RotatingMachine.GeneratingUnit"] = [
        name for own in machines.values() if len(own) > 1 for name in own
    ]
    held = {_plain_id(key) for key in network.get_loading_limits(show_inactive_sets=True).reset_index().element_id}
    for key in _limited_equipment(objects):
        if key in live and key in ids and _plain_id(ids[key]) not in held:
            facts.found["CGMES", "OperationalLimitSet"].append(f"{live[key]['class']} {_name(live[key])}")
    return facts


def _cim_objects(files: Iterable[bytes]) -> dict[str, CimObject]:
    """By identifier, each with what all profiles say of it."""
    objects = dict[str, CimObject]()
    for data in files:
        for _, element in ElementTree.iterparse(io.BytesIO(data)):
            if key := _plain_id(element.get(f"{RDF}ID") or element.get(f"{RDF}about") or ""):
                own = objects.setdefault(key, {"id": key, "class": _local(element.tag)})
                if f"{RDF}ID" in element.attrib:  # The other profiles may name a more general class.
                    own["class"] = _local(element.tag)
                for child in element:
                    own[_local(child.tag)] = _plain_id(child.get(f"{RDF}resource", "")) or (child.text or "").strip()
                element.clear()
    return objects


def _carries_power(equipment: CimObject, terminals: Collection[CimObject], node_key: str) -> bool:
    nodes = {end.get(node_key, end["id"]) for end in terminals}
    return (
        equipment.get("Switch.open") != "true"
        and equipment.get("Equipment.inService") != "false"
        and sum(end.get("ACDCTerminal.connected") != "false" for end in terminals) >= min(len(terminals), 2)
        and (len(terminals) == 1 or len(nodes) > 1)
    )


def _depends_on_voltage(response: CimObject) -> bool:
    is_exponential = response.get("LoadResponseCharacteristic.exponentModel") == "true"
    parts = ("VoltageExponent",) if is_exponential else ("ConstantCurrent", "ConstantImpedance")
    return any(_number(response.get(f"LoadResponseCharacteristic.{of}{part}", "")) for of in "pq" for part in parts)


def _limited_equipment(objects: dict[str, CimObject]) -> Iterator[str]:
    for limit in objects.values():
        if limit["class"] in FLOW_LIMITS:
            group = objects.get(limit.get("OperationalLimit.OperationalLimitSet", ""), {})
            terminal = objects.get(group.get("OperationalLimitSet.Terminal", ""), {})
            yield terminal.get("Terminal.ConductingEquipment") or group.get("OperationalLimitSet.Equipment", "")


def _plain_id(reference: str) -> str:
    """Without the marks and escapes that pypowsybl may have taken off it."""
    return unquote_plus(unquote_plus(re.sub(r"^(#|urn:uuid:)?_*", "", reference)))


def _name(own: CimObject) -> str:
    return own.get("IdentifiedObject.name") or own["id"]


def _local(tag: str) -> str:
    return tag.rpartition("}")[2]


def _number(text: str) -> float:
    """0 for a blank. pypowsybl refuses what is no number."""
    try:
        return float(text)
    except ValueError:
        return 0.0


TEXT_SUFFIXES = (".uct", ".ucte")
CGMES_SUFFIXES = (".xml", ".zip")
MAX_ARCHIVE_DEPTH = 3


def is_powsybl(path: Path) -> bool:
    if not path.is_dir():
        return path.suffix.lower() in (*TEXT_SUFFIXES, *CGMES_SUFFIXES, ".xiidm")
    names = [file.name.lower() for file in path.iterdir()]
    return "buses.csv" not in names and any(name.endswith(CGMES_SUFFIXES) for name in names)


def load(pypowsybl: Any, path: Path) -> tuple[Any, SourceFacts]:
    """The network, and what it lacks of the file. No file is handed over by its path, so each has passed our limits."""
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix in TEXT_SUFFIXES:
        text, facts = prepared_ucte(read_text(path))
        return pypowsybl.network.load_from_string("grid.uct", text), facts
    if suffix == ".xiidm":
        text = read_text(path)
        return pypowsybl.network.load_from_string("grid.xiidm", text), xiidm_facts(text)
    if suffix == ".xml":
        raise InputError(f"{path}: a CGMES model has several files; give their folder, or a .zip file of them")
    packed, members = io.BytesIO(), dict[str, bytes]()
    for file in sorted(path.iterdir()) if path.is_dir() else [path]:
        if file.suffix.lower() in CGMES_SUFFIXES and not file.name.startswith("."):
            _collect(file.name, read_bytes(file), members, path, 0)
    if not members:
        raise InputError(f"{path}: it holds no XML file of a CGMES model")
    with zipfile.ZipFile(packed, "w") as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    network = pypowsybl.network.load_from_binary_buffer(packed)
    return network, cgmes_facts(members.values(), network)


def _collect(name: str, data: bytes, members: dict[str, bytes], path: Path, depth: int) -> None:
    """Operators often pack each profile by itself, and then all of them together."""
    size = sum(map(len, members.values()))
    if not name.lower().endswith(".zip"):
        if size + len(data) > MAX_FILE_BYTES:
            raise InputError(f"{path}: its files have over {MAX_FILE_BYTES / 1e6:,.0f} MB together, which is the limit")
        if b"<!ENTITY" in data[:100_000]:
            raise InputError(f"{path}: {name} declares XML entities, which CGMES does not use")
        members[f"grid_{len(members)}_{name.rpartition('/')[2].rpartition('.')[0]}.xml"] = data
        return
    if depth >= MAX_ARCHIVE_DEPTH:
        raise InputError(f"{path}: its archives are nested too deeply, and the limit is {MAX_ARCHIVE_DEPTH} levels")
    try:
        check_unpacked_size(archive := zipfile.ZipFile(io.BytesIO(data)), path, size)
        for inner in archive.namelist():
            if inner.lower().endswith(CGMES_SUFFIXES) and not inner.rpartition("/")[2].startswith("."):
                _collect(inner, archive.read(inner), members, path, depth + 1)
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, NotImplementedError) as error:
        raise InputError(f"{path}: {name} cannot be unpacked: {error}") from None
