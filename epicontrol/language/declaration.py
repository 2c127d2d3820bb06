"""The base of everything that users declare, its validators, and the TOML it is read from.

Errors are in plain words.
"""

import math
import re
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from datetime import date
from numbers import Real
from typing import Annotated, Any, ClassVar, Literal, NoReturn, Self, TypeVar, cast

import numpy as np
from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.expression.parse import label, normalise, parse
from epicontrol.language.expression.tree import subscripted

T = TypeVar("T")


class Written:
    """Marks a field with the forms in which a study file may write it, for the JSON Schema. With none, only Python can.

    A form is a type, another `Written`, the name of a declaration that cannot be imported here, `[form]` for a list, or
    a dict of keys and their forms, in which `str` stands for any other key.
    """

    def __init__(self, *forms: Any) -> None:
        self.forms = forms


@dataclass(frozen=True)
class Choice(BeforeValidator):
    """A validator that takes one of `options`. The schema lists them."""

    options: tuple[str, ...] = ()


@dataclass(frozen=True)
class OrTable(BeforeValidator):
    """A validator that lets a bare value stand for a table with that value under `key`."""

    key: str = ""


class OneOrMore(BeforeValidator):
    """A validator that lets one item stand for a list of it."""


_EXPECTED = {
    "dict_type": "a table, such as { name = 1 }",
    "model_type": "a table, such as { name = 1 }",
    "tuple_type": "a list in square brackets",
    "string_type": "text in quotes",
    "bool_type": "true or false",
}


class Cache(dict[Any, Any]):
    """What a declaration has worked out about itself. It has no part in comparing, and is not pickled."""

    def __eq__(self, other: object) -> bool:
        return True

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


AT_IMPORT = ConfigDict(defer_build=False)
"""For the declarations that every solve uses. The validators of the rest are built on first use."""


class Declaration(BaseModel):
    """A frozen pydantic model that raises `InputError`, with the key at fault, and refuses unknown keys."""

    model_config = ConfigDict(frozen=True, extra="forbid", defer_build=True)

    other_keys: ClassVar[Mapping[str, Any]] = {}
    """Keys that `__init__` works into the fields, each with its form as in `Written`."""
    inheritable: ClassVar[tuple[str, ...]] = ()
    """Required keys that a model from the catalogue may supply."""
    hidden: ClassVar[tuple[str, ...]] = ()
    """Fields that epicontrol fills in, and no user does."""

    def __init__(self, /, **keys: Any) -> None:
        require_known({key: own for key, own in keys.items() if key not in self.hidden}, self.known_keys())
        try:
            super().__init__(**keys)
        except ValidationError as error:
            raise _translate(error, keys) from None

    def _remembered(self, key: Any, work_out: Callable[[], T]) -> T:
        """The result of `work_out`, computed once for each `key` in the life of this declaration."""
        cache = self.__dict__.setdefault("_cache", Cache())
        if key not in cache:
            cache[key] = work_out()
        return cast(T, cache[key])

    @classmethod
    def known_keys(cls) -> list[str]:
        return [key for key in (*cls.model_fields, *cls.other_keys) if key not in cls.hidden]

    def replace(self, **keys: Any) -> Self:
        """A copy with some keys replaced, validated afresh."""
        return type(self)(**{key: own for key, own in self if key in self.model_fields_set} | keys)

    def to_dict(self) -> dict[str, Any]:
        """The declaration as a study file holds it. Keys at their defaults are left out."""
        fields = type(self).model_fields
        return {key: plain(value) for key, value in self if value != fields[key].default}


class FrozenDict(dict[str, T]):
    """A dict that cannot be changed, and so can be hashed."""

    def _refuse(self, *args: Any, **keys: Any) -> NoReturn:
        raise TypeError("Declarations are frozen. Make a changed copy with .replace(...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return FrozenDict, (dict(self),)


def require_known(keys: Mapping[str, Any], known: list[str]) -> None:
    for key in keys:
        if key not in known:
            raise InputError(f"This key is unknown. {nearest(key, known)}", (key,))


def require_table(value: Any) -> Mapping[str, Any]:
    if not isinstance(value, Mapping) or not all(isinstance(key, str) for key in value):
        raise InputError(f"This must be {_EXPECTED['dict_type']}, not {_shown(value)}.")
    return value


def is_list(value: Any) -> bool:
    return isinstance(value, list | tuple | np.ndarray)


def one_or_more(value: Any) -> tuple[Any, ...]:
    return tuple(value) if is_list(value) else () if value is None else (value,)


def pair(value: Any, form: str = "[lower, upper]") -> tuple[Any, Any]:
    if not is_list(value) or len(value) != 2:
        raise InputError(f"This must be {form}, not {_shown(value)}.")
    return value[0], value[1]


def unbounded_number(value: Any) -> float:
    if isinstance(value, str) and value in ("inf", "-inf"):  # As JSON has to spell them.
        return float(value)
    if isinstance(value, bool) or not isinstance(value, Real) or value != value:
        cure = " Remove the quotes." if isinstance(value, str) and re.fullmatch(r"[\d.eE+-]+", value) else ""
        raise InputError(f"This must be a number, not {_shown(value)}.{cure}")
    try:
        return float(value)
    except OverflowError:
        raise InputError("This number is too large. Use larger units.") from None


def number(value: Any) -> float:
    if math.isinf(result := unbounded_number(value)):
        raise InputError(f"This must be a finite number, not {result}.")
    return result


def positive(value: Any) -> float:
    if (result := number(value)) <= 0:
        raise InputError(f"This must be above 0, not {result:g}.")
    return result


def not_negative(value: Any) -> float:
    if (result := number(value)) < 0:
        raise InputError(f"This must be 0 or more, not {result:g}.")
    return result


def whole(value: Any) -> int:
    if (result := number(value)) < 0 or result != int(result):
        raise InputError(f"This must be a whole number, 0 or more, not {result:g}.")
    return int(result)


def formula(value: Any) -> float | str:
    """A number, or the text of an expression that parses."""
    if isinstance(value, str):
        parse(value)
        return value
    if not isinstance(value, Real) or isinstance(value, bool):
        raise InputError(f"This must be a number, or an expression in quotes, not {_shown(value)}.")
    return number(value)


def identifier(text: str) -> str:
    if not (name := normalise(text)).isidentifier():
        raise InputError(f"'{text}' cannot be a name. Use letters, digits and '_', with no digit first.")
    return name


def flat_name(text: str) -> str:
    """A name, or one stratum's: I["65+"] or I[65+]."""
    if found := re.fullmatch(r"([^\[\]]+)\[([^\[\]]+)\]\s*", text):
        return subscripted(identifier(found[1]), *map(label, found[2].split(",")))
    return identifier(text)


def choice(*options: str) -> BeforeValidator:
    def choose(value: Any) -> str:
        if not isinstance(value, str) or value not in options:
            raise InputError(f"{_shown(value)} is not an option. {nearest(str(value), options)}")
        return value

    return Choice(choose, options=options)


def or_table(key: str) -> BeforeValidator:
    """Let a bare value stand for a table that holds it under `key`."""
    return OrTable(lambda value: value if isinstance(value, Mapping | Declaration) else {key: value}, key=key)


def named(table: Any, spelling: Callable[[str], str] = identifier) -> dict[str, Any]:
    """A table whose keys are names, each in its normal form."""
    result: dict[str, Any] = {}
    for key, value in require_table(table).items():
        with at_key(key):
            if (name := spelling(key)) in result:
                raise InputError(f"'{name}' is declared twice, in spellings that look alike. Keep one.")
        result[name] = value
    return result


Finite = Annotated[float, BeforeValidator(number)]
Positive = Annotated[float, BeforeValidator(positive), Written(Annotated[float, Field(gt=0)])]
NotNegative = Annotated[float, BeforeValidator(not_negative), Written(Annotated[float, Field(ge=0)])]
Whole = Annotated[int, BeforeValidator(whole), Written(Annotated[int, Field(ge=0)])]
Formula = Annotated[float | str, BeforeValidator(formula)]
Bound = Annotated[float, BeforeValidator(unbounded_number), Written(float, Literal["inf", "-inf", None])]
"""JSON has no infinity, so an editor hands `inf` to the schema as null."""
Bounds = Annotated[tuple[Bound, Bound], BeforeValidator(lambda value: pair(value))]
OR_FALSE = BeforeValidator(lambda value: None if value is False else value)
"""Lets `false` stand for leaving a key out, so that a scenario can undo it."""
Many = OneOrMore(one_or_more)
Table = Annotated[dict[str, T], AfterValidator(FrozenDict)]
Named = Annotated[dict[str, T], BeforeValidator(lambda table: named(table)), AfterValidator(FrozenDict)]
FlatNamed = Annotated[dict[str, T], BeforeValidator(lambda table: named(table, flat_name)), AfterValidator(FrozenDict)]


def _shown(value: Any) -> str:
    """A value as a message quotes it, cut short."""
    text = str(value).lower() if isinstance(value, bool | date) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def plain(value: Any) -> Any:
    """A declared value as TOML or JSON can hold it: declarations become dicts, and tuples lists."""
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return [plain(item) for item in value] if isinstance(value, tuple) else value


def _translate(error: ValidationError, keys: Mapping[str, Any]) -> InputError:
    """The first of pydantic's errors in `keys`, in our words and under the key at fault."""
    first = error.errors()[0]
    if first["loc"][1:2] == (0,) and not is_list(keys.get(str(first["loc"][0]))):  # One value stood for a list.
        first["loc"] = (first["loc"][0], *first["loc"][2:])
    if isinstance(cause := first.get("ctx", {}).get("error"), InputError):
        return InputError(cause.message, (*first["loc"], *cause.key))
    if first["type"] == "missing":
        return InputError("This key is required. Add it.", first["loc"])
    if expected := _EXPECTED.get(first["type"]):
        return InputError(f"This must be {expected}, not {_shown(first['input'])}.", first["loc"])
    return InputError(f"{first['msg']}, not {_shown(first['input'])}.", first["loc"])


_TOML_CURES = [
    ("^```", "Remove the lines of backticks around the study."),
    ("[“”‘’]", 'Replace the curly quotes with straight ones (").'),
    (r"^\s*[^\"'=#]*->", 'Put a flow in quotes: "S -> I" = "beta * S * I / N".'),
    (r"(^|[{,])\s*\w*[^\x00-\x7f]\w*\s*=", 'Put a name with letters beyond A to Z in quotes: "β" = 0.5.'),
    (r"=\s*\d+,\d", "Write numbers with a decimal point and no commas."),
    (r"=\s*-?\.\d", "Write a digit before the decimal point: 0.5."),
    (r"\\", "Write a path with forward slashes."),
    (r"=\s*([A-Za-z_(]|[\d.]+\s*[*/])", 'Put text and expressions in quotes: gamma = "1/14".'),
]
MAX_KEY_PARTS = 50
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""")
"""tomllib's time and memory grow with the square of a dotted key's parts."""


def parse_toml(text: str) -> dict[str, Any]:
    """TOML text as a table. A syntax error comes with its line, and the cure if it is a usual slip."""
    text = re.sub("[\u00a0\u202f]", " ", text)  # Text copied from a page has no-break spaces.
    if found := _LONG_KEY.search(text):
        number = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"A key on line {number} has over {MAX_KEY_PARTS} parts, and no study has such a key. Remove it."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("This TOML is nested too deeply. Remove the extra brackets.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        cure = next((cure for pattern, cure in _TOML_CURES if re.search(pattern, line)), "")
        if re.search("overwrite|twice|Duplicate", str(error)):
            cure = "A key may appear once. Give two flows between the same compartments a name each."
        shown = f"\n    {line[:120]}\n" if line else " "
        raise InputError(
            f"This is not valid TOML: {error}.{shown}{cure or 'Check the quotes, commas and brackets there.'}"
        ) from None


def words_in(value: Any, formulas: Mapping[str, Any] = {}) -> set[str]:
    """The words in every text of a nested `value`, but not in its keys.

    A word that names one of the `formulas` brings in the words of that formula too.
    """
    found, pending = set[str](), [value]
    while pending:
        if isinstance(item := pending.pop(), str):
            words = set(re.findall(r"\w+", normalise(item))) - found
            found |= words
            pending += [formulas[word] for word in words if word in formulas]
        elif isinstance(item, Mapping):
            pending += item.values()
        elif is_list(item):
            pending += list(item)
    return found
