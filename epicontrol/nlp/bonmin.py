"""Hands a program with some whole-number unknowns to Bonmin, the branch and bound in CasADi's wheel."""

import faulthandler
import io
import os
import pickle
import signal
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext, redirect_stdout, suppress
from tempfile import TemporaryFile
from typing import NamedTuple, cast

import casadi as ca
import numpy as np

from epicontrol.nlp.ipopt import Ipopt
from epicontrol.nlp.program import Program

MOST_ITERATIONS = 150
"""IPOPT's budget at one node. A node that needs more is nearly always one that cannot meet the limits."""


class Branched(NamedTuple):
    """`z` is None if nothing was found. `finished` says that no branch was left when the search ended."""

    z: np.ndarray | None
    finished: bool
    iterations: int


GAVE_UP = Branched(None, False, 0)


def branch(program: Program, whole: np.ndarray, ipopt: Ipopt, nodes: int, cutoff: float) -> Branched:
    """The best point within so many `nodes` that costs less than `cutoff`, with integers where `whole` is true."""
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
        "discrete": whole.tolist(),
        **{name: getattr(program, name) for name in ("grad_f", "jac_g", "hess_lag")},
        **dict.fromkeys(("pass_nonlinear_variables", "pass_nonlinear_constraints", "calc_lam_p", "print_time"), False),
        **dict.fromkeys(("show_eval_warnings", "inputs_check", "calc_multipliers"), False),
        "no_nlp_grad": True,
    }
    bounds = {"lbx": program.lower, "ubx": program.upper, "lbg": program.row_lower, "ubg": program.row_upper}

    def search() -> Branched:
        solver = ca.nlpsol("minlp", "bonmin", {"x": program.z, "f": program.f, "g": program.g}, settings)
        found, stats = solver(x0=program.start, **bounds), solver.stats()
        status, z = stats["return_status"], found["x"].full().ravel()
        has_answer = status in ("SUCCESS", "LIMIT_EXCEEDED") and float(found["f"]) < min(cutoff, 1e50)
        return Branched(z if has_answer else None, status in ("SUCCESS", "INFEASIBLE"), stats["n_call_nlp_hess_l"])

    if hasattr(os, "fork"):
        return _in_a_child(search, ipopt.verbose)
    with suppress(RuntimeError), nullcontext() if ipopt.verbose else redirect_stdout(io.StringIO()):
        return search()
    return GAVE_UP


def _in_a_child(search: Callable[[], Branched], verbose: bool) -> Branched:
    """Bonmin prints whatever its log level, takes over Ctrl-C for good, and can crash where IPOPT fails at a node."""
    with TemporaryFile() as answer:
        with warnings.catch_warnings(action="ignore"):  # About threads, of which the child needs none.
            child = os.fork()
        if not child:
            try:
                faulthandler.disable()
                for stream in () if verbose else (1, 2):
                    os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
                with open(1, "w", buffering=1) as sys.stdout, open(2, "w", buffering=1) as sys.stderr:
                    pickle.dump(search(), answer)
                answer.flush()
                os._exit(0)
            finally:
                os._exit(1)
        try:
            status = os.waitpid(child, 0)[1]
        except BaseException:
            os.kill(child, signal.SIGKILL)
            os.waitpid(child, 0)
            raise
        answer.seek(0)
        return GAVE_UP if status else cast(Branched, pickle.load(answer))
