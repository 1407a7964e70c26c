"""stages-small with and without the reduction of its candidates: the time, and what the reduction loses."""

from timing import timed_run

if __name__ == "__main__":
    for rounds in (0, 2):
        run = timed_run(
            "stages-small",
            "--workers=0",
            "--set=game={}",
            '--set=compare=["inflexible","no-redispatch","inflexible-no-redispatch"]',
            f"--set=candidates.reduction_rounds={rounds}",
        )
        plans = run.summary["plans"]
        costs = ", ".join(f"{name} {plan['total_cost'] / 1e6:.1f}" for name, plan in plans.items())
        solver_s = sum(plan["seconds"] for plan in plans.values())
        print(f"{rounds} rounds: MILPs {solver_s:.1f} s, command {run.wall_s:.1f} s; {costs}")
