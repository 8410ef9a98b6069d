"""Check the input, choose a method, and hand back a solution that has passed its check."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg

from pdlyap.errors import InputError, TooLargeError, warn
from pdlyap.linalg.matrices import (
    Array,
    Matrix,
    as_choice,
    as_tolerance,
    fingerprint,
    frobenius_norm,
    to_dense,
)
from pdlyap.linalg.rounding import ACCUMULATED_ROUNDING
from pdlyap.methods import CHOICES
from pdlyap.methods.extended import ExtendedSolution
from pdlyap.methods.hidden_error import guard_setting
from pdlyap.methods.method import Problem
from pdlyap.methods.solution import FORMAT_VERSION, SPREAD_ENTRIES, Solution
from pdlyap.model.pairing import fitted
from pdlyap.model.system import DelaySystem, as_system, require_squarable
from pdlyap.model.terms import DELAYS, pairs_of, system_fingerprint
from pdlyap.parallel.archive import Stored, with_stored
from pdlyap.parallel.checkpoint import Identity, checkpointed
from pdlyap.parallel.context import Context, open_context, together
from pdlyap.parallel.convert import gathered, is_petsc_mat
from pdlyap.solver.conditioning import Conditioning
from pdlyap.solver.driver import METHODS, drive, require_room
from pdlyap.solver.interior import solve_on_interior
from pdlyap.solver.tiny import solve_tiny
from pdlyap.solver.units import solve_in_good_units

_WEIGHT_RANGE = (1e-100, 1e100)  # squares of U's entries must neither overflow nor vanish


def solve(
    system: DelaySystem,
    W: Any = None,
    *,
    method: str = "auto",
    rtol: float = 1e-8,
    checkpoint: str | os.PathLike[str] | None = None,
    checkpoint_interval: float = 60.0,
    comm: Any = None,
    options: Mapping[str, Any] | None = None,
    options_prefix: str = "",
) -> Solution:
    """Solve the delay Lyapunov equation for U on [−τ, τ], where τ is the longest delay::

        U'(t) = U(t) A0 + Σ_k U(t − τ_k) A_k   (t > 0),      U(−t) = U(t)ᵀ,
        −W = U(0) A0 + A0ᵀ U(0) + Σ_k (U(τ_k)ᵀ A_k + A_kᵀ U(τ_k)).

    A mass matrix E is divided out first. For a stable system with the fundamental solution K,
    U(t) = ∫₀^∞ K(θ)ᵀ W K(θ + t) dθ. Collective: every rank of `comm` makes the same call.

    The methods are adaptive quadrature of U's Fourier integral; the autocorrelation of the impulse
    response; the preconditioned shooting method of Jarlebring and Poloni; Radau IIA collocation;
    projection onto a rational Krylov space; and, for a few states, a matrix exponential.

    Parameters
    ----------
    system : DelaySystem
        A retarded system with a nonsingular E may be unstable. A neutral or a descriptor system
        must be stable, as must one with several delays in C if W is not given.
    W : (n, n) matrix, optional
        The symmetric weight: by default CᵀC, or I if the system has no C.
    method : {"auto", "quadrature", "impulse", "shooting", "collocation", "lowrank", "direct"}
        "auto" takes the cheapest that applies, and turns to the next if that fails its check.
        "quadrature" needs a stable system, "impulse" a stable one whose delays are multiples of one
        time, "shooting" one delay, and "lowrank" W = CᵀC. Any ``ksp_``, ``ts_`` or ``pc_`` option
        keeps "auto" away from the first two, and from "direct", which takes up to 17 states.
    rtol : float
        The relative residual that the answer must meet.
    checkpoint : path, optional
        A file to resume from if it exists, and to save the progress to: at intervals, and before
        stopping on SIGUSR1 or SIGTERM.
    checkpoint_interval : float
        The seconds between those saves.
    comm : mpi4py or PETSc communicator, optional
        The ranks that share the work: by default all.
    options : dict, optional
        PETSc options for this call, such as ``{"ksp_type": "bcgs"}``. None is the value of a bare
        flag. The command line overrides them.
    options_prefix : str
        With ``"a_"``, this call reads ``-a_ksp_type`` from the command line.

    Returns
    -------
    Solution
        Call it with t for U(t). It also tells which method ran, why, and the residual.

    Raises
    ------
    SingularError
        If two characteristic roots sum to zero, so that U is not unique.
    UnstableError
        If the system is not stable, and the method asked for, or each that applies, needs it to be.
    ConvergenceError
        If no answer passes its check.
    InputError
        For a bad argument, or a problem too large for the memory.
    StoppedError
        If a signal stopped the solve at its checkpoint.

    References
    ----------
    E. Jarlebring and F. Poloni, Iterative methods for the delay Lyapunov equation with
    T-Sylvester preconditioning, Applied Numerical Mathematics 135 (2019) 173-185.

    Examples
    --------
    For x'(t) = −x(t − 1), U(0) = cos 1 / (2 − 2 sin 1):

    >>> import pdlyap
    >>> U = pdlyap.solve(pdlyap.DelaySystem(A0=0, A1=-1, tau=1))
    >>> U(0).round(6)
    array([[1.704112]])
    >>> U.residual <= 1e-8
    True
    """
    with open_context(comm, options, options_prefix, system) as context:
        context.require_same(is_petsc_mat(W), "kinds of W")
        W = gathered(W)
        with together(context.comm):
            system, method = as_system(system), as_choice(method, "method", CHOICES)
            rtol, weight = as_tolerance(rtol), _checked_weight(system, W)
        settings = f"--method {method} --rtol {rtol!r}"
        request = system_fingerprint(system, weight), settings, checkpoint is None
        context.require_same(request, "systems or settings")
        if checkpoint is None:
            tiny = solve_tiny(context, system, weight, rtol) if method == "auto" else None
            return tiny or _solve_scaled(context, system, weight, method, rtol)
        identity = Identity(request[0], settings, _coefficients(system, weight))
        with checkpointed(context, checkpoint, checkpoint_interval, identity) as saving:
            return _solve_scaled(saving, system, weight, method, rtol)


def solve_in(
    context: Context,
    system: DelaySystem,
    W: Matrix | None,
    method: str,
    rtol: float,
    conditioning: Conditioning | None = None,
) -> Solution:
    """`solve` in an open context, with no scaling. `conditioning` is for the same roots."""
    guard_setting(context)  # a bad value must not wait for the end of the solve
    problem = Problem(context, system, W, conditioning or Conditioning(context, system))
    solution, reason = drive(problem, method, rtol, lambda chosen: chosen.solve(rtol))
    solution.reason = reason
    if not solution._is_known_stable:
        _warn_if_unstable(context, solution, W)
    return solution


def load_solution(path: str | os.PathLike[str], *, comm: Any = None) -> Solution:
    """Read what `Solution.save` wrote, on any number of ranks. Collective.

    Parameters
    ----------
    path : path
        A .npz, .mat or .h5 file from this or an earlier release.
    comm : mpi4py or PETSc communicator, optional
        The ranks that share U: by default all.

    Returns
    -------
    Solution

    Raises
    ------
    InputError
        If the file is no solution, is damaged, or is from a later release.

    Examples
    --------
    >>> import pdlyap
    >>> pdlyap.solve(pdlyap.DelaySystem(0, -1, 1)).save("U.npz")
    >>> pdlyap.load_solution("U.npz")(1).round(6)
    array([[0.5]])
    """
    from pdlyap.files.archive import open_archive

    with open_context(comm) as context, ExitStack() as files:
        with together(context.comm):
            contents = with_stored(files.enter_context(open_archive(path, SPREAD_ENTRIES)))
        if context.comm.size > 1:  # each host may have its own copy of the file
            context.require_same(_digest(contents), "solution files")
        if "format_version" not in contents or contents.get("method") not in CHOICES[1:]:
            raise InputError(f"{path} is not a solution that pdlyap saved")
        if contents["format_version"].item() > FORMAT_VERSION:
            raise InputError(f"{path} is from a later release of pdlyap; upgrade to read it")
        try:
            kind = METHODS[contents["method"]].solution_class
            kind = ExtendedSolution if "extension" in contents else kind
            return kind._from_state(context, contents)
        except TooLargeError:
            raise
        except (KeyError, IndexError, ValueError) as error:
            raise InputError(f"{path} is damaged or incomplete: {error}") from None


def _coefficients(system: DelaySystem, W: Matrix | None) -> dict[str, Matrix]:
    """The matrices and delays by name, for a checkpoint. Each delay is a 1×1 matrix."""
    parts = {"A0": system.A0, "E": system.E, "W": W}
    for name in DELAYS:
        for k, (tau, matrix) in enumerate(pairs_of(system, name)):
            parts |= {f"{name}_{k}": matrix, f"tau_{name}_{k}": np.array([[tau]])}
    return {name: matrix for name, matrix in parts.items() if matrix is not None}


def _digest(contents: Mapping[str, Any]) -> dict[str, str]:
    """A digest of each entry of a file that holds real numbers, and the text of any other."""

    def digest(value: Any) -> str:
        if isinstance(value, Stored):  # only rank 0's is read
            return str(value.shape)
        is_real = hasattr(value, "dtype") and value.dtype.kind in "biuf"
        return fingerprint(value) if is_real else str(value)

    return {name: digest(value) for name, value in contents.items()}


def _solve_scaled(
    context: Context, system: DelaySystem, W: Matrix | None, method: str, rtol: float
) -> Solution:
    """Remove the boundary conditions, scale what is left, solve, and undo both."""

    def solve_interior(system: DelaySystem, W: Matrix | None) -> Solution:
        conditioning = Conditioning(context, system)
        require_room(Problem(context, system, W, conditioning), method)
        attempt = partial(solve_in, context, method=method, rtol=rtol, conditioning=conditioning)
        return solve_in_good_units(context, system, W, attempt, method)

    return solve_on_interior(context, system, W, solve_interior)


def _checked_weight(system: DelaySystem, W: Any) -> Matrix | None:
    """W as a symmetric matrix, or None. Refuses one whose size, or that of CᵀC, is extreme."""
    C_norm = 1.0 if system.C is None else max(frobenius_norm(C) for _, C in pairs_of(system, "C"))
    size, is_zero = C_norm * C_norm, not C_norm
    if W is not None:
        W = fitted(W, "W", system.n, system.n)
        size, asymmetry = frobenius_norm(W), frobenius_norm(W - W.T)
        if asymmetry > ACCUMULATED_ROUNDING * np.sqrt(system.n) * size:
            raise InputError(f"W must be symmetric, but ‖W − Wᵀ‖/‖W‖ is {asymmetry / size:.1e}")
        W, is_zero = (W + W.T) / 2, not size
    if not is_zero and not _WEIGHT_RANGE[0] <= size <= _WEIGHT_RANGE[1]:
        raise InputError("the norm of W must lie within 1e±100; U is linear in W, so rescale it")
    require_squarable(system, size or 1.0)
    return W


def _warn_if_unstable(context: Context, solution: Solution, W: Matrix | None) -> None:
    """Warn if W ⪰ 0 but not U(0) ⪰ 0, which cannot happen for a stable system."""
    _, U0 = solution._compressed()

    def is_unstable() -> bool:
        assert U0 is not None
        if _is_semidefinite(U0, solution._noise):
            return False
        return W is None or _is_semidefinite(to_dense(W).copy(), ACCUMULATED_ROUNDING)

    if context.on_root(is_unstable):
        message = "the system is unstable: W is semidefinite and U(0) is not, so U is no Gramian"
        warn(message)


def _is_semidefinite(matrix: Array, tolerance: float) -> bool:
    """Whether matrix + tolerance·‖matrix‖·I has a Cholesky factor. Overwrites `matrix`."""
    matrix[np.diag_indices_from(matrix)] += tolerance * np.linalg.norm(matrix) or 1.0
    return linalg.lapack.dpotrf(matrix, overwrite_a=True, clean=False)[1] == 0
