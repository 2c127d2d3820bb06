"""Times our default on seir-cap.toml beside a hand-written CasADi Opti loop.

    python solvers/seir_cap.py [REPEATS]

Each solve has a fresh process and one thread, and the two take turns. A time covers building and solving, and
for us the check and the stress tests too; it leaves out imports. SciPy re-simulates each policy, and a wrong one
ends the run. The run fails if ours is the slower, or takes 500 MB.
"""

import sys
from pathlib import Path
from time import perf_counter

from race import fresh_processes, peak_megabytes, verdict

OPTIMUM, CAP = 80.408, 300_000
MOST_MEGABYTES = 500


def measure(who: str) -> tuple[float, float, list[float]]:
    """Seconds, the process's peak megabytes, and the policy."""
    if who == "epicontrol":
        from epicontrol import Control, solve

        began = perf_counter()
        policy = solve(Control.from_toml(Path(__file__).with_name("seir-cap.toml").read_text())).policy["u"]
    else:
        import peer_opti

        began = perf_counter()
        policy = peer_opti.solve()
    return perf_counter() - began, peak_megabytes(), list(policy)


def confirm(who: str, policy: list[float]) -> None:
    import numpy as np
    from random_plans import Case

    seir = Case(
        60e6, 2.5, latent=5, infectious=5, seeds=1000, waning=0, strongest=0.8, horizon=365, step=1, power=2, cap=0
    )
    cost, peak = np.sum(np.square(policy)), seir.peak(np.arange(365), np.array(policy))
    if abs(cost - OPTIMUM) > 0.005 or peak > 1.001 * CAP:
        sys.exit(f"{who} is wrong: it costs {cost:.4f}, and I peaks at {peak:,.0f}.")


def main(repeats: int = 5) -> int:
    runs: dict[str, list[tuple[float, float, list[float]]]] = {"epicontrol": [], "CasADi Opti": []}
    with fresh_processes() as pool:
        for who in [*runs] * repeats:
            runs[who].append(pool.submit(measure, who).result())
    for who, own in runs.items():
        for policy in {tuple(policy) for _, _, policy in own}:
            confirm(who, list(policy))
    return verdict(runs, MOST_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
