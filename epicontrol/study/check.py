"""`epicontrol check`: what a study file would run, and what is amiss in it, as far as can be told without solving."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

from epicontrol import fitting
from epicontrol.data.cells import text
from epicontrol.errors import InputError
from epicontrol.language.wording import counted, few, merged
from epicontrol.model.diagnose import model_warnings, r0_warnings
from epicontrol.model.equations import Equations
from epicontrol.model.flat import at_means
from epicontrol.model.reproduction import reported_r0
from epicontrol.model.strata import collapse_strata
from epicontrol.model.structure import Structure
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.policy import window_warnings
from epicontrol.problems.sensitivity import Sensitivity
from epicontrol.simulation.integrator import early_start_warnings
from epicontrol.study.file import Asked, Study, in_file, read_groups
from epicontrol.study.groups import checked_groups
from epicontrol.study.run import BAD, GOOD, MOST_WARNINGS, WARNING, Line
from epicontrol.study.scenarios import Scenario, ranks_scenarios, scenarios_of, unchanged_warnings


def check_study(path: Path) -> list[Line]:
    """The lines to print. It raises what `run_study` would before solving; an error in only some groups is a line."""
    studies = read_groups(path)
    with in_file(path):
        if isinstance(only := studies.get(""), Study):
            asked = {"": (only, scenarios_of(only))}
            faults = {}
        else:
            groups = checked_groups(studies)
            asked = {own.label: own.asked for own in groups if not isinstance(own.asked, InputError)}
            faults = {own.label: own.asked for own in groups if isinstance(own.asked, InputError)}
        lines = [*_summary_lines(*next(iter(asked.values()))), *_group_lines(list(asked)), *_warning_lines(asked)]
    lines += [Line(f'Group "{label}"', str(error), BAD) for label, error in faults.items()]
    if faults:
        return [*lines, Line("Error", f"{path}: A run would solve the other groups, and not {_some([*faults])}.", BAD)]
    return [*lines, Line("Valid", str(path), GOOD)]


def _summary_lines(study: Study, scenarios: Sequence[Scenario]) -> Iterator[Line]:
    model, data = study.model, study.data
    strata = f" in {counted(len(model.strata), 'stratum', 'strata')}" if model.strata else ""
    flows = counted(len(model.flows), "flow")
    uncertain = f" Uncertain: {_some([*model.uncertain])}." if model.uncertain else ""
    yield Line("Study", study.title.removesuffix(f": {study.group}"))
    yield Line("Model", f"{_some([*model.compartments])}{strata}, with {flows}.{uncertain}")
    if data:
        span = f"from {text(data.times[0])} to {text(data.times[-1])}"
        yield Line("Data", f"{counted(len(data.times), 'row')} of {data.source}, {span}.")
    for problem in study.problems:
        how = f" (by {method.name})" if (method := study.methods[problem.section]) else ""
        yield Line(problem.section.capitalize() + how, _asks(problem))
    if loop := study.closed_loop:
        yield Line("Closed loop", f"{counted(loop.worlds, 'world')}, which take {counted(loop.size, 'plan')}.")
    if own := study.cost_effectiveness:
        among = counted(len(own.combinations()), "combination") + " of the controls" if own.strategies else "the plan"
        among += " and its scenarios" if ranks_scenarios(study) else ""
        yield Line("Cost-effectiveness", f"{own.cost} against {own.burden} averted, for {among}.")
    if scenarios:
        refits = f" Fitted anew: {count:,}." if (count := sum(own.refits for own in scenarios)) else ""
        yield Line(f"Scenarios ({len(scenarios):,})", _some([f'"{own.name}"' for own in scenarios]) + f".{refits}")


def _asks(problem: Asked) -> str:
    """What a problem asks, in a sentence."""
    if isinstance(problem, Fit):
        strata = problem.model.strata
        unknowns = [
            *collapse_strata(problem.estimate, strata),
            *(f"{name}(t)" for name in collapse_strata(problem.varying, strata)),
        ]
        return f"{_some(unknowns)}, from {_some(collapse_strata(problem.observed, strata))} up to {text(problem.end)}."
    if isinstance(problem, Forecast):
        origins = counted(len(problem.origin_times()), "origin")
        return f"{problem.fit.clock.length(problem.horizon)} ahead, from {origins}."
    if isinstance(problem, Sensitivity):
        runs = f", in {counted(problem.runs, 'run')}" if problem.runs > 1 else ""
        parameters = counted(len(problem.varied().symbols), "parameter")
        return f"{_some(problem.quantities)} to {parameters}, by {problem.method}{runs}."
    if isinstance(problem, Control):
        outline = problem.outline()
        controls = _some(
            collapse_strata(outline.controls, problem.model.strata) or ["Rules" if outline.rules else "Fixed controls"]
        )
        goal = f"minimize {problem.minimize}" if problem.minimize else f"maximize {problem.maximize}"
        limits = f", with {counted(len(problem.subject_to), 'limit')}" if problem.subject_to else ""
        return f"{controls} {outline.clock.spell(outline.start, outline.end)}, to {' '.join(goal.split())}{limits}."
    equations = Equations(at_means(problem.model))
    return f"{equations.clock.length(problem.horizon)} from {equations.clock.label(equations.start)}."


def _group_lines(labels: list[str]) -> Iterator[Line]:
    if labels != [""]:
        yield Line(f"Groups ({len(labels):,})", f"{_some(labels)}. The lines above are those of the first.")


def _warning_lines(asked: Mapping[str, tuple[Study, list[Scenario]]]) -> Iterator[Line]:
    """Each warning once, after the labels of the groups that have it, unless they all do."""
    found: dict[str, list[str]] = {}
    for label, (study, scenarios) in asked.items():
        own = _foreseen_warnings(study)
        theirs = [
            f'Scenario "{each.name}": {t}' for each in scenarios for t in _foreseen_warnings(each.study) if t not in own
        ]
        for warning in (*own, *theirs, *unchanged_warnings(scenarios)):
            found.setdefault(warning, []).append(label)
    most = len(found) if len(asked) == 1 else MOST_WARNINGS
    for warning, labels in list(found.items())[:most]:
        yield Line("Warning", f"{_some(labels)}: {warning}" if len(labels) < len(asked) else warning, WARNING)
    if len(found) > most:
        yield Line("Warning", f"There are {len(found) - most:,} more. To see a group's, pick it with where.", WARNING)


def _foreseen_warnings(study: Study) -> list[str]:
    """Those of a run's warnings that depend on no answer."""
    if study.fit:
        found = list(fitting.foreseen(study.fit))
    else:
        structure = Structure(Equations(at_means(study.problems[0].model)))
        found = [*r0_warnings(structure, reported_r0(structure)["r0"]), *model_warnings(structure)]
    if isinstance(plan := study.problems[-1], Control):
        outline = plan.outline()
        found += [*early_start_warnings(outline.structure, outline.start), *window_warnings(outline, plan.policy)]
    return list(dict.fromkeys([*study.warnings, *merged(found, study.model.strata).values()]))


def _some(names: list[str]) -> str:
    return few(names, most=8)
