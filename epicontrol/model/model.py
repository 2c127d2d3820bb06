"""The Model: what a user declares."""

import math
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Self

import tomli_w
from pydantic import model_validator

from epicontrol.data.parameters import NEEDS_STRATA
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import on_grid
from epicontrol.language.declaration import AT_IMPORT, flat_name, parse_toml, require_table
from epicontrol.language.wording import listed
from epicontrol.model.catalogue import names, overrides, written_out
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.equilibria import Equilibrium, equilibria
from epicontrol.model.flat import at_means, flat
from epicontrol.model.keys import ModelKeys, in_stratum_order, require_shape, with_entries
from epicontrol.model.reproduction import reproduction_number
from epicontrol.model.strata import checked_labels, labels_per
from epicontrol.model.structure import Structure


class Model(ModelKeys):
    """A compartmental model, written as flows.

    Args:
        compartments: Each compartment's initial value, a number or an expression of parameters.
        flows: "S -> I", or "infection: S -> I", to its rate in people (not per head) for each unit of time.
        parameters: Numbers, expressions of other parameters and `t`, `{"steps": [[time, value], ...]}`, or in a
            fit `{"column": name}`. A step's time may be a parameter.
        controls: `[lower, upper]`, or a table of `bounds`, `idle`, `history` and `per`.
        definitions: Named sub-expressions, such as `N = "S + I + R"`.
        stages: For a stay that is not exponential, a compartment's number of stages, such as `{"E": 3}`.
        stochastic: Whether a simulation's flows are chance events among whole people. Fits and plans use the mean.
        auxiliary: States that are not people, each a table of `derivative` and `initial`.
        infections: The flows that infect, where that cannot be inferred.
        start: When the initial values hold: a number or a date.
        time_unit: How dates convert to time.
        dynamics: `{"euler": step}` for a model in discrete time.
        restart: A `time`, and the `state` from which a run goes on when it gets there. A fit with `states` sets it.
        strata: Labels of age groups or regions; or a table of several axes, such as `{"age": [...], "region": [...]}`.
            Each compartment is then a vector, and a parameter or an initial value may be a list, a labelled Series or
            DataFrame, or `{"path": file}`; a parameter also a matrix.
        shared: The compartments that are one for all strata.
        uncertain: Independent distributions of parameters, such as `{"xi": {"uniform": [0.1, 0.6]}}`.
        labels: Words for declared names, such as `{"H": "People in hospital"}`, for sentences, tables and plots.
        use: A model from the catalogue, which the other keys then override.
    """

    model_config = AT_IMPORT
    other_keys: ClassVar = {"use": Literal[tuple(names())]}
    inheritable = ("compartments", "flows")

    def __init__(self, /, *, use: str | None = None, **keys: Any) -> None:
        given = {"use": use, **keys}
        keys = written_out(given if use is None else {"time_unit": "day", **given})  # Its defaults have a unit.
        with at_key("strata"):
            labels = checked_labels(keys.get("strata", ()))
        for section in ("compartments", "parameters"):
            if isinstance(keys.get(section), Mapping):
                keys[section] = dict(keys[section])
                for name, value in keys[section].items():
                    with at_key(section, str(name)):
                        keys[section][name] = in_stratum_order(value, labels)
        super().__init__(**keys)
        self._remembered("overrides", lambda: overrides(given))

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        self._check_strata()
        self._check_uncertain()
        equations = as_declared(self)
        if not equations.awaits_data:
            equations.system()
        if self.restart and self.restart.state.keys() != equations.initial.keys():
            raise InputError(f"Give every compartment, and no more: {listed(equations.initial)}.", ("restart", "state"))
        if self.restart and (name := min(self.restart.others.keys() - equations.other_states, default=None)):
            raise InputError(f"{name} is no auxiliary state or stage. Remove it.", ("restart", "others"))
        if self.restart and not equations.awaits_data:
            with at_key("restart", "time"):
                span = equations.clock.time(self.restart.time) - equations.start
                if span <= 0 or (self.dynamics and not on_grid(span, self.dynamics.euler)):
                    raise InputError("This must come after the model's start, and on one of any Euler steps. Move it.")
        return self

    def _check_strata(self) -> None:
        for section in ("compartments", "parameters"):
            for name, value in getattr(self, section).items():
                with at_key(section, name):
                    require_shape(value, self.strata)
        for name, control in self.controls.items():
            with at_key("controls", name, "per"):
                labels = labels_per(self.strata, control.per, "This control is")
            with at_key("controls", name, "history"):
                require_shape(control.history, labels or self.strata)
        for name in self.shared:
            if not self.strata or name not in self.compartments:
                hint = nearest(name, self.compartments) if self.strata else NEEDS_STRATA
                raise InputError(f"'{name}' is not a compartment of a model with strata. {hint}", ("shared",))

    def _check_uncertain(self) -> None:
        for name in self.uncertain:
            if name in (*self.controls, *self.definitions):
                cure = "Multiply it by an uncertain factor where it is used."
                raise InputError(f"Only a parameter can be uncertain, and {name} is none. {cure}", ("uncertain", name))
            if name in self.compartments:
                cure = f'Write {name} = "{name}0", and make {name}0 uncertain.'
                raise InputError(
                    f"{name} is a compartment, and only a parameter can be uncertain. {cure}", ("uncertain", name)
                )
            if name in self.parameters and not isinstance(flat(self).parameters.get(name), float):
                cure = "Remove it from parameters; or multiply it by an uncertain factor where it is used."
                raise InputError(f"{name} is declared as more than a plain number. {cure}", ("uncertain", name))

    def with_values(self, **values: Any) -> Self:
        """A copy with new values for some parameters, or new initial values for some compartments.

        One stratum's value is named as in `**{"beta[65+]": 0.2}`. An uncertain parameter that is given one is certain.
        """
        given = {flat_name(name): value for name, value in values.items()}
        for name in given.keys() - {*self.parameters, *self.compartments}:
            with at_key(name):
                Equations(self).require_value(name)
        return self.replace(
            parameters=with_entries(self.parameters, given, self.strata)
            | {n: given[n] for n in self.uncertain if n in given},
            compartments=with_entries(self.compartments, given, self.strata),
            uncertain={name: own for name, own in self.uncertain.items() if name not in given},
        )

    def _unchecked(self, **keys: Any) -> Self:
        """`replace` without validation, for a model that is known to be sound or is about to be checked anyway."""
        return self.model_construct(**{**dict(self), **keys})

    def r0(self) -> float:
        """The basic reproduction number, from the next-generation matrix, with the controls idle.

        It is taken at the disease-free equilibrium if births and deaths lead to one, and otherwise at the start.
        Uncertain parameters are at their means.
        """
        value, _ = reproduction_number(Structure(Equations(at_means(self))))
        if math.isnan(value) and self.auxiliary:
            cure = "If one of them infects, as water does, make it a compartment. Otherwise name the infections."
            raise InputError(f"R0 is not defined, and cannot follow auxiliary states. {cure}", ("auxiliary",))
        if math.isnan(value):
            raise InputError(
                "R0 is not defined: no flow could be recognised as an infection, or the rates are undefined "
                'without infected people. Name the flows that infect, as in infections = ["infection"].',
                ("infections",),
            )
        return value

    def r0_formula(self) -> Any:
        """R0 as a SymPy expression in the parameters, with the controls idle.

        Where there is no short formula, it is a named tuple of the next-generation matrices `F` and `V`, and their
        `compartments`. R0 is then the spectral radius of F V⁻¹.
        """
        from epicontrol.model.formulas import Formulas  # SymPy takes a third of a second to import.

        return Formulas(self).r0(self.r0())

    def equilibria(self) -> list[Equilibrium]:
        """The states that do not change, by the number infected, with the controls idle and the rates of the start.

        Each has a `state` by name, its `stability` and `eigenvalues`, and whether it is `disease_free` and `stable`.
        """
        return equilibria(Structure(Equations(at_means(self), closed=False)))

    def to_toml(self) -> str:
        """The `[model]` table of a study file."""
        return tomli_w.dumps({"model": self.to_dict()})

    @classmethod
    def from_toml(cls, text: str) -> Self:
        """The model in the text of a study file."""
        study = parse_toml(text)
        with at_key("model"):
            return cls(**require_table(study.get("model")))
