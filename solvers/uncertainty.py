"""Which way of taking means over uncertain parameters is the quickest to reach a given accuracy?

For each method, the smallest setting at which the mean and the deviation of the infected are within 1e-4 of their
peaks, and the time of one run with it. The reference is Gauss quadrature with 40 nodes for each parameter.
"""

import time
from dataclasses import replace

import numpy as np

import epicontrol as ec
from epicontrol.language.expression.tree import Name
from epicontrol.model.equations import in_any_case
from epicontrol.model.structure import Structure
from epicontrol.simulation.cases import variables_of
from epicontrol.simulation.ensemble import history

TARGET, TIMES = 1e-4, np.arange(201.0)
SETTINGS = {
    ec.Quadrature(): range(2, 41),
    ec.Galerkin(): range(1, 17),
    ec.MonteCarlo(): [100, 300, 1000, 3000, 10_000, 30_000],
}


def lockdown(on: str) -> ec.Model:
    """Test 2 of Albi, Pareschi and Zanella, with a cost that rises evenly."""
    return ec.Model(
        compartments={"S": "1 - I", "I": "3.68e-6 * (1 + 10 * z1)", "R": 0},
        parameters={"beta": "0.312 + 0.01 * z2", "kappa": {"steps": [[0, 1e-3], [50, 6.7e-3]], "linear": True}},
        uncertain={"z1": {"uniform": [0, 1]}, "z2": {"uniform": [-1, 0]}},
        controls={
            "u": {
                "bounds": [0, "beta"],
                "history": {"feedback": {"perception": "I", "cost": "kappa", "active": [14, 999], "on": on}},
            }
        },
        flows={"S -> I": "(beta - u) * S * I", "I -> R": "0.0499 * I"},
    )


MODELS = {
    "lockdown by feedback on the minimum": lockdown("minimum"),
    "lockdown by feedback on the mean": lockdown("mean"),
    "SEIR with uncertain incubation": ec.Model(
        use="seir", parameters={"beta": 0.727, "gamma": 0.303}, uncertain={"sigma": {"uniform": [0.1, 0.6]}}
    ),
    "SIR with lognormal transmission and gamma recovery": ec.Model(
        use="sir", uncertain={"beta": {"lognormal": [-1, 0.05]}, "gamma": {"gamma": [400, 0.0005]}}
    ),
}


def moments(model: ec.Model, method: ec.Quadrature | ec.Galerkin | ec.MonteCarlo, level: int) -> np.ndarray:
    structure = Structure(in_any_case(model))
    cases = (
        method.sampling(len(model.uncertain)).cases(variables_of(model.uncertain, cut=False), level, 0).with_corners()
    )
    if not (runs := history(structure, cases, TIMES)).mean.finite:
        runs = history(structure, replace(cases, clipped=True), TIMES)
    return np.array([runs.mean["I"], runs.deviation(Name("I"))])


def seconds(*arguments: object) -> float:
    spent = []
    for _ in range(3):
        began = time.process_time()
        moments(*arguments)
        spent.append(time.process_time() - began)
    return min(spent)


def main() -> None:
    quickest = []
    for title, model in MODELS.items():
        exact, times = moments(model, ec.Quadrature(), 40), {}
        print(title)
        for method, levels in SETTINGS.items():
            for level in levels:
                error = np.max(np.abs(moments(model, method, level) - exact) / exact.max(axis=1, keepdims=True))
                if error <= TARGET:
                    break
            times[method.name] = seconds(model, method, level)
            ratio = times[method.name] / times["quadrature"]
            setting = method.sampling(1).setting
            print(f"  {method.name:12} {setting} = {level:<7,} error {error:7.1e}  {ratio:6.1f} times quadrature")
        quickest.append(times["quadrature"] <= 1.1 * min(times.values()))
    if not all(quickest):
        raise SystemExit("Quadrature, the default, is not the quickest everywhere.")


if __name__ == "__main__":
    main()
