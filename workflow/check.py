"""Summaries of a study or a network, made without solving."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..cases.arrays import Floats
from ..cases.errors import Faults, InputError
from ..cases.examples import example_files
from ..cases.network import unmodelled
from ..cases.network.edits import prepare_network
from ..cases.network.elements import Network
from ..cases.network.settings import NetworkSettings
from ..cases.network.topology import topology
from ..cases.network.unmodelled import Purpose
from ..cases.readers import read_network
from ..cases.readers.price_table import with_prices
from ..cases.readers.study_file import apply_overrides, validate
from ..cases.sections import Section
from ..cases.studies.study import Study
from .api import load_study
from .kinds import kind_named

MAX_NAMES_SHOWN = 24
"""`--json` gives them all."""
LEFT_OUT = {"ignored": "Ignored", "unmodelled": "A study of one hour in AC would have to ignore"}


class NetworkOnly(Section):
    network: NetworkSettings


def check_file(source: str, overrides: Mapping[str, Any]) -> dict[str, Any]:
    if source.lower().endswith(".toml") or source in example_files():
        study = load_study(source, overrides)
        kind = study.settings.kind
        described = kind_named(kind).describe(study)
        remarks: dict[str, Any] = {
            "ignored": unmodelled.described(study.network.unmodelled),
            "unused": list(study.unused),
            "notes": list(study.notes),
        }
        return {"kind": kind, **_network_summary(study.network), **described, **_estimate(study, described), **remarks}
    faults, document = Faults(), {"network": {"source": source}}
    apply_overrides(document, overrides)
    settings = validate(NetworkOnly, document, "--set", faults)
    faults.raise_any()
    assert settings is not None
    try:
        network = _read(source, settings.network, Purpose())
    except InputError as error:
        try:
            network = _read(source, settings.network, Purpose(is_ac=False, uses_costs=False))
        except InputError:
            raise error from None
        network = network.noting(
            f"It serves only a DC study of curtailment. Others would stop at this: {error.faults[0]}"
        )
    unmodelled.check_ignored_names(network.unmodelled, settings.network.ignore, "--set")
    remarks = {"unmodelled": unmodelled.described(network.unmodelled), "notes": list(network.notes)}
    return {**_network_summary(network), "outages": len(network.outages), **remarks}


def _estimate(study: Study, described: dict[str, Any]) -> dict[str, Any]:
    estimate = study.estimate()
    return {
        "method_reason": study.expected_choice.reason if described.get("players") else "",
        "estimate": {
            "cpu_s": round(estimate.cpu_s),
            "worker_mb": round(estimate.worker_bytes / 1e6),
            "driver_mb": round(estimate.driver_bytes / 1e6),
        },
    }


def _read(source: str, settings: NetworkSettings, purpose: Purpose) -> Network:
    as_read = read_network(source, Path(), settings.hour, purpose=purpose)
    return prepare_network(
        with_prices(as_read, settings.price_table, Path("--set"), purpose), settings, "--set", purpose
    )


def summary_text(source: str, summary: dict[str, Any]) -> str:
    def shown(value: Any) -> str:
        if isinstance(value, list):
            more = f" and {len(value) - MAX_NAMES_SHOWN:,} more" if len(value) > MAX_NAMES_SHOWN else ""
            return ", ".join(map(str, value[:MAX_NAMES_SHOWN])) + more
        return value if isinstance(value, str) else f"{round(value, 3):,}"

    facts = {
        key: shown(value)
        for key, value in summary.items()
        if key not in ("notes", "unused", "method_reason", "estimate", *LEFT_OUT) and value is not None
    }
    width = max(len(key) for key in facts)
    lines = [f"{source} is valid.", *(f"  {key:<{width}}  {value}" for key, value in facts.items())]
    if reason := summary.get("method_reason"):
        lines.append(reason)
    if estimate := summary.get("estimate"):
        lines.append(
            f"Estimated from its size: {_duration(estimate['cpu_s'])} of CPU time, which the workers share; "
            f"{estimate['worker_mb']:,} MB for each worker, and {estimate['driver_mb']:,} MB for the driver."
        )
    for key, heading in LEFT_OUT.items():
        lines += [f'{heading}, "{name}": {what}.' for name, what in summary.get(key, {}).items()]
    if unused := summary.get("unused"):
        lines.append(f"Unused by this kind: {', '.join(unused)}.")
    return "\n".join([*lines, *(f"Note: {note}" for note in summary["notes"])])


def _duration(seconds: float) -> str:
    for name, unit_s in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * unit_s:
            return f"{seconds / unit_s:,.0f} {name}"
    return f"{seconds:.0f} seconds"


def _network_summary(network: Network) -> dict[str, Any]:
    buses, branches, units = network.buses, network.branches, network.generators

    def total(values: Floats) -> float:
        """Of those that are finite."""
        return float(values[np.isfinite(values)].sum())

    has_ratio = (branches.tap != 1) | (branches.shift_deg != 0)
    return {
        "format": network.format,
        "buses": len(buses),
        "islands": len(topology(network).references),
        "areas": len(set(buses.area.tolist())),
        "branches": len(branches),
        "circuits": int(branches.circuits.sum()),
        "transformers": int(np.sum(has_ratio | (buses.base_kv[network.from_index] != buses.base_kv[network.to_index]))),
        "unlimited_branches": int(np.isinf(branches.rating_mva).sum()),
        "rating_mva": total(branches.rating_mva),
        "generators": len(units),
        "unlimited_generators": int(np.isinf(units.p_max_mw).sum()),
        "generation_min_mw": total(units.p_min_mw),
        "generation_max_mw": total(units.p_max_mw),
        "dispatch_mw": total(units.p_mw),
        "renewable_mw": total(network.renewables.capacity_mw),
        "dc_lines": len(network.dc_lines),
        "load_mw": total(buses.load_mw),
        "load_mvar": total(buses.load_mvar),
        "shunt_mvar": total(buses.shunt_mvar),
        "buses_left_out": len(network.dropped_buses),
    }
