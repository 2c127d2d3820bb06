from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="fail the run if any test is skipped")


def pytest_sessionfinish(session):
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if session.config.getoption("--no-skips") and reporter.stats.get("skipped"):
        reporter.write_line("\nTests were skipped, and --no-skips forbids that.", red=True)
        session.exitstatus = pytest.ExitCode.TESTS_FAILED


@pytest.fixture(autouse=True, scope="session")
def own_secret(tmp_path_factory):
    """Pieces are signed with a secret of the tests' own."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_STATE_HOME", str(tmp_path_factory.mktemp("state")))
        yield


@pytest.fixture
def shared(monkeypatch):
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("needs the reference data in ../shared")
    monkeypatch.setenv("EPICONTROL_DATA", str(folder / "data/originals"))
    return folder


@pytest.fixture
def unpictured(monkeypatch):
    """A study's page is made without saving its figures, which is much of the time of a small run."""
    monkeypatch.setattr("epicontrol.report.figures.address", lambda canvas: "")


@pytest.fixture
def table(tmp_path):
    """Writes text to a file, and gives its path."""

    def write(text, encoding="utf-8", name="cases.csv"):
        (path := tmp_path / name).write_bytes(text.encode(encoding))
        return path

    return write


@pytest.fixture
def study(tmp_path, monkeypatch):
    """The starter study in an empty working folder, ready to be edited and run."""
    from support import StudyFile

    monkeypatch.chdir(tmp_path)
    return StudyFile()
