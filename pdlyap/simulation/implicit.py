"""Runs by Radau steps, which serve every system and every excitation."""

import math
from dataclasses import replace

import numpy as np

from pdlyap.linalg.matrices import Array
from pdlyap.model.descriptor import regularised
from pdlyap.model.system import DelaySystem
from pdlyap.model.terms import characteristic_of
from pdlyap.parallel.context import Context, together
from pdlyap.parallel.memory import require_memory
from pdlyap.parallel.tasks import spread
from pdlyap.simulation.equation import Equation, applied
from pdlyap.simulation.excitation import Excitation
from pdlyap.simulation.march import March
from pdlyap.simulation.recording import Recording, Run

# The stages of a step, beyond one for each digit of the tolerance.
_FURTHER_STAGES = 5
_BYTES_PER_ENTRY = 10  # of the factors, for each stage: half a complex number and its index


def implicit_runs(
    context: Context,
    systems: dict[int, DelaySystem],
    excitation: Excitation,
    instants: Array,
    tolerances: dict[int, float],
    growth: float,
) -> list[Run]:
    """The run of each number, whose steps resolve every mode up to the modulus `growth`.

    The ranks share the runs, and then the inputs. Collective.
    """
    last = max(tolerances)
    with together(context.comm):
        fill = regularised(characteristic_of(systems[last])).pencil.fill
    task = f"a step of the simulation, with factors of {fill:,} entries,"
    needed = float(_BYTES_PER_ENTRY * _stages(tolerances[last], last) * fill)
    require_memory(context, needed, 0, task, "use fewer ranks on each host, or raise rtol")
    parts = [excitation]
    if excitation.columns is not None:
        count = min(excitation.count, math.ceil(context.comm.size / len(tolerances)))
        groups = np.array_split(excitation.columns, count, axis=1)
        parts = [replace(excitation, columns=columns) for columns in groups]

    def work(task: tuple[int, Excitation]) -> Run:
        number, part = task
        with np.errstate(over="ignore", invalid="ignore"):
            return _run(systems[number], part, instants, tolerances[number], growth, number)

    found = spread(context.comm, work, [(number, part) for number in tolerances for part in parts])
    runs = []
    for first in range(0, len(found), len(parts)):
        y, bounds, (tolerance, *_), steps = zip(*found[first : first + len(parts)], strict=True)
        runs.append(Run(np.concatenate(y, 2), np.concatenate(bounds, 2), tolerance, max(steps)))
    return runs


def _run(
    system: DelaySystem,
    excitation: Excitation,
    instants: Array,
    tolerance: float,
    growth: float,
    number: int,
) -> Run:
    recording, stages = Recording(system, excitation, instants), _stages(tolerance, number)
    equation = Equation(system, recording.clock)
    drive = excitation.drive(equation, stages, tolerance, number)
    recording.add_input(drive.input)
    gains, steps = [abs(C) @ np.ones(system.n) for C, _ in recording.outputs], 0
    march = March(equation, drive, stages, tolerance)
    for start, end, X, sizes in march.pieces(recording.horizon, growth):
        for (C, lag), gain in zip(recording.outputs, gains, strict=True):
            recording.add(start + lag, end + lag, applied(C, X), np.outer(gain, sizes))
        steps += 1
    return Run(recording.y, recording.bounds, tolerance, steps)


def _stages(tolerance: float, number: int) -> int:
    """Odd and even in turn, so that successive runs share no error."""
    return 2 * math.ceil((_FURTHER_STAGES - math.log10(tolerance)) / 2) - number % 2
