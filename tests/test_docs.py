"""Every snippet in the README and the manual runs, and the manual leaves out no key and no public name."""

import doctest
import pkgutil
import re
import shlex
import shutil
import subprocess
import sys
import tomllib
from importlib import import_module
from operator import attrgetter
from pathlib import Path

import griffe
import pandas as pd
import pytest
from markdown_it import MarkdownIt
from scipy import stats
from support import IN_BED, ROOT, cli

import epicontrol as ec
from epicontrol.data.datasets import DATASETS
from epicontrol.language.declaration import Declaration
from epicontrol.methods import METHODS, registered
from epicontrol.model import catalogue
from epicontrol.problems.noise import NOISES
from epicontrol.problems.results import Result
from epicontrol.study.file import KEYS, PROBLEMS

DOCS = ROOT / "docs"
PAGES = [*sorted(ROOT.glob("*.md")), ROOT / "examples/README.md", *sorted(DOCS.rglob("*.md"))]

# The only commands that are not run here: each needs a cluster, and test_cluster.py starts one.
ON_A_CLUSTER = re.compile(r"dask (scheduler|worker) ?.*|epicontrol run .* --scheduler .*")


def text_of(page):
    return (DOCS / page).read_text(encoding="utf-8")


def blocks(page):
    """Each block of code as (language, text). An indented one has no language."""
    tokens = MarkdownIt().parse(text_of(page))
    return [(token.info, token.content) for token in tokens if token.type in ("fence", "code_block")]


class Reader:
    """Follows a page in a folder with the starter's files. Each method takes the blocks in the language of its name."""

    def __init__(self):
        self.study, self.unrun, self.printed, self.names = Path("study.toml"), False, "", {"__name__": "__main__"}

    def toml(self, text):
        """A study, a model alone, or more of the study before. It is run, if the page's next command does not."""
        self.finish()
        keys = tomllib.loads(text)
        if "model" not in keys:
            text = self.study.read_text(encoding="utf-8") + text
        elif not keys.keys() & PROBLEMS.keys():
            text += "[simulate]\nhorizon = 10"
        self.study.write_text(text, encoding="utf-8")
        self.unrun = True

    def sh(self, text):
        if "epicontrol run study.toml" not in text:
            self.finish()
        if re.search(r"^epicontrol init( cases.csv)? *(#|$)", text, re.MULTILINE):
            self.study.unlink()
            Path("flu.csv").unlink()
        self.printed = ""
        for words in filter(None, (shlex.split(line, comments=True) for line in text.splitlines())):
            if words[0] == "make":  # CI runs these, but for the benchmarks.
                assert f"\n{words[1]}:" in (ROOT / "Makefile").read_text(encoding="utf-8")
            elif not ON_A_CLUSTER.fullmatch(" ".join(words)):
                self._command(*words)

    def text(self, text):
        """Lines that the commands before it printed. `...` stands for anything."""
        wanted = "...\n".join(["", *text.splitlines(keepends=True)]).replace("...\n", "...") + "..."
        assert doctest.OutputChecker().check_output(wanted, self.printed, doctest.ELLIPSIS), self.printed

    def python(self, text):
        self.finish()
        exec(text, self.names)
        failed = [name for name, value in self.names.items() if isinstance(value, Result) and not value.ok]
        assert failed in ([], ["refused"])

    def math(self, text):
        """The site's build converts it."""

    def drawing(self, text):
        """A test below looks up what it names."""

    def finish(self):
        if self.unrun:
            self._command("epicontrol", "run", "study.toml")

    def _command(self, program, *words):
        assert program == "epicontrol"
        words, file = (words[:-2], Path(words[-1])) if ">" in words else (words, None)
        done = cli(*words)
        assert done.exit_code == 0, done.stderr
        if file:
            file.write_text(done.stdout, encoding="utf-8")
        self.printed += done.stdout
        self.unrun &= words[0] != "run"


def followed(page, request):
    reader = Reader()
    shutil.copy(ROOT / "examples/cases.csv", ".")
    for language, text in blocks(page):
        assert language in ("toml", "sh", "text", "python", "math", "drawing"), f"Nothing runs this block:\n{text}"
        if re.search(r"[dD]ataset( =|=|\()", text):
            request.getfixturevalue("shared")
        getattr(reader, language)(text)
    reader.finish()
    return reader


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.stem)
def test_snippets(study, unpictured, page, request):
    names = followed(page, request).names
    if page.name == "contributing.md":
        assert "cases" in names["DATASETS"]["ebola-guinea"].grid("ebola").aliases.values()


@pytest.mark.slow
def test_a_new_method_is_one_file_and_one_line(study, tmp_path):
    """The manual's example, added to a copy of the package."""
    code = [text for _, text in blocks("contributing.md")]
    module, entry = (next(text for text in code if mark in text) for mark in ("class Constant", "METHODS = {"))
    methods = shutil.copytree(ROOT / "epicontrol", tmp_path / "epicontrol") / "methods"
    (methods / "constant.py").write_text(module, encoding="utf-8")
    registry, line = (methods / "__init__.py").read_text(encoding="utf-8"), entry.splitlines()[1]
    (methods / "__init__.py").write_text(registry.replace("METHODS = {", f"METHODS = {{\n{line}"), encoding="utf-8")
    study.without("[fit]").without("[data]").without("[forecast]").edit("[control]", '[control]\nmethod = "constant"')
    subprocess.run([sys.executable, "-m", "epicontrol", "run", study.path, "--out", study.out], check=True)
    plan = study.result["control"]
    assert (plan["method"], plan["status"]) == ("constant", "feasible") and "By constant" in study.page
    assert all(limit["holds"] for limit in plan["outcomes"]["limits"].values())
    assert pd.read_csv(study.out / "policy.csv")["u"].nunique() == 1


@pytest.mark.slow
def test_a_new_noise_is_one_class_and_one_line(study, tmp_path):
    """The manual's example, added to a copy of the package. The objective is SciPy's likelihood."""
    code = next(text for _, text in blocks("contributing.md") if "class InverseGaussian" in text)
    module = shutil.copytree(ROOT / "epicontrol", tmp_path / "epicontrol") / "problems/noise.py"
    added = code[code.index("class InverseGaussian") :] + '\nNOISES["wald"] = InverseGaussian\n'
    module.write_text(module.read_text(encoding="utf-8") + added, encoding="utf-8")
    study.without("[control]").edit('in_bed = "I"', 'in_bed = { value = "I", noise = "wald" }')
    subprocess.run([sys.executable, "-m", "epicontrol", "run", study.path, "--out", study.out], check=True)
    mean, sd = pd.read_csv(study.out / "fitted.csv")["in_bed"], study.result["fit"]["columns"]["in_bed"]["sd"]
    best = -stats.invgauss.logpdf(IN_BED, mean * sd**2, scale=sd**-2).sum()
    assert study.result["fit"]["objective"] == pytest.approx(best, rel=1e-5)


def test_the_way_to_ipopt_names_what_is_there():
    steps = re.findall(r"^ *(\S+\.py) +(\S+)", text_of("contributing.md"), flags=re.MULTILINE)
    assert len(steps) > 10
    for path, name in steps:
        module = import_module("epicontrol." + path.removesuffix(".py").removesuffix("/__init__").replace("/", "."))
        assert callable(attrgetter(name)(module))


def in_code(*pages):
    """The words that these pages set as code, outside their snippets."""
    prose = re.sub(r"```.*?```", "", "".join(map(text_of, pages)), flags=re.DOTALL)
    return set(re.findall(r"[\w-]+", " ".join(re.findall(r"`([^`]+)`", prose))))


def declarations(base=Declaration):
    for own in base.__subclasses__():
        if own.__module__.startswith("epicontrol."):
            yield own
            yield from declarations(own)


def test_every_key_is_in_the_manual():
    assert NOISES.keys() <= in_code("study-file.md")
    for module in pkgutil.walk_packages(ec.__path__, "epicontrol."):
        if module.name != "epicontrol.__main__":
            import_module(module.name)
    pages = dict(re.findall(r"^\| `(\w+)` \| \[A method\]\((\S+)\)", text_of("reference.md"), re.MULTILINE))
    assert set(pages) == {method.__name__ for method in registered().values()}
    pages |= {"Family": pages["ReducedBasis"], "Origins": "forecasts.md"}
    pages |= dict.fromkeys(["Law", "ByFeedback"], pages["Feedback"])
    for own in declarations():
        if own.__name__ in pages or not (own.__subclasses__() or own.__name__ == "Automatic"):
            missing = set(own.known_keys()) - {"name"} - in_code(pages.get(own.__name__, "study-file.md"))
            assert not missing, own
    assert {*KEYS, *catalogue.names()} <= in_code("study-file.md")
    assert set(METHODS) <= in_code("methods.md")
    assert set(DATASETS) <= in_code("data.md")


def test_the_reference_has_every_public_name_and_keyword():
    exported = re.findall(r"^\| `(\w+)` \|", text_of("reference.md"), re.MULTILINE)
    assert {*exported, "__version__"} == set(ec.__all__)
    for own in (getattr(ec, name) for name in exported):
        if isinstance(own, type) and issubclass(own, Declaration):
            described = re.findall(r"^ +(\w+): ", own.__doc__, re.MULTILINE)
            assert set(described) == set(own.known_keys()) - {"name"}, own


@pytest.mark.slow
def test_every_public_attribute_exists_and_is_described():
    package = griffe.load("epicontrol", search_paths=[ROOT])
    row = r"^\| \[?`(\w+)`(?:\]\(\.\./epicontrol/(\S+)\.py\))? \|.*\|(.*)\|$"
    rows = re.findall(row, text_of("reference.md"), re.MULTILINE)
    assert len(rows) == text_of("reference.md").count("\n| ") - 1
    for name, module, members in rows:
        own = package[f"{module.replace('/', '.')}.{name}".lstrip(".")]
        assert own.docstring, name
        for member in re.findall(r"\w+", members):
            assert own.all_members[member].docstring, (name, member)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_no_page_points_outside_the_repository(page):
    assert "../shared" not in text_of(page)
