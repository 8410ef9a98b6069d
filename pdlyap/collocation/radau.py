"""Radau IIA collocation for X' = X A + F(t), with any number of stages."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg

from pdlyap.dense.factor import Factors, factorize
from pdlyap.matrices import Array, Matrix, identity


class RadauRule:
    """The polynomials of degree `stages` on [0, 1], by their values at 0 and the Radau points."""

    def __init__(self, stages: int) -> None:
        polynomial = np.append(np.zeros(stages - 1), [-1, 1])
        roots = np.sort(legendre.legroots(polynomial).real)
        roots -= legendre.legval(roots, polynomial) / legendre.legval(
            roots, legendre.legder(polynomial)
        )
        self.points = np.concatenate([[0], (roots[:-1] + 1) / 2, [1]])
        self.to_legendre = linalg.inv(legendre.legvander(2 * self.points - 1, stages))
        slopes = 2 * legendre.legval(2 * self.points[1:] - 1, legendre.legder(self.to_legendre)).T
        # A Schur form decouples the stages as eigenvectors would, but stays well conditioned.
        # Scaling turns its 2×2 blocks into [a b; −b a], each of which is one complex solve.
        T, Q = linalg.schur(slopes[:, 1:])
        pairs = np.flatnonzero(np.diag(T, -1))
        scales = np.ones(stages)
        scales[pairs] = np.sqrt(-T[pairs, pairs + 1] / T[pairs + 1, pairs])
        self.triangle = T * scales / scales[:, None]
        self.to_stages = Q * scales
        self.from_stages = Q.T / scales[:, None]
        self.start_weights = self.from_stages @ -slopes[:, 0]
        starts = [i for i in range(stages) if i - 1 not in pairs]
        self.groups = [slice(i, i + 1 + (i in pairs)) for i in starts]

    def interpolation(self, points: Array) -> Array:
        """The matrix that takes a polynomial's values at self.points to those at `points`."""
        return legendre.legvander(2 * points - 1, len(self.points) - 1) @ self.to_legendre


@cache
def radau_rule(stages: int) -> RadauRule:
    return RadauRule(stages)


class RadauStepper:
    """Steps X' = X A + F(t). Rows of X are independent, so a rank steps its own.

    Keeps the factors of each shifted A that it meets, as far as `memory` bytes allow.
    """

    def __init__(self, A: Matrix, memory: float = 5e8) -> None:
        self.A = A
        self._identity = identity(A.shape[0])
        self._factors: dict[tuple[int, int, float], Factors] = {}
        self._spare = memory

    def step(self, start: Array, forcing: Array, length: float) -> Array:
        """Return X at the stages, from X at the start and F at the stages.

        Each X or F is a flattened column-major block; the stages are the rows of an array.
        """
        rule, n = radau_rule(len(forcing)), self.A.shape[0]
        if not start.size:
            return forcing
        Y = rule.from_stages @ forcing
        for group in reversed(rule.groups):
            right_side = Y[group]
            right_side += np.outer(rule.start_weights[group] / length, start)
            if group.stop < len(Y):
                right_side -= rule.triangle[group, group.stop :] / length @ Y[group.stop :]
            factors = self._factor(rule, group, length)
            blocks = right_side.reshape(len(right_side), n, -1)
            if len(blocks) == 1:
                blocks[0] = factors.solve(blocks[0])
            else:
                joined = np.empty(blocks[0].shape, complex, order="F")
                joined.real, joined.imag = blocks
                joined = factors.solve(joined)
                blocks[0], blocks[1] = joined.real, joined.imag
        return rule.to_stages @ Y

    def _factor(self, rule: RadauRule, group: slice, length: float) -> Factors:
        key = (len(rule.points), group.start, float(f"{length:.13e}"))
        if key in self._factors:
            return self._factors[key]
        block = rule.triangle[group, group] / length
        shift = block[0, 0] if len(block) == 1 else complex(block[0, 0], block[1, 0])
        factors = factorize(shift * self._identity - self.A.T)
        if factors.nbytes <= self._spare:
            self._factors[key] = factors
            self._spare -= factors.nbytes
        return factors
