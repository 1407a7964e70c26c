"""The CPU time of an appraisal with three study years, beside that of its middle year alone."""

from timing import timed_run

SCALES, MAX_RATIO = {2030: 0.95, 2035: 1.0, 2040: 1.05}, 3


def run_with(*years):
    listed = ", ".join(f"{{ year = {year}, load_scale = {SCALES[year]} }}" for year in years)
    return timed_run("appraisal-small", "--workers", "0", "--set", f"study_years=[{listed}]")


if __name__ == "__main__":
    one, three = run_with(2035), run_with(*SCALES)
    for name, run in (("one study year", one), ("three", three)):
        print(f"{name}: {run.summary['part_solves']} solves, {run.cpu_s:.1f} s of CPU")
    ratio = three.cpu_s / one.cpu_s
    print(f"{ratio:.2f} times (target at most {MAX_RATIO}: {'met' if ratio <= MAX_RATIO else 'MISSED'})")
