"""Times our default on italy-ages.toml beside hand-written single shooting in CasADi.

    python solvers/italy_ages.py [REPEATS]

Each solve has a fresh process and one thread, and the two take turns. A time is the processor's. It covers building
and solving, and for us the check and the stress tests too; it leaves out imports and reading the contact matrices.
SciPy re-simulates each policy, and a wrong one ends the run. The run fails if ours is the slower, or takes 2 GB.
"""

import sys
import tomllib
from pathlib import Path
from time import process_time
from typing import Any

from race import fresh_processes, peak_megabytes, verdict

OPTIMUM, BEDS = 8.3203, 20_000
MOST_MEGABYTES = 2000


def read_study() -> tuple[dict[str, Any], list[Any]]:
    """The study with its tables written out; and the peer's contacts, people and shares in hospital."""
    import numpy as np

    from epicontrol import Model

    study = tomllib.loads(Path(__file__).with_name("italy-ages.toml").read_text())
    values = study["model"]["parameters"] = dict(Model(**study["model"]).parameters)
    contacts = np.sum([values[setting] for setting in ("home", "work", "school", "other")], axis=0)
    return study, [contacts, np.array(values["N"]), np.array(values["in_hospital"])]


def measure(who: str, study: dict[str, Any], arrays: list[Any]) -> tuple[float, float, Any]:
    """Seconds, the process's peak megabytes, and the policy."""
    if who == "epicontrol":
        from epicontrol import Control, Model, solve

        began = process_time()
        plan = solve(Control(Model(**study["model"]), **study["control"]))
        if plan.status != "optimal":
            raise RuntimeError(plan)
        policy = plan.policy.drop(columns="time").to_numpy()
    else:
        import peer_shooting

        began = process_time()
        policy = peer_shooting.solve(*arrays)
    return process_time() - began, peak_megabytes(), policy


def confirm(who: str, policy: Any, contacts: Any, people: Any, in_hospital: Any) -> None:
    import numpy as np
    from scipy.integrate import solve_ivp

    def rates(_: float, x: Any, u: Any) -> Any:
        s, e, i = x.reshape(3, -1)
        infection = 0.022 * (1 - u) * s * (contacts @ ((1 - u) * i))
        return np.concatenate([-infection, infection - 0.2 * e, 0.2 * (e - i)])

    state, peak = np.repeat([0.9999, 0, 0.0001], len(people)), 0.0
    for u in policy:
        week = solve_ivp(rates, (0, 7), state, "DOP853", np.linspace(0, 7, 71), args=(u,), rtol=1e-10, atol=1e-14).y
        state, peak = week[:, -1], max(peak, ((in_hospital * people) @ week[-len(people) :]).max())
    cost = 7 * np.sum(policy**2 @ people) / people.sum()
    if abs(cost - OPTIMUM) > 1e-4 or peak > 1.001 * BEDS:
        sys.exit(f"{who} is wrong: it costs {cost:.4f}, and needs {peak:,.0f} beds.")


def main(repeats: int = 3) -> int:
    runs: dict[str, list[tuple[float, float, Any]]] = {"epicontrol": [], "CasADi": []}
    with fresh_processes() as pool:
        study, arrays = pool.submit(read_study).result()
        for who in [*runs] * repeats:
            runs[who].append(pool.submit(measure, who, study, arrays).result())
    for who, own in runs.items():
        for _, _, policy in own:
            confirm(who, policy, *arrays)
    return verdict(runs, MOST_MEGABYTES)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
