"""Public data on who meets whom, summed to a model's strata, and the populations that go with them.

These are the synthetic contact matrices of Prem et al. (2021), and commuting between Italy's 107 provinces.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cache, partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.datasets import Dataset
from epicontrol.data.names import slug
from epicontrol.data.strata import ages, match
from epicontrol.errors import InputError, at_key, nearest

# The UN's spellings, and everyday ones, that ISO does not list.
_OTHER_COUNTRY_NAMES = {
    "ARE": ["UAE"],
    "BOL": ["Bolivia (Plurinational State of)"],
    "BRN": ["Brunei"],
    "CIV": ["Ivory Coast"],
    "COD": ["Democratic Republic of the Congo", "DR Congo", "DRC", "Congo-Kinshasa"],
    "COG": ["Congo-Brazzaville"],
    "CPV": ["Cape Verde"],
    "FSM": ["Micronesia (Fed. States of)", "Micronesia"],
    "GBR": ["UK", "Great Britain", "Britain"],
    "HKG": ["China, Hong Kong SAR"],
    "KOR": ["Republic of Korea", "South Korea"],
    "MAC": ["China, Macao SAR", "Macau"],
    "MKD": ["Macedonia"],
    "MMR": ["Burma"],
    "PRK": ["Dem. People's Republic of Korea", "North Korea"],
    "PSE": ["State of Palestine", "Palestine"],
    "RUS": ["Russia"],
    "SWZ": ["Swaziland"],
    "TLS": ["East Timor"],
    "TUR": ["Turkey"],
    "TWN": ["China, Taiwan Province of China"],
    "VIR": ["United States Virgin Islands"],
}


@cache
def _country_names() -> dict[str, str]:
    """Each name of a country, and its three-letter code."""
    import pycountry

    kinds = ("name", "common_name", "official_name")
    iso = {own: c.alpha_3 for c in pycountry.countries for kind in kinds if (own := dict(c).get(kind))}
    return iso | {name: code for code, others in _OTHER_COUNTRY_NAMES.items() for name in others}


def country_code(country: str) -> str | None:
    return _codes_by_plain_name().get(_plain_name(country))


@cache
def _codes_by_plain_name() -> dict[str, str]:
    import pycountry

    codes = {own: c.alpha_3 for c in pycountry.countries for own in (c.alpha_2, c.alpha_3)}
    return {_plain_name(name): code for name, code in (codes | _country_names()).items()}


def _plain_name(name: str) -> str:
    return slug(name).removeprefix("the_").replace("_", "")


BAND_EDGES = (*range(0, 80, 5), math.inf)

_pinned = partial(Dataset, "kieshaprem/synthetic-contact-matrices", "7fcb6985dbc3070cdcb3e5daa5f6b26ce2605d69")
PREM = "Prem et al. (2021), PLoS Computational Biology 17(7): e1009098; GPL-3.0."
SETTINGS = {
    setting: _pinned(f"output/syntheticmatrices/contact_{file}.rdata", sha256, PREM)
    for setting, file, sha256 in [
        ("home", "home", "9f7dae851a3c131c830d2304366578a9b9534028077b6072b14ecbf37882e967"),
        ("work", "work", "6f0db1aec1446940e76298837fe832f332a4f9c32cb46fdca2cd4fff83eba504"),
        ("school", "school", "21e1665b8f15ebe507fba93646c008b5736ad7458bb8af256ca3f37334bb64b8"),
        ("other", "others", "f599b53d0494f3346b961d727ad9a8d9b63495324bbac986e5ccaaa30ce032f0"),
    ]
}
POPULATION = _pinned(
    "generate_synthetic_matrices/input/pop/popage_total2020.csv",
    "4847f6e62f462ffa41bb8c80107688070082a761f6f2f510fa26efd4046aad00",
    "United Nations, World Population Prospects 2019; CC BY 3.0 IGO.",
)
CONTACTS_CREDIT = f"Contacts from {PREM} Populations from {POPULATION.credit}"


def age_populations(country: str, strata: Sequence[str]) -> np.ndarray:
    """The people in each stratum, in 2020."""
    return _band_membership(strata) @ _band_populations(country)


def contact_matrix(country: str, setting: str, strata: Sequence[str]) -> np.ndarray:
    """C[i, j], how many people of stratum j one person of stratum i meets in a day.

    Where a stratum joins several of the data set's bands, their columns add and their rows are averaged by population.
    """
    members = _band_membership(strata)
    with at_key("dataset"):
        tables = [_read_matrices(SETTINGS[name].fetch()) for name in (SETTINGS if setting == "all" else [setting])]
    code = _known_code(country, tables[0], "contact matrix")
    weights = members * _band_populations(country)
    return weights / weights.sum(axis=1, keepdims=True) @ sum(table[code] for table in tables) @ members.T


def _band_populations(country: str) -> np.ndarray:
    with at_key("dataset"):
        table = _read_populations(POPULATION.fetch())
    return table[_known_code(country, table, "population")]


def _known_code(country: str, known: Collection[str], what: str) -> str:
    if not (code := country_code(country)):
        hint = nearest(country, [*_country_names(), *known])
        hint = hint if hint.endswith("?") else 'Write its English name or its ISO code, such as "Italy" or "ITA".'
        raise InputError(f"'{country}' is not a country's name or code. {hint}", ("country",))
    if code not in known:
        raise InputError(
            f"The data set has no {what} for {country}. Name a similar country, or a file of your own with path.",
            ("country",),
        )
    return code


def _band_membership(strata: Sequence[str]) -> np.ndarray:
    """An array (strata × bands), with 1 where a stratum includes one of the data set's age bands."""
    spans = []
    for stratum in strata:
        if not (span := ages(text(stratum))) or not set(span) <= set(BAND_EDGES) or span[0] >= span[1]:
            raise InputError(
                f"The stratum '{stratum}' is not made of the data set's age bands. Each stratum must begin at one of "
                f"{', '.join(map(str, BAND_EDGES[:-1]))}, and end just before another or have no end, "
                'as in strata = ["0-19", "20-64", "65+"].'
            )
        spans.append(span)
    for ((_, end), younger), ((start, _), older) in pairwise(sorted(zip(spans, strata, strict=True))):
        if end != start:
            fault = "overlap" if end > start else "leave out the ages between them"
            raise InputError(f"The strata '{younger}' and '{older}' {fault}. Begin each where another ends.")
    return np.array([[start <= edge < end for edge in BAND_EDGES[:-1]] for start, end in spans], dtype=float)


@cache
def _read_matrices(path: Path) -> Mapping[str, np.ndarray]:
    import rdata

    (by_code,) = rdata.read_rda(path).values()
    return {str(code): np.asarray(values) for code, values in by_code.items()}


@cache
def _read_populations(path: Path) -> Mapping[str, np.ndarray]:
    """Each country's people in the matrices' bands. The file has thousands, in bands of five years up to 100+."""
    table = pd.read_csv(path, index_col=0).loc[:, "age0":]
    people = np.add.reduceat(np.rint(1000 * table.to_numpy()), range(len(BAND_EDGES) - 1), axis=1)
    return {code: row for name, row in zip(table.index, people, strict=True) if (code := country_code(name))}


ITALY_COMMUTING = Dataset(
    "COVID-19-routes/geography-paper",
    "feb5af8405eca8b9d6ecd4168e1b391364446779",
    "input_data/Population_data.mat",
    "e2954f0f11a9f67473f4db4a3934422ee8056c0cddeb26ef46def89740ee95f2",
    "Commuting and populations from ISTAT, through Bertuzzo et al. (2020), Nature Communications 11: 4264; MIT.",
)
_OTHER_AREA_NAMES = {
    "Friuli Venezia Giulia": "Friuli V.G.",
    "Trentino-Alto Adige": "Trentino A.A.",
    "P.A. Bolzano": "Bolzano",
    "P.A. Trento": "Trento",
}


class _Provinces(NamedTuple):
    """`commuters` go from the row's province to the column's. `areas` have 1 for each province that they hold."""

    people: np.ndarray
    commuters: np.ndarray
    areas: Mapping[str, np.ndarray]


def area_populations(strata: Sequence[str]) -> np.ndarray:
    provinces = _provinces()
    return _province_membership(strata, provinces.areas) @ provinces.people


def commuting_matrix(strata: Sequence[str]) -> np.ndarray:
    """The share of the row's residents who spend the day in the column. Whoever goes to no other stratum is at home."""
    provinces = _provinces()
    members = _province_membership(strata, provinces.areas)
    shares = members @ provinces.commuters @ members.T / (members @ provinces.people)[:, None]
    return shares + np.diag(1 - shares.sum(axis=1))


def _province_membership(strata: Sequence[str], areas: Mapping[str, np.ndarray]) -> np.ndarray:
    """An array (strata × provinces), with 1 where a stratum includes a province."""
    names, rows = list(areas), []
    for stratum, position in zip(strata, match(strata, names), strict=True):
        if position is None:
            hint = nearest(stratum, names)
            hint = hint if hint.endswith("?") else 'Write its Italian name, such as "Toscana" or "Firenze".'
            raise InputError(f"The stratum '{stratum}' is not a region or a province of Italy. {hint}")
        rows.append(areas[names[position]])
    members = np.array(rows)
    if len(overlaps := np.argwhere(np.triu(members @ members.T, 1))):
        a, b = overlaps[0]
        raise InputError(
            f"The strata '{strata[a]}' and '{strata[b]}' overlap, so some people would count twice. Keep one."
        )
    return members


def _provinces() -> _Provinces:
    with at_key("dataset"):
        return _read_provinces(ITALY_COMMUTING.fetch())


@cache
def _read_provinces(path: Path) -> _Provinces:
    """In the file, p is the share of a province's people who commute, and q the share of those who go to each."""
    from scipy.io import loadmat

    file = loadmat(path, simplify_cells=True)["Population_data"]
    people = file["N"].astype(float)
    areas = dict(zip(file["reg_name"], file["prov2reg"].toarray(), strict=True))
    areas |= zip(file["prov_name"], np.eye(len(people)), strict=True)
    areas |= {other: areas[name] for other, name in _OTHER_AREA_NAMES.items()}
    return _Provinces(people, (people * file["p"])[:, None] * file["q"].toarray(), areas)
