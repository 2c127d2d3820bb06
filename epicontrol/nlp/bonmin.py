"""Hands a program with some whole-number unknowns to Bonmin, the branch and bound in CasADi's wheel."""

import ctypes
import io
import logging
import os
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, redirect_stdout
from tempfile import TemporaryFile
from typing import NamedTuple

import casadi as ca
import numpy as np

from epicontrol.errors import SolveError
from epicontrol.nlp.ipopt import Ipopt
from epicontrol.nlp.program import Program

log = logging.getLogger("epicontrol")

MOST_ITERATIONS = 150
"""IPOPT's budget at one node. A node that needs more is nearly always one that cannot meet the limits."""
_INTERRUPTED = threading.Event()
"""Bonmin keeps Ctrl-C in its globals, which then cut every later search short."""


class Branched(NamedTuple):
    """`z` is None if nothing was found. `finished` says that no branch was left when the search ended."""

    z: np.ndarray | None
    finished: bool
    iterations: int


def branch(program: Program, whole: np.ndarray, ipopt: Ipopt, nodes: int, cutoff: float) -> Branched:
    """The best point within so many `nodes` that costs less than `cutoff`, with integers where `whole` is true."""
    if _INTERRUPTED.is_set():
        raise SolveError("Bonmin was interrupted earlier, and cannot search again in this process. Restart Python.")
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
    with nullcontext() if ipopt.verbose else _silenced(), _keeping_interrupts():
        solver = ca.nlpsol("minlp", "bonmin", {"x": program.z, "f": program.f, "g": program.g}, settings)
        try:
            found = solver(x0=program.start, **bounds)
        except RuntimeError as error:  # Bonmin throws where IPOPT fails at the root.
            log.debug("Bonmin gave up: %s", error)
            return Branched(None, False, 0)
    stats = solver.stats()
    if (status := stats["return_status"]) == "USER_INTERRUPT":
        _INTERRUPTED.set()
        raise KeyboardInterrupt
    z = found["x"].full().ravel()
    has_answer = status in ("SUCCESS", "LIMIT_EXCEEDED") and float(found["f"]) < min(cutoff, 1e50)
    return Branched(z if has_answer else None, status in ("SUCCESS", "INFEASIBLE"), stats["n_call_nlp_hess_l"])


@contextmanager
def _silenced() -> Iterator[None]:
    """Bonmin prints whatever its log level: partly through Python's stdout, and partly through C's."""
    flush = (ctypes.CDLL(None) if os.name == "posix" else ctypes.CDLL("ucrtbase")).fflush
    flush(None)
    with TemporaryFile() as sink, redirect_stdout(io.StringIO()):
        kept = os.dup(1)
        os.dup2(sink.fileno(), 1)
        try:
            yield
        finally:
            flush(None)
            os.dup2(kept, 1)
            os.close(kept)


@contextmanager
def _keeping_interrupts() -> Iterator[None]:
    """Bonmin takes over Ctrl-C, and does not give it back."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)
