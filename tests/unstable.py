"""Unstable loops with parameters, and a finder of their roots that shares no code with pdlyap.

A model is a dictionary of arguments of `DelaySystem`, whose delayed terms are lists. Each family
gives a map from the parameters to a model, and parameters that may make it stable. The start is 0.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, signal
from scipy.interpolate import BarycentricInterpolator

import pdlyap

NODES = 40


def abscissa(model):
    """By Chebyshev collocation of the generator. Chains of roots must come from one delay."""
    A0, E, n = model["A0"], model.get("E", np.eye(len(model["A0"]))), len(model["A0"])
    loops = [*zip(model["A1"], model["tau"], strict=True)]
    neutral = [*zip(model.get("H", []), model.get("tau_H", []), strict=True)]
    longest = max(tau for _, tau in loops + neutral)
    nodes = longest * (np.cos(np.pi * np.arange(NODES + 1) / NODES) - 1) / 2
    weights = np.r_[0.5, np.ones(NODES - 1), 0.5] * (-1.0) ** np.arange(NODES + 1)
    slopes = weights / weights[:, None] / (nodes[:, None] - nodes + np.eye(NODES + 1))
    slopes -= np.diag(slopes.sum(axis=1))
    at = BarycentricInterpolator(nodes, np.eye(NODES + 1))
    generator, mass = np.kron(slopes, np.eye(n)), np.eye(n * (NODES + 1))
    generator[:n] = sum(np.kron(at(-tau), X) for X, tau in [(A0, 0.0), *loops])
    mass[:n] = sum(np.kron(at(-tau), X) for X, tau in [(E, 0.0), *neutral])
    roots = linalg.eigvals(generator, mass)
    roots = roots[abs(roots) * longest < NODES]
    chains = [(np.linalg.solve(E, H), tau) for H, tau in neutral]
    if (algebraic := np.flatnonzero(~E.any(axis=0))).size:
        block = np.ix_(algebraic, algebraic)
        chains += [(np.linalg.solve(A0[block], A[block]), tau) for A, tau in loops]
    radii = [(abs(linalg.eigvals(X)).max(), tau) for X, tau in chains]
    return max([*roots.real, *(np.log(radius) / tau for radius, tau in radii if radius)])


def decades(random, low, high):
    return 10 ** random.uniform(low, high)


def _undone(random, A0, others=None, lags=1, outputs=None):
    """With the gain K, the loop has only A0 and small delayed terms."""
    n = len(A0)
    Bu = random.standard_normal((n, random.integers(1, 3)))
    Cy = np.eye(n) if outputs is None else random.standard_normal((outputs, n))
    K = random.standard_normal((lags, Bu.shape[1], len(Cy)))
    K *= decades(random, -0.2, 0.6) / np.linalg.norm(Bu @ K.sum(axis=0) @ Cy, 2)
    taus = random.uniform(0.2, 1.5, lags)
    rest = 0.2 * random.standard_normal((lags, n, n)) / lags

    def model(p):
        terms = rest + Bu @ (p.reshape(K.shape) - K) @ Cy
        return {"A0": A0, "A1": [*terms], "tau": [*taus], **(others or {})}

    return model, K.ravel()


def _random_plant(random):
    n = random.integers(2, 5)
    A0 = random.standard_normal((n, n))
    return A0 - (linalg.eigvals(A0).real.max() + random.uniform(0.1, 0.6)) * np.eye(n)


def undone_state_feedback(random):
    return _undone(random, _random_plant(random))


def undone_output_feedback(random):
    return _undone(random, _random_plant(random), outputs=random.integers(1, 3))


def several_delays(random):
    return _undone(random, _random_plant(random), lags=random.integers(2, 4), outputs=1)


def neutral(random):
    A0 = _random_plant(random)
    H = random.standard_normal(A0.shape)
    H *= random.uniform(0.1, 0.7) / np.linalg.norm(H, 2)
    return _undone(random, A0, {"H": [H], "tau_H": [random.uniform(0.2, 1.5)]}, outputs=2)


def descriptor(random):
    A0 = _random_plant(random)
    A0[-1, -1] = -2
    return _undone(random, A0, {"E": np.diag(np.arange(len(A0))[::-1] > 0) * 1.0}, outputs=1)


def _late(A0, Bu, Cy, tau, poles):
    """u = −K Cy x(t − τ), and the K that comes closest to these poles without the delay."""
    A0, Bu, Cy = (np.atleast_2d(np.array(each, float)) for each in (A0, Bu, Cy))
    K = signal.place_poles(A0, Bu.T, poles).gain_matrix @ np.linalg.pinv(Cy)
    return lambda p: {"A0": A0, "A1": [-Bu.T @ p.reshape(K.shape) @ Cy], "tau": [tau]}, K.ravel()


def state_feedback(random):
    A0 = _random_plant(random)
    A0 += random.uniform(0.3, 1) * np.eye(len(A0))
    poles = linalg.eigvals(A0)
    poles = -abs(poles.real) - random.uniform(0, 0.3) + 1j * poles.imag
    Bu = random.standard_normal((random.integers(1, 3), len(A0)))
    return _late(A0, Bu, np.eye(len(A0)), decades(random, -1.5, 0), poles)


def first_order(random):
    """P control of exp(−sτ) / (s − 1), which is possible for τ < 1."""
    return _late([[1]], [1], [1], random.uniform(0.02, 0.97), [-decades(random, -2, -1)])


def pendulum(random):
    """PD control of exp(−sτ) / (s² − 1), which is possible for τ < √2."""
    poles = -decades(random, -2.5, 0) * np.array([1, decades(random, 0.1, 2.5)])
    return _late([[0, 1], [1, 0]], [0, 1], np.eye(2), random.uniform(0.02, 1.3), poles)


def integrators(random):
    n = random.integers(1, 5)
    poles = -decades(random, -1.5, -0.5) * np.arange(1, n + 1) / n
    return _late(np.eye(n, k=1), np.eye(n)[-1], np.eye(n), decades(random, -1, 0.3), poles)


def oscillator(random):
    """A late position alone damps it, with a gain whose sign depends on the delay."""
    A0, tau = np.array([[0, 1], [-1, random.choice([0, 0.02, 0.1])]]), random.uniform(0.3, 9)
    model = lambda p: {"A0": A0, "A1": [np.array([[0, 0], [p[0], 0]])], "tau": [tau]}  # noqa: E731
    return model, random.uniform(-0.5, 0.5, 1)


def pid(random):
    """An unstable process with a lag. The integrator is a root at 0 until its gain is used."""
    lag = decades(random, -1.5, 0)
    A0 = [[0, 1, 0], [0, 0, 1], [0, 1 / lag, 1 - 1 / lag]]
    poles = -np.array([decades(random, -2, -1), decades(random, -1, 0), 1 / lag + 0.1])
    return _late(A0, [0, 0, 1 / lag], np.eye(3), random.uniform(0.05, 0.7), poles)


def ideal_pd(random):
    """PD control of exp(−sτ) / (s − 1) is neutral, and possible for τ < 2."""
    one, tau = np.eye(1), random.uniform(0.1, 1.8)

    def model(p):
        return {"A0": one, "A1": [-p[0] * one], "tau": [tau], "H": [p[1] * one], "tau_H": [tau]}

    return model, np.array([1 + decades(random, -2, 0), random.uniform(0, 1)])


def cart(random):
    """A pendulum on a cart, in metres and seconds."""
    ratio, length = decades(random, -1, 0), decades(random, -0.7, 0.3)
    A0 = np.eye(4, k=2)
    A0[2:, 1] = -9.81 * ratio, 9.81 * (1 + ratio) / length
    poles = -np.sqrt(A0[3, 1]) * np.array([0.1, 0.2, 0.7, 1])
    return _late(A0, [0, 0, 1, -1 / length], np.eye(4), random.uniform(0.01, 0.1), poles)


def hopeless(random):
    """A delay that is too long, or a mode that the input misses."""
    kind = random.integers(3)
    if kind == 0:
        return _late([[1]], [1], [1], random.uniform(1.02, 3), [-1])
    if kind == 1:
        return _late([[0, 1], [1, 0]], [0, 1], np.eye(2), random.uniform(1.45, 3), [-1, -2])
    A0, Bu = np.array([[-1, 1], [0, random.choice([0, 0.3])]]), np.array([1.0, 0])
    return lambda p: {"A0": A0, "A1": [np.outer(Bu, p)], "tau": [1.0]}, np.zeros(2)


FAMILIES = (
    *(undone_state_feedback, undone_output_feedback, several_delays, neutral, descriptor),
    *(state_feedback, first_order, pendulum, integrators, oscillator, pid, ideal_pd, cart),
    hopeless,
)


class Case(NamedTuple):
    """`build` has other units of the parameters and of time than the `model`."""

    family: Any
    model: Any
    units: np.ndarray
    time: float

    def build(self, parameters):
        model = self.model(parameters / self.units)
        slower = {name: np.divide(model[name], self.time) for name in ("A0", "A1")}
        later = {name: np.multiply(model[name], self.time) for name in model if "tau" in name}
        return pdlyap.DelaySystem(**model | {name: [*X] for name, X in (slower | later).items()})


def random_case(seed):
    """It is not stable at 0. Unless it is hopeless, some parameters are known to stabilise it."""
    random, family = np.random.default_rng([7, seed]), FAMILIES[seed % len(FAMILIES)]
    while True:
        model, known = family(random)
        is_stabilised = abscissa(model(known)) < -1e-3
        if family is hopeless or (is_stabilised and abscissa(model(0 * known)) > -1e-9):
            break
    scales = 10 ** (random.uniform(-4, 4, known.size + 1) * random.integers(2))
    return Case(family, model, scales[1:], scales[0])


def error(seed):
    """0 or 1: whether the system is stable, or a failure is due, and the abscissa is right."""
    case = random_case(seed)
    try:
        found, is_stable = pdlyap.stabilize(case.build, 0 * case.units), True
    except pdlyap.ConvergenceError as failure:
        if case.family is not hopeless:
            raise
        found, is_stable = failure.iterate, False
    exact = abscissa(case.model(found.parameters / case.units))
    is_right = np.isclose(found.abscissa * case.time, exact, rtol=1e-4, atol=1e-6)
    return float(not is_right or (is_stable and exact >= 0))
