"""Summaries of a study or a network, made without solving."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.errors import Faults
from ..cases.examples import example_files
from ..cases.network.edits import prepare_network
from ..cases.network.elements import Network
from ..cases.network.settings import NetworkSettings
from ..cases.network.topology import topology
from ..cases.readers import read_network
from ..cases.readers.toml_file import apply_overrides
from ..cases.readers.validation import validate
from ..cases.sections import Section
from .api import load_study
from .kinds import kind_named

MAX_NAMES_SHOWN = 24
"""`--json` gives them all."""


class NetworkOnly(Section):
    network: NetworkSettings


def check_file(source: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    if source.lower().endswith(".toml") or source in example_files():
        study = load_study(source, overrides)
        kind = study.settings.kind
        described = kind_named(kind).describe(study)
        return {"kind": kind, **_network_summary(study.network), **described, "notes": list(study.notes)}
    faults, document = Faults(), {"network": {"source": source}}
    apply_overrides(document, overrides)
    settings = validate(NetworkOnly, document, "--set", faults)
    faults.raise_any()
    assert settings is not None
    network = prepare_network(read_network(source, Path(), settings.network.hour), settings.network, "--set")
    return {**_network_summary(network), "outages": len(network.outages), "notes": list(network.notes)}


def summary_text(source: str, summary: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            more = f" and {len(value) - MAX_NAMES_SHOWN:,} more" * (len(value) > MAX_NAMES_SHOWN)
            return ", ".join(value[:MAX_NAMES_SHOWN]) + more
        return value if isinstance(value, str) else f"{round(value, 3):,}"

    facts = {key: shown(value) for key, value in summary.items() if key != "notes" and value is not None}
    width = max(len(key) for key in facts)
    lines = [f"{source} is valid.", *(f"  {key:<{width}}  {value}" for key, value in facts.items())]
    return "\n".join([*lines, *(f"Note: {note}" for note in summary["notes"])])


def _network_summary(network: Network) -> dict[str, Any]:
    return {
        "buses": len(network.buses),
        "islands": len(topology(network).references),
        "branches": len(network.branches),
        "unlimited_branches": int(np.isinf(network.branches.rating_mva).sum()),
        "generators": len(network.generators),
        "dc_lines": len(network.dc_lines),
        "load_mw": float(network.buses.load_mw.sum()),
        "load_mvar": float(network.buses.load_mvar.sum()),
        "renewable_mw": float(network.renewables.capacity_mw.sum()),
    }
