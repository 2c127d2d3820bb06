"""The period that a row covers. The counts are SciPy's, from known rates."""

from datetime import date, timedelta

import numpy as np
import pandas as pd
import pytest
from support import cli, scipy_sir, sir, warned
from towns import TOWN, estimates, town_cases, town_fit

import epicontrol as ec

EVE = date(2022, 12, 31)
TRUE = pytest.approx([0.4, 20], rel=1e-4)
WEEKS = 7 * np.arange(11)


def days(numbers):
    return [EVE + timedelta(int(number)) for number in numbers]


def counted(edges, name="date", first=False, **keys):
    """A row for each period between `edges`, dated by its last day or its first."""
    edges = np.asarray(edges)
    return pd.DataFrame({name: days(edges[:-1] + 1 if first else edges[1:]), "cases": town_cases(edges, **keys)})


def declared(data, model=None, **keys):
    keys = {"observe": {"cases": "new(I)"}, "estimate": {"beta": (0, 3), "I0": (0.1, 1000)}, **keys}
    return ec.Fit(model or sir(parameters=TOWN), data, **keys)


def edges_of(steps, count):
    return np.cumsum([0, *np.resize(steps, count)])


def calendar(frequency, count):
    return (pd.date_range(EVE, periods=count + 1, freq=frequency) - pd.Timestamp(EVE)).days.to_numpy()


@pytest.mark.slow
@pytest.mark.parametrize("first", [False, True], ids=["end", "start"])
@pytest.mark.parametrize(
    "edges",
    [
        edges_of([4, 3], 20),
        edges_of([2, 2, 3], 30),
        edges_of([3, 1, 1, 1, 1], 40),
        edges_of([1, 6], 16),
        calendar("SME", 8),
        calendar("ME", 6),
        [*range(30), *range(30, 80, 7)],
        [*range(0, 35, 7), *range(35, 80)],
        [0, 7, 14, 21, 29, 35, 42, 49, 56, 63],
    ],
    ids=["twice", "thrice", "weekdays", "pairs", "halves", "months", "thins", "thickens", "holiday"],
)
def test_periods_follow_on_and_forecasts_keep_to_them(edges, first):
    edges, cut = np.asarray(edges), -2
    table = counted(edges, first=first)
    fit = town_fit(ec.read(table[:cut], dated="start" if first else None))
    assert estimates(fit) == TRUE and fit.model.start == EVE and not fit.warnings
    ahead = ec.solve(ec.Forecast(fit, horizon=edges[-1] - edges[cut - 1], quantiles=False)).forecast
    assert [day.date() for day in ahead["target_end_date"]] == days(edges[cut:])
    assert ahead["value"].to_numpy() == pytest.approx(table["cases"][cut:], rel=1e-3)


def test_a_report_that_is_missed_or_excluded_leaves_the_pattern_whole():
    table = counted(edges_of([4, 3], 20))
    assert estimates(town_fit(table.drop([6, 11]))) == TRUE
    fit = town_fit(ec.read(table, exclude=list(table["date"][[6, 11]])))
    assert estimates(fit) == TRUE and not fit.warnings


def test_weekends_that_nobody_counted_are_told_from_those_added_to_monday():
    table = counted(np.arange(57))
    fit = town_fit(table[[day.weekday() < 5 for day in table["date"]]].iloc[1:], sir(parameters=TOWN, start=EVE))
    assert estimates(fit) == TRUE


def test_the_baseline_of_a_pattern_allows_for_each_period():
    edges = edges_of([4, 3], 12)
    model = ec.Model(compartments={"X": 0}, parameters={"k": 1}, flows={"-> X": "k"})
    data = {"date": days(edges[1:]), "y": 10 * np.diff(edges)}
    fit = ec.Fit(model, data, observe={"y": "new(X)"}, estimate={"k": (0, 50)}, until=days(edges)[-3])
    scores = ec.solve(ec.Forecast(fit, horizon=7, quantiles=False)).scores
    assert scores["predicted"].to_numpy() == pytest.approx(scores["observed"], rel=1e-5) and len(scores) == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first"),
    [
        *((name, True) for name in ("week_start", "Week commencing", "WeekBeginning", "W/C", "first_day", "Week of")),
        *((name, True) for name in ("start_date", "period_from", "weekstart")),
        *((name, False) for name in ("date", "week", "week_ending", "W/E", "symptom_start", "first_dose_date")),
    ],
)
def test_a_name_says_which_day_dates_a_row(name, first):
    table = counted(WEEKS, name, first)
    assert ec.read(table).times == days(WEEKS[1:])
    assert ec.read(table, dated="end").times == list(table[name])


def test_first_days_give_the_fit_of_last_days_whatever_is_observed():
    susceptible, ill, _ = scipy_sir(WEEKS, **TOWN, policy=[(0, 0), (35, 0.6)])[:, 1:]
    table = counted(WEEKS, "week_start", True, policy=[(0, 0), (35, 0.6)])
    table = table.assign(ill=ill, total=TOWN["N"] - susceptible, closed=WEEKS[:-1] >= 35).astype({"closed": int})
    values = TOWN | {"effect": 0.2, "x": {"column": "closed"}}
    model = sir(parameters=values, flows={"S -> I": "beta * (1 - effect * x) * S * I / N"})
    observe = {"cases": "new(I)", "ill": "I", "total": "cumulative(I)"}
    problem = declared(table, model, observe=observe, estimate={"beta": (0, 3), "effect": (0, 1), "I0": (1, 99)})
    assert estimates(ec.solve(problem)) == pytest.approx([0.4, 0.6, 20], rel=1e-4)
    assert ec.Fit.from_toml(problem.to_toml()) == problem


def test_any_day_of_a_period_names_its_row():
    table = counted(WEEKS, "week_start", True)
    for shift in (1, 4, 7):
        start, gone, end = days(np.array([7, 21, 42]) + shift)
        data = ec.read(table, start=start, exclude=gone, end=end)
        assert data.times == days([14, 21, 35, 42, 49]) and not data.warnings
        assert ec.Fit.from_toml(declared(data).to_toml()).data == data
    weeks = {"week": ["2023-W01", "2023-W02", "2023-W03"], "y": [1, 2, 3]}
    assert ec.read(weeks, exclude=date(2023, 1, 9), dated="start").table["y"].tolist() == [1, 3]


def test_the_first_of_a_month():
    table = counted(calendar("ME", 5), "month", True)
    assert ec.read(table).times == days(calendar("ME", 5)[1:])
    assert warned(town_fit(table.rename(columns={"month": "date"})), 'dated = "start"')


def test_versions_and_truth_of_a_table_dated_by_first_days():
    table = counted(WEEKS, first=True)
    reports = pd.concat([table[:count].assign(as_of=days([7 * count + 3])[0]) for count in (6, 7)])
    for truth in (table, counted(WEEKS, "week_ending")):
        data = ec.read(reports, as_of="as_of", dated="start", truth=truth)
        assert [own.times[-1] for own in data.versions] == days([42, 49]) and data.truth.times == days(WEEKS[1:])
    scores = ec.solve(ec.Forecast(declared(data), horizon=14, quantiles=False)).scores.query("model == 'epicontrol'")
    assert len(scores) == 4 and scores["predicted"].to_numpy() == pytest.approx(scores["observed"], rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "words"), [("week_start", "start of its period"), ("date", "period that ends")])
def test_the_survey_and_the_report_say_how_rows_are_dated(tmp_path, unpictured, name, words):
    counted(WEEKS, name, name != "date").to_csv(path := tmp_path / "a.csv", index=False)
    assert f"Dated: {'end' if name == 'date' else 'start'}" in cli("data", path).stdout
    assert cli("init", path, "--out", tmp_path).exit_code == 0
    assert cli("run", tmp_path / "study.toml", "--out", tmp_path / "out").exit_code == 0
    assert words in (tmp_path / "out/report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "unit", "zero", "length", "step", "places"),
    [("week", "week", 0, 7, 1, 2), ("Time (years)", "year", 2020, 365.25, 7, 3), ("year", "year", 2020, 360, 30, 2)],
)
def test_rounded_times_are_evenly_spaced(name, unit, zero, length, step, places):
    edges = step * np.arange(40 if step == 1 else 14)
    model = ec.Model(compartments={"X": 1e4}, parameters={"k": 0.01}, flows={"-> X": "k * X"})
    table = {name: np.round(zero + edges[1:] / length, places), "y": np.diff(1e4 * np.exp(0.004 * edges))}
    rows = pd.DataFrame(table)[:-4]
    problem = ec.Fit(model, rows, observe={"y": "new(X)"}, estimate={"k": (0, 9)})
    fit = ec.solve(problem)
    assert fit.model.time_unit == unit and not fit.warnings
    assert fit.fitted["y"].to_numpy() == pytest.approx(rows["y"], rel=0.015)
    assert estimates(fit) == pytest.approx([0.004 * length], rel=0.01)
    later = ec.Fit(model, table, observe={"y": "new(X)"}, estimate={"k": (0, 9)}, until=rows[name].iloc[-1])
    scores = ec.solve(ec.Forecast(later, horizon=4 * step / length, quantiles=False)).scores
    assert scores.query("model == 'epicontrol'")["horizon"].tolist() == [1, 2, 3, 4]


@pytest.mark.slow
def test_a_column_of_weeks_sets_the_unit_or_is_refused(study):
    table = pd.DataFrame({"Week No.": range(1, 11), "cases": town_cases(WEEKS)})
    with pytest.raises(ec.InputError, match='time_unit = "week"'):
        declared(table, ec.Model(use="sir").with_values(N=1e5))
    table.to_csv(study.data, index=False)
    model = '[model]\nuse = "sir"\nparameters = { N = 1e5, I0 = 5, beta = 2, gamma = 1.4 }\n'
    rest = (
        '[data]\npath = "flu.csv"\n[fit]\nobserve = { cases = "new(I)" }\nestimate = { beta = [0, 9], I0 = [1, 99] }\n'
    )
    study.path.write_text(f"{model}{rest}[forecast]\nhorizon = 2\nquantiles = false\n")
    assert "week 12" in study.run().stdout
    assert study.result["fit"]["parameters"] == pytest.approx({"beta": 2.8, "I0": 20}, rel=1e-4)
    study.path.write_text(f'{model}time_unit = "day"\n{rest}')
    assert (done := study.run()).exit_code == 2 and 'time_unit = "week"' in " ".join(done.stderr.split())


def sparse():
    table = counted(np.arange(101))
    return table.assign(cases=np.random.default_rng(1).poisson(table["cases"] / 600), people=100_000)


def test_absent_zeros_must_be_declared_and_then_are_zeros():
    table, observe = sparse(), {"cases": {"value": "new(I) / 600", "noise": "poisson"}}
    some = table[table["cases"] > 0]
    with pytest.raises(ec.InputError, match=r'never 0.*gaps = "zero"'):
        declared(some, observe=observe)
    declared(ec.read(some, gaps="skip"), observe=observe)
    declared(table.drop([20, 30, 44, 70]), observe=observe)
    data = ec.read(some, gaps="zero", start=table["date"][0], end=table["date"][99])
    assert data.table["cases"].tolist() == table["cases"].tolist()
    model, plain = sir(parameters=TOWN | {"N": "first(people)"}), sir(parameters=TOWN)
    assert estimates(town_fit(data, model, observe=observe)) == pytest.approx(
        estimates(town_fit(table, plain, observe=observe))
    )


def test_absent_zeros_in_strata_groups_and_months():
    table = {"month": ["2023-01", "2023-04", "2023-02", "2023-06"], "place": [*"aabb"], "y": [1, 2, 3, 4]}
    expected = [[1, 0, 0, 2, 0, 0], [0, 3, 0, 0, 0, 4]]
    assert ec.read(table, stratum="place", gaps="zero").table.T.to_numpy().tolist() == expected
    assert [own.table["y"].tolist() for own in ec.read(table, by="place", gaps="zero").values()] == expected
    assert ec.read({"day": [1, 3, 6, 8], "y": [1, 2, 3, 4]}, gaps="zero", exclude=4).times == [1, 2, 3, 5, 6, 7, 8]


def test_uneven_reports_are_refused_if_they_hold_what_was_missed():
    edges = np.cumsum([0, 1, *np.random.default_rng(0).choice([1, 1, 2, 3, 5], 30)])
    with pytest.raises(ec.InputError, match=r'include what was missed.*gaps = "accumulate"'):
        declared(counted(edges))
    assert estimates(town_fit(ec.read(counted(edges), gaps="accumulate"))) == TRUE
    assert estimates(town_fit(counted(np.arange(edges[-1] + 1)).iloc[edges[1:] - 1])) == TRUE


@pytest.mark.parametrize(
    ("table", "keys", "observe", "message"),
    [
        (counted(WEEKS).assign(cases=0), {}, {"cases": "new(I)"}, "cases is 0 in all the rows"),
        (counted(edges_of([4, 3], 20)), {"smooth": 3}, {"cases": "new(I)"}, "unlike length"),
        (counted(np.arange(40)).drop(range(10, 25)), {"smooth": 3}, {"cases": "I"}, "average across the gap"),
        (counted(WEEKS).assign(cum_cases=WEEKS[1:]), {}, {"cum_cases": "new(I)"}, "running total.*cumulative"),
        (counted(WEEKS).drop(4), {"gaps": "zero"}, {"cases": "cumulative(I)"}, "running total, which is not 0"),
    ],
)
def test_what_could_only_be_fitted_wrongly_is_refused(table, keys, observe, message):
    with pytest.raises(ec.InputError, match=message):
        declared(ec.read(table, **keys), observe=observe)


def test_one_column_of_zeros_beside_others_is_fitted():
    declared(counted(WEEKS).assign(deaths=0), observe={"cases": "new(I)", "deaths": "1e-9 * new(R)"})
