"""The appraisal: what does each project save over the years, and does it pay?"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal, NamedTuple

from pydantic import Field

from ..errors import Faults
from ..horizon.year import Block
from ..network.checks import check_has_costs
from ..players import MANY_PARTS
from .settings import StudySettings
from .study import Study, check_game, dc_study, read_settings_and_network


class AppraisalSettings(StudySettings):
    kind: Literal["appraisal"] = Field(description="The question that is asked of the study")

    UNUSED: ClassVar[tuple[str, ...]] = ("options.build_epochs",)


class YearPart(NamedTuple):
    """Some blocks of one scenario."""

    scenario: int
    blocks: tuple[Block, ...]


@dataclass(frozen=True, eq=False)
class AppraisalStudy(Study):
    FREE_KEYS: ClassVar[tuple[str, ...]] = (*Study.FREE_KEYS, "economics", "scenarios")

    def fingerprint(self) -> dict[str, Any]:
        """The scenarios' probabilities decide no solve."""
        return super().fingerprint() | {
            f"scenario {at}": scenario.model_dump(exclude={"probability", "table"})
            for at, scenario in enumerate(self.settings.scenarios, start=1)
        }

    @property
    def reference(self) -> int:
        """The coalition that the reference grid has."""
        is_in = [self.options[player.options[0]].terms.in_reference for player in self.roster]
        return sum(flag << at for at, flag in enumerate(is_in))

    def parts(self, blocks_per_part: int) -> list[YearPart]:
        return [
            YearPart(at, future.year.blocks[first : first + blocks_per_part])
            for at, future in enumerate(self.horizon.futures)
            for first in range(0, len(future.year.blocks), blocks_per_part)
        ]


def load_appraisal(document: dict[str, Any], path: Path) -> AppraisalStudy:
    faults = Faults()
    settings, network = read_settings_and_network(AppraisalSettings, document, path, faults)
    study = dc_study(settings, network, path, faults).as_kind(AppraisalStudy)
    if not (network.snapshots or any(each.cost_per_mwh for each in settings.scenarios)):
        check_has_costs(study.network, faults)
    blocks = sum(len(future.year.blocks) for future in study.horizon.futures)
    check_game(settings, len(study.roster), path, faults, blocks or MANY_PARTS)  # a faulty horizon has no blocks
    for player in study.roster if not faults.found else ():
        if len({study.options[at].terms.in_reference for at in player.options}) > 1:
            faults.add(f"{path}: groups.{player.name}", "either all of its options are in_reference, or none")
    faults.raise_any()
    return study
