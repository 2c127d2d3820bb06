"""Is it worth planning again every week, as noisy counts come in?

An outbreak is watched for two weeks, and must then be kept under 20,000 infectious. One policy is planned once.
The other is refitted and planned again every week, and only its first week is carried out.

    python examples/replanning.py [SEED]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import epicontrol as ec

CAP, WATCHED, END, REPORTED = 20_000, 14, 140, 0.3
GUESS = ec.Model(use="sir", parameters={"N": 1e6, "I0": 30, "beta": 0.3, "gamma": 0.2})
TRUTH = GUESS.with_values(beta=0.4, I0=50)  # The planner never sees these.


def under(model: ec.Model, policy: list) -> ec.Model:
    return model.replace(controls={"u": {"bounds": [0, 0.8], "history": {"steps": policy}}})


def outbreak(policy: list) -> pd.DataFrame:
    """What really happens, day by day."""
    return ec.solve(ec.Simulate(under(TRUTH, policy), horizon=END, step=1)).trajectory


def planned(policy: list, today: int, end: int, noise: np.ndarray) -> list:
    """The rows of [time, u] from today on, given the counts so far."""
    infections = -outbreak(policy)["S"].diff()[1 : today + 1]
    counts = pd.DataFrame({"day": infections.index, "cases": np.round(REPORTED * infections * noise[:today])})
    observe = {"cases": {"value": f"{REPORTED} * new(I)", "noise": "negative_binomial"}}
    fit = ec.solve(ec.Fit(under(GUESS, policy), counts, observe=observe, estimate={"beta": (0, 2), "I0": (1, 1000)}))
    cap = {"limit": f"I <= {CAP}", "during": (today + 2, end)}  # Today's level can no longer be helped.
    goals = {"minimize": "integral(u**2)", "subject_to": [cap]}
    plan = ec.solve(ec.Control(fit, horizon=end - today, step=7, **goals))
    return plan.policy[["time", "u"]].to_numpy().tolist() if plan.ok else [[today, 0.8]]


def policies(seed: int, end: int = END) -> dict[str, list]:
    noise = np.random.default_rng(seed).gamma(10, 1 / 10, END)  # Each day's count is off by about 30%.
    once, weekly = [[0, 0], *planned([[0, 0]], WATCHED, end, noise)], [[0, 0]]
    for today in range(WATCHED, end, 7):
        weekly.append(planned(weekly, today, end, noise)[0])
    return {"Planned once": once, "Planned every week": weekly}


def picture(found: dict[str, list]) -> plt.Figure:
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(7.6, 5), layout="constrained")
    for (name, policy), colour in zip(found.items(), ("#D55E00", "#0072B2"), strict=True):
        run, (times, u) = outbreak(policy), np.transpose(policy)
        print(f"{name}: a peak of {run['I'].max():,.0f}, at a cost of {u**2 @ np.diff([*times, END]):.1f}")
        top.plot(run["time"], run["I"], color=colour, label=name)
        bottom.stairs(u, [*times, END], baseline=None, color=colour, lw=1.5)
    top.axhline(CAP, color="grey", ls="--", label="The cap")
    top.set_ylabel("Infectious")
    top.legend(frameon=False)
    bottom.set(xlabel="Day", ylabel="Share prevented")
    return figure


if __name__ == "__main__":
    picture(policies(int(sys.argv[1]) if sys.argv[1:] else 0)).savefig("replanning.svg")
