"""The problems of the comparison. Each is a study file, with its tables and its catalogue model written out."""

import re
import tomllib
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

import epicontrol as ec

ROOT = Path(__file__).parents[2]
Study = dict[str, Any]

PLANNERS = ("opti", "pyomo", "rockit", "gekko")
FITTERS = (*PLANNERS, "scipy")
SPREAD = 1.15
"""`--vary` multiplies or divides each number by up to this."""


@dataclass(frozen=True)
class Problem:
    """An answer is right if it passes no limit by over `excess`, and costs within `gap` of the best that does so."""

    name: str
    path: str
    peers: tuple[str, ...]
    varied: tuple[str, ...]
    known: float
    """The lowest cost known for the study as it is filed."""
    gap: float = 1e-4
    excess: float = 1e-3
    factor: float = 1
    """How many times faster than the `rival` we must be. That is by default the fastest peer."""
    rival: str | None = None
    megabytes: float = np.inf
    on_pyomo: bool = False
    """Whether our Pyomo back end is timed too."""
    prepare: Callable[[Study], None] = lambda study: None

    @property
    def section(self) -> str:
        return "fit" if "scipy" in self.peers else "control"

    @property
    def lines(self) -> int:
        """Of the study file, without comments and the sections that the solve does not read."""
        sections = re.split(r"^(?=\[)", (ROOT / self.path).read_text(encoding="utf-8"), flags=re.MULTILINE)
        read = ("[model", f"[{self.section}", *(["[data"] if self.section == "fit" else []))
        return sum(len(re.findall(r"^\w|^[\[\"]", own, re.MULTILINE)) for own in sections if own.startswith(read))

    def study(self, country: str | None = None, seed: int | None = None) -> Study:
        filed = tomllib.loads((ROOT / self.path).read_text(encoding="utf-8"))
        study = {"model": _written_out(filed["model"], country), self.section: filed[self.section]}
        if self.section == "fit":
            study["data"] = _columns(filed, (ROOT / self.path).parent)
        self.prepare(study)
        if country and (people := self._people(filed)):
            _scale_limit(study, sum(study["model"]["parameters"]["N"]) / people)
        if seed is not None:
            _vary(study, self.varied, np.random.default_rng(seed))
        return study

    def _people(self, filed: Study) -> float | None:
        """The population of the study's own country, where it reads one."""
        return sum(_written_out(filed["model"])["parameters"]["N"]) if "strata" in filed["model"] else None


def _written_out(model: Study, country: str | None = None) -> Study:
    if use := model.get("use"):
        base = tomllib.loads((Path(ec.__file__).parent / f"model/catalogue/{use}.toml").read_text(encoding="utf-8"))
        model = {key: own | model.get(key, {}) for key, own in base["model"].items()}
    read = {name: own for name, own in model["parameters"].items() if isinstance(own, dict) and "dataset" in own}
    if not read:
        return model
    read = {name: own | {"country": country or own["country"]} for name, own in read.items()}
    found = ec.Model(**model | {"parameters": model["parameters"] | read}).parameters
    return model | {"parameters": model["parameters"] | {name: np.array(found[name]).tolist() for name in read}}


def _columns(filed: Study, folder: Path) -> dict[str, list[Any]]:
    source = dict(filed["data"])
    table = (ec.read(folder / source.pop("path"), **source) if "path" in source else ec.read(**source)).table
    return {"date": [str(day.date()) for day in table.index]} | {n: table[n].tolist() for n in filed["fit"]["observe"]}


def _scale_limit(study: Study, factor: float) -> None:
    load, most = study["control"]["subject_to"][0].split("<=")
    study["control"]["subject_to"] = [f"{load}<= {float(most) * factor:.6g}"]


def _vary(study: Study, names: tuple[str, ...], random: np.random.Generator) -> None:
    for name in names:
        factor = float(SPREAD ** random.uniform(-1, 1))
        if name == "limit":
            _scale_limit(study, factor)
        elif name in study.get("data", {}):
            study["data"][name] = random.poisson(study["data"][name]).astype(float).tolist()
        elif name == "smoothness":
            study["fit"][name] *= factor**8
        else:
            study["model"]["parameters"][name] *= factor


def _one_fit(study: Study) -> None:
    """One smoothness, on the rows before the study's validation week."""
    rows = study["data"]["date"].index(str(study["fit"].pop("validate")[0]))
    study["data"] = {name: column[:rows] for name, column in study["data"].items()}
    study["fit"]["smoothness"] = 1e4
    del study["fit"]["method"]


PROBLEMS = {
    problem.name: problem
    for problem in (
        Problem(
            "seir-cap", "solvers/seir-cap.toml", PLANNERS, ("beta", "sigma", "gamma", "I0", "limit"), 80.408,
            on_pyomo=True,
        ),
        Problem(
            "italy-ages", "solvers/italy-ages.toml", ("shooting", *PLANNERS), ("beta", "sigma", "limit"), 8.3203,
            factor=5, rival="shooting", megabytes=1000,
        ),
        Problem(
            "tuberculosis", "formulations/tuberculosis.toml", PLANNERS, ("beta1", "beta2", "k1", "r1", "r2", "q"),
            5152.076, on_pyomo=True,
        ),
        Problem(
            "dengue", "formulations/dengue-ode.toml", PLANNERS, ("beta1", "beta3", "b", "gamma", "mu_v"), 1_201_967,
            on_pyomo=True,
        ),
        # Its local optima lie 2% apart, and a plan that uses up the 1% is cheaper still.
        Problem(
            "incubation", "formulations/uncertain-incubation.toml", PLANNERS, ("beta", "limit"), 68.49,
            gap=0.03, excess=0.01,
        ),
        Problem("eradication", "formulations/quickest-eradication.toml", ("opti", "rockit"), ("R0", "mu"), 3.518495),
        Problem("influenza", "examples/school-influenza.toml", FITTERS, ("in_bed",), 3589.85),
        # It has another local optimum at 7.13.
        Problem(
            "sidarthe", "formulations/sidarthe-italy.toml", FITTERS, ("smoothness", "theta", "tau"), 5.4896,
            prepare=_one_fit,
        ),
    )
}  # fmt: skip
