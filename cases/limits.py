"""The limits on input. Each is far above real use, and is checked before the work that it guards against."""

PROBABILITY_TOLERANCE = 1e-4
"""By how much probabilities may miss a sum of 1."""
LARGEST_LIKELY_FACTOR = 5
"""A larger factor on a load or an output is probably in MW or in per cent."""
MAX_FILE_BYTES = 500_000_000
"""Also for a workbook once it is unpacked."""
MAX_TOML_BYTES = 10_000_000
MAX_TABLE_CELLS = 20_000_000
MAX_NESTING = 40
"""Of tables and lists in TOML, and of brackets in a MATPOWER case."""
MAX_EXACT_PLAYERS = 22
MAX_PLAYERS = 10_000
MAX_BUDGET = 1_000_000
MAX_SAMPLED_MEMBERSHIPS = 200_000_000
"""The budget times the players."""
MAX_CELLS = 2**23
"""A game's parts times its coalitions. Beyond this, several scenarios or blocks make one part."""
MAX_STATES = 1_000_000
"""Scenarios times outages, with the intact grid counted as one."""
MAX_TREE_NODES = 1000
MAX_TREE_BRANCHES = 10_000
"""Its distribution factors are dense."""
MAX_POST_FAULT_POINTS = 1_000_000_000
"""A tree's nodes times steps times outages."""


def state_count_fault(scenario_count: int, outage_count: int) -> str | None:
    if (count := scenario_count * (1 + outage_count)) <= MAX_STATES:
        return None
    cause = f"{scenario_count:,} scenarios and {outage_count:,} outages make {count:,} states"
    return f"{cause}, and the limit is {MAX_STATES:,}; use fewer of either"
