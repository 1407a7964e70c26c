"""What the readers that go through PyPSA, pandapower or pypowsybl share: loading the library, the rule for each of
its attributes, and networks that are in memory, which are saved in their own format and read as any file is."""

import atexit
import copy
import logging
import shutil
import tempfile
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Floats
from ..errors import InputError, some_of
from ..network.unmodelled import Purpose, Unmodelled


@contextmanager
def library(name: str, path: Path, extra: str = "") -> Iterator[Any]:
    """The tool's module, kept quiet. Whatever it raises on a file becomes an input error."""
    with warnings.catch_warnings(), _no_logging():
        warnings.simplefilter("ignore")
        try:
            module = import_module(name)
        except ImportError:
            cause = f"reading this network needs {name}: pip install 'gridworth[{extra or name}]'"
            raise InputError(f"{path}: {cause}") from None
        try:
            yield module
        except InputError:
            raise
        except Exception as error:
            raise InputError(
                f"{path}: {name} cannot read it as a network: {type(error).__name__}: {str(error)[:200]}"
            ) from None


@contextmanager
def _no_logging() -> Iterator[None]:
    """These libraries also set up the root logger, which is the calling program's to do."""
    root = logging.getLogger()
    disabled, level, handlers = root.manager.disable, root.level, root.handlers[:]
    logging.disable()
    try:
        yield
    finally:
        logging.disable(disabled)
        root.setLevel(level)
        root.handlers[:] = handlers


def numbers(frame: Any, column: str, default: Any) -> Floats:
    """A column of a pandas table, with the default where it is absent or empty."""
    values = frame[column].to_numpy(dtype=float, na_value=np.nan) if column in frame else np.full(len(frame), np.nan)
    return np.where(np.isnan(values), default, values)


def coordinates(x: Floats, y: Floats) -> dict[str, Floats]:
    """As columns of the buses, if they can be degrees at all."""
    is_given = np.isfinite(x) & np.isfinite(y)
    if not (x[is_given].any() or y[is_given].any()) or (abs(x[is_given]) > 180).any() or (abs(y[is_given]) > 90).any():
        return {}
    return {"longitude_deg": x, "latitude_deg": y}


@dataclass(frozen=True)
class Rule:
    tables: list[str]
    attributes: list[str]
    treatment: str
    meaning: str
    only: list[str]
    ignore: str = ""
    default: Any = None

    def applies(self, purpose: Purpose) -> bool:
        """Whether the attribute is a reason to refuse, once it is set. A reader decides for itself on commitment."""
        holds = {"ac": purpose.is_ac, "costs": purpose.uses_costs, "market": purpose.is_market}
        holds |= dict.fromkeys(("year", "varying"), purpose.over_time)
        return (
            self.treatment == "unmodelled" and self.ignore != "committable" and all(holds[each] for each in self.only)
        )


@cache
def rules_of(tool: str) -> list[Rule]:
    entries = tomllib.loads(Path(__file__).with_name("attributes.toml").read_text("utf-8"))[tool]
    lists = ({key: entry.pop(key, "").split() for key in ("tables", "attributes", "only")} for entry in entries)
    return [
        Rule(**own, **entry | {"meaning": " ".join(entry["meaning"].split())})
        for own, entry in zip(lists, entries, strict=True)
    ]


def rule_for(tool: str, table: str, attribute: str) -> Rule | None:
    fitting = (
        rule for rule in rules_of(tool) if {table, "*"} & {*rule.tables} and {attribute, "*"} & {*rule.attributes}
    )
    return next(fitting, None)


def review(
    tool: str,
    attributes: Mapping[str, Iterable[str]],
    set_in: Callable[[str, str, Rule | None], list[str]],
    purpose: Purpose,
) -> tuple[list[Unmodelled], tuple[str, ...]]:
    """What a network sets and we do not model, and a note on the attributes that its tool does not define.

    `attributes` are by table. `set_in` names the elements in service that have one of them off its default.
    """
    unknown, found = [], dict[tuple[str, str], dict[str, None]]()
    for table, names in attributes.items():
        for name in names:
            rule = rule_for(tool, table, name)
            if (rule and not rule.applies(purpose)) or not (elements := set_in(table, name, rule)):
                continue
            if rule is None:
                unknown.append(f"{table}.{name}")
            else:
                found.setdefault((rule.ignore, rule.meaning), {}).update(dict.fromkeys(elements))
    unmodelled = [Unmodelled(name, f"{meaning} ({some_of(own)})") for (name, meaning), own in found.items()]
    note = f"These attributes are unknown to gridworth, and are not used: {some_of(unknown, 30)}."
    return unmodelled, (note,) if unknown else ()


SCRATCH_PREFIX = "gridworth-networks-"
SUFFIXES = {"pandapower": ".json", "pypsa": ".nc"}


@cache
def _scratch() -> Path:
    atexit.register(shutil.rmtree, folder := tempfile.mkdtemp(prefix=SCRATCH_PREFIX), ignore_errors=True)
    return Path(folder)


def is_saved_from_memory(source: object) -> bool:
    return isinstance(source, str) and Path(source).parent.parent.name.startswith(SCRATCH_PREFIX)


def with_networks_saved(node: Any) -> Any:
    """A study's keys, or one value, with a file's path in place of each network."""
    tool = next((name for each in type(node).__mro__ if (name := each.__module__.partition(".")[0]) in SUFFIXES), None)
    if isinstance(node, list):
        return [with_networks_saved(each) for each in node]
    if tool is None:
        return {key: with_networks_saved(each) for key, each in node.items()} if isinstance(node, dict) else node
    path = Path(tempfile.mkdtemp(dir=_scratch())) / f"network{SUFFIXES[tool]}"
    with library(tool, path) as module:
        if tool == "pandapower":
            module.to_json(copy.deepcopy(node), str(path))
        else:
            node.export_to_netcdf(path)
    return str(path)
