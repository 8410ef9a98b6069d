"""U(t) = (1/π) Re ∫₀^∞ conj(z) S zᵀ exp(iωt) dω, where z = Eᵀ Δ(iω)⁻ᵀ Cᵀ and W = Cᵀ S C.

This is Parseval's theorem, and holds for a stable system. S is diagonal, with entries ±1.
"""

from dataclasses import astuple, replace
from functools import partial

import numpy as np

from pdlyap.errors import BudgetError, ConvergenceError
from pdlyap.frequency.adaptive import Precondition, Refinement
from pdlyap.frequency.bands import Band, Expansion
from pdlyap.frequency.norm import size_of
from pdlyap.frequency.panels import Panel
from pdlyap.frequency.response import Response
from pdlyap.frequency.square import SquareRule, total_error
from pdlyap.frequency.weight import factored_weight
from pdlyap.linalg.estimates import SKETCH_COLUMNS, gaussian, norm_sketch
from pdlyap.linalg.matrices import EPS, Array, frobenius_norm, relative, to_dense
from pdlyap.methods.method import Problem
from pdlyap.methods.quadrature.solution import QuadratureSolution
from pdlyap.methods.quadrature.storage import pack, unpack
from pdlyap.methods.tightening import tighten
from pdlyap.model.characteristic import Term
from pdlyap.model.descriptor import descriptor_of
from pdlyap.model.terms import characteristic_of, longest_delay
from pdlyap.model.transfer import TransferFunction
from pdlyap.parallel.context import logged, together
from pdlyap.parallel.tasks import spread

# The rule's error is relative to the trace of U(0), which is usually a few times its norm.
_FIRST_SHARE = 0.2


class Gramian:
    """One solve for U, which can go on after a BudgetError. Every call is collective."""

    def __init__(self, problem: Problem) -> None:
        self._context, system = problem.context, problem.system
        self._n, self._tau = system.n, longest_delay(system)
        outputs, signs = self._context.on_root(lambda: factored_weight(system, problem.W))
        unit = size_of(outputs)
        self._weights = signs * unit**2 / np.pi
        with together(self._context.comm):
            delta = characteristic_of(system).transposed
            sources = [Term(C.T / unit, delay) for C, delay, _ in outputs]
            response = Response(TransferFunction(delta, sources, [Term(delta.E)]))
            # The impulse response behind z jumps from 0 to this at t = 0.
            undelayed = (to_dense(term.matrix) for term in sources if not term.delay)
            self._jump = sum(undelayed, np.zeros(response.shape))
            if descriptor := descriptor_of(characteristic_of(system)):
                self._jump = delta.E @ descriptor.regular.solve_mass(self._jump, transposed=True)
        self._scale = max(frobenius_norm(self._jump), 1.0)
        self._response = response
        self._refinement: Refinement[Panel] = Refinement(self._context)
        # Each rank keeps z on the bands that it has sampled.
        self._expansions: dict[Band, Expansion] = {}
        self._samples: dict[Band, Array] = {}
        self._resume()

    def solve(self, rtol: float, most: float, stability: Precondition | None) -> QuadratureSolution:
        """Raises BudgetError if `most` frequencies are not enough.

        `stability` is None if that has been checked.
        """

        def wanted(solution: QuadratureSolution, tolerance: float) -> float | None:
            if solution.residual <= rtol:
                return None
            return tolerance * max(rtol / solution.residual, np.sqrt(EPS)) / 2

        refine, first = partial(self._refine, rtol=rtol, most=most), _FIRST_SHARE * rtol
        solution, obstacle = tighten(refine, refine(first, stability=stability), first, wanted)
        if obstacle is None:
            return solution
        kind = BudgetError if isinstance(obstacle, BudgetError) else ConvergenceError
        message = f"the quadrature reached a residual of {solution.residual:.1e}, not the {rtol:g}"
        raise kind(f"{message} asked for: {obstacle}", solution, solution.history)

    def _refine(
        self, tolerance: float, rtol: float, most: float, stability: Precondition | None = None
    ) -> QuadratureSolution:
        context, refinement = self._context, self._refinement
        offer = partial(context.checkpoint.offer, "quadrature", self._state)
        rule = SquareRule(
            [self._response],
            allowed=lambda square: tolerance * square,
            horizon=self._tau,
            linear_scale=self._scale / _FIRST_SHARE,
            expansions=self._expansions,
        )
        refinement.refine(rule, most, offer, stability)
        expansions = list(self._expansions.values())
        solution = QuadratureSolution(context, self._n, self._tau, expansions, self._weights)
        with logged("Check"):
            absolute = total_error(refinement.panels) * abs(self._weights).max()
            error = relative(absolute, _norm_at_zero(solution))
            solution.residual = float(max(error, self._algebraic_defect(solution, rtol)))
        solution.rtol, solution.history = rtol, [1.0, *refinement.history[:-1], solution.residual]
        solution.iterations = len(refinement.history)
        return solution

    def _algebraic_defect(self, solution: QuadratureSolution, rtol: float) -> float:
        """The defect of −W = U(0) A0 + …, which shares nothing with the error estimate.

        Since Δᵀ z = Cᵀ, it is e S C + Cᵀ S eᵀ, with e = (1/π) Re ∫ z dω − Cᵀ/2. So it is linear in
        a peak that was missed, and it shows an unstable root that W observes. It passes if it is
        within `rtol` of ‖C‖², or within rounding.
        """
        with together(self._context.comm):
            parts = (each.real_integral() for each in self._expansions.values())
            ours = sum(parts, np.zeros(self._jump.shape))
        defect = 2 * solution._rows.sum(ours) / np.pi - self._jump
        noise = sum(panel.linear_noise for panel in self._refinement.panels)
        return frobenius_norm(defect) / (self._scale + noise / rtol)

    def _state(self) -> dict[str, Array]:
        refinement = self._refinement
        arrays = pack(self._context.comm, self._n, list(self._expansions.values()))
        panels = [[*astuple(panel.band), *astuple(panel)[1:]] for panel in refinement.panels]
        progress = {"history": np.array([1.0, *refinement.history]), "panels": np.array(panels)}
        progress["evaluations"] = np.array([refinement.evaluations])
        return {**arrays, **progress, "samples": self._sample_each_band()}

    def _sample_each_band(self) -> Array:
        """A sketch of z at the middle node of each band, by which a resumed run checks the band."""

        transfer = self._response.transfer

        def sample(band: Band) -> Array:
            s, weights = 1j * band.frequencies[band.count // 2], gaussian(len(self._weights))
            states = transfer.delta.factor_near(s).solve(transfer.B(s) @ weights)
            return norm_sketch(self._n).T @ (transfer.delta.E @ states)

        bands = [panel.band for panel in self._refinement.panels]
        new = [band for band in bands if band not in self._samples]
        self._samples.update(zip(new, spread(self._context.comm, sample, new), strict=True))
        return np.array([self._samples[band] for band in bands])

    def _resume(self) -> None:
        saved, refinement = self._context.checkpoint.restore("quadrature"), self._refinement
        if saved is None:
            return
        comm = self._context.comm
        ours = unpack(comm, saved)
        self._expansions = {expansion.band: expansion for expansion in ours}
        refinement.panels = [
            Panel(Band(low, high), int(evaluations), int(pieces), *figures)
            for low, high, evaluations, pieces, *figures in saved["panels"].tolist()
        ]
        if "samples" in saved:
            samples = zip(
                refinement.panels, saved["samples"], self._sample_each_band(), strict=True
            )
            refinement.panels = comm.bcast([_with_change(*each) for each in samples])
        refinement.history = saved["history"].ravel().tolist()[1:]
        refinement.evaluations = int(saved["evaluations"].item())


def _with_change(panel: Panel, old: Array, new: Array) -> Panel:
    """A saved panel, with the change of z added to its errors, so that it is redone if need be.

    Another host may round the system differently, or factor W in another way.
    """
    change = min(relative(frobenius_norm(new - old), frobenius_norm(new)), 1.0)
    if not change:
        return panel
    error = 2 * change * panel.value
    linear_error = change * np.sqrt(panel.value * panel.band.width)
    if panel.pieces == 1 and (error <= panel.error or panel.band.is_narrowest):
        return replace(panel, error=panel.error + error)
    return replace(
        panel,
        pieces=max(panel.pieces, 2),
        error=panel.error + error,
        linear_error=panel.linear_error + linear_error,
    )


def _norm_at_zero(solution: QuadratureSolution) -> float:
    """A likely lower bound on ‖U(0)‖_F, from a random sketch."""
    norm = frobenius_norm(solution.apply(0.0, norm_sketch(solution.n)))
    return norm if solution.n <= SKETCH_COLUMNS else norm / 2
