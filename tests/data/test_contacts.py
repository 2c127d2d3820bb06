"""The data set of Prem et al. (2021), against independent conversions of the publisher's files."""

import numpy as np
import pandas as pd
import pytest
import rdata
from support import by_stratum, warned

import epicontrol as ec
from epicontrol.data import mixing
from epicontrol.data.mixing import country_code
from epicontrol.data.parameters import credit_for
from epicontrol.model.diagnose import LOPSIDED, reciprocity_ratios

BANDS = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]
COARSE = ["0-19", "20-64", "65+"]


def read(strata=BANDS, country="Italy", **keys):
    return np.array(by_stratum({"dataset": "contacts", "country": country, **keys}, strata))


@pytest.fixture
def codes(shared):
    """Those of the countries in the publisher's file."""
    (matrices,) = rdata.read_rda(shared / "data/originals/contact_home.rdata").values()
    return list(map(str, matrices))


@pytest.mark.slow
@pytest.mark.parametrize("country", ["italy", "france", "uk"])
def test_the_publishers_numbers(shared, country):
    total = 0
    for name in ["home", "work", "school", "other", "population"]:
        path = shared / f"data/contacts/{country}_{name}.csv"
        expected = pd.read_csv(path, index_col=0).to_numpy().squeeze()
        keys = {"column" if name == "population" else "setting": name}
        assert read(country=country, **keys) == pytest.approx(expected, rel=1e-12)
        assert np.array(by_stratum({"path": path}, BANDS)) == pytest.approx(expected, rel=1e-12)
        total += 0 if name == "population" else expected
    assert read(country=country) == pytest.approx(total)


@pytest.mark.slow
def test_every_country_has_contacts_and_people(codes):
    assert len(codes) == 177
    for code in codes:
        assert np.all(mixing.contact_matrix(code, "all", COARSE) > 0)
        assert np.all(mixing.age_populations(code, BANDS) > 100)
        for setting in mixing.SETTINGS:
            assert 0 <= (own := mixing.contact_matrix(code, setting, BANDS)).min() < own.max() < 100
    congos = [read(["0+"], code, column="population")[0] / 1e6 for code in ("COD", "COG")]
    assert congos == pytest.approx([89.6, 5.5], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("strata", [BANDS, COARSE, ["0-64", "65+"], ["0-4", "5-14", "15-64", "65+"]], ids=len)
def test_no_matrix_as_published_seems_transposed(codes, strata):
    for code in codes:
        for setting in ("all", *mixing.SETTINGS):
            ratios = reciprocity_ratios(
                mixing.contact_matrix(code, setting, strata), mixing.age_populations(code, strata)
            )
            assert ratios.max() < LOPSIDED, (code, setting)


@pytest.mark.slow
@pytest.mark.parametrize(("strata", "least"), [(BANDS, 162), (COARSE, 173)])
def test_most_do_once_transposed(codes, strata, least):
    ratios = [
        reciprocity_ratios(mixing.contact_matrix(code, "all", strata).T, mixing.age_populations(code, strata))
        for code in codes
    ]
    assert sum(own.max() >= LOPSIDED for own in ratios) >= least


@pytest.mark.slow
@pytest.mark.parametrize(
    ("country", "strata"), [("Nigeria", BANDS), ("India", BANDS), ("Italy", COARSE), ("Italy", BANDS)]
)
def test_a_run_warns_of_a_transposed_matrix(shared, country, strata):
    def run(matrix):
        parameters = {"N": read(strata, country, column="population"), "C": matrix}
        flows = {"S -> I": "0.02 * S * (C @ (I / N))", "I ->": "0.2 * I"}
        model = ec.Model(strata=strata, compartments={"S": "N", "I": 1}, parameters=parameters, flows=flows)
        return ec.solve(ec.Simulate(model, horizon=1))

    assert not run(read(strata, country)).warnings
    assert warned(run(read(strata, country).T), "C may be transposed")


def test_coarser_ages_keep_the_number_of_contacts(shared):
    meetings = read(column="population")[:, None] * read()
    people, matrix = read(COARSE, column="population"), read(COARSE)
    assert people.sum() == 60_461_828
    assert people[0] * matrix[0, 2] == pytest.approx(meetings[:4, 13:].sum())
    assert people[2] * matrix[2, 1] == pytest.approx(meetings[13:, 4:13].sum())
    assert read(["0+"]) == pytest.approx(18.61, abs=0.005)
    assert read(["65 and over", "20 to 64"]) == pytest.approx(matrix[:0:-1, :0:-1])


@pytest.mark.parametrize(
    ("name", "code"),
    [("ita", "ITA"), ("U.S.A.", "USA"), ("Cote d'Ivoire", "CIV"), ("The Gambia", "GMB"), ("Vietnam", "VNM")],
)
def test_names_of_countries(name, code):
    assert country_code(name) == code


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"country": "Itly"}, "country: .*Did you mean 'Italy'"),
        ({"country": "Australia"}, "country: The data set has no contact matrix for Australia"),
        ({"country": None}, "Name a country"),
        ({"setting": "schools"}, "setting: .*Did you mean 'school'"),
        ({"column": "people"}, "column: .*population"),
        ({"column": "population", "setting": "home"}, "has no setting"),
        ({"sheet": "Italy"}, "sheet: This goes with path"),
        ({"path": "c.csv"}, "Name one table"),
        ({"strata": ["0-17", "18+"]}, "'0-17' .* begin at one of 0, 5, 10, .* 75, and"),
        ({"strata": ["0-79", "80+"]}, "'0-79' is not made of"),
        ({"strata": ["young", "old"]}, "'young' is not made of"),
        ({"strata": ["0-19", "15+"]}, "'0-19' and '15\\+' overlap"),
        ({"strata": ["0-19", "25+"]}, "leave out the ages between"),
    ],
)
def test_faults(shared, keys, message):
    with pytest.raises(ec.InputError, match=message):
        read(**keys)


def test_credit():
    assert credit_for({"path": "c.csv"}) is None
    credit = credit_for({"dataset": "contacts", "country": "ITA"})
    assert all(word in credit for word in ("Prem et al. (2021)", "GPL-3.0", "Prospects 2019", "CC BY 3.0 IGO"))
