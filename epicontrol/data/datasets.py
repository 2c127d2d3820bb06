"""Public data sets. Each is its publisher's file at a pinned commit, fetched once, and tidied on reading."""

import hashlib
import logging
import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from urllib.parse import quote

import pandas as pd

from epicontrol.data.files import record_read
from epicontrol.data.grid import Grid, from_frame
from epicontrol.errors import InputError

log = logging.getLogger("epicontrol")

HOST = "https://raw.githubusercontent.com"
FOLDER = "EPICONTROL_DATA"
TIMEOUT, RETRIES = 15, 2
"""The seconds for which a server may be silent, and how often a failed download is tried again."""


@dataclass(frozen=True)
class Dataset:
    """A file on GitHub, at a full `commit`.

    `names` maps the publisher's columns to ours; both names work. `tidy` may reshape the table, and `codes` are the
    columns to keep as text.
    """

    repository: str
    commit: str
    path: str
    sha256: str
    credit: str
    names: Mapping[str, str] = field(default_factory=dict)
    tidy: Callable[[pd.DataFrame], pd.DataFrame] = pd.DataFrame
    codes: tuple[str, ...] = ()

    def grid(self, name: str) -> Grid:
        table = pd.read_csv(self.fetch(), low_memory=False, dtype=dict.fromkeys(self.codes, str))
        table = self.tidy(table.rename(columns=self.names))
        aliases = {theirs: ours for theirs, ours in self.names.items() if ours in table}
        return replace(from_frame(table, f"the data set {name}", f"from github.com/{self.repository}"), aliases=aliases)

    def fetch(self) -> Path:
        """The file in the user's own folder, if it is there; else in the cache, where it is downloaded once."""
        file, url = self.path.rpartition("/")[2], f"{HOST}/{self.repository}/{self.commit}/{quote(self.path)}"
        if (folder := os.environ.get(FOLDER)) and (own := Path(folder, file)).is_file():
            if hashlib.sha256(own.read_bytes()).hexdigest() != self.sha256:
                raise InputError(
                    f"'{own}' is not the pinned version: its checksum differs. Replace it with {url}, or remove it."
                )
            record_read(own)
            return own
        import pooch

        pooch.get_logger().setLevel(logging.ERROR)
        by_hand = f"fetch it some other way into a folder, and name that folder in the environment variable {FOLDER}"
        cache = pooch.os_cache("epicontrol") / self.commit[:12]
        source = pooch.Pooch(cache, "", {file: f"sha256:{self.sha256}"}, {file: url}, retry_if_failed=RETRIES)
        log.info("Fetching %s", file)
        try:
            return Path(source.fetch(file, downloader=pooch.HTTPDownloader(timeout=TIMEOUT)))
        except OSError as error:
            raise InputError(
                f"{url} could not be downloaded ({type(error).__name__}). "
                f"Check the network and that '{cache}' can be written, or {by_hand}."
            ) from None
        except ValueError:
            raise InputError(
                f"What came from {url} has the wrong checksum, and was thrown away. Try again, or {by_hand}."
            ) from None


_ITALIAN = {
    "data": "date",
    "denominazione_regione": "region",
    "totale_positivi": "positives",
    "dimessi_guariti": "recovered",
    "deceduti": "dead",
    "totale_casi": "cases",
    "nuovi_positivi": "new_cases",
    "isolamento_domiciliare": "at_home",
    "ricoverati_con_sintomi": "in_ward",
    "terapia_intensiva": "intensive_care",
    "totale_ospedalizzati": "hospitalised",
    "tamponi": "tests",
}
_FRENCH = {
    "maille_nom": "region",
    "hospitalises": "hospitalised",
    "reanimation": "intensive_care",
    "gueris": "discharged",
    "deces": "deaths",
}
_PROTEZIONE_CIVILE = "Dipartimento della Protezione Civile, CC BY 4.0."


def _france(table: pd.DataFrame) -> pd.DataFrame:
    """The publisher imputes recoveries at home from 31 March, and counts them in both `recovered` and `positives`.

    They are taken out of `positives`, which is therefore blank where they are.
    """
    imputed = table["guariti_domiciliari"].mask(table["date"] < "2020-03-31", 0)
    return table.iloc[:, 1:].assign(positives=table["positives"] - imputed)


def _french_regions(table: pd.DataFrame) -> pd.DataFrame:
    """The file mixes sources and levels. On 27 to 29 June some regions come in two parts, which add up."""
    regions = table[(table["granularite"] == "region") & (table["source_type"] == "opencovid19-fr")]
    return regions.groupby(["date", "region"], as_index=False)[list(_FRENCH.values())[1:]].sum(min_count=1)


DATASETS = {
    "italy": Dataset(
        "pcm-dpc/COVID-19",
        "fc82987b9ebda01fe8e5b59d5667e3e00721edb9",
        "dati-andamento-nazionale/dpc-covid19-ita-andamento-nazionale.csv",
        "30f6a1bd3aa3d99d9072af0e9be8ab23c7cab78e09651e1017b37ae0b97a050b",
        _PROTEZIONE_CIVILE,
        _ITALIAN,
    ),
    "italy-regions": Dataset(
        "pcm-dpc/COVID-19",
        "16bded1c7710efe714d1c06d2ab976a4c3434aa4",
        "dati-regioni/dpc-covid19-ita-regioni.csv",
        "37d40b8af512944978bc7b05a00f61bd56a2d5c26d42aa00d187a1d3e07042fa",
        _PROTEZIONE_CIVILE,
        _ITALIAN,
    ),
    "france": Dataset(
        "sailab-code/learning-sidarthe",
        "532ed09e9695b05e7bdf6faa85a6dd26132e5807",
        "data/dati-fr/fr_data_processed.csv",
        "82d1eaea2131c6bb09204ddea305febbe6124d0a9eca2a561bba92978a76dab3",
        "Zugarini et al., from the French government's daily reports.",
        _ITALIAN,
        _france,
    ),
    "france-regions": Dataset(
        "opencovid19-fr/data",
        "d43e45d6cb79c0ffd1b2d659e2056391052af154",
        "dist/chiffres-cles.csv",
        "5ebc5c9b5bf09eedc478c9f619f4342488f1975f10e1648933f72016d829a9db",
        "Santé publique France, as compiled by OpenCOVID19-fr; Licence Ouverte 2.0.",
        _FRENCH,
        _french_regions,
    ),
    "ebola-2014": Dataset(
        "calthaus/Ebola",
        "9241403e39516ba192e8cdf7acedb675e7fafca7",
        "West Africa (PLOS Curr 2014)/Ebola_outbreak_West_Africa_data.csv",
        "75a41cdf388b26e2f5540b2e2d83a460201b2b2041ad643af2fe0188d4a4923b",
        "Althaus (2014), PLoS Currents 6, from WHO reports; GPL-3.0.",
    ),
    "flusight": Dataset(
        "cdcepi/FluSight-forecast-hub",
        "04e884dce942dd3b8766aee3d8ff1c333b4fb6fa",
        "target-data/target-hospital-admissions.csv",
        "7b28fd296f64132476c6192054f259311872b3a077e61de444ce4b5323dba41a",
        "CDC's National Healthcare Safety Network, through the FluSight forecast hub; MIT.",
        tidy=lambda table: table.iloc[:, 1:],
        codes=("location",),
    ),
}
FLUSIGHT_LOCATIONS = Dataset(
    "cdcepi/FluSight-forecast-hub",
    "92469693f9114523f877d69edd5b9d084e7218ad",
    "auxiliary-data/locations_202324.csv",
    "d3540a8dc0e10198c03deac3b2ce11b78590da3009326d3ed4caaec5cf929b0d",
    "Populations: US Census Bureau, through the FluSight forecast hub; MIT.",
    tidy=lambda table: table.iloc[:, :4],
    codes=("location",),
)
