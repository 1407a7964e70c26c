"""DC optimal power flows with quadratic costs: Ipopt, which gridworth uses, beside HiGHS's QP solver."""

import time

import highspy
import numpy as np
from scipy.sparse import csc_array

from gridworth.solvers.backends.engine import Engine
from gridworth.solvers.backends.highs import HighsProgram, checked, set_options
from gridworth.solvers.modelling.program import assemble, evaluate
from gridworth.solvers.operation.opf import OptimalPowerFlow
from gridworth.workflow import load_study

CASES = "24_ieee_rts 73_ieee_rts 200_activ 500_goc 793_goc 2000_goc 2312_goc 2742_goc"


def with_highs(program):
    linear = HighsProgram(program, None)
    linear._load(program)
    lp, bounds, count = linear._highs.getLp(), program.bounds(), program.column_count
    lp.col_lower_, lp.col_upper_ = bounds.lower[:-1], bounds.upper[:-1]
    lp.row_lower_, lp.row_upper_ = bounds.row_lower[:-1] - linear._offsets, bounds.row_upper[:-1] - linear._offsets
    hessian = assemble(program).hessian
    [entries] = evaluate(hessian, np.zeros(count), program.data, np.ones(1), np.zeros(program.row_count))
    matrix = csc_array((entries, *reversed(hessian.sparsity_out(0).get_ccs())), shape=(count, count))
    highs = highspy.Highs()
    set_options(highs, output_flag=False, time_limit=10.0)
    checked(highs.passModel(lp), "the model")
    checked(highs.passHessian(count, matrix.nnz, 1, matrix.indptr, matrix.indices, matrix.data), "the Hessian")
    highs.run()
    return f"{highs.modelStatusToString(highs.getModelStatus())} {highs.getObjectiveValue():,.2f}"


if __name__ == "__main__":
    for case in CASES.split():
        study = load_study("redispatch-118", {"network.source": f"pglib:case{case}"})
        opf, began = OptimalPowerFlow(study.network, "dc", np.zeros(0, dtype=int)), time.perf_counter()
        solution, _ = opf.solve(Engine(study.settings.solve), study.network.branches.rating_mva)
        between = time.perf_counter()
        print(
            f"{case}: Ipopt {solution.objective:,.2f} in {between - began:.2f} s; HiGHS {with_highs(opf.program)}",
            end="",
        )
        print(f" in {time.perf_counter() - between:.2f} s")
