"""The redispatch game of the German day under N-1, beside the exact game of the German appraisal. Needs ../shared."""

import numpy as np

from timing import SHARED, WITHOUT_SPLITS, timed_run

STUDY = SHARED / "studies/portfolios/germany.toml"
MAX_RATIO, MAX_ERROR_SHARE = 5, 0.01


def verdict(found, most):
    return "met" if found <= most else "MISSED"


appraisal = timed_run(STUDY, "--workers=0", *WITHOUT_SPLITS)
day = timed_run(STUDY, "--workers=0", "--set=kind=redispatch")
for name, run in (("Appraisal", appraisal), ("Redispatch", day)):
    size = f"{len(run.summary['players'])} players, {run.summary['method']}, {run.summary['part_solves']:,} solves"
    print(f"{name}: {size}, {run.cpu_s:.0f} s of CPU, {run.largest_process_mb:.0f} MB")
ratio, errors = day.cpu_s / appraisal.cpu_s, np.array(day.summary["stderr"]) / sum(day.summary["shapley"])
print(f"CPU time: {ratio:.1f} times the appraisal's (at most {MAX_RATIO}: {verdict(ratio, MAX_RATIO)})")
print(
    f"Standard errors: {np.sqrt(np.mean(errors**2)):.2%} of the total in the root mean square, and {errors.max():.2%} "
    f"at most (under {MAX_ERROR_SHARE:.0%}: {verdict(errors.max(), MAX_ERROR_SHARE)})"
)
