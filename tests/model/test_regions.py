"""Regions as strata: the catalogue's three kinds of travel, and the Italian commuting matrix."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import by_stratum

import epicontrol as ec
from epicontrol.data.parameters import credit_for

MODELS = ["sir-eulerian", "sir-lagrangian", "sir-migration"]
REGIONS = ["city", "coast", "hills"]
N, I0 = np.array([9e5, 2e5, 5e4]), np.array([100.0, 0, 5])
BETA, GAMMA = np.array([0.5, 0.3, 0.7]), np.array([0.2, 0.25, 0.15])
P = np.array([[0.9, 0.08, 0.02], [0.3, 0.7, 0], [0.05, 0.15, 0.8]])
Q = np.array([[0.97, 0.01, 0.02], [0.1, 0.85, 0.05], [0, 0, 1]])
M = np.array([[0, 0.01, 0.002], [0.03, 0, 0], [0.001, 0.05, 0]])
TRAVEL = dict(zip(MODELS, [{"travel": P}, {"travel": P, "travel_infectious": Q}, {"migration": M}], strict=True))
EACH = range(3)
COMMUTING = {"dataset": "italy-commuting"}
PEOPLE = COMMUTING | {"column": "population"}


def regional(name, **parameters):
    return ec.Model(use=name, strata=REGIONS, parameters={"N": N, "I0": I0, "beta": BETA, "gamma": GAMMA} | parameters)


def simulated(model):
    result = ec.solve(ec.Simulate(model, horizon=80))
    table = result.trajectory
    return result, table["time"], np.array([[table[f"{x}[{region}]"] for region in model.strata] for x in "SIR"])


def by_scipy(infections, times, moves=0 * M):
    def slopes(_, x):
        S, I, R = x = x.reshape(3, 3)
        new = np.array(infections(S, I, R))
        moved = [[sum(moves[j, i] * X[j] - moves[i, j] * X[i] for j in EACH) for i in EACH] for X in x]
        return (np.array([-new, new - GAMMA * I, GAMMA * I]) + moved).ravel()

    start = [*N - I0, *I0, 0, 0, 0]
    return solve_ivp(slopes, (0, 80), start, "DOP853", times, rtol=1e-10, atol=1e-9).y.reshape(3, 3, -1)


def local(S, I, R):
    return BETA * S * I / (S + I + R)


def eulerian(S, I, R):
    return [S[i] * sum(P[j, i] * BETA[j] * I[j] / N[j] for j in EACH) for i in EACH]


def lagrangian(S, I, R):
    ill = [sum(Q[j, k] * I[j] for j in EACH) for k in EACH]
    well = [sum(P[j, k] * (S[j] + R[j]) for j in EACH) for k in EACH]
    return [S[i] * sum(P[i, k] * BETA[k] * ill[k] / (well[k] + ill[k]) for k in EACH) for i in EACH]


INFECTIONS = dict(zip(MODELS, [eulerian, lagrangian, local], strict=True))


@pytest.mark.parametrize("name", MODELS)
def test_without_travel_the_regions_are_separate_epidemics(name):
    _, times, states = simulated(regional(name))
    assert states == pytest.approx(by_scipy(local, times), rel=1e-5, abs=1e-3)
    for count in (1, 5):
        assert ec.Model(use=name, strata=list(range(count))).r0() == pytest.approx(2.5)


@pytest.mark.parametrize("name", MODELS)
def test_travel_follows_the_equations_and_conserves_people(name):
    result, times, states = simulated(regional(name, **TRAVEL[name]))
    expected = by_scipy(INFECTIONS[name], times, TRAVEL[name].get("migration", 0 * M))
    assert states == pytest.approx(expected, rel=1e-5, abs=1e-3)
    assert states.sum(axis=(0, 1)) == pytest.approx(N.sum(), rel=1e-9)
    assert not result.warnings


def test_r0_is_that_of_the_next_generation_matrix():
    def radius(f, v):
        return pytest.approx(np.abs(np.linalg.eigvals(f @ np.linalg.inv(v))).max())

    staying = np.diag(GAMMA)
    assert regional("sir-eulerian", travel=P).r0() == radius(np.diag(N) @ P.T @ np.diag(BETA / N), staying)
    for given, q in (({}, P), ({"travel_infectious": Q}, Q)):
        f = np.diag(N) @ P @ np.diag(BETA / (N @ P)) @ q.T
        assert regional("sir-lagrangian", travel=P, **given).r0() == radius(f, staying)
    for beta in (BETA, BETA * [1, 0, 1]):  # The infected still pass through a region where nobody is infected.
        v = np.diag(GAMMA + M.sum(axis=1)) - M.T
        assert regional("sir-migration", migration=M, beta=beta).r0() == radius(np.diag(beta), v)


@pytest.mark.slow
def test_a_fit_finds_each_regions_varying_beta():
    times = np.arange(0, 41, 5.0)
    ill = by_scipy(lagrangian, times)[1]
    table = pd.DataFrame({"day": np.tile(times, 3), "region": np.repeat(REGIONS, len(times)), "ill": ill.ravel()})
    model = regional("sir-lagrangian", beta=0.4, **TRAVEL["sir-lagrangian"])
    varying = {"beta": {"per": "stratum"}}
    fit = ec.solve(ec.Fit(model, ec.read(table, stratum="region"), observe={"ill": "I"}, varying=varying))
    assert [fit.rates[f"beta[{region}]"].median() for region in REGIONS] == pytest.approx(BETA, rel=0.01)


@pytest.mark.parametrize(
    ("travel", "message"),
    [
        (P.T, "travel must add up to 1.* city .* 1.25.* transposed"),
        (100 * P, "percentages as fractions"),
        (N[:, None] * P / 2, "If it counts travellers"),
        (P - np.diag(np.diag(P)), "stay at home on the diagonal"),
        (2 * np.eye(3) - P, "from coast to city is -0.3"),
        (0.1, "travel has one value for all strata"),
    ],
)
def test_what_is_not_a_matrix_of_shares_is_refused(travel, message):
    for name in MODELS[:2]:
        with pytest.raises(ec.InputError, match=message) as error:
            regional(name, travel=travel)
        assert error.value.key == ("parameters", "travel")


def test_the_cure_for_counts_gives_the_shares():
    counts = N[:, None] * (P - np.eye(3) / 2)
    model = regional("sir-lagrangian", counts=counts, travel="counts / outer(N, 1) + diag(1 - (counts @ 1) / N)")
    assert model.r0() == pytest.approx(regional("sir-lagrangian", travel=P).r0())
    assert not simulated(model)[0].warnings


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("sir-migration", {"migration": 1000 * M}, '"S[hills] -> S[coast]" moves each person 50 times a day'),
        ("sir-migration", {"I0": 0, "migration": M}, "Nobody is infected"),
    ],
)
def test_suspect_travel_is_warned_of(name, parameters, message):
    (warning,) = ec.solve(ec.Simulate(regional(name, **parameters), horizon=1)).warnings
    assert message in warning


def test_a_named_flow_between_pairs_is_a_matrix():
    model = ec.Model(
        strata=REGIONS,
        compartments={"X": N, "Arrived": 0},
        parameters={"m": M + np.eye(3)},
        flows={"move: X[from] -> X[to]": "m * outer(X, 1)", "-> Arrived": "move.T @ 1"},
    )
    table = ec.solve(ec.Simulate(model.replace(dynamics={"euler": 1}), horizon=1)).trajectory
    assert [table[f"Arrived[{region}]"].iloc[-1] for region in REGIONS] == pytest.approx(N @ M)


def test_the_commuting_matrix_is_the_tidy_tables(shared):
    commuters = pd.read_csv(shared / "data/mobility/italy_regions_commuters.csv", index_col=0)
    people = pd.read_csv(shared / "data/mobility/italy_regions_population.csv", index_col="region")["population"]
    for regions in (list(people.index), ["Veneto", "Piemonte", "Lombardia"]):
        assert by_stratum(PEOPLE, regions) == tuple(people[regions])
        shares, away = np.array(by_stratum(COMMUTING, regions)), ~np.eye(len(regions), dtype=bool)
        found = shares * people[regions].to_numpy()[:, None]
        assert found[away] == pytest.approx(commuters.loc[regions, regions].to_numpy()[away], abs=0.5)
        assert shares.sum(axis=1) == pytest.approx(1, abs=1e-12)
    assert "Bertuzzo" in credit_for(COMMUTING)


def test_every_area_of_the_regional_counts_is_in_the_matrix(shared):
    areas = pd.read_csv(shared / "data/originals/dpc-covid19-ita-regioni.csv")["denominazione_regione"]
    areas = list(areas.unique())
    people = dict(zip(areas, by_stratum(PEOPLE, areas), strict=True))
    assert (len(people), sum(people.values())) == (21, 60_359_546)
    assert by_stratum(PEOPLE, ["Trentino-Alto Adige"]) == (people["P.A. Bolzano"] + people["P.A. Trento"],)


@pytest.mark.parametrize(
    ("strata", "keys", "message"),
    [
        (["Lombardy", "Veneto"], {}, "'Lombardy' is not a region or a province of Italy. .*Lombardia"),
        (["Trentino-Alto Adige", "Veneto", "P.A. Trento"], {}, "'Trentino-Alto Adige' and 'P.A. Trento' overlap"),
        (["Friuli V.G.", "Friuli Venezia Giulia"], {}, "overlap"),
        (["Veneto"], {"country": "Italy"}, "goes with the data set contacts"),
        (["Veneto"], {"column": "people"}, "no column 'people' in the data set italy-commuting"),
    ],
)
def test_what_the_commuting_data_cannot_give_is_refused(shared, strata, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Model(use="sir-lagrangian", strata=strata, parameters={"travel": COMMUTING | keys})


def test_a_matrix_under_the_wrong_key_is_reported():
    model = ec.Model(use="sir-migration", parameters={"travel": [[0.9, 0.1], [0.1, 0.9]]})
    assert "Nothing reads the parameter travel" in ec.solve(ec.Simulate(model, horizon=5)).warnings[0]
