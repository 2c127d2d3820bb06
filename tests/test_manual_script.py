"""scripts/manual.py makes the checks that the site's builder leaves out."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


@pytest.fixture
def gather(tmp_path):
    """Runs the script in a small repository, with these pages in docs/ and in its nav."""

    def run(nav, **pages):
        for folder in ("docs", "scripts"):
            (tmp_path / folder).mkdir()
        script = shutil.copy(ROOT / "scripts/manual.py", tmp_path / "scripts")
        (tmp_path / "mkdocs.yml").write_text(f"docs_dir: gathered\nnav: [Start: [index.md, {nav}]]")
        (tmp_path / "README.md").write_text("[A page](docs/a.md)")
        for name, text in pages.items():
            (tmp_path / f"docs/{name}.md").write_text(text)
        return subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)

    return run


def test_equations_and_links_out_of_docs_are_converted(gather, tmp_path):
    assert (
        gather("a.md", a="[Home](../README.md) [Code](../scripts/manual.py)\n```math\n\\frac{a}{b}\n```").stderr == ""
    )
    page = (tmp_path / "gathered/a.md").read_text()
    assert "<mfrac>" in page and "(index.md)" in page and "(repository/scripts/manual.py.md)" in page
    assert (tmp_path / "gathered/repository/scripts/manual.py.md").is_file()


@pytest.mark.parametrize(
    ("nav", "pages", "message"),
    [
        ("a.md", {"a": "![A plot](lost.png)"}, "links to lost.png"),
        ("a.md", {"a": "", "b": ""}, "leaves out b.md"),
        ("a.md, b.md", {"a": ""}, "lists b.md"),
    ],
)
def test_a_broken_link_or_nav_fails(gather, nav, pages, message):
    done = gather(nav, **pages)
    assert done.returncode == 1 and message in done.stderr
