"""The JSON Schema of a study file. It knows keys and kinds of value, but not whether they fit together."""

import inspect
import re
from collections.abc import Collection, Iterable, Iterator
from datetime import date
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic import PlainValidator

from epicontrol._version import __version__
from epicontrol.data.source import Source
from epicontrol.language.declaration import Choice, Declaration, OneOrMore, OrTable, Whole, Written, one_or_more
from epicontrol.methods import registered
from epicontrol.model.model import Model
from epicontrol.problems.problem import SHARED
from epicontrol.study.file import PROBLEMS, WITH_METHODS, Published

Schema = dict[str, Any]

PLAIN: dict[Any, Schema] = {
    str: {"type": "string"},
    float: {"type": "number"},
    int: {"type": "integer"},
    bool: {"type": "boolean"},
    date: {"type": "string", "pattern": r"^\s*[0-9]{4}-"},  # Editors hand a TOML date over as its text.
    object: {},
}
LIMITS = {"ge": "minimum", "gt": "exclusiveMinimum", "le": "maximum", "max_length": "maxItems"}


class Forms:
    """Turns forms, which are type annotations or anything that `Written` takes, into schemas.

    Each declaration that it meets is added to `definitions`. With `partial`, as in a scenario, no key is required.
    """

    def __init__(self, definitions: dict[str, Schema], partial: bool = False) -> None:
        self.definitions, self.partial = definitions, partial

    def of(self, form: Any) -> Schema:
        origin, args = get_origin(form), get_args(form)
        if isinstance(form, Written) or origin in (Union, UnionType):
            return any_of(self.of(own) for own in getattr(form, "forms", args) if own is not NoneType)
        if isinstance(form, str):
            return self._reference(next(own for own in declarations() if own.__name__ == form))
        if isinstance(form, list) or (origin is tuple and args[-1] is ...):
            return {"type": "array", "items": self.of((args or form)[0])}
        if isinstance(form, dict) or origin is dict:
            return self._inline_table(dict([args]) if args else form)
        if origin is tuple:
            return {"type": "array", "items": list(map(self.of, args)), "minItems": len(args), "maxItems": len(args)}
        if origin is Literal:
            return {"enum": list(args)}
        if origin is Annotated:
            return self._annotated(args[0], args[1:])
        return dict(PLAIN[form]) if form in PLAIN else self._reference(form)

    def table(self, declared: type[Declaration], without: Collection[str] = ()) -> Schema:
        summary, helps = _documentation(declared)
        properties, required = {}, []
        for key, form in {**_annotations(declared), **declared.other_keys}.items():
            if key in without or any(isinstance(mark, Written) and not mark.forms for mark in get_args(form)):
                continue
            field = declared.model_fields.get(key)
            properties[key] = described(self.of(form), helps.get(key, ""), field.default if field else None)
            if field and field.is_required() and key not in declared.inheritable:
                required.append(key)
        return described(self.closed(properties, required), summary)

    def closed(self, properties: Schema, required: list[str]) -> Schema:
        """The schema of a table that has no other keys than these."""
        needs = {"required": required} if required and not self.partial else {}
        return {"type": "object", "properties": properties, **needs, "additionalProperties": False}

    def _reference(self, declared: type[Declaration]) -> Schema:
        if (name := ("Partial" if self.partial else "") + declared.__name__) not in self.definitions:
            self.definitions[name] = {}  # It may hold one of its own kind.
            self.definitions[name] = self.table(declared)
        return {"$ref": f"#/definitions/{name}"}

    def _inline_table(self, forms: dict[Any, Any]) -> Schema:
        """The schema of a table written as a dict of keys and their forms, in which `str` is any other key."""
        named = {key: self.of(form) for key, form in forms.items() if key is not str}
        table = self.closed(named, list(named)) if named else {"type": "object"}
        return table | ({"additionalProperties": self.of(forms[str])} if str in forms else {})

    def _annotated(self, kind: Any, marks: tuple[Any, ...]) -> Schema:
        stated = [mark for mark in marks if isinstance(mark, Written | Choice)]
        if not stated and any(isinstance(mark, PlainValidator) for mark in marks):
            raise TypeError(f"The validator of {kind} may read anything. Say what, with Written(...).")
        form = stated[-1] if stated else kind
        schema = {"enum": list(form.options)} if isinstance(form, Choice) else self.of(form)
        limits = [limit for mark in marks for limit in getattr(mark, "metadata", [mark])]
        for limit in limits:
            schema |= {word: getattr(limit, name) for name, word in LIMITS.items() if hasattr(limit, name)}
        for mark in marks:
            if isinstance(mark, OneOrMore):
                schema = any_of([self.of(get_args(kind)[0]), schema])
            elif isinstance(mark, OrTable):
                schema = any_of([self.of(_annotations(kind)[mark.key]), schema])
        return schema


def any_of(schemas: Iterable[Schema]) -> Schema:
    """A schema that accepts any of these. Those of different types are fused, so that an editor offers a key once."""
    found: list[Schema] = []
    options = [own for schema in schemas for own in (schema["anyOf"] if list(schema) == ["anyOf"] else [schema])]
    for own in options:
        unlike = (other for other in found if _are_disjoint(_types(own), _types(other)))
        if other := next(unlike, None):
            found[found.index(other)] = other | own | {"type": sorted(_types(other) | _types(own))}
        elif own not in found:
            found.append(own)
    return found[0] if len(found) == 1 else {"anyOf": found}


def _types(schema: Schema) -> set[str]:
    return set(one_or_more(schema.get("type")))


def _are_disjoint(first: set[str], second: set[str]) -> bool:
    return bool(first and second) and first.isdisjoint(second) and not {"integer", "number"} <= first | second


def described(schema: Schema, text: str, default: Any = None) -> Schema:
    """`schema` with its help and its default. A `$ref` is wrapped, since draft 7 ignores what stands beside one."""
    notes: Schema = {"description": text} if text else {}
    if isinstance(default, str | int | float) and default != "":
        notes["default"] = default
    return notes | ({"anyOf": [schema]} if notes and "$ref" in schema else schema) | notes


def _documentation(declared: type) -> tuple[str, dict[str, str]]:
    """A docstring's first paragraph and its `Args`, with tables as TOML spells them."""
    text = re.sub(r'"(\w+)": ', r"\1 = ", inspect.getdoc(declared) or "")
    args = re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", text.partition("\nArgs:")[2], flags=re.MULTILINE)
    return " ".join(text.partition("\n\n")[0].split()), {key: " ".join(own.split()) for key, own in args}


def declarations(base: type[Declaration] = Declaration) -> Iterator[type[Declaration]]:
    """Every subclass of `base`, however indirect."""
    for declared in base.__subclasses__():
        yield from (declared, *declarations(declared))


def _annotations(declared: type[Declaration]) -> dict[str, Any]:
    return {key: field.rebuild_annotation() for key, field in declared.model_fields.items()}


HELP = {
    "title": "The report's heading. By default the file's name.",
    "seed": "Fixes every random draw.",
    "method": "How it is solved: a method's name, or a table of its `name` and settings.",
    "name": "The method.",
    "scenarios": "The same study with some keys replaced, each under its name.",
    "scan": 'A scenario for each combination of these values, as in "model.parameters.cap" = [50, 100].',
}


def study_schema() -> Schema:
    definitions: dict[str, Schema] = {}
    complete = Forms(definitions)
    keys = _keys(complete)
    keys["model"]["anyOf"] = [{"required": ["use"]}, {"required": ["compartments", "flows"]}]
    keys["scenarios"] = described({"type": "object", "additionalProperties": _scenario(definitions)}, HELP["scenarios"])
    keys["scan"] = described(_scan(definitions, list(_keys(complete))), HELP["scan"])
    return {
        "$schema": "http://json-schema.org/draft-07/schema#",
        "title": f"A study file of epicontrol {__version__}",
        **complete.closed(keys, ["model"]),
        "definitions": dict(sorted(definitions.items())),
    }


def _keys(forms: Forms) -> Schema:
    keys = {
        "title": described(forms.of(str), HELP["title"]),
        "seed": described(forms.of(Whole), HELP["seed"], 0),
        "model": forms.table(Model),
        "data": forms.table(Source),
        **{section: forms.table(problem, without=SHARED) for section, problem in PROBLEMS.items()},
        "published": forms.table(Published),
    }
    for section in WITH_METHODS:
        keys[section]["properties"]["method"] = described(_methods(forms, section), HELP["method"])
    return keys


def _methods(forms: Forms, section: str) -> Schema:
    serving = {name: own for name, own in registered().items() if section in own.sections()}
    tables = [forms.of(own) for own in serving.values()]
    for name, table in zip(serving, tables, strict=True):
        definition = forms.definitions[table["$ref"].rpartition("/")[2]]
        definition["properties"]["name"]["description"] = HELP["name"]
        definition |= {} if forms.partial or name == "collocation" else {"required": ["name"]}
    return any_of([{"enum": list(serving)}, *tables])


def _scenario(definitions: dict[str, Schema]) -> Schema:
    """The schema of a scenario: any keys of a study, nested or dotted. `false` removes a key of a control's shape."""
    partial = Forms(definitions, partial=True)
    keys = _keys(partial)
    shape = definitions["PartialShape"]["properties"]
    shape |= {key: described(any_of([own, {"enum": [False]}]), own["description"]) for key, own in shape.items()}
    return partial.closed(keys, []) | {"patternProperties": {rf"^({'|'.join(keys)})\.": {}}}


def _scan(definitions: dict[str, Schema], keys: list[str]) -> Schema:
    values = {"$ref": "#/definitions/Scanned"}
    definitions["Scanned"] = any_of(
        [{"type": "array", "minItems": 1}, {"type": "object", "additionalProperties": values}]
    )
    return {
        "type": "object",
        "patternProperties": {rf"^({'|'.join(keys)})($|\.)": values},
        "additionalProperties": False,
    }
