"""Gathers the pages for Zensical, so that those written to be read in the repository make a site that works offline."""

import posixpath
import re
import shutil
import sys
from collections.abc import Collection, Iterator
from pathlib import Path

import yaml
from latex2mathml.converter import convert

ROOT = Path(__file__).resolve().parents[1]
DOCS, HOME = ROOT / "docs", ROOT / "README.md"
CONFIG = yaml.safe_load((ROOT / "mkdocs.yml").read_text(encoding="utf-8"))
GATHERED = ROOT / CONFIG["docs_dir"]
LINK = re.compile(r"(?<=\]\()(?!\w+:)[^)#\s]+")
MATHS = re.compile(r"^```math\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PUBLIC = re.compile(r"^\| \[?`(\w+)`(?:\]\(\.\./(\S+)\.py\))? \|.*\|(.*)\|$", re.MULTILINE)
"""A row of the reference: a name, its module unless it is exported, and its public members."""


def main() -> None:
    pages = {_address(path): path for path in _sources()}
    if faults := list(_nav_faults(pages)):
        sys.exit("\n".join(faults))
    shutil.rmtree(GATHERED, ignore_errors=True)
    for address, path in pages.items():
        (target := GATHERED / address).parent.mkdir(parents=True, exist_ok=True)
        if address.endswith(".md"):
            target.write_text(_page(path), encoding="utf-8")
        else:
            shutil.copyfile(path, target)


def _sources() -> set[Path]:
    """The files in docs/, the README, and everything else that a link leads to."""
    waiting, seen = [HOME, *filter(Path.is_file, DOCS.rglob("*"))], set[Path]()
    while waiting:
        if (path := waiting.pop()) in seen:
            continue
        seen.add(path)
        if path.is_dir():
            waiting += _listed(path)
        elif path.suffix == ".md":
            for link in LINK.findall(path.read_text(encoding="utf-8")):
                waiting.append(target := (path.parent / link).resolve())
                if not (target.exists() and target.is_relative_to(ROOT)):  # Zensical checks only links to pages.
                    sys.exit(f"{path.relative_to(ROOT)} links to {link}, which is not in the repository.")
    return seen


def _nav_faults(pages: Collection[str]) -> Iterator[str]:
    """Zensical does not check the navigation."""
    listed = set(_entries(CONFIG["nav"]))
    own = {page for page in pages if page.endswith(".md") and not page.startswith("repository/")}
    yield from (f"The nav in mkdocs.yml lists {page}, which is no page." for page in sorted(listed - set(pages)))
    yield from (f"The nav in mkdocs.yml leaves out {page}." for page in sorted(own - listed))


def _entries(nav: str | list | dict) -> Iterator[str]:
    if isinstance(nav, str):
        yield nav
    else:
        for own in nav.values() if isinstance(nav, dict) else nav:
            yield from _entries(own)


def _mathml(block: re.Match[str]) -> str:
    return f'<div style="overflow: auto hidden">{convert(block[1], display="block")}</div>'


def _address(path: Path) -> str:
    """Where a file or a folder of the repository is in the site."""
    if path == HOME:
        return "index.md"
    if path.is_relative_to(DOCS):
        return path.relative_to(DOCS).as_posix()
    ending = "/index.md" if path.is_dir() else "" if path.suffix in (".md", ".svg") else ".md"
    return f"repository/{path.relative_to(ROOT).as_posix()}{ending}"


def _page(path: Path) -> str:
    """A page with its links and equations converted; a folder as a list, and any other file as a listing."""
    heading = f"---\nsearch: {{ exclude: true }}\n---\n# `{path.relative_to(ROOT).as_posix()}`\n\n"
    if path.is_dir():
        return heading + "\n".join(f"- [`{own.name}`]({own.name}.md)" for own in _listed(path))
    text = path.read_text(encoding="utf-8")
    if path.suffix != ".md":
        return f"{heading}```{path.suffix[1:] or 'sh'}\n{text}```"
    if path == DOCS / "reference.md":
        text += "".join(_docstrings(*row) for row in PUBLIC.findall(text))
    return MATHS.sub(_mathml, _relinked(text, path))


def _listed(folder: Path) -> list[Path]:
    return sorted(folder.glob("*.toml"))


def _relinked(markdown: str, page: Path) -> str:
    def address(link: re.Match[str]) -> str:
        return posixpath.relpath(_address((page.parent / link[0]).resolve()), posixpath.dirname(_address(page)) or ".")

    return LINK.sub(address, markdown)


def _docstrings(name: str, module: str, members: str) -> str:
    home, listed = module.replace("/", ".") or "epicontrol", members.replace("`", "").strip()
    return f"\n\n::: {home}.{name}\n    options: {{ members: [{listed}] }}"


if __name__ == "__main__":
    main()
