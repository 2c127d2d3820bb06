import hashlib
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from types import SimpleNamespace

import pandas as pd
import pytest
from support import FLU, IN_BED

import epicontrol as ec
from epicontrol.data import datasets

CONTENT = FLU.to_csv(index=False).encode()


@pytest.fixture
def publisher(tmp_path, monkeypatch):
    """A server on loopback in the publisher's place, with "ebola-2014" pinned to a small file of ours."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            server.asked.append(self.path)
            if len(server.asked) <= server.silences:
                over.wait()
                return
            self.send_response(server.status)
            self.end_headers()
            self.wfile.write(server.content)

        def log_message(self, *args):
            pass

    server, over = ThreadingHTTPServer(("127.0.0.1", 0), Handler), threading.Event()
    server.asked, server.status, server.content, server.silences = [], 200, CONTENT, 0
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    pinned = replace(datasets.DATASETS["ebola-2014"], sha256=hashlib.sha256(CONTENT).hexdigest())
    monkeypatch.setitem(datasets.DATASETS, "ebola-2014", pinned)
    monkeypatch.setattr(datasets, "HOST", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache")
    monkeypatch.setattr("pooch.core.time", SimpleNamespace(sleep=lambda seconds: None))
    monkeypatch.delenv("EPICONTROL_DATA", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield server
    over.set()
    server.shutdown()
    server.server_close()


def in_bed():
    return ec.read(dataset="ebola-2014").numbers("in_bed").tolist()


def test_a_data_set_is_downloaded_once_from_its_pinned_commit(publisher):
    assert in_bed() == in_bed() == IN_BED.tolist()
    (path,) = publisher.asked
    assert path.startswith("/calthaus/Ebola/9241403e39516ba192e8cdf7acedb675e7fafca7/West%20Africa")


def test_a_wrong_checksum_is_refused_and_not_kept(publisher, tmp_path):
    publisher.content = CONTENT.replace(b"298", b"293")
    with pytest.raises(ec.InputError, match="wrong checksum"):
        in_bed()
    assert not [path for path in (tmp_path / "cache").rglob("*") if path.is_file()]


@pytest.mark.slow
def test_a_silent_server_is_tried_again_and_then_given_up(publisher, monkeypatch):
    monkeypatch.setattr(datasets, "TIMEOUT", 0.05)
    publisher.silences = 1000
    with pytest.raises(ec.InputError, match=r"could not be downloaded .*Timeout.*EPICONTROL_DATA"):
        in_bed()
    monkeypatch.setattr(datasets, "TIMEOUT", 0.5)
    publisher.silences = len(publisher.asked) + 1
    assert in_bed() == IN_BED.tolist()


def test_a_damaged_cache_is_fetched_again(publisher, tmp_path):
    in_bed()
    next((tmp_path / "cache").rglob("*.csv")).write_text("cut")
    assert in_bed() == IN_BED.tolist()


@pytest.mark.slow
@pytest.mark.parametrize("fault", ["no network", "not found"])
def test_a_failed_download_exits_2_with_the_way_round(publisher, study, fault):
    publisher.status = 404
    if fault == "no network":
        publisher.shutdown()
        publisher.server_close()
    done = study.edit('path = "flu.csv"', 'dataset = "ebola-2014"').run()
    assert done.exit_code == 2
    assert all(word in done.stderr for word in ("data.dataset", "could not be downloaded", "EPICONTROL_DATA"))


@pytest.mark.slow
def test_a_folder_of_ones_own_is_used_checked_and_credited(publisher, study, tmp_path, monkeypatch):
    (own := tmp_path / "Ebola_outbreak_West_Africa_data.csv").write_bytes(CONTENT)
    monkeypatch.setenv("EPICONTROL_DATA", str(tmp_path))
    assert study.without("[control]").edit('path = "flu.csv"', 'dataset = "ebola-2014"').run().exit_code == 0
    assert "Data: Althaus (2014)" in study.page
    own.write_bytes(CONTENT + b"\n")
    with pytest.raises(ec.InputError, match="not the pinned version"):
        in_bed()
    assert not publisher.asked


def test_an_unknown_name():
    with pytest.raises(ec.InputError, match=r"dataset: .*Did you mean 'italy'"):
        ec.read(dataset="Italia")


@pytest.mark.slow
def test_italy(shared):
    assert ec.read(dataset="italy").table.loc["2020-02-25", ["positives", "recovered", "dead"]].tolist() == [311, 1, 10]
    other = pd.read_csv(shared / "data/italy/dpc-covid19-ita-regioni-2020-2021.csv")
    expected = other["terapia_intensiva"][other["denominazione_regione"] == "Lombardia"][:313].tolist()
    data = ec.read(dataset="italy-regions", where={"region": "Lombardia"})
    assert data.numbers("intensive_care").tolist() == data.numbers("terapia_intensiva").tolist() == expected


def test_the_french_columns_add_up(shared):
    table = ec.read(dataset="france").table
    for total, parts in [("cases", ["positives", "recovered", "dead"]), ("positives", ["at_home", "hospitalised"])]:
        rows = table[[total, *parts]].dropna()
        assert len(rows) > 150 and rows[parts].sum(axis=1).tolist() == rows[total].tolist()


@pytest.mark.slow
def test_france(shared):
    assert ec.read(dataset="france").table.loc["2020-03-17", ["at_home", "in_ward", "dead"]].tolist() == [
        4374,
        1880,
        175,
    ]
    other = pd.read_csv(shared / "data/france/france-regions.csv", parse_dates=["date"])
    for region, expected in other.groupby("region"):
        found = ec.read(dataset="france-regions", where={"region": region}).table
        assert len(found) == 220
        assert found.to_numpy().tolist() == expected.set_index("date").loc[found.index, list(found)].to_numpy().tolist()
