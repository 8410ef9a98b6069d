"""Random stable systems in awkward units, compared with references that share no code with pdlyap.

The suite runs a few of each. For more: python tests/sweeps.py WHAT COUNT [FIRST_SEED], where
WHAT is gradient, cost, margin, loop, hinf, projection or stabilize.
"""

import sys
from collections import Counter

import gains
import margins
import numpy as np
import nyquist
import plants
import unstable
from simulation import DELAYED, output_energy, simulated_gradient

import pdlyap

KINDS = "retarded", "several delays", "neutral", "descriptor", "delayed ports"
# All delays are multiples of the step, and by the end every response has died out.
STEP, END = 0.125, 40
# Each is analytic, with the value 0 and a slope of about 1 at 0.
SHAPES = (
    lambda q: q,
    lambda q: np.exp(q) - 1,
    np.sin,
    np.tanh,
    lambda q: q * np.exp(-(q**2)),
    lambda q: q / (1 + q**2),
    lambda q: np.sqrt(1 + 2 * q) - 1,
    lambda q: np.log(1 + q),
    lambda q: 1 - 1 / (1 + q),
    lambda q: q + q**3,
)


def of_norm(random, size, *shape):
    matrix = random.standard_normal(shape)
    return size * matrix / np.linalg.norm(matrix, 2)


def random_model(random, kind):
    """Stable for all delays. Some matrices are multiples of I, whose zeros a turn makes noisy."""
    n, inputs, outputs = random.integers([2, 1, 1], [5, 3, 3])

    def terms(count, size, *shape, first=1):
        lags = random.choice(np.arange(first, 9), count, replace=False)
        is_plain = shape == (n, n) and random.random() < 0.4
        return [
            (STEP * lag, (np.eye(n) * size if is_plain else of_norm(random, size, *shape)) / count)
            for lag in lags
        ]

    twist, ports = of_norm(random, random.choice([0, 1.5]), n, n), 1 + (kind == "delayed ports")
    model = {
        "E": np.eye(n),
        "A0": twist - twist.T - 2 * np.eye(n),
        "A1": terms(3 if kind == "several delays" else 1, random.uniform(0.2, 0.8), n, n),
        "H": terms(int(kind == "neutral"), random.uniform(0.05, 0.25), n, n),
        "B": terms(ports, 1, n, inputs, first=0),
        "C": terms(ports, 1, outputs, n, first=0),
    }
    if ports == 1:
        model |= {name: [(0.0, model[name][0][1])] for name in "BC"}
    if kind == "descriptor":
        model["E"][-1, -1] = model["B"][0][1][-1] = 0
    return model


class Disguise:
    """Turned coordinates, and other units of the states, the equations and time."""

    def __init__(self, random, n, turns=True):
        wildness = random.choice([0, 6])
        turn = np.linalg.qr(random.standard_normal((n, n)))[0] if turns else np.eye(n)
        states, equations = 10 ** random.uniform(-wildness, wildness, (2, n))
        self.time = 10 ** random.uniform(-wildness, wildness)
        self.left, self.right = equations[:, None] * turn.T, turn * states
        self.to_states = turn.T / states[:, None]

    def system(self, model):
        def changed(name, X):
            X = X if name == "C" else self.left @ X
            return (X if name == "B" else X @ self.right) * self.time ** (name in "EH")

        parts = {name: changed(name, model[name]) for name in ("E", "A0")}
        for name in (name for name in DELAYED if model[name]):
            parts[name] = [changed(name, X) for _, X in model[name]]
            delays = [self.time * tau for tau, _ in model[name]]
            parts["tau" if name == "A1" else f"tau_{name}"] = delays
        return pdlyap.DelaySystem(**parts)


def gradient_error(seed):
    """Over what `h2_gradient` promises, for nonlinear parameters of any size and origin."""
    random, kind = np.random.default_rng([1, seed]), KINDS[seed % len(KINDS)]
    base = random_model(random, kind)
    n, count = len(base["E"]), random.integers(1, 4)
    disguise = Disguise(random, n, turns=kind != "descriptor" or random.random() < 0.5)
    places = [(name, None) for name in ("E", "A0")]
    places += [(name, k) for name in DELAYED for k in range(len(base[name]))]
    effects = []
    for index in np.repeat(np.arange(count), random.integers(1, 3, count)):
        name, k = places[random.integers(len(places))]
        matrix, tau = (base[name], 0) if k is None else base[name][k][::-1]
        if not (is_delay := tau and random.random() < 0.5) and random.random() < 0.5:
            # It keeps the zero rows, so that E keeps its rank and no feedthrough opens.
            rows, columns = matrix.any(axis=1)[:, None], matrix.any(axis=0)
            matrix = of_norm(random, 0.3, *matrix.shape) * rows * columns
        shape = SHAPES[random.integers(len(SHAPES))]
        effects.append((index, name, k, shape, tau * is_delay, matrix * (not is_delay)))

    def model_at(q):
        model = {name: list(value) if name in DELAYED else value for name, value in base.items()}
        for index, name, k, shape, later, more in effects:
            amount = shape(q[index])
            if k is None:
                model[name] = model[name] + amount * more
            else:
                tau, X = model[name][k]
                model[name][k] = tau + amount * later, X + amount * more
        return model

    units = 10 ** (random.uniform(-12, 12, count) * random.integers(2, size=count))
    origin = units * random.choice([0, 1, -1000, 1e-9], count)
    norm, gradient = pdlyap.h2_gradient(
        lambda p: disguise.system(model_at((p - origin) / units)), origin
    )
    exact_norm, exact = simulated_gradient(model_at, np.zeros(count), STEP, END)
    scales = np.maximum(abs(exact), 0.01 * exact_norm)
    errors = abs(gradient * units * np.sqrt(disguise.time) - exact) / scales
    return max(*errors, abs(norm * np.sqrt(disguise.time) / exact_norm - 1))


def cost_error(seed):
    """The relative error of `cost`, for a history that is awkward in one of several ways."""
    random, kind = np.random.default_rng([2, seed]), KINDS[seed % len(KINDS)]
    model = random_model(random, kind)
    n, trouble = len(model["E"]), TROUBLES[seed // len(KINDS) % len(TROUBLES)]
    model["C"] = [(0.0, model["C"][0][1])]
    rates, phases, sizes = random.uniform(0, 6, (3, n))
    history, turns = trouble(random, model, lambda t: sizes * np.cos(rates * t + phases))
    disguise = Disguise(random, len(model["E"]), turns)
    if kind == "neutral":
        disguise.time = 2.0 ** round(np.log2(disguise.time))  # φ(−τ) may be at a jump
    solution = pdlyap.solve(disguise.system(model))
    cost = solution.cost(lambda t: disguise.to_states @ history(t / disguise.time))
    return abs(cost / disguise.time / output_energy(model, history, STEP, END) - 1)


def _smooth(random, model, wave):
    return wave, True


def _broken(random, model, wave):
    jump, kink = -STEP * random.integers(1, 8, 2)
    return lambda t: wave(t) * (t > jump) + abs(t - kink), True


def _unread(random, model, wave):
    """A long delay reads only the first state, and the others are huge back there."""
    n, growth = len(model["E"]), random.uniform(1, 12)
    model["A1"].append((5.0, of_norm(random, 1e-3, n, n) * (np.arange(n) == 0)))
    huge = (lambda t: np.exp(-growth * t)) if growth < 6 else lambda t: 1 + 10**growth * (t < -1)
    return lambda t: wave(t) * np.where(np.arange(n) > 0, huge(t), 1), False


def _faintly_read(random, model, wave):
    """A long delay reads a huge past through a tiny coefficient."""
    n, growth = len(model["E"]), random.uniform(2, 6)
    model["A1"].append((5.0, of_norm(random, np.exp(-5 * growth - random.uniform(0, 9)), n, n)))
    return lambda t: wave(t) * np.exp(-growth * t), True


def _faintly_seen(random, model, wave):
    """A further state is huge, and barely drives the others or not at all."""
    size = 10 ** random.uniform(4, 12)
    for name in ("E", "A0"):
        model[name] = np.pad(model[name], (0, 1))
    for name, pads in zip(
        DELAYED, ((0, 1), (0, 1), [(0, 1), (0, 0)], [(0, 0), (0, 1)]), strict=True
    ):
        model[name] = [(tau, np.pad(X, pads)) for tau, X in model[name]]
    model["E"][-1, -1], model["A0"][-1, -1], model["A1"][0][1][-1, -1] = 1, -2, 0.3
    model["A0"][0, -1] = random.integers(2) / size
    return lambda t: np.append(wave(t) * (t > -2 * STEP), size * np.cos(3 * t)), False


def _cancelling(random, model, wave):
    """The output is the difference of two copies, whose histories nearly agree."""
    gap = 10 ** random.uniform(-5, -2)
    for name in ("E", "A0"):
        model[name] = np.kron(np.eye(2), model[name])
    for name, twice in zip(DELAYED, (np.eye(2), np.eye(2), [[1], [1]], [1, -1]), strict=True):
        model[name] = [(tau, np.kron(twice, X)) for tau, X in model[name]]
    return lambda t: np.append(wave(t), wave(t) + gap * wave(2 * t)[::-1]), True


TROUBLES = _smooth, _broken, _unread, _faintly_read, _faintly_seen, _cancelling


def margin_error(seed):
    """0 or 1: whether it agrees with the reference, as closely as that is known."""
    case = margins.FAMILIES[seed % len(margins.FAMILIES)](seed // len(margins.FAMILIES))
    return float(not case.agrees_with(pdlyap.delay_margin(case.system)))


def sweep(error_of, seeds):
    """Print each case that is wrong at the default tolerance or refused, and then the tally."""
    tally, worst = Counter(right=0, wrong=0, refused=0), 0.0
    for seed in seeds:
        try:
            error = error_of(seed)
        except pdlyap.PdlyapError as refusal:
            outcome, remark = "refused", refusal
        else:
            outcome, remark, worst = "right" if error <= 1e-8 else "wrong", error, max(worst, error)
        tally[outcome] += 1
        if outcome != "right":
            print(f"seed {seed}: {outcome}: {remark}", flush=True)
    print(f"{dict(tally)}, and the largest error is {worst:.1e}")


if __name__ == "__main__":
    what, count, first = *sys.argv[1:3], int([*sys.argv, 0][3])
    errors = {"gradient": gradient_error, "cost": cost_error, "margin": margin_error}
    errors |= {
        "loop": nyquist.error,
        "hinf": gains.hinf_error,
        "projection": plants.projection_error,
        "stabilize": unstable.error,
    }
    sweep(errors[what], range(first, first + int(count)))
