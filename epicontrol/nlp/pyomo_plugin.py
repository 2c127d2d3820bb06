"""Enters "epicontrol.ipopt" in Pyomo's SolverFactory, without importing Pyomo.

Pyomo has no entry point for solvers: it loads a fixed list of its own plugins. So the name is entered at once if Pyomo
is loaded, and otherwise by an import hook, which removes itself when Pyomo is.
"""

import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

NAME = "epicontrol.ipopt"
HOME = "pyomo.opt"
"""The package that holds the factory. `pyomo.environ` imports it."""


def register() -> None:
    if HOME in sys.modules:
        _enter(sys.modules[HOME])
    elif not any(isinstance(finder, _AfterImport) for finder in sys.meta_path):
        sys.meta_path.insert(0, _AfterImport())


def _enter(home: ModuleType) -> None:
    home.SolverFactory.register(NAME, doc="The IPOPT in CasADi's wheel, for continuous models")(_solver)


def _solver(**keys: Any) -> Any:
    """CasADi is loaded only once the solver is asked for."""
    from epicontrol.nlp.pyomo_solver import IpoptSolver

    return IpoptSolver(type=NAME, **keys)


class _AfterImport:
    """A finder and loader for `HOME` alone. It leaves the work to those that would have done it."""

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name != HOME:
            return None
        others = (own for own in sys.meta_path[sys.meta_path.index(self) + 1 :] if hasattr(own, "find_spec"))
        spec = next(filter(None, (own.find_spec(name, path, target) for own in others)), None)
        if spec:
            self._loader: Any = spec.loader
            spec.loader = self  # type: ignore[assignment]
        return spec

    def create_module(self, spec: ModuleSpec) -> Any:
        return self._loader.create_module(spec)

    def exec_module(self, module: Any) -> None:
        module.__loader__ = module.__spec__.loader = self._loader
        self._loader.exec_module(module)
        # A new list, since another thread may be going through the old one.
        sys.meta_path = [finder for finder in sys.meta_path if finder is not self]
        _enter(module)
