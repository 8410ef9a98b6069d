"""The matrix function U(t) that a solve returns."""

import os
import uuid
from abc import ABC, abstractmethod
from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from pdlyap.errors import InputError
from pdlyap.linalg.matrices import Array, as_number, as_real, fingerprint, to_dense
from pdlyap.linalg.rounding import SCALAR_ROUNDING
from pdlyap.methods.record import PREFIX
from pdlyap.model.pairing import fitted
from pdlyap.parallel.archive import gathered, write_distributed
from pdlyap.parallel.context import Context, collective_call, open_context
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.options import Options
from pdlyap.parallel.rows import Blocks, Rows
from pdlyap.parallel.startup import load_libraries

FORMAT_VERSION = 4
# The entries that are left in a file when it is loaded, for `Rows.local` or `read_strips` to read.
SPREAD_ENTRIES = ("U0", "Utau", "Umiddle", "Ubehind", "Z")

# A lightly damped mode can leave an error this far above the residual, or at this level anyway.
_ERROR_OVER_RESIDUAL, _LEAST_NOISE = 100, 1e-6

_RECORD = ("n", "tau", "reason", "rtol", "residual", "iterations", "history", "_model")


class Solution(ABC):
    """The matrix function U(t) on [−tau, tau], spread over the ranks that solved for it.

    `solve` and `load_solution` return one. Every call on it is collective. So are pickling and
    copying, which give each rank a copy that lives on it alone.

    Attributes
    ----------
    n : int
    tau : float
        The longest delay.
    method, reason : str
        Which method ran, and why.
    residual, rtol : float
        The figure that was checked, and its bound.
    iterations : int
    history : list of float
        The relative residual at the start and after each iteration.

    Examples
    --------
    >>> import numpy as np, pdlyap
    >>> U = pdlyap.solve(pdlyap.examples.small())
    >>> np.array_equal(U(-0.5), U(0.5).T)
    True
    """

    method: str
    # The oldest version that has all the entries, so that older releases read what they can.
    _format_version = 1
    # The system and the weight as a file's entries, and what `cost` has made of them.
    _model: Mapping[str, Any] = {}
    _cost: Any = None
    _is_known_stable = False

    def __init__(self, rows: Rows, tau: float) -> None:
        self._rows = rows
        # By this the ranks tell that they call the same solution.
        self._identity = rows.comm.bcast(uuid.uuid4().int)
        self.n = rows.size
        self.tau = tau
        self.reason = ""
        self.rtol = self.residual = float("nan")
        self.iterations = 0
        self.history: list[float] = []

    def __call__(self, t: Any) -> Array:
        """U(t), whole, on every rank.

        Parameters
        ----------
        t : float or array_like
            Within [−tau, tau].

        Returns
        -------
        ndarray
            Of the shape of t, followed by (n, n).

        Examples
        --------
        >>> import pdlyap
        >>> U = pdlyap.solve(pdlyap.DelaySystem(0, -1, tau=1))
        >>> U(1).round(6)
        array([[0.5]])
        >>> U([0, 0.5, 1]).shape
        (3, 1, 1)
        """
        with collective_call(self._rows.comm):
            times = self._common_times(as_real(t, "t"))
            if not times.ndim:
                return self._whole(times.item())
            context, size = Context(self._rows.comm, Options("")), 8.0 * times.size * self.n**2
            require_memory(context, size, 0, f"U at {times.size} times", "ask for fewer at once")
            stack = np.empty((times.size, self.n, self.n))
            for index, time in enumerate(times.ravel().tolist()):
                stack[index] = self._whole(time)
        return stack.reshape(*times.shape, self.n, self.n)

    def cost(self, history: Any, *, rtol: float | None = None) -> float:
        """∫₀^∞ x(t)ᵀ W x(t) dt, for the solution from x(t) = history(t) on [−tau, 0] with no input.

        This is the Lyapunov-Krasovskii functional of U. It is computed by Parseval's theorem and
        adaptive quadrature over frequency, which takes about as long as an H2 norm. For a tiny
        retarded system the functional is evaluated itself.

        Parameters
        ----------
        history : callable or (n,) array_like
            A function from one time to n states, which may have kinks and jumps, or a constant.
        rtol : float, optional
            The relative error allowed; by default that of the solve. For an indefinite W it is
            relative to the sum of the positive and the negative part of the cost.

        Returns
        -------
        float

        Raises
        ------
        UnstableError
            If the system is not stable.
        ConvergenceError
            If the error estimate does not meet `rtol`.
        InputError
            If the solution is from a file of an earlier release, which lacks the system.

        Examples
        --------
        >>> import numpy as np, pdlyap
        >>> U = pdlyap.solve(pdlyap.DelaySystem(0, -1, tau=1))
        >>> round(U.cost([1]), 6), round(U.cost(np.cos), 6)
        (0.704112, 0.776375)
        """
        from pdlyap.methods.cost import Cost

        with open_context(self._rows.comm, system=self) as context:
            self._require_same_solution()
            self._cost = self._cost or Cost(context, self._model, self._is_known_stable)
            return self._cost(context, history, self.rtol if rtol is None else rtol)

    def mat(self, t: float) -> Any:
        """U(t), with its rows spread over the ranks.

        Parameters
        ----------
        t : float
            Within [−tau, tau].

        Returns
        -------
        petsc4py.PETSc.Mat
            A dense Mat, which the caller owns and destroys.

        Examples
        --------
        >>> import pdlyap
        >>> U = pdlyap.solve(pdlyap.DelaySystem(0, -1, tau=1))
        >>> mat = U.mat(0)
        >>> mat.getSize()
        (1, 1)
        >>> _ = mat.destroy()
        """
        with collective_call(self._rows.comm):
            return self._mat(self._common_time(t))

    def apply(self, t: float, X: Any) -> Array:
        """U(t) X on every rank, without gathering U(t).

        Parameters
        ----------
        t : float
            Within [−tau, tau].
        X : (n,) or (n, k) array_like

        Returns
        -------
        ndarray
            Of the shape of X.

        Examples
        --------
        >>> import pdlyap
        >>> U = pdlyap.solve(pdlyap.DelaySystem(0, -1, tau=1))
        >>> U.apply(1, [4]).round(6)
        array([2.])
        """
        with collective_call(self._rows.comm):
            t, columns = self._common_time(t), to_dense(fitted(X, "X", self.n, None))
            if self._rows.comm.size > 1:
                self._rows.comm.require_same(fingerprint(columns), "matrices X")
            result = self._apply(t, columns)
        return result.ravel() if np.ndim(X) == 1 else result

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a file from which `load_solution` gives U(t) at any t.

        Parameters
        ----------
        path : path
            It ends in .npz, .mat or .h5. It is written on rank 0's host, atomically, and the
            large matrices go there a few columns at a time.

        Examples
        --------
        >>> import pdlyap
        >>> U = pdlyap.solve(pdlyap.DelaySystem(0, -1, tau=1))
        >>> U.save("U.mat")
        """
        from pdlyap.files.archive import write_archive
        from pdlyap.files.checks import as_path
        from pdlyap.parallel.versions import versions

        contents = {
            "format_version": self._format_version,
            **self._record(),
            **self._model,
            "versions": ", ".join(f"{name} {number}" for name, number in versions().items()),
        }
        with collective_call(self._rows.comm):
            self._require_same_solution()
            self._rows.comm.require_same(as_path(path), "paths")
            contents |= self._contents()
            write_distributed(self._rows.comm, partial(write_archive, path), contents)

    def __repr__(self) -> str:
        return f"<Solution n={self.n} by {self.method}, residual {self.residual:.1e}>"

    @property
    def _noise(self) -> float:
        """The share of ‖U(0)‖ by which an eigenvalue must be negative to show instability."""
        return max(_ERROR_OVER_RESIDUAL * self.rtol, _LEAST_NOISE)

    def __getstate__(self) -> dict[str, Any]:
        if "_packed" in vars(self):
            return vars(self)
        comm = self._rows.comm
        with collective_call(comm):
            self._require_same_solution()
            packed = comm.bcast(gathered(comm, self._state()))
        return {"_packed": packed, **{name: getattr(self, name) for name in _RECORD}}

    def _unpack(self, name: str) -> Any:
        """Rebuild a copy on first use, so that merely unpickling it starts no MPI."""
        if "_packed" not in vars(self) or name.startswith("__"):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        with open_context(load_libraries()[1].COMM_SELF) as context:
            if packed := vars(self).get("_packed"):  # another thread may have been first
                vars(self).update(vars(self._restore(context, packed)) | vars(self))
                del vars(self)["_packed"]
        return getattr(self, name)

    if not TYPE_CHECKING:  # or the type checker would accept any attribute
        __getattr__ = _unpack

    def _record(self) -> dict[str, Any]:
        """The record of the solve, as a file holds it."""
        numbers = ("tau", "rtol", "residual", "iterations", "history")
        arrays = {name: np.array(getattr(self, name)) for name in numbers}
        return {"method": self.method, "reason": self.reason, **arrays}

    def _state(self) -> dict[str, Any]:
        """The entries from which `_from_state` rebuilds the solution."""
        return self._record() | self._essentials()

    @classmethod
    def _from_state(cls, context: Context, state: Mapping[str, Any]) -> Self:
        solution = cls._restore(context, state)
        solution.reason = state["reason"]
        solution.rtol, solution.residual = (state[name].item() for name in ("rtol", "residual"))
        solution.iterations = int(state["iterations"].item())
        solution.history = state["history"].ravel().tolist()
        solution._model = {name: state[name] for name in state if name.startswith(PREFIX)}
        return solution

    def _essentials(self) -> dict[str, Any]:
        """The entries of `_contents` that `_restore` reads, where the others are costly."""
        return self._contents()

    def _require_same_solution(self) -> None:
        self._rows.comm.require_same(self._identity, "solutions")

    def _common_times(self, given: Array) -> Array:
        """Rank 0's checked times, if every rank asks this solution for them, up to rounding."""
        self._require_same_solution()
        comm = self._rows.comm
        ours = np.reshape([*map(self._time, given.flat)], given.shape)
        first = comm.bcast(ours)
        rounding = SCALAR_ROUNDING * self.tau
        is_same = ours.shape == first.shape and (abs(ours - first) <= rounding).all()
        comm.require_same(is_same, "times")
        return first

    def _common_time(self, t: float) -> float:
        return self._common_times(np.array(as_number(t, "t"))).item()

    def _time(self, t: float) -> float:
        """`t`, checked, and moved into [−tau, tau] if only rounding put it outside."""
        t = as_number(t, "t")
        if abs(t) > self.tau * (1 + SCALAR_ROUNDING):
            raise InputError(f"U(t) is defined for |t| <= {self.tau:g}, and t is {t:g}")
        return float(np.clip(t, -self.tau, self.tau))

    def _whole(self, t: float) -> Array:
        """U(t) on every rank."""
        return self._rows.allgather(self._block(t))

    def _mat(self, t: float) -> Any:
        return self._rows.new_mat(self._block(t))

    def _apply(self, t: float, X: Array) -> Array:
        """U(t) X on every rank, for a dense matrix X that the ranks may round differently."""
        return self._rows.allgather(self._block(t) @ X)

    def _block(self, t: float) -> Array:
        """This rank's rows of U(t)."""
        t = self._time(t)
        block = self._evaluate(abs(t))
        return block if t >= 0 else self._rows.transpose(block)

    def _compressed(self) -> tuple[Array | None, Array | None]:
        """An orthonormal V, or None for I, and on rank 0 a new S, such that U(0) = V S Vᵀ."""
        return None, self._rows.gather(self._block(0.0))

    def _ends(self) -> dict[str, Any]:
        """The two matrices that every dense solution file holds."""
        times = {"U0": 0.0, "Utau": self.tau}
        return {name: Blocks(self._rows, self._block(t)) for name, t in times.items()}

    @abstractmethod
    def _unscaled(self, exponents: Array) -> Self:
        """Turn this solution into T⁻¹ U(t) T⁻¹, for T = diag(2^exponents), and return it."""

    @abstractmethod
    def _evaluate(self, t: float) -> Array:
        """This rank's rows of U(t), for 0 ≤ t ≤ tau. The caller does not change them."""

    @abstractmethod
    def _contents(self) -> dict[str, Any]:
        """The entries of a file besides the record of the solve; only rank 0's result counts.

        Give a large matrix as Blocks or Strips, and list it in `SPREAD_ENTRIES`. `_restore` must
        pass it through `Rows.local` or `read_strips`.
        """

    @classmethod
    @abstractmethod
    def _restore(cls, context: Context, contents: Mapping[str, Any]) -> Self:
        """Undo `_contents`, given the entries on every rank."""
