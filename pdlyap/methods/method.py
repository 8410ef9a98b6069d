"""What a method is given, and what it must offer to the driver."""

import math
from abc import ABC, abstractmethod
from copy import copy
from enum import Enum, auto
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

from pdlyap.linalg.matrices import Matrix
from pdlyap.linalg.split import split
from pdlyap.methods.equation import Equation, explicit_equation
from pdlyap.methods.solution import Solution
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import beyond_retarded, characteristic_of, output_count
from pdlyap.parallel.context import Context
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.parts import SideJob
from pdlyap.spectrum.decay import Decay
from pdlyap.spectrum.stepper import mean_damping

# Each rank holds at least four complex vectors of the state for each column of a factor of W.
_BYTES_PER_FACTOR_ENTRY = 64.0
# Whoever sets one of these wants the Krylov methods that they steer.
_KRYLOV_OPTIONS = (
    *("ksp_", "ts_", "pc_", "pdlyap_c", "pdlyap_inexact_epsilon", "pdlyap_single_precision"),
    *("pdlyap_preconditioner_sees_delay", "pdlyap_probe_uniqueness"),
)


class RootConditioning(Protocol):
    """The questions about the roots that `solver.conditioning.Conditioning` answers."""

    def of(self, context: Context, system: DelaySystem) -> "RootConditioning": ...
    def require_stable(self, *, job: SideJob[Any] | None = None) -> None: ...
    def idle_seconds(self) -> float: ...
    def decay(self, system: DelaySystem, seconds: float) -> Decay: ...
    def require_no_zero_root(self) -> None: ...
    def require_unpaired_roots(self) -> None: ...
    def require_slow_growth(self) -> None: ...
    def may_have_slow_modes(self, relative_size: float) -> bool: ...
    def paired_frequencies(self, relative_size: float) -> list[float]: ...


class Problem:
    """A system and a weight W, where None means CᵀC, or else I.

    If the `goal` is "H2", only trace(Bᵀ U(0) B) matters, and the caller checks its accuracy.
    """

    def __init__(
        self,
        context: Context,
        system: DelaySystem,
        W: Matrix | None,
        conditioning: RootConditioning,
        goal: Literal["U", "H2"] = "U",
    ) -> None:
        self.context, self.system, self.W = context, system, W
        self.conditioning, self.goal = conditioning, goal

    @cached_property
    def equation(self) -> Equation:
        """The dense form, whose factorisations the Krylov methods share. Collective."""
        return explicit_equation(self.context, self.system, self.W)

    @cached_property
    def stiffness(self) -> float:
        """τ times the mean rate at which a state damps itself, for the cost models. Collective."""
        delta = characteristic_of(self.system)
        return self.context.on_root(lambda: delta.tau * mean_damping(delta))

    @cached_property
    def weight_rank(self) -> int:
        """The rank of W, or a bound on it that costs little. Collective."""
        if (W := self.W) is not None:
            return self.context.on_root(lambda: max(split([W], self.system.n).rank, 1))
        return self.system.n if self.system.C is None else output_count(self.system)

    @property
    def is_for_krylov(self) -> bool:
        """Whether the options steer the Krylov methods, and those apply."""
        is_steered = self.goal == "U" and self.context.options.has_any_starting(_KRYLOV_OPTIONS)
        return is_steered and not beyond_retarded(self.system, "C" * (self.W is None))

    def forget_equation(self) -> None:
        """Free the dense form and its factorisations."""
        vars(self).pop("equation", None)

    def with_equation(self, equation: Equation) -> "Problem":
        """The same system, with the context and the weight of `equation`."""
        problem = copy(self)
        problem.context, problem.equation = equation.context, equation
        return problem


class Preference(Enum):
    """How "auto" treats a method that applies, for reasons other than its time."""

    FIRST = auto()  # tried before the others, however long it may take
    BY_TIME = auto()
    EXCLUDED = auto()  # runs only if it is asked for by name


class Assessment(NamedTuple):
    """Whether a method is likely to succeed, and a clause that says why or why not."""

    is_promising: bool
    reason: str


class Method(ABC):
    """One way to solve one problem. Every call is collective, and creating one costs nothing."""

    name: ClassVar[str]
    # Its `_restore` reads the files of this method.
    solution_class: ClassVar[type[Solution]]
    # Whether `seconds` is sure enough that an earlier method should stop for this one.
    is_predictable: ClassVar[bool] = True

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # The seconds of the next best method. One whose own time is hard to foresee stops there.
        self.budget = math.inf

    def why_inapplicable(self) -> str | None:
        """A clause that says why the method does not apply, or None.

        By default it takes retarded systems with a nonsingular E, and a W = CᵀC of a single C.
        """
        needed = "C" if self.problem.W is None else ""
        extra = beyond_retarded(self.problem.system, needed + "B" * (self.problem.goal == "H2"))
        return extra and f"the system has {extra}"

    def require_room(self) -> None:
        """Raise TooLargeError if the sizes alone show that the method cannot fit."""
        problem, n = self.problem, self.problem.system.n
        if problem.goal == "U" and problem.W is None:
            rank = n if problem.system.C is None else output_count(problem.system)
            task = f"U at n = {n} for a W of rank {rank}"
            advice = "give a C with fewer outputs, or ask for more memory"
            require_memory(problem.context, _BYTES_PER_FACTOR_ENTRY * n * rank, 0, task, advice)

    def is_worth_suggesting(self) -> bool:
        """Whether an error should name the method in place of one that does not fit."""
        return not self.why_inapplicable()

    def preference(self) -> Preference:
        """How "auto" ranks the method. Called only if the method applies."""
        return Preference.BY_TIME

    @abstractmethod
    def seconds(self) -> float:
        """The likely time on one core, from the table in `linalg.machine`. Positive and finite.

        It follows from sizes and rates, so that every rank and every run decides alike.
        """

    @abstractmethod
    def assess(self, rtol: float) -> Assessment:
        """Whether to run now. Called just before `solve`, so it may begin the set-up, or raise."""

    @abstractmethod
    def solve(self, rtol: float) -> Solution:
        """A solution that has passed its checks. Raises ConvergenceError or TooLargeError."""

    def h2_norm(self, rtol: float) -> tuple[float, float] | None:
        """The H2 norm and its relative error, if the method has a shorter way than through U."""
        return None


def method_named(name: str) -> type[Method]:
    """One of the `NAMES`. This is how code outside a method's folder runs it."""
    return import_module(f"pdlyap.methods.{name}.method").METHOD
