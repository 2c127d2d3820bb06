"""Times plans and fits as a model grows to a whole country: Italy's 21 regions by 16 ages, in 1,344 states.

    python solvers/country.py [italy] [strata] [rates] [posterior]

`make bench` runs it all. Each solve has a fresh process and one thread. A time is the processor's, from declaring the
model to the last stress test. SciPy re-simulates each plan, and each fit must find the values that made its counts.
"""

import sys
import tomllib
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from time import process_time
from typing import Any, NamedTuple

import numpy as np
from comparison.targets import Target
from peers import country as peer
from peers.country import BETA, GAMMA, MOST, SIGMA, WEEKS, Country
from race import fresh_processes, peak_megabytes
from scipy.integrate import solve_ivp

HERE = Path(__file__).parent
BEDS_PER_HEAD, SEEDED, SEEDED_FIRST = 1 / 3000, 2e-5, 4e-4
FASTER, MOST_MEGABYTES, PATIENCE = 3, 2000, 4
"""The peer is stopped once it has taken `PATIENCE` times as long as epicontrol."""
CONTROLS = {"one control": None, "a control for each region": "region", "a control for each stratum": "stratum"}


class Timed(NamedTuple):
    seconds: float
    megabytes: float
    fault: str
    cost: float = np.nan


def study(name: str) -> dict[str, Any]:
    return tomllib.loads((HERE / name).read_text(encoding="utf-8"))


def italy(count: int = 21) -> Country:
    """The most populous regions, each with the nation's ages. The outbreak begins in the largest."""
    import epicontrol as ec

    ages, names = study("italy-ages.toml")["model"], study("../examples/italy-regions.toml")["model"]["strata"]

    def read(labels: list[str], **source: str) -> np.ndarray:
        return np.array(ec.Model(use="sir", strata=labels, parameters={"x": source}).parameters["x"])

    people = read(names, dataset="italy-commuting", column="population")
    regions = [names[place] for place in np.argsort(-people)[:count]]
    shares = read(ages["strata"], dataset="contacts", country="Italy", column="population")
    return Country(
        ages["strata"],
        regions,
        people=np.outer(shares / shares.sum(), np.sort(people)[::-1][:count]),
        contacts=read(ages["strata"], dataset="contacts", country="Italy"),
        travel=read(regions, dataset="italy-commuting") if count > 1 else np.eye(1),
        in_hospital=np.array(ages["parameters"]["in_hospital"]),
        seeded=np.where(np.arange(count), SEEDED, SEEDED_FIRST),
    )


def model_of(country: Country, per: str | None = None, **parameters: Any) -> Any:
    import epicontrol as ec

    axes = {"C": "age", "h": "age", "travel": "region", "seeded": "region", "N": ["age", "region"]}
    values = country.contacts, country.in_hospital, country.travel, country.seeded, country.people
    return ec.Model(
        strata={"age": country.ages, "region": country.regions},
        compartments={"S": "N - I", "E": 0, "I": "seeded * N", "R": 0},
        parameters={"beta": BETA, "sigma": SIGMA, "gamma": GAMMA}
        | {name: {"values": own, "axis": axis} for (name, axis), own in zip(axes.items(), values, strict=True)}
        | parameters,
        controls={"u": {"bounds": [0, MOST], "per": per}},
        flows={
            "infection: S -> E": "beta * (1 - u) * S * (C @ (travel @ ((1 - u) * I / N)))",
            "E -> I": "sigma * E",
            "I -> R": "gamma * I",
        },
    )


def followed(country: Country, policy: np.ndarray, beta: Any = BETA) -> np.ndarray:
    """The shares in S, E and I by SciPy: (weeks, 3, ages, regions, times). `policy` is (weeks, ages, regions)."""

    def rates(_: float, x: np.ndarray, u: np.ndarray) -> np.ndarray:
        s, e, i = x.reshape(3, *country.people.shape)
        infection = beta * (1 - u) * s * (country.contacts @ ((1 - u) * i) @ country.travel.T)
        return np.ravel([-infection, infection - SIGMA * e, SIGMA * e - GAMMA * i])

    state, weeks = country.start.ravel(), []
    for u in policy:
        weeks.append(
            solve_ivp(rates, (0, 7), state, "DOP853", np.linspace(0, 7, 29), args=(u,), rtol=1e-10, atol=1e-14).y
        )
        state = weeks[-1][:, -1]
    return np.reshape(weeks, (len(policy), 3, *country.people.shape, -1))


def judged(country: Country, policy: np.ndarray, seconds: float, megabytes: float) -> Timed:
    policy = policy.reshape(WEEKS, -1, min(policy.shape[1], len(country.regions))) + 0 * country.people
    beds = np.einsum("wart,ar,a->wt", followed(country, policy)[:, 2], country.people, country.in_hospital)
    over = beds.max() / (BEDS_PER_HEAD * country.people.sum()) - 1
    cost = 7 * np.sum(policy**2 * country.people) / country.people.sum()
    return Timed(seconds, megabytes, f"passes its limit by {over:.2%}" if over > 1e-3 else "", cost)


def timed(problem: Callable[[], Any]) -> tuple[Any, float, float]:
    import epicontrol as ec

    solve, began = ec.solve, process_time()
    return solve(problem()), process_time() - began, peak_megabytes()


def control_of(country: Country, per: str | None, *limits: str) -> Any:
    import epicontrol as ec

    cost, beds = "integral(sum(N * u**2) / sum(N))", f"sum(h * I) <= {BEDS_PER_HEAD} * sum(N)"
    return ec.Control(model_of(country, per), horizon=7 * WEEKS, step=7, minimize=cost, subject_to=[beds, *limits])


def plan(country: Country, per: str | None = None) -> Timed:
    found, *spent = timed(lambda: control_of(country, per))
    if found.status != "optimal":
        return Timed(*spent, found.status)
    return judged(country, found.policy.drop(columns="time").to_numpy(), *spent)


def infeasible_plan(country: Country) -> Timed:
    found, *spent = timed(lambda: control_of(country, None, "integral(u) <= 14"))
    return Timed(*spent, "" if found.status == "infeasible" else found.status)


def by_peer(country: Country, per: str | None, seconds: float) -> Timed:
    began = process_time()
    policy = peer.plan(country, per, BEDS_PER_HEAD, seconds)
    spent = process_time() - began, peak_megabytes()
    return Timed(*spent, "stopped") if policy is None else judged(country, policy, *spent)


def counts_of(country: Country, beta: Any) -> Any:
    """Twelve weeks of Poisson counts of each stratum's infections, as a long table."""
    import pandas as pd

    import epicontrol as ec

    susceptible = followed(country, np.zeros((12, 1, 1)), beta)[:, 0]
    counts = np.random.default_rng(0).poisson((susceptible[..., 0] - susceptible[..., -1]) * country.people)
    index = pd.MultiIndex.from_product(
        [np.arange(7, 85, 7), country.ages, country.regions], names=["day", "age", "region"]
    )
    return ec.read(pd.Series(counts.ravel(), index, name="cases").reset_index(), stratum=["age", "region"])


def fit_of(country: Country, data: Any, per: str | None = None, **keys: Any) -> Any:
    import epicontrol as ec

    observe = {"cases": {"value": "new(infection)", "noise": "poisson"}}
    return ec.Fit(model_of(country, per, beta=1.2 * BETA).replace(start=0), data, observe=observe, **keys)


def fit(country: Country, each: bool = False) -> Timed:
    beta = BETA * np.random.default_rng(1).uniform(0.9, 1.1, country.people.shape) if each else BETA
    estimate = {"beta": {"bounds": [0, 0.1], "per": "stratum"}} if each else {"beta": [0, 0.1], "gamma": [0.05, 1]}
    data = counts_of(country, beta)
    found, *spent = timed(lambda: fit_of(country, data, estimate=estimate))
    if found.status != "optimal":
        return Timed(*spent, found.status)
    error = np.abs([own for name, own in found.parameters.items() if "beta" in name] / np.ravel(beta) - 1).max()
    return Timed(*spent, f"misses beta by {error:.1%}" if error > 0.03 else "")


def fit_for_each(country: Country) -> Timed:
    return fit(country, each=True)


def varying(country: Country, per: str | None) -> Timed:
    data = counts_of(country, BETA)
    found, *spent = timed(lambda: fit_of(country, data, varying={"beta": {"bounds": [0, 0.1], "per": per}}))
    if found.status != "optimal":
        return Timed(*spent, found.status)
    error = np.abs(found.rates.filter(regex=r"^beta(\[.*\])?$").median() / BETA - 1).max()
    return Timed(*spent, f"misses beta by {error:.1%}" if not error < 0.03 else "")


def after_a_fit(country: Country, probability: float | bool) -> Timed:
    """The plan of italy-ages, from a fit of beta and gamma to three weeks. With no `probability`, it draws nothing."""
    import epicontrol as ec

    estimate, goals = {"beta": [0, 0.1], "gamma": [0.05, 1]}, control_of(country, "stratum")
    fitted = ec.solve(fit_of(country, counts_of(country, BETA), "stratum", estimate=estimate, until=21))
    keys = {key: getattr(goals, key) for key in ("horizon", "step", "minimize", "subject_to")}
    posed = (
        partial(ec.Control, fitted, probability=probability)
        if probability
        else partial(ec.Control, fitted.model, start=21)
    )
    found, *spent = timed(partial(posed, **keys))
    return Timed(*spent, "" if found.status == "optimal" else found.status)


def apart(task: Callable[..., Timed], *arguments: Any) -> Timed:
    with fresh_processes() as pool:
        return pool.submit(task, *arguments).result()


def ratio(work: str, larger: Timed, smaller: Timed, most: float, memory: float = np.inf) -> Target:
    time, size, sized = larger.seconds / smaller.seconds, larger.megabytes / smaller.megabytes, memory < np.inf
    target = f"at most {most:g} times the time" + (f", and {memory:g} times the memory" if sized else "")
    measured = f"{time:.1f} times: {larger.seconds:.2f} s beside {smaller.seconds:.2f} s"
    measured += f"; {size:.1f} times: {larger.megabytes:.0f} MB" if sized else ""
    fault = larger.fault or smaller.fault
    return Target(work, target, fault or measured, not fault and time <= most and size <= memory)


def beside_the_peer() -> Iterator[Target]:
    for words, per in CONTROLS.items():
        ours = apart(plan, country := italy(), per)
        theirs = apart(by_peer, country, per, PATIENCE * ours.seconds)
        speed, dearer = theirs.seconds / ours.seconds, ours.cost / theirs.cost - 1
        fault = ours.fault or (f"costs {dearer:.2%} more than the peer" if dearer > 1e-4 and not theirs.fault else "")
        measured = f"{'over ' if theirs.fault else ''}{speed:.1f} times: {ours.seconds:.1f} s; {ours.megabytes:.0f} MB"
        met = not fault and speed >= FASTER and ours.megabytes < MOST_MEGABYTES
        yield Target(
            f"Italy by age and region, {words}", "3 times as fast as the peer; under 2 GB", fault or measured, met
        )


def ten_times_the_strata() -> Iterator[Target]:
    tasks = {"a plan": plan, "an infeasible plan": infeasible_plan, "a fit of two": fit, "a fit for each": fit_for_each}
    found = {words: [apart(task, italy(count)) for count in (10, 1)] for words, task in tasks.items()}
    yield from (ratio(f"160 strata beside 16, {words}", *own, 20, 4) for words, own in found.items())
    for count, *own in zip((160, 16), found["an infeasible plan"], found["a plan"], strict=True):
        yield ratio(f"an infeasible plan beside a feasible one, {count} strata", *own, 4)


def sixteen_rates() -> Iterator[Target]:
    yield ratio("16 varying rates beside one", *(apart(varying, italy(1), per) for per in ("age", None)), 20)


def with_a_posterior() -> Iterator[Target]:
    yield ratio(
        "italy-ages with a posterior, beside its best fit",
        *(apart(after_a_fit, italy(1), p) for p in (0.95, False)),
        15,
    )


PARTS = {
    "italy": beside_the_peer,
    "strata": ten_times_the_strata,
    "rates": sixteen_rates,
    "posterior": with_a_posterior,
}


def targets(*parts: str) -> Iterator[Target]:
    for part in parts or PARTS:
        yield from PARTS[part]()


if __name__ == "__main__":
    met = [print(" | ".join(map(str, own)), flush=True) or own.met for own in targets(*sys.argv[1:])]
    sys.exit(int(not all(met)))
