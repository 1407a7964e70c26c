"""The whole tree as one mixed-integer program, with every outage's state written out: for small cases, and as the
check of Benders, with which it shares the devices and the ratings, but no distribution factor or screening."""

from collections.abc import Sequence

import numpy as np

from ....cases.arrays import Flags, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.mixed_integer import Search, solve_mixed
from ...modelling import links
from ...modelling.linear_form import linear_form
from ...modelling.program import ABSENT, Program
from ...network.dc_states import place_states, place_steering, place_sums
from ...tasks import Workbench
from .dispatch import Block
from .ratings import asset_ranges, ratings_pu
from .variant import Variant, service_columns


def whole_program(study: TreeStudy, variant: Variant) -> tuple[Program, Indices]:
    program, rating, branch_count = Program(), ratings_pu(study), len(study.network.branches)
    owned = variant.place(program, study)
    service, weights = service_columns(study, owned), variant.weights(study)
    sums = []
    for by_asset in (each.tocoo() for each in asset_ranges(study)):
        wanted = variant.is_allowed[by_asset.col]
        sums.append(
            place_sums(
                program, branch_count, by_asset.row[wanted], service[:, by_asset.col[wanted]], by_asset.data[wanted]
            )
        )
    devices = np.flatnonzero(variant.is_allowed & study.is_of_type("storage", "shiftable-demand"))
    share = np.ones(rating.shape)
    share[np.arange(1, len(share)), list(study.lost_branches)] = 0.0
    for node in np.flatnonzero(weights > 0):
        for block in (Block(study, study.tree.system[node], at) for at in range(len(study.blocks))):
            by_state = (len(share), block.steps, -1)
            grid = place_states(
                program,
                study.network,
                np.tile(study.hourly(block.system, block.block)[0], (len(share), 1)),
                np.repeat(rating * study.network.base_mva, block.steps, axis=0),
                np.repeat(share, block.steps, axis=0),
                added=sums[0][node],
                steer=place_steering(program, len(share) * block.steps, sums[1][node]),
            )
            balance = grid.p_balance.reshape(by_state)
            _, shed = block.place_units(program, balance, weights[node])
            stores, _ = block.place_devices(program, balance, shed, weights[node], devices, service[node, devices])
            change = program.variables((len(share) - 1, *stores.more.shape))
            program.place(links.within, value=change, below=stores.less, above=stores.more, factor=1.0)
            program.place(links.part, amount=change, factor=1.0, added=balance[1:, :, study.sites[stores.assets]])
            dc_line = grid.dc_line[0].reshape(len(share), block.steps, len(study.network.dc_lines))
            program.place(links.bounded_difference, value=dc_line[1:], reference=dc_line[0], lower=0.0, upper=0.0)
    return program, owned


def solve_whole(bench: Workbench, variant: Variant, starts: Sequence[Flags]) -> tuple[Flags, float, float]:
    """The best plan, its cost, and the bound. If the time runs out before any is found, the start has no cost yet."""
    study: TreeStudy = bench.study
    program, owned = whole_program(study, variant)
    start = variant.fitted(study, starts[-1] if starts else owned == ABSENT)
    search = Search(study.settings.solve.gap, study.settings.solve.time_limit_s, is_lean=True)
    solution = solve_mixed(linear_form(program), search, (owned, start + 0.0))
    plan = variant.fitted(study, solution.found[-1][owned] > 0.5) if solution.found else start
    return plan, solution.objective, solution.lower_bound
