"""Hands a program to IPOPT: the copy inside CasADi's wheel, or the one behind cyipopt."""

import logging
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from functools import cache
from types import ModuleType, SimpleNamespace
from typing import Any, Literal, NamedTuple, Protocol

import casadi as ca
import numpy as np
import threadpoolctl

from epicontrol.errors import InputError

log = logging.getLogger("epicontrol")


Options = dict[str, Any]

Origin = Literal["near", "neighbour", "midway", "midway on a cap", "centre", "rough"]
"""What a warm start is: nearly this program's answer, a like program's answer, or where one stopped midway.

The "centre" is the middle of the bounds, where nothing is known. "rough" is a fit of several rates, as yet unfinished.
"""
Stop = Literal["optimum", "roughly", "midway"]

COMMON: Options = {
    "sb": "yes",  # No banner.
    "option_file_name": "",  # An ipopt.opt in the working folder must not change the answer.
    # The cost is scaled up by the number of intervals, and its gradient's rounding error with it.
    "tol": 1e-6,
    "acceptable_tol": 1e-4,
    "constr_viol_tol": 1e-9,
    "compl_inf_tol": 1e-8,
    "nlp_scaling_method": "none",  # The program is scaled already.
    "bound_relax_factor": 0.0,  # A rate just past its bound may be undefined.
    # MUMPS would pair and scale pivots once, from the first matrix. Later ones can then take minutes.
    # Leave mumps_pivot_order unset too: with AMD, a stiff problem took minutes.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    # Demand a fall in the cost whenever the equations nearly hold. Otherwise steps can cycle at a corner.
    "theta_min_fact": 0.1,
}
QUASI_NEWTON: Options = {"hessian_approximation": "limited-memory", "limited_memory_max_history": 8}
"""For a program that gives no Hessian."""

MIDWAY = 1e-3
"""The barrier at which a coarse solve hands over to a fine one. It hides the differences between their optima."""

# Each decision has a small gradient, so from afar the barrier would fall too soon and steps jam on a cap.
COLD: Options = {"barrier_tol_factor": 0.1, "mu_init": 1e-2, "bound_push": 1e-3, "bound_frac": 1e-3}

_ADAPTIVE: Options = {"mu_strategy": "adaptive", "mu_min": 1e-9, "corrector_type": "affine", "min_refinement_steps": 0}
"""The barrier parameter follows the iterates, so a near start needs few steps and a far one does not jam."""

_CENTRAL: Options = {"bound_mult_init_method": "mu-based", "constr_mult_init_max": 1e8}
"""The multipliers follow from the point, since it is near the central path."""


def _warm(barrier: float) -> Options:
    return {"barrier_tol_factor": 10.0, "mu_init": barrier, "bound_push": barrier, "bound_frac": barrier}


WARM: dict[Origin, Options] = {
    "near": _warm(1e-5),
    # A cap binds at other times than it did for the neighbour. Under a lower barrier, steps jam on it.
    "neighbour": _warm(1e-3),
    "midway": _warm(MIDWAY) | _CENTRAL,
    # The adaptive barrier saves steps along a cap, and not elsewhere.
    "midway on a cap": _warm(MIDWAY) | _CENTRAL | _ADAPTIVE,
    # So high a barrier has one optimum, and the path from it does not depend on any first guess.
    "centre": _warm(1e-3) | {"mu_init": 1.0, "min_refinement_steps": 0},
    "rough": _warm(1e-5) | _ADAPTIVE,
}

STOPS: dict[Stop, Options] = {
    "optimum": {},
    # With the first barrier problem, which is near enough for a starting point.
    "roughly": {"tol": 1e-3, "constr_viol_tol": 1e-5, "compl_inf_tol": 1e-3},
    "midway": {
        "mu_target": MIDWAY,
        "compl_inf_tol": MIDWAY,
        "tol": 1e-2,
        "constr_viol_tol": 1e-4,
        "min_refinement_steps": 0,
    },
}


def from_multipliers(push: float) -> Options:
    """For a start that comes with its multipliers, and is moved off its bounds by `push`."""
    pushed = ("bound_push", "bound_frac", "slack_bound_push", "slack_bound_frac")
    return {
        "warm_start_init_point": "yes",
        **{f"warm_start_{name}": push for name in pushed},
        "warm_start_mult_bound_push": 10 * push,
        **_ADAPTIVE,
    }


class Solvable(Protocol):
    """Minimise f(z) within bounds on z and on g(z). The rest are CasADi functions, as `nlpsol` takes them."""

    start: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    row_lower: np.ndarray
    row_upper: np.ndarray
    z: Any
    f: Any
    g: Any
    grad_f: Any
    jac_g: Any

    @property
    def hess_lag(self) -> Any:
        """None if IPOPT is to estimate it."""


class Exit(NamedTuple):
    """How a solve ended: IPOPT's code; "converged", "nearly" or "failed"; and words to follow the solver's name."""

    code: int
    status: str
    reason: str
    solver: str | None = None
    """What solved the program, if not IPOPT."""


class Multipliers(NamedTuple):
    on_rows: np.ndarray
    on_bounds: np.ndarray


class Found(NamedTuple):
    """A solver's last point `z`. Multipliers of rows and of bounds are positive where an upper bound binds."""

    z: np.ndarray
    exit: Exit
    iterations: int
    on_rows: np.ndarray
    on_bounds: np.ndarray


LOST = 1e10
"""Multipliers this large mean that a solve will not recover, and each further step can take MUMPS minutes."""

EXITS = {
    "Solve_Succeeded": Exit(0, "converged", "converged"),
    "Solved_To_Acceptable_Level": Exit(1, "nearly", "stalled just short of its tolerance"),
    "Infeasible_Problem_Detected": Exit(2, "failed", "could not meet the limits"),
    "Search_Direction_Becomes_Too_Small": Exit(3, "nearly", "could make no further progress"),
    "Diverging_Iterates": Exit(4, "failed", "diverged; look for a value that needs a bound"),
    "User_Requested_Stop": Exit(5, "failed", "lost its way"),
    "Feasible_Point_Found": Exit(6, "failed", "met the equations, with nothing left to choose"),
    "Maximum_Iterations_Exceeded": Exit(-1, "failed", "ran out of iterations; raise the method's max_iterations"),
    "Restoration_Failed": Exit(-2, "failed", "lost its way back to the equations"),
    "Error_In_Step_Computation": Exit(-3, "failed", "could not compute a step"),
    "Maximum_CpuTime_Exceeded": Exit(-4, "failed", "ran out of processor time"),
    "Maximum_WallTime_Exceeded": Exit(-5, "failed", "ran out of time"),
    "Not_Enough_Degrees_Of_Freedom": Exit(-10, "failed", "has more '==' limits than values to choose"),
    "Invalid_Option": Exit(-12, "failed", "refused an option"),
    "Invalid_Number_Detected": Exit(
        -13, "failed", "met an undefined value or slope; look for a log, root or division at zero"
    ),
}


@dataclass(frozen=True)
class Ipopt:
    """IPOPT's settings. `solver` is "ipopt" or "cyipopt"."""

    solver: str
    max_iterations: int
    verbose: bool
    origin: Origin = "near"
    stop: Stop = "optimum"
    push: float = 1e-2
    """How far a start with multipliers moves off its bounds. A cap on the states jams a start that is any nearer."""

    def find(self, program: Solvable, warm: bool, near: Multipliers | None = None) -> Found:
        """Solve it. `warm` keeps near a start that is already good, and `near` are a like program's multipliers."""
        options = self.options(warm) | (from_multipliers(self.push) if near else {})
        return run(program, options, near, self.solver, LOST)

    def options(self, warm: bool) -> Options:
        own = {"print_level": 5 if self.verbose else 0, "max_iter": self.max_iterations}
        return COMMON | own | (WARM[self.origin] if warm else COLD) | STOPS[self.stop]


def run(
    program: Solvable, options: Options, near: Multipliers | None = None, solver: str = "ipopt", lost: float = np.inf
) -> Found:
    """One call of IPOPT with these `options`. It is stopped if a multiplier grows past `lost`."""
    if np.any(program.lower > program.upper):
        zeros = np.zeros(len(program.row_lower)), np.zeros(len(program.start))
        return Found(program.start, EXITS["Infeasible_Problem_Detected"], 0, *zeros)
    route = _through_cyipopt if solver == "cyipopt" else _through_casadi
    options = options | (QUASI_NEWTON if program.hess_lag is None else {})
    with _watching(lost) as watch:
        name, (z, *multipliers) = route(program, options, watch.carry_on, near)
    exit = EXITS.get(name, Exit(-99, "failed", f"stopped with the status {name}"))
    return Found(z, exit, watch.iterations, *multipliers)


def import_cyipopt() -> ModuleType:
    try:
        import cyipopt
    except ImportError as error:
        raise InputError(
            f"cyipopt is not installed ({error}). Get it with `conda install -c conda-forge cyipopt`, or with "
            '`pip install cyipopt` where IPOPT\'s headers are installed. Or use solver = "ipopt", which is '
            "the same solver and needs nothing.",
            ("solver",),
        ) from None
    return cyipopt


class _Watch:
    """Counts iterations, and stops a solve that is interrupted or whose multipliers diverge."""

    def __init__(self, lost: float) -> None:
        self.iterations, self.interrupted, self.lost = -1, False, lost

    def carry_on(self, multipliers: float) -> bool:
        self.iterations += 1
        log.debug("iteration %d", self.iterations)
        return not self.interrupted and not multipliers > self.lost


@contextmanager
def _watching(lost: float) -> Iterator[_Watch]:
    """Let Ctrl-C stop IPOPT between iterations and then interrupt the caller. CasADi would swallow it."""
    watch = _Watch(lost)
    ours = threading.current_thread() is threading.main_thread() and callable(signal.getsignal(signal.SIGINT))
    if ours:
        before = signal.signal(signal.SIGINT, lambda *_: setattr(watch, "interrupted", True))
    try:
        yield watch
    finally:
        watch.iterations = max(watch.iterations, 0)
        if ours:
            signal.signal(signal.SIGINT, before)
    if watch.interrupted:
        signal.raise_signal(signal.SIGINT)


class _EachIteration(ca.Callback):
    """CasADi's iteration callback. It gives `carry_on` the largest multiplier, and stops IPOPT if that says no."""

    def __init__(self, carry_on: Callable[[float], bool], rows: int) -> None:
        super().__init__()
        self.carry_on, self.rows, self.multipliers = carry_on, rows, ca.nlpsol_out().index("lam_g")
        self.construct("each_iteration", {})

    def get_n_in(self) -> int:
        return int(ca.nlpsol_n_out())

    def get_sparsity_in(self, number: int) -> Any:
        return ca.Sparsity.dense(self.rows) if number == self.multipliers else ca.Sparsity(0, 0)

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, iterate: Any, stop: Any) -> int:
        multipliers = np.frombuffer(iterate[self.multipliers] or b"")
        np.frombuffer(stop[0])[:] = not self.carry_on(float(np.abs(multipliers).max(initial=0)))
        return 0


def _through_casadi(
    program: Solvable, options: Options, carry_on: Callable[[float], bool], near: Multipliers | None
) -> tuple[str, Any]:
    """IPOPT's status, and its point with the multipliers of the rows and of the bounds."""
    callback = _EachIteration(carry_on, len(program.row_lower))
    settings = {
        "ipopt": options,
        "grad_f": program.grad_f,
        "jac_g": program.jac_g,
        **({} if program.hess_lag is None else {"hess_lag": program.hess_lag}),
        "iteration_callback": callback,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "print_time": False,
        "show_eval_warnings": False,
        "inputs_check": False,
    }
    solver = ca.nlpsol("nlp", "ipopt", {"x": program.z, "f": program.f, "g": program.g}, settings)
    start = {"x0": program.start} | ({"lam_g0": near.on_rows, "lam_x0": near.on_bounds} if near else {})
    found = solver(**start, lbx=program.lower, ubx=program.upper, lbg=program.row_lower, ubg=program.row_upper)
    return solver.stats()["return_status"], [found[key].full().ravel() for key in ("x", "lam_g", "lam_x")]


def _through_cyipopt(
    program: Solvable, options: Options, carry_on: Callable[[float], bool], near: Multipliers | None
) -> tuple[str, Any]:
    """cyipopt, fed from the same CasADi derivatives. It takes the lower triangle of the Hessian."""
    f, g = (ca.Function("value", [program.z], [expr]) for expr in (program.f, program.g))
    jacobian = program.jac_g.sparsity_out(1).get_triplet()
    callbacks = SimpleNamespace(
        objective=lambda z: float(f(z)),
        gradient=lambda z: program.grad_f(z, [])[1].full().ravel(),
        constraints=lambda z: g(z).full().ravel(),
        jacobian=lambda z: np.array(program.jac_g(z, [])[1].nonzeros()),
        jacobianstructure=lambda: jacobian,
        intermediate=lambda *state: carry_on(state[4]),  # The dual infeasibility, which grows with the multipliers.
    )
    if (hessian := program.hess_lag) is not None:
        callbacks.hessian = lambda z, multipliers, sigma: np.array(hessian(z, [], sigma, multipliers).nonzeros())
        callbacks.hessianstructure = lambda: hessian.sparsity_out(0).get_triplet()[::-1]
    bounds = program.lower, program.upper, program.row_lower, program.row_upper
    problem = import_cyipopt().Problem(len(program.start), len(program.row_lower), callbacks, *bounds)
    for key, value in options.items():
        problem.add_option(key, value)
    multipliers = (near.on_rows, (-near.on_bounds).clip(0), near.on_bounds.clip(0)) if near else ()
    z, info = problem.solve(program.start, *multipliers)
    name = next((name for name, exit in EXITS.items() if exit.code == info["status"]), str(info["status"]))
    return name, [z, info["mult_g"], info["mult_x_U"] - info["mult_x_L"]]


class _InCasadi(threadpoolctl.OpenBLASController):
    """CasADi's wheel has its own OpenBLAS, under a name that threadpoolctl does not know."""

    filename_prefixes = ("libcasadi-tp-openblas",)


def one_thread() -> AbstractContextManager[Any]:
    """Holds linear algebra to one thread, in IPOPT too."""
    _load_ipopt()
    return threadpoolctl.threadpool_limits(1)


@cache
def _load_ipopt() -> None:
    """Only a library that is loaded can be limited."""
    threadpoolctl.register(_InCasadi)
    ca.has_nlpsol("ipopt")
