"""Benders with screening beside the monolithic problem, as the hours grow. Each has one core.

The study is tree-rts with all 7 nodes and 39 outages, but with few enough options for the monolithic problem.
"""

import json
import subprocess
import sys
import tempfile

from timing import COMMAND, against, timed_process

LIMIT_S = 300
SETTINGS = [
    "compare=[]",
    "solve.gap=1e-3",
    f"solve.time_limit_s={LIMIT_S}",
    "options.1.branch=[6,7,27,23]",  # 3-9, 3-24, 15-24 and 14-16
    "options.2.branch=[7,27]",
    "options.3.branch=[6]",
    "options.4.bus=[24]",
]


def timed(hours, method):
    block = f'blocks=[{{name="day",first_step=9,steps={hours},repeats={8760 / hours}}}]'
    with tempfile.TemporaryDirectory() as out:
        sets = (f"--set={setting}" for setting in (*SETTINGS, block, f"solve.method={method}"))
        wall_s, peak_mb = timed_process(
            [COMMAND, "run", "tree-rts", "--workers=0", f"--out={out}", *sets], may_be_unfinished=True
        )
        summary = json.loads(subprocess.check_output([COMMAND, "show", out, "--json"]))
    print(
        f"  {method}: {wall_s:.1f} s, {peak_mb:.0f} MB, {summary['total_cost'] / 1e6:.1f} million, {summary['status']}",
        flush=True,
    )
    return wall_s if summary["complete"] else None


if __name__ == "__main__":
    for hours in map(int, sys.argv[1:] or (2, 4, 6, 8, 12)):
        print(f"{hours} hours", flush=True)
        benders_s, whole_s = timed(hours, "benders"), timed(hours, "monolithic")
        if whole_s is None:
            break
        print(f"  Benders: {against(whole_s / benders_s, 5)}", flush=True)
