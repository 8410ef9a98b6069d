"""Choose how a response is computed: from a small model, by explicit steps, or by Radau's."""

from contextlib import suppress
from dataclasses import replace

import numpy as np
from scipy import sparse

from pdlyap.errors import ConvergenceError, TooLargeError, UnstableError
from pdlyap.linalg.matrices import Array
from pdlyap.model.scaling import in_good_units
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import characteristic_of
from pdlyap.parallel.context import Context
from pdlyap.projection.choice import small_model
from pdlyap.simulation.check import Response, Simulator, checked_response
from pdlyap.simulation.excitation import Excitation
from pdlyap.simulation.explicit import explicit_plan, explicit_run
from pdlyap.simulation.growth import growing_modulus
from pdlyap.simulation.implicit import implicit_runs
from pdlyap.simulation.recording import Run
from pdlyap.simulation.small import model_for_run
from pdlyap.spectrum.roots import require_stable

# With more delayed signals, a small model of a system that oscillates is seldom found.
_FEW_SIGNALS = 30
# From this size on, even factors with little fill make all the states slower than a small model.
_MANY_STATES = 3000


def response_of(
    context: Context, system: DelaySystem, excitation: Excitation, rtol: float
) -> Response:
    """The checked response of a system without boundary variables. Collective."""
    shortcuts = [_small, _explicit] if excitation.horizon and not excitation.history else []
    if context.on_root(lambda: characteristic_of(system).split.rank > _FEW_SIGNALS):
        shortcuts.reverse()
    for shortcut in shortcuts:
        with suppress(ConvergenceError, TooLargeError, UnstableError):
            if simulator := shortcut(context, system, excitation, rtol):
                response = checked_response(context, simulator, excitation.times, rtol)
                if response.error <= rtol:
                    return response
    return checked_response(context, _full(context, system, excitation), excitation.times, rtol)


def _small(
    context: Context, system: DelaySystem, excitation: Excitation, rtol: float
) -> Simulator | None:
    if system.B is None:
        return None
    model = small_model(context, system, has_ports=True)
    if not model and system.n >= _MANY_STATES and sparse.issparse(system.A0):
        # The many steps repay a model that one norm would not, as a tuning's many norms do.
        model = small_model(context, system, has_ports=True, is_for_tuning=True)
    if not model:
        return None
    growth = 0.0
    if model.has_loop:
        growth = growing_modulus(context, model.for_roots()[0], excitation.horizon)
    else:
        # With delays in its plant, a model may lack an unstable mode that the inputs barely excite.
        require_stable(context, system)

    def simulator(instants: Array, tolerances: dict[int, float]) -> list[Run]:
        systems = {k: model_for_run(model, excitation, rtol, k) for k in tolerances}
        return implicit_runs(context, systems, excitation, instants, tolerances, growth)

    return simulator


def _explicit(
    context: Context, system: DelaySystem, excitation: Excitation, rtol: float
) -> Simulator | None:
    if not (plan := context.on_root(lambda: explicit_plan(system, excitation))):
        return None
    return lambda instants, tolerances: [
        explicit_run(context, system, excitation, instants, plan, k) for k in tolerances
    ]


def _full(context: Context, system: DelaySystem, excitation: Excitation) -> Simulator:
    system, scaling = in_good_units(context, system)
    if scaling and (history := excitation.history):
        units = np.exp2(scaling.states)
        excitation = replace(excitation, history=lambda times: history(times) / units)
    growth = growing_modulus(context, system, excitation.horizon)
    return lambda instants, tolerances: implicit_runs(
        context, dict.fromkeys(tolerances, system), excitation, instants, tolerances, growth
    )
