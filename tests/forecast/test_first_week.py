"""A forecast leads with its first week."""

import re

import numpy as np
import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.report.page import section_of


def forecast(value, spacing, horizon):
    """Of I = 100 exp(0.05 t), whose last row is on day 28, 29 March."""
    days = np.arange(0, 29, spacing)
    ill = 100 * np.exp(0.05 * days)
    model = ec.Model(
        compartments={"I": 100},
        parameters={"r": 0.04},
        flows={"-> I": "r * I"},
        labels={"I": "Ill people"},
        start=pd.Timestamp("2021-03-01").date(),
    )
    counts = ill[1:] if value == "I" else np.diff(ill)
    data = {"date": pd.Timestamp("2021-03-01") + pd.to_timedelta(days[1:], "D"), "I": counts}
    fit = ec.Fit(model, pd.DataFrame(data), observe={"I": value}, estimate={"r": [0, 1]}, noise="normal")
    return ec.solve(ec.Forecast(fit, horizon=horizon, quantiles=False))


def ill(day):
    return 100 * np.exp(0.05 * day)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("value", "spacing", "horizon", "figures", "keys"),
    [
        (
            "new(I)",
            1,
            21,
            [ill(35) - ill(28), ill(35) - ill(34), ill(49) - ill(48)],
            ["I in the first week", "I on 19 April 2021"],
        ),
        ("new(I)", 7, 21, [ill(35) - ill(28), ill(49) - ill(42)], ["I on 5 April 2021", "I on 19 April 2021"]),
        ("I", 1, 21, [ill(35), ill(49)], ["Ill people on 5 April 2021", "Ill people on 19 April 2021"]),
        ("new(I)", 1, 3, [ill(31) - ill(30)], ["I on 1 April 2021"]),
        ("new(I)", 1, 7, [ill(35) - ill(28), ill(35) - ill(34)], ["I in the first week", "I on 5 April 2021"]),
    ],
)
def test_the_first_week_comes_before_the_end(value, spacing, horizon, figures, keys):
    result = forecast(value, spacing, horizon)
    told = [float(own.replace(",", "")) for own in re.findall(r"([\d,.]+) for ", result.message)]
    assert told == pytest.approx(figures, rel=0.01)
    assert re.search(r"\d+ April", result.message)[0] == ("5 April" if horizon >= 7 else "1 April")
    shown = section_of(result).key_figures
    assert [own.label for own in shown] == keys
    assert [float(own.value.replace(",", "")) for own in (shown[0], shown[-1])] == [told[0], told[-1]]
    assert ("Ill people" in result.message) == (value == "I")
