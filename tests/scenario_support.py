"""A study's scenarios, solved without the time that their pages take."""

from support import read_study

from epicontrol.study.scenarios import scenarios_of
from epicontrol.study.sequence import solve_scenarios, solving
from epicontrol.work.jobs import run


def solved_scenarios(path):
    """The base's results, and by name each scenario with its own."""
    base = read_study(path)
    scenarios, results = scenarios_of(base), run(solving(base, verbose=False))
    results, found = run(solve_scenarios(base, results, scenarios, lambda _, own: own, verbose=False))
    return results, {scenario.name: (scenario, own) for scenario, own in zip(scenarios, found, strict=True)}


def add(study, text):
    study.path.write_text(f"{study.path.read_text(encoding='utf-8')}\n{text}\n", encoding="utf-8")
    return study
