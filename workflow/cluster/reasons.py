"""What SLURM's reason for a waiting job says about the job's chance to start.

squeue prints a code, such as `Priority`, or a sentence where the controller has written one. scontrol prints the same
with underscores for blanks. Only a reason that is known to clear lets a run wait without a limit.
"""

import re
from enum import Enum, auto


class Outlook(Enum):
    IN_TURN = auto()
    """It runs, or starts when its turn comes."""
    BLOCKED = auto()
    """By a limit or an outage that may clear or may not, or for a reason that we do not know. A limit on the user's
    cores, for example, clears when other jobs end, and never if this job alone exceeds it."""
    HELD = auto()
    """Until a person releases it."""
    HELD_AFTER_FAULT = auto()
    """Likewise, but a new job may well start."""
    NEVER = auto()
    """What it asks for is not allowed or does not exist."""


REASONS = {
    Outlook.NEVER: (
        r"BadConstraints|DependencyNeverSatisfied|DeadLine|Partition(TimeLimit|Config)|MaxMemPerLimit",
        r"Invalid(Account|QOS)|(Account|QOS)NotAllowed|(Assoc|QOS)Max\w*Per(Job|Node)\w*|QOSMin\w+",
        r"Job's (account|QOS) not (permitted to use|known, so it can't use) this partition.*",
        r"Reservation(Deleted|Invalid| .* was deleted)",
    ),
    Outlook.HELD_AFTER_FAULT: (r".*requeued (in )?held.*|JobHoldMaxRequeue|JobLaunchFailure",),
    Outlook.HELD: (r"JobHeld\w*",),
    Outlook.IN_TURN: (
        r"None|Priority|Resources|BeginTime|Dependency|Licenses|Reservation|Prolog|Cleaning|SchedDefer|FedJobLock",
        r"BurstBuffer(Resources|StageIn)|Power(NotAvail|Reserved)",
        r"ReqNodeNotAvail, (Reserved for maintenance|May be reserved for other job)",
    ),
}
STATES = {
    "RESV_DEL_HOLD": Outlook.NEVER,
    **dict.fromkeys(("REQUEUE_HOLD", "SPECIAL_EXIT"), Outlook.HELD_AFTER_FAULT),
    **dict.fromkeys(("SUSPENDED", "STOPPED", "CONFIGURING"), Outlook.BLOCKED),
}
"""Those that say more than their reasons."""


def outlook_of(state: str, reason: str) -> Outlook:
    if state != "PENDING":
        return STATES.get(state, Outlook.IN_TURN)
    for outlook, patterns in REASONS.items():
        if re.fullmatch("|".join(patterns), reason.replace("_", " ")):
            return outlook
    return Outlook.BLOCKED
