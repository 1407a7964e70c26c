"""The whole tree as one mixed-integer program, with every outage's state written out: for small cases, and as the
check of Benders, with which it shares the devices and the ratings, but no distribution factor or screening."""

from collections.abc import Sequence

import numpy as np

from ....cases.arrays import Flags, Indices
from ....cases.studies.scenario_tree.study import TreeStudy
from ...backends.mixed_integer import Search, solve_mixed
from ...conditions import States
from ...modelling import links
from ...modelling.linear_form import linear_form
from ...modelling.program import ABSENT, Program
from ...network.grid import Terminals
from ...projects.portfolio import Portfolio
from ...tasks import WorkerCache
from .dispatch import Block, is_store
from .ratings import ratings_pu
from .variant import Variant, service_columns


def whole_program(study: TreeStudy, variant: Variant) -> tuple[Program, Indices]:
    program, rating = Program(), ratings_pu(study)
    owned = variant.place(program, study)
    service, weights = service_columns(study, owned), variant.weights(study)
    devices, others = (
        np.flatnonzero(variant.is_allowed & (study.acts_on("injection") == each)) for each in (True, False)
    )
    share = study.branch_share
    for node in np.flatnonzero(weights > 0):
        for block in (Block(study, study.tree.system[node], at) for at in range(len(study.time.blocks))):
            rating_mw = np.repeat(rating * study.network.base_mva, block.steps, axis=0)
            states = States.passive_dc(study.network, np.tile(block.hourly_mw[0], (len(share), 1)), rating_mw)
            states.conditions.branch_share[:] = np.repeat(share, block.steps, axis=0)
            grid = Portfolio([study.assets[at] for at in others], states).place_grid(program, service[node, others])
            balance, portfolio = (
                grid.p_balance.reshape(len(share), block.steps, -1),
                block.portfolio(devices, weights[node]),
            )
            _, shed = block.place_units(program, balance, weights[node])
            portfolio.place_at_buses(program, service[node, devices], Terminals.active(balance, shed))
            corrects = is_store(study)[devices]
            more, less = (portfolio.columns[name][:, corrects] for name in ("more", "less"))
            change = program.variables((len(share) - 1, *more.shape))
            program.place(links.within, value=change, below=less, above=more)
            program.place(links.term, amount=change, factor=1.0, added=balance[1:, :, study.sites[devices[corrects]]])
            dc_line = grid.dc_line[0].reshape(len(share), block.steps, len(study.network.dc_lines))
            program.place(links.bounded_difference, value=dc_line[1:], reference=dc_line[0], lower=0.0, upper=0.0)
    return program, owned


def solve_whole(cache: WorkerCache, variant: Variant, starts: Sequence[Flags]) -> tuple[Flags, float, float]:
    """The best plan, its cost, and the bound. If the time runs out before any is found, the start has no cost yet."""
    study: TreeStudy = cache.study
    program, owned = whole_program(study, variant)
    start = variant.fitted(study, starts[-1] if starts else owned == ABSENT)
    search = Search(study.settings.solve.gap, study.settings.solve.time_limit_s, is_lean=True)
    solution = solve_mixed(linear_form(program), search, (owned, start + 0.0))
    plan = variant.fitted(study, solution.found[-1][owned] > 0.5) if solution.found else start
    return plan, solution.objective, solution.lower_bound
