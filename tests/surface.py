"""The public surface, as the names that belong to each thing. Run at a release, it adds today's to the pinned list."""

import inspect
import re
from collections import defaultdict
from pathlib import Path

import typer

import epicontrol as ec
from epicontrol.cli import app
from epicontrol.data.table import Data
from epicontrol.forecast.scoring import Scores
from epicontrol.language.declaration import Declaration
from epicontrol.model.equilibria import Equilibrium
from epicontrol.model.formulas import NextGeneration
from epicontrol.nlp.casadi_backend import CasadiModel
from epicontrol.problems.results import Result
from epicontrol.study.schema import study_schema

PINNED = Path(__file__).parent / "released/surface.txt"
REFERENCE = Path(__file__).parents[1] / "docs/reference.md"
HANDED_OVER = {own.__name__: own for own in (Data, Equilibrium, NextGeneration, Result, Scores, CasadiModel)}


def surface():
    found = defaultdict(set)
    for owner, name in (*python(), *commands(), *study_keys()):
        found[owner].add(name)
    return found


def python():
    for name in ec.__all__:
        yield "epicontrol", name
        if inspect.isfunction(own := getattr(ec, name)):
            yield from parameters(name, own)
        elif inspect.isclass(own) and issubclass(own, Declaration):
            yield from parameters(name, own.__init__)
            yield from ((f"{name}()", key) for key in own.known_keys())
            yield f"{name}()", needs(key for key, field in own.model_fields.items() if field.is_required())
    for name, cell in re.findall(r"^\| \[?`(\w+)`.*\|(.*)\|$", REFERENCE.read_text("utf-8"), re.MULTILINE):
        own = HANDED_OVER.get(name) or getattr(ec, name, None)
        for attribute in (each for each in re.findall(r"`(\w+)`", cell) if has(own, each)):
            yield name, attribute
            if inspect.isroutine(method := getattr(own, attribute, None)):
                yield from parameters(f"{name}.{attribute}", method)


def has(owner, attribute):
    declared = any(attribute in inspect.get_annotations(base) for base in owner.__mro__)
    return declared or hasattr(owner, attribute) or f"self.{attribute} = " in inspect.getsource(owner)


def parameters(name, function):
    """One that may be given by position has that before it."""
    own = [each for each in inspect.signature(function).parameters.values() if each.name != "self"]
    named = [each for each in own if each.kind not in (each.VAR_KEYWORD, each.VAR_POSITIONAL)]
    for position, each in enumerate(named, 1):
        yield f"{name}()", each.name if each.kind is each.KEYWORD_ONLY else f"{position}:{each.name}"
    if function.__name__ != "__init__":
        yield f"{name}()", needs(each.name for each in named if each.default is each.empty)


def needs(names):
    """As one word, since to need more would break a caller too."""
    return f"needs({','.join(sorted(names))})"


def commands():
    group = typer.main.get_command(app)
    yield from (("$ epicontrol", name) for name in group.commands)
    for name, command in {"": group, **group.commands}.items():
        for flag in (flag for own in command.params for flag in own.opts if flag.startswith("-")):
            yield f"$ epicontrol {name}".strip(), flag


def study_keys():
    """By their places in a study, less the user's own names. A method's stand under its name."""
    schema = study_schema()

    def walk(node, path, within):
        if (name := node.get("$ref", "").rpartition("/")[2]) and name not in within:
            own = schema["definitions"][name]
            yield from walk(own, own["properties"].get("name", {}).get("default", path), {*within, name})
        yield from ((f"[{path}]", f'"{option}"') for option in node.get("enum", ()) if isinstance(option, str))
        for key, own in node.get("properties", {}).items():
            yield f"[{path}]", key
            if key not in ("scenarios", "scan", "name"):
                yield from walk(own, f"{path}.{key}".lstrip("."), within)
        for own in (*node.get("anyOf", ()), node.get("items"), node.get("additionalProperties")):
            yield from walk(own, path, within) if isinstance(own, dict) else ()

    yield from walk(schema, "", {"Model", "Source"})


def pinned():
    lines = (line.partition(": ") for line in PINNED.read_text("utf-8").splitlines())
    return {owner: set(names.split()) for owner, _, names in lines}


if __name__ == "__main__":
    old, new = pinned(), surface()
    names = {owner: " ".join(sorted({*old.get(owner, ()), *new[owner]})) for owner in sorted({*old, *new})}
    PINNED.write_text("".join(f"{owner}: {own}\n" for owner, own in names.items()), "utf-8")
