"""The time-delay system, and the systems that are derived from one."""

import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, cast
from weakref import WeakKeyDictionary

import numpy as np

from pdlyap.errors import InputError, SingularError
from pdlyap.linalg.matrices import Array, Matrix, as_real, frobenius_norm
from pdlyap.model.boundary import LARGEST_SQUARABLE, Boundary, require_finite_rates
from pdlyap.model.characteristic import Term, is_identity, mapped
from pdlyap.model.coefficients import Coefficients
from pdlyap.model.foreign import is_model, read_model
from pdlyap.model.loops.block import Block
from pdlyap.model.loops.realisation import of_structure
from pdlyap.model.operators import Operand, Unrealised, as_block
from pdlyap.model.pairing import paired
from pdlyap.model.terms import (
    DELAYS,
    boundary_of,
    characteristic_of,
    named_terms,
    pairs_of,
    require_inputs_and_outputs,
    terms_of,
    transfer_of,
)

MatrixMap = Callable[[Matrix], Matrix]

# Kept beside the systems and not in them, so that a pickled system holds only its arguments.
_interiors: "WeakKeyDictionary[DelaySystem, DelaySystem | None]" = WeakKeyDictionary()

_IMPROPER = (
    "the transfer function is improper: it grows without bound with the frequency, which no system "
    "does; multiply it by the plant first, or filter the derivative"
)


class _Operand(Operand["DelaySystem"]):
    def _system_of(self, block: Block) -> "DelaySystem":
        return system_of(block)


class ImproperSystem(Unrealised, _Operand):
    """A step on the way to a system, such as K·T in K·T·P for an ideal PID controller K."""

    def __getattr__(self, name: str) -> Any:
        is_of_a_system = name[0] != "_" and (name == "A0" or hasattr(DelaySystem, name))
        raise InputError(_IMPROPER) if is_of_a_system else AttributeError(name)

    def __repr__(self) -> str:
        return "<an improper transfer function, to be multiplied by a plant>"


@dataclass(frozen=True, eq=False, repr=False)
class DelaySystem(Coefficients, _Operand):
    """A linear system with constant delays::

        E x'(t) + Σ_k H_k x'(t − τᴴ_k) = A0 x(t) + Σ_k A_k x(t − τ_k) + Σ_k B_k u(t − τᴮ_k),
        y(t) = Σ_k C_k x(t − τᶜ_k) + Σ_k D_k u(t − τᴰ_k).

    A matrix is anything array-like, SciPy sparse or an assembled PETSc Mat, and a scalar is 1×1.
    The system is immutable, and holds float64 copies under the names of its parameters.

    Systems with B and C connect as their transfer functions do: ``P * K`` (the input passes K
    first), ``+``, ``-``, and ``G[outputs, inputs]``. The other operand may be a number, a matrix or
    a model that `from_model` takes. See also `delay` and `feedback`.

    Parameters
    ----------
    A0 : (n, n) matrix
    A1 : (n, n) matrix or a sequence of them, optional
        The delayed terms. Without them the system is delay-free.
    tau : float or a sequence of floats, optional
        One delay for each term, in any order. Both are held as tuples unless there is just one.
    B : (n, m) matrix, optional
        A vector is a column.
    C : (p, n) matrix, optional
        A vector is a row.
    E : (n, n) matrix, optional
        The mass matrix; by default I. A singular one makes some equations algebraic, and these
        must fix the algebraic variables (index 1). A boundary condition may be a zeroed row, a
        tiny mass or a penalty.
    D : (p, m) matrix, optional
        The feedthrough.
    H : (n, n) matrix or a sequence of them, optional
        The neutral terms. One whose delay is 0 is added to E.
    tau_H, tau_B, tau_C, tau_D : float or a sequence of floats, optional
        Each pairs with its matrix as `tau` does with `A1`. Without it, B, C or D is one undelayed
        matrix.

    Raises
    ------
    InputError
        If a shape does not fit, an entry is not real and finite, or a delay is negative. Also if
        the index is above 1, or the system is irregular or advanced.

    Examples
    --------
    >>> import pdlyap
    >>> A0, A1 = [[-2, -1], [-1.5, -0.5]], [[0, 0.5], [1, 0]]
    >>> pdlyap.DelaySystem(A0, [A1, A1], tau=[1, 0.3], B=[1, -1], C=[2, 0.2])
    DelaySystem(n=2, tau=(1.0, 0.3))

    The neutral x'(t) + 0.27 x'(t − 1) = −x(t) + u(t − 2):

    >>> pdlyap.DelaySystem(-1, B=1, tau_B=2, H=0.27, tau_H=1)
    DelaySystem(n=1, tau=(), tau_H=1.0, tau_B=2.0)
    """

    @classmethod
    def from_model(cls, model: Any, A1: Any = None, tau: Any = None) -> "DelaySystem":
        """The system of another library's model, with further delayed terms.

        Parameters
        ----------
        model : object
            A continuous-time state-space model or transfer function of SciPy or python-control, or
            pyMOR's LTIModel, LinearDelayModel or SecondOrderModel. A list of rows is a transfer
            matrix, whose entries are such models, systems or numbers.
        A1, tau : optional
            Delayed terms to add, as for `DelaySystem`.

        Returns
        -------
        DelaySystem

        Raises
        ------
        InputError
            If the model is improper or in discrete time, or has terms that a system cannot hold.

        Examples
        --------
        >>> import pdlyap
        >>> from scipy import signal
        >>> plant = signal.StateSpace(-1, 1, 1, 0)
        >>> pdlyap.DelaySystem.from_model(plant, A1=-0.5 * plant.B @ plant.C, tau=2)
        DelaySystem(n=1, tau=2.0)

        A transfer matrix with a delay in each entry:

        >>> lag = signal.lti([1], [3, 1])
        >>> pdlyap.DelaySystem.from_model([[lag * pdlyap.delay(1), 2 * pdlyap.delay(3) * lag]])
        DelaySystem(n=2, tau=(), tau_B=(1.0, 0.0), tau_C=(0.0, 3.0))
        """
        system = as_system(_as_operand(model, "model"))
        if not (further := paired(A1, tau, "A1", system.n, system.n)):
            return system
        delays, matrices = zip(*system.delays, *further, strict=True)
        return replace(system, A1=matrices, tau=delays)

    @classmethod
    def second_order(
        cls, M: Any, D: Any, K: Any, B: Any, C: Any = None, Cv: Any = None
    ) -> "DelaySystem":
        """The system of a structure::

            M q'' + D q' + K q = B u,    y = C q + Cv q'.

        The states are q, and then the velocities of the coordinates that have mass. Sparse
        matrices stay sparse, and M is not inverted.

        Parameters
        ----------
        M, D, K : (n, n) matrix
            The mass, damping and stiffness. A zero column of M is a coordinate without mass. D may
            be 0 or None.
        B : (n, m) matrix
        C, Cv : (p, n) matrix, optional
            With neither, the system has no outputs.

        Returns
        -------
        DelaySystem

        Raises
        ------
        InputError
            If a shape does not fit, or Cv reads the velocity of a coordinate that jumps with u.

        Examples
        --------
        >>> import pdlyap
        >>> pdlyap.DelaySystem.second_order(1, 0.1, 4, B=1, C=1).A0
        array([[ 0. ,  1. ],
               [-4. , -0.1]])
        """
        system = as_system(system_of(of_structure(M, D, K, B, C, Cv)))
        return replace(system, C=None) if C is None and Cv is None else system

    @property
    def delays(self) -> tuple[tuple[float, Matrix], ...]:
        """The pairs (τ_k, A_k), in the order given."""
        return tuple(pairs_of(self, "A1"))

    def transposed(self) -> "DelaySystem":
        """The system whose transfer function is Gᵀ: every matrix transposed, and B and C swapped.

        Its U is the controllability matrix of this one, times E on the left and Eᵀ on the right.

        Returns
        -------
        DelaySystem

        Examples
        --------
        >>> import pdlyap
        >>> pdlyap.DelaySystem([[-1, 2], [0, -3]], B=[0, 1]).transposed().C
        array([[0., 1.]])
        """
        return SystemTerms.of(self).transposed().system()

    def transfer_function(self, omega: Any) -> Array:
        """Return G(iω) = C(iω) Δ(iω)⁻¹ B(iω) + D(iω). Not collective.

        Δ(s) = s (E + Σ_k H_k exp(−sτᴴ_k)) − A0 − Σ_k A_k exp(−sτ_k), and B(s), C(s) and D(s) are
        the sums of their terms, each times exp(−sτ) for its own delay.

        Parameters
        ----------
        omega : array_like
            Angular frequencies.

        Returns
        -------
        complex ndarray
            Of the shape of `omega`, followed by (outputs, inputs).

        Raises
        ------
        SingularError
            If some iω is a characteristic root.

        Examples
        --------
        >>> import pdlyap
        >>> pdlyap.DelaySystem(-1, -1, tau=1, B=1, C=1).transfer_function(0).real
        array([[0.5]])
        """
        require_inputs_and_outputs(self, "the transfer function")
        frequencies = as_real(omega, "omega")
        transfer = transfer_of(interior(self)).equilibrated()
        values = np.empty((*frequencies.shape, *transfer.shape), complex)
        for index, frequency in np.ndenumerate(frequencies):
            try:
                values[index] = transfer(1j * frequency)
            except np.linalg.LinAlgError:
                raise SingularError(f"the system has a root at {frequency:g}i") from None
        return values

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the system to a file that `load_system` and MATLAB read. Not collective.

        Parameters
        ----------
        path : path
            It ends in .npz, .mat or .h5. The write is atomic, so all ranks may save to one path.

        Examples
        --------
        >>> import pdlyap
        >>> pdlyap.examples.small().save("small.mat")
        """
        save_system(self, path)

    def __repr__(self) -> str:
        delays = {tau: getattr(self, tau) for tau in DELAYS.values()}
        shown = ", ".join(f"{name}={value}" for name, value in delays.items() if value is not None)
        return f"DelaySystem(n={self.n}, {shown})"


class SystemTerms(NamedTuple):
    """A system taken apart into the terms of G(s) = C(s) Δ(s)⁻¹ B(s) + D(s).

    Every derived system is made as ``SystemTerms.of(system)``, a change, and then ``.system()``.
    `delta` holds E, A0 and then the delayed terms, of which the H_k have the order 1.
    """

    delta: Sequence[Term]
    inputs: Sequence[Term] = ()
    outputs: Sequence[Term] = ()
    feedthrough: Sequence[Term] = ()
    # Without this, an E that is the identity becomes None.
    has_explicit_mass: bool = False

    @classmethod
    def of(cls, system: DelaySystem) -> "SystemTerms":
        B, C, D = (named_terms(system, name) for name in "BCD")
        return cls(terms_of(system), B, C, D, system.E is not None)

    def system(self) -> DelaySystem:
        """Build the system, with all the checks of its constructor."""
        E, A0, *delayed = self.delta
        groups = {
            "A1": [term for term in delayed if not term.order],
            "H": [term for term in delayed if term.order],
            "B": self.inputs,
            "C": self.outputs,
            "D": self.feedthrough,
        }
        arguments: dict[str, Any] = {}
        for name, terms in groups.items():
            if terms:
                arguments[name] = [term.matrix for term in terms]
                arguments[DELAYS[name]] = [term.delay for term in terms]
        if self.has_explicit_mass or not is_identity(E.matrix):
            arguments["E"] = E.matrix
        return DelaySystem(A0.matrix, **arguments)

    def transformed(self, left: MatrixMap, right: MatrixMap) -> "SystemTerms":
        """The terms of L Δ R, L B, C R and D, where left(X) = L X and right(X) = X R."""
        return self._replace(
            delta=mapped(lambda X: left(right(X)), self.delta),
            inputs=mapped(left, self.inputs),
            outputs=mapped(right, self.outputs),
        )

    def transposed(self) -> "SystemTerms":
        """The terms of Gᵀ."""
        groups = self.delta, self.outputs, self.inputs, self.feedthrough
        delta, B, C, D = (mapped(lambda X: X.T, terms) for terms in groups)
        return SystemTerms(delta, B, C, D, self.has_explicit_mass)


def system_of(block: Block) -> DelaySystem:
    """The system of a block. An improper block is refused only when it is used as one."""
    if block.is_proper:
        return SystemTerms(*block.terms()).system()
    return cast(DelaySystem, ImproperSystem(block))


def _as_operand(value: Any, name: str) -> _Operand:
    """A state-space model keeps its matrices exactly as they are."""
    if isinstance(value, _Operand):
        return value
    found = read_model(value) if is_model(value) else as_block(value, name)
    if isinstance(found, Block):
        return system_of(found)
    return DelaySystem(**found | {"D": found["D"] if frobenius_norm(found["D"]) else None})


def as_system(value: Any) -> DelaySystem:
    if isinstance(value, ImproperSystem):
        raise InputError(_IMPROPER)
    if not isinstance(value, DelaySystem):
        raise InputError(f"system must be a DelaySystem, not {type(value).__name__}")
    return value


def save_system(system: DelaySystem, path: str | os.PathLike[str], **more: Matrix) -> None:
    from pdlyap.files.systems import write_system_parts

    parts = {"A0": system.A0, "E": system.E, **more}
    write_system_parts(path, parts, {name: pairs_of(system, name) for name in DELAYS})


def require_squarable(system: DelaySystem, weight: float = 1.0) -> None:
    """Refuse coefficients so large that |G|², or |U|² for a W of this norm, would underflow."""
    require_finite_rates(characteristic_of(interior(system)), boundary_of(system))
    system = interior(system)
    size = max(frobenius_norm(term.matrix) for term in terms_of(system)[1:])
    rate = size if system.E is None else size / (frobenius_norm(system.E) or 1.0)
    if max(size, rate, rate / weight) > LARGEST_SQUARABLE:
        raise InputError("the coefficients are too large for float64; rescale time or the equation")


def interior(system: DelaySystem) -> DelaySystem:
    """The system with the same transfer function, without its boundary conditions."""
    if system not in _interiors:
        boundary = boundary_of(system)
        _interiors[system] = inner = restricted(system, boundary) if boundary else None
        if inner:
            _interiors[inner] = None
    return _interiors[system] or system


def restricted(system: DelaySystem, boundary: Boundary) -> DelaySystem:
    """The system on the variables that the `boundary` keeps."""
    terms, kept = SystemTerms.of(system), boundary.kept
    return terms._replace(
        delta=[boundary.restricted(term) for term in terms.delta],
        inputs=mapped(lambda B: B[kept], terms.inputs),
        outputs=mapped(lambda C: C[:, kept], terms.outputs),
    ).system()


def projected(system: DelaySystem, test: Array, trial: Array, algebraic: int = 0) -> DelaySystem:
    """The Petrov-Galerkin projection testᵀ Δ trial, testᵀ B, C trial, where testᵀ E trial = I.

    The last `algebraic` columns of both bases are the exception: they lie in the null spaces of E,
    and so of H.
    """
    small = SystemTerms.of(system).transformed(lambda X: test.T @ X, lambda X: X @ trial)
    # E and the zeros of H are known exactly, so they are spared the rounding of the products.
    size = trial.shape[1]
    is_differential = np.arange(size) < size - algebraic
    mask = np.outer(is_differential, is_differential)
    E = Term(np.diag(1.0 * is_differential), order=1)
    others = [Term(X * mask if order else X, tau, order) for X, tau, order in small.delta[1:]]
    return small._replace(delta=[E, *others], has_explicit_mass=False).system()
