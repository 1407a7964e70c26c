"""The sections of a study file that all kinds of plan share."""

from typing import Annotated

from pydantic import Field

from ..game_settings import GameSettings
from ..sections import Name, NonNegative, Positive, Section
from ..settings import StudySettings, TimeLimit

Share = Annotated[float, Field(ge=0, le=1)]
Efficiency = Annotated[float, Field(gt=0, le=1)]
Names = Annotated[list[Name], Field(min_length=1)]


class ProfileSettings(Section):
    table: str | None = Field(default=None, description="A CSV file or workbook with a row for each time step")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "profiles", or the only one')
    step_h: Positive = Field(default=1.0, description="The length of a time step")
    load: Name | None = Field(default=None, description="The column that scales each load without a profile of its own")
    renewables: Name | None = Field(default=None, description="Likewise for renewable sites")


class CandidateTable(Section):
    table: str | None = Field(default=None, description="A CSV file or workbook with a row for each candidate")
    sheet: str | None = Field(default=None, description='Its sheet. Default: "candidates", or the only one')


class SystemChanges(Section):
    """What differs from the node or the stage before."""

    load_scale: NonNegative | None = Field(
        default=None, description="Factor on all load. It replaces the one before, which is its default"
    )
    load_mw: dict[str, float] = Field(default={}, description="Loads by bus, before load_scale")
    capacity_mw: dict[str, NonNegative] = Field(default={}, description="Capacities by generator or renewable site")
    cost_per_mwh: dict[str, float] = Field(default={}, description="Prices by generator or renewable site")


class PlanGameSettings(GameSettings):
    players: Name | Names | dict[Name, Names] | None = Field(
        default=None, description="Who plays: a rule, a list of names, or named groups of names. Default: no game"
    )


class PlanSolveSettings(TimeLimit):
    gap: float = Field(default=1e-4, ge=0, lt=1, description="A plan is proved once its bound is within this share")
    time_limit_s: Positive | None = Field(
        default=None, description="Most seconds for one plan, after which the best so far is given as not proved"
    )


class PlanSettings(StudySettings):
    profiles: ProfileSettings = ProfileSettings()
    game: PlanGameSettings = PlanGameSettings()
    solve: PlanSolveSettings = PlanSolveSettings()
