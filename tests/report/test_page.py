"""The report in a real browser, and the units on its axes."""

import base64
import re
from pathlib import Path

import pytest
from browser import CHROMIUM, VIEWS, chromium, opened
from support import cli

import epicontrol as ec
from epicontrol.model.equations import as_declared
from epicontrol.model.structure import Structure
from epicontrol.report.units import Units

SIXTEEN = f"""
title = "Sixteen age groups"
[model]
start = 2021-01-04
strata = {[f"{5 * group}-{5 * group + 4}" for group in range(15)] + ["75+"]}
compartments = {{ S = "0.99 * N", I = "0.01 * N", R = 0 }}
parameters = {{ N = {[4e6 - 1e5 * group for group in range(16)]}, beta = 0.4, gamma = 0.2 }}
controls = {{ u = {{ bounds = [0, 0.8], per = "stratum" }} }}
flows = {{ "S -> I" = "beta * (1 - u) * S * sum(I) / sum(N)", "I -> R" = "gamma * I" }}
[control]
horizon = 21
step = 7
minimize = "integral(sum(u**2))"
subject_to = ["sum(I) <= 3e6"]
"""


def broken(page):
    """With no pictures for a phone, one that is not an image, a request, a script that fails, and no MathML."""
    page = re.sub(r"<source [^>]*>", "", page).replace("<math", "<span").replace("</math", "</span")
    added = '<img src="data:,x"><img src="missing.png"><script>nothing()</script><p style="width: 200vw">wide</p>'
    return page.replace("</main>", added + "</main>")


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM, reason="needs chromium on PATH")
def test_sixteen_strata_are_legible_offline_on_a_phone_a_desktop_and_paper(study):
    Path("study.toml").write_text(SIXTEEN)
    assert study.run().exit_code == 0
    [path] = Path.cwd().rglob("report.html")
    page = path.read_text(encoding="utf-8")
    with chromium() as browser:
        for view in VIEWS:
            tab, faults = opened(browser, path, view)
            assert not faults, view
            assert tab.locator("mfrac").count() >= 3 and tab.locator("img").count() == 3
            lead = base64.b64decode(tab.evaluate("document.images[0].currentSrc").partition(",")[2]).decode()
            assert {"People", "0-4", "35-39", "75+"} <= set(re.findall(r">([^<]+)</text>", lead))
        path.write_text(broken(page), encoding="utf-8")
        found = " ".join(opened(browser, path, "phone")[1])
    for fault in ("too small", "is broken", "leaves the page", "script fails", "sideways", "not typeset", "console"):
        assert fault in found


@pytest.mark.slow
@pytest.mark.filterwarnings("error::UserWarning")
def test_long_labels_and_dollars_leave_the_panels_room(study):
    strata = ["The autonomous province of Bolzano and South Tyrol", "$a^$", *"bcdefg"]
    model = ec.Model(strata=strata, compartments={"I": 100}, flows={"I ->": "0.2 * I"})
    result = ec.solve(ec.Simulate(model, horizon=5))
    Path("study.toml").write_text(result.problem.to_toml())
    assert cli("run", "study.toml").exit_code == 0
    (figure := result.plot()).draw_without_rendering()
    assert all(axes.get_position().width > 0.5 for axes in figure.axes)


def units(flow="beta * (1 - u) * S * I / N", S="N - 10", I=10):
    parameters = {"N": 1000, "beta": 0.5, "gamma": 0.2, "k": 0.01, "cost": 3}
    flows = {"infection: S -> I": flow, "I -> R": "gamma * I"}
    model = ec.Model(compartments={"S": S, "I": I, "R": 0}, parameters=parameters, controls={"u": (0, 1)}, flows=flows)
    return Units(model, Structure(as_declared(model)))


@pytest.mark.parametrize(
    ("keys", "quantity", "unit"),
    [
        ({}, "I + R", "People"),
        ({}, "I / N", ""),
        ({}, "u", ""),
        ({}, "beta", "Per day"),
        ({}, "1 / gamma", "Days"),
        ({}, "infection", "People per day"),
        ({}, "new(I)", "People per row"),
        ({}, "integral(I)", "Person-days"),
        ({}, "cost * I", ""),
        ({}, "cost * new(I)", "Per row"),
        ({"flow": "beta * S * I / 1000"}, "beta", ""),
        ({"flow": "beta * S * I"}, "beta", "Per person per day"),
        ({"flow": "beta * exp(-k * t) * S * I / N"}, "k", "Per day"),
        ({"flow": "gamma * S * I"}, "gamma", ""),
        ({"flow": "beta * S * I", "S": 0.99, "I": 0.01}, "I", "Share of all"),
        ({"flow": "beta * S * I", "S": 0.99, "I": 0.01}, "beta", "Per day"),
    ],
)
def test_units_follow_from_the_flows_or_are_left_open(keys, quantity, unit):
    assert units(**keys).of(quantity) == unit
