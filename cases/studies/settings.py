"""The keys of the one study file, and which of them a kind leaves unused."""

import typing
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, ClassVar

from pydantic import BaseModel, Field, create_model

from ..economics import Economics, Prices
from ..errors import Faults, InputError, some_of
from ..horizon.periods import StudyYear
from ..horizon.profiles import ProfileSettings
from ..horizon.supply import ONLY_SCENARIO, Scenario
from ..horizon.variants import Reader, with_variants
from ..horizon.year import Block
from ..network.elements import Network
from ..network.settings import NetworkSettings, Security
from ..network.unmodelled import Purpose
from ..players import GameSettings
from ..projects.catalogue import AnyProjectType
from ..readers.study_file import models_in, validate
from ..sections import Name, Names, Positive, Section

Settings = Sequence[type[BaseModel]]


class TimeLimit(Section):
    time_limit_s: Positive | None = Field(
        default=None,
        description="Most seconds for one coalition in one part, retries included; or for one plan, after which the "
        "best so far is given as not proved",
    )


class SolveSettings(TimeLimit):
    polish: bool = Field(default=False, description="Try every solved coalition again from each of its neighbours")
    multistart: bool = Field(
        default=True, description="In AC, try the empty and the grand coalition from other starts and from neighbours"
    )
    relaxation: bool = Field(default=False, description="In AC, bracket each Shapley value by a convex relaxation")
    ipopt: dict[str, bool | int | float | str] = Field(default={}, description="Options passed to Ipopt")


class StudySettings(Section):
    """What every kind is given. A kind's class adds the keys of its question."""

    kind: str = Field(description="The question that is asked of the study")
    currency: Name = Field(default="currency", description="The unit of all prices, as a label for the results")
    network: NetworkSettings
    options: list[Annotated[AnyProjectType, Field(discriminator="type")]] = []
    option_table: str | None = Field(
        default=None,
        description="Further options: a CSV file or workbook with a row for each, or a MATPOWER case with ne_branch",
    )
    groups: dict[Name, Names] = Field(default={}, description="Options that play as one")
    profiles: ProfileSettings = ProfileSettings()
    blocks: list[Block] = []
    scenarios: list[Scenario] = []
    study_years: list[StudyYear] = []
    security: Security = Security()
    prices: Prices = Prices()
    economics: Economics = Economics()
    game: GameSettings = GameSettings()
    solve: TimeLimit = TimeLimit()

    UNUSED: ClassVar[tuple[str, ...]] = ()
    """The keys above that have no bearing on the kind's question. Those of an option begin with "options."."""
    RETIRED: ClassVar[tuple[str, ...]] = ()
    """Keys of an earlier release. A study that has one must not be read with another meaning."""

    @property
    def ignored(self) -> list[str]:
        return self.network.ignore

    @property
    def futures(self) -> list[Scenario]:
        """The scenarios, of which there is at least one."""
        return (self.scenarios if isinstance(self.scenarios, list) else []) or [Scenario(name=ONLY_SCENARIO)]

    @property
    def takes_study_years(self) -> bool:
        return "study_years" not in self.UNUSED

    def with_futures(self, network: Network, read: Reader, path: Path) -> tuple[typing.Self, Network]:
        """A network's investment periods become the study years, and the futures' own networks are read."""
        edits, years = self.network, self.study_years if self.takes_study_years else []
        is_chosen = "hour" in edits.model_fields_set or "other-periods" in edits.ignore
        if takes_periods := self.takes_study_years and not is_chosen:
            years = years or [StudyYear(year=period) for period in network.periods]
        has_files = any(each.network for each in (*years, *self.futures))
        is_one_hour = network.format == "PyPSA" and not network.snapshots
        if (has_files or (takes_periods and network.periods)) and not is_one_hour:
            network = with_variants(network, edits.source, years, self.futures, read, path, takes_periods=takes_periods)
        prices = {own.lost_load_price: own.source for own in network.variants.values()}
        if len(prices) > 1 and self.prices.load_curtailment is None:
            cause = f"this key is required, as lost load has different prices in {some_of(prices.values())}"
            raise InputError(f"{path}: prices.load_curtailment: {cause}")
        return self.model_copy(update={"study_years": years} if years else {}), network

    def with_prices(self, **prices: float) -> typing.Self:
        """With prices as they were resolved, so that the report and the fingerprint show them."""
        return self.model_copy(update={"prices": self.prices.model_copy(update=prices)})

    @classmethod
    def unused_in(cls, document: dict[str, Any]) -> tuple[str, ...]:
        """A key of the kind's own may give a use to some of UNUSED."""
        return cls.UNUSED

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        """From the study file as it stands, since the network is read even if some keys are at fault."""
        return Purpose(is_ac=False, over_time=True, grows=True)


class AcSettings(StudySettings):
    """Of a kind that may be solved in AC."""

    solve: SolveSettings = SolveSettings()

    @classmethod
    def purpose(cls, document: dict[str, Any]) -> Purpose:
        return Purpose(is_ac=document.get("model") != "dc", uses_costs=document.get("objective") != "curtailment")


def refuse_retired_keys(document: dict[str, Any], model: type[StudySettings], path: Path) -> None:
    def is_given(key: str) -> bool:
        section, _, own = key.rpartition(".")
        tables = document.get(section) if section else document
        return any(
            isinstance(each, dict) and own in each for each in (tables if isinstance(tables, list) else [tables])
        )

    found, game = [key for key in model.RETIRED if is_given(key)], document.get("game")
    if model.RETIRED and isinstance(game, dict) and isinstance(game.get("players"), dict):
        found.append("a table as game.players")
    if found:
        cause = "plans now take the keys of every other study, and some defaults have changed"
        raise InputError(f"{path}: {', '.join(found)}: {cause}. The table in CHANGELOG.md gives each old key's new one")


def take_out_unused(
    document: dict[str, Any], model: type[StudySettings], all_kinds: Callable[[], Settings], path: Path, faults: Faults
) -> list[str]:
    """Removes the keys that only other kinds use, and returns them. Their values are still validated, and a key that
    no kind knows stays, to be refused."""

    def inner(models: Settings, key: str) -> Settings:
        return [
            each for own in models if key in own.model_fields for each in models_in(own.model_fields[key].annotation)
        ]

    def walk(table: dict[str, Any], own: Settings, others: Callable[[], Settings], prefix: str) -> list[str]:
        unused = []
        for key, value in list(table.items()):
            fields = [each.model_fields[key] for each in own if key in each.model_fields]
            is_list = any(typing.get_origin(field.annotation) is list for field in fields)
            if fields and prefix + key not in model.unused_in(document) and not (is_list and isinstance(value, dict)):
                if isinstance(value, dict) and (sections := inner(own, key)):
                    unused += walk(value, sections, lambda key=key: inner(others(), key), f"{prefix}{key}.")  # type: ignore[misc]
                continue
            verdicts = []
            for field in (each.model_fields[key] for each in others() if key in each.model_fields):
                alone: Any = {key: (field.annotation, field)}
                verdicts.append(found := Faults())
                place = f"{path}: {prefix[:-1]}" if prefix else path
                validate(create_model("Unused", __base__=Section, **alone), {key: value}, place, found)
            if verdicts:
                faults.found += min(verdicts, key=lambda each: len(each.found)).found
                unused.append(prefix + key)
                del table[key]
        return unused

    return walk(document, [model], all_kinds, "")
