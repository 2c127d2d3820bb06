"""The judge of `solvers/compare.py` confirms right answers, and rejects wrong ones."""

import numpy as np
import pytest
from comparison import targets
from comparison.heats import Row
from comparison.problems import PROBLEMS
from comparison.resimulate import Outcome, faults, resimulate
from peers import models, opti


def judged(name, study, *answers):
    problem = PROBLEMS[name]
    return faults([resimulate(study, np.array(answer)) for answer in answers], problem.excess, problem.gap)


@pytest.mark.slow
def test_a_plan_that_is_too_weak_too_dear_or_malformed():
    study = PROBLEMS["seir-cap"].study()
    study["control"]["horizon"] = 80
    best = opti.plan(models.seir_cap(study))
    assert resimulate(study, best) == pytest.approx((np.sum(best**2), 0), abs=1e-4)
    right, weak, dear, *malformed = judged("seir-cap", study, best, 0.99 * best, 1.001 * best, best[1:], best * np.nan)
    assert not right and weak.startswith("passes a limit") and dear == "costs 0.20% more than the best"
    assert all(malformed)
    assert resimulate(study, np.ones((80, 1))).excess == pytest.approx(0.25)  # The control's bound is 0.8.


def test_an_end_that_is_too_early_or_too_late():
    study = PROBLEMS["eradication"].study()
    best = opti.quickest(models.eradication(study))
    right, early, late = judged("eradication", study, best, best * [1, 0.99], best * [1, 1.01])
    assert not right and early.startswith("passes a limit") and late == "costs 1.00% more than the best"


def test_a_plan_for_the_ends_of_a_range_fails_in_between():
    study = PROBLEMS["incubation"].study()
    study["control"] |= {"horizon": 2, "subject_to": ["i * (xi - 0.1) * (0.6 - xi) <= 1e-9"]}
    assert resimulate(study, np.zeros((1, 1))).excess > 1


def test_a_fit_is_judged_by_its_squared_errors():
    study = PROBLEMS["influenza"].study()
    best = [1.78811, 0.455701, 2.09343]
    assert resimulate(study, np.array(best)).cost == pytest.approx(3589.85, abs=0.01)
    assert [bool(fault) for fault in judged("influenza", study, best, [1.8, *best[1:]])] == [False, True]


def test_the_best_is_the_known_cost_or_a_confirmed_one():
    assert faults([Outcome(10, 0), Outcome(5, 0.1)], 1e-3, 1e-4) == ["", "passes a limit by 10.00%"]
    assert faults([Outcome(10, 0)], 1e-3, 1e-4, known=8) == ["costs 25.00% more than the best"]


@pytest.mark.parametrize(
    ("ours", "peer", "met"),
    [
        ({"seconds": 1}, {"seconds": 5.1}, True),
        ({"seconds": 1}, {"seconds": 4.9}, False),
        ({"seconds": 5.9}, {"fault": "over 30 s"}, True),
        ({"seconds": 6.1}, {"fault": "over 30 s"}, False),
        ({"fault": "wrong"}, {"seconds": 9}, False),
        ({"seconds": 1}, {"fault": "not installed"}, False),
    ],
)
def test_five_times_faster(ours, peer, met):
    rows = [Row("italy-ages", "epicontrol", 8, **ours), Row("italy-ages", "shooting", 38, **peer)]
    assert next(targets.of_problem(PROBLEMS["italy-ages"], rows, 30)).met == met
