"""The one study, and each kind's question to it."""

from importlib import import_module
from typing import Any

SETTINGS_OF_KINDS = {
    "appraisal": ("appraisal", "AppraisalSettings"),
    "investment": ("investment.settings", "InvestmentSettings"),
    "redispatch": ("redispatch", "RedispatchSettings"),
    "scenario-tree": ("expansion.settings", "ExpansionSettings"),
    "multi-stage": ("expansion.settings", "MultiStageSettings"),
    "tso-dso": ("tso_dso.settings", "TsoDsoSettings"),
}


def settings_of(kind: str) -> Any:
    """The class of a kind's keys, which is imported only when it is needed."""
    module, name = SETTINGS_OF_KINDS[kind]
    return getattr(import_module(f".{module}", __name__), name)
