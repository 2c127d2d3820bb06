"""Hands a program with some integer unknowns to Bonmin, the branch and bound in CasADi's wheel.

Bonmin prints whatever its log level, takes over Ctrl-C for good, can crash where IPOPT fails at a node, and reads any
`bonmin.opt` in the working folder. So a new Python process runs it, in an empty folder, with this file as its script.
"""

from __future__ import annotations

import os
import pickle
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any, NamedTuple

import casadi as ca
import numpy as np

if TYPE_CHECKING:  # The child imports nothing of epicontrol, and so starts quickly.
    from epicontrol.nlp.ipopt import Ipopt
    from epicontrol.nlp.program import Program

MOST_ITERATIONS = 150
"""IPOPT's budget at one node. A node that needs more is nearly always one that cannot meet the limits."""
ANSWER = "answer.pickle"
"""The child makes this file once it has read the program, and fills it if Bonmin returns."""


class Branched(NamedTuple):
    """`z` is None if nothing was found. `finished` says that no branch was left when the search ended."""

    z: np.ndarray | None
    finished: bool
    iterations: int


def branch(program: Program, integer: np.ndarray, ipopt: Ipopt, nodes: int, cutoff: float) -> Branched:
    """The best point within so many `nodes` that costs less than `cutoff`, with integers where `integer` is true."""
    if np.any(program.lower > program.upper):
        return Branched(None, True, 0)
    options = ipopt.options(warm=False) | {
        "max_iter": min(ipopt.max_iterations, MOST_ITERATIONS),
        "print_level": 0,
        # Fixing some of the integers leaves rows that hold only as equations, and so no interior.
        "bound_relax_factor": 1e-8,
        "constr_viol_tol": 1e-6,
        "compl_inf_tol": 1e-6,
        "barrier_tol_factor": 10.0,
        "algorithm": "B-BB",
        "node_limit": nodes,
        # Strong branching solves programs that no node counts, and "most-fractional" can crash the process.
        "variable_selection": "osi-simple",
        # The dive at the root is outside the budget too, and crashes where one of its solves fails.
        "heuristic_dive_MIP_fractional": "no",
        "nlp_failure_behavior": "fathom",
        "allowable_fraction_gap": 1e-4,
        "cutoff": min(cutoff, 1e100),
    }
    settings = {
        "bonmin": options,
        "discrete": integer.tolist(),
        **{name: getattr(program, name) for name in ("grad_f", "jac_g", "hess_lag")},
        **dict.fromkeys(("pass_nonlinear_variables", "pass_nonlinear_constraints", "calc_lam_p", "print_time"), False),
        **dict.fromkeys(("show_eval_warnings", "inputs_check", "calc_multipliers"), False),
        "no_nlp_grad": True,
    }
    bounds = {"lbx": program.lower, "ubx": program.upper, "lbg": program.row_lower, "ubg": program.row_upper}
    nlp = ca.Function("nlp", [program.z, ca.MX.sym("p", 0)], [program.f, program.g], ["x", "p"], ["f", "g"])
    if not (answer := _in_a_child((nlp, settings, {"x0": program.start, **bounds}), ipopt.verbose)):
        return Branched(None, False, 0)
    status, z, cost, iterations = answer
    has_answer = status in ("SUCCESS", "LIMIT_EXCEEDED") and cost < min(cutoff, 1e50)
    return Branched(z if has_answer else None, status in ("SUCCESS", "INFEASIBLE"), iterations)


def _in_a_child(task: tuple[Any, ...], verbose: bool) -> Any:
    """What `_search` returns for these arguments, or None if Bonmin failed or crashed."""
    paths = os.pathsep.join(map(os.path.abspath, sys.path))
    with TemporaryDirectory(prefix="epicontrol-") as folder:
        child = subprocess.run(
            [sys.executable, "-P", os.path.abspath(__file__)],
            input=pickle.dumps(task),
            stdout=None if verbose else subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            cwd=folder,
            env=os.environ | {"PYTHONPATH": paths, "OPENBLAS_NUM_THREADS": "1"},
        )
        if not (answer := Path(folder, ANSWER)).exists():
            reason = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
            raise RuntimeError(f"Bonmin's process did not start, and exited with {child.returncode}. {reason}")
        content = answer.read_bytes()
    return pickle.loads(content) if content and not child.returncode else None


def _search(nlp: Any, settings: dict[str, Any], inputs: dict[str, np.ndarray]) -> tuple[str, np.ndarray, float, int]:
    """Bonmin's status, its point and cost, and IPOPT's iterations over all nodes."""
    solver = ca.nlpsol("minlp", "bonmin", nlp, settings)
    found, stats = solver(**inputs), solver.stats()
    return stats["return_status"], found["x"].full().ravel(), float(found["f"]), stats["n_call_nlp_hess_l"]


if __name__ == "__main__":
    task = pickle.load(sys.stdin.buffer)
    with open(ANSWER, "wb") as file, suppress(RuntimeError):
        pickle.dump(_search(*task), file)
