"""A step response at 500 times, until it has settled, against an H2 norm of the same system."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import large
import numpy as np

from pdlyap import DelaySystem, examples
from studies.benchmark.measure import pdlyap
from studies.benchmark.table import Line


def wave(size: int = 23) -> Iterator[Line]:
    yield from _against_h2("wave", examples.wave(size), 100.0)


def rail(path: Path) -> Iterator[Line]:
    yield from _against_h2("rail", large.rail(path, -2372.66834), 2.5e6)


def grid(path: Path) -> Iterator[Line]:
    yield from _against_h2("grid", large.brazilian_grid(path), 100.0, None)


def _against_h2(
    name: str, system: DelaySystem, horizon: float, most: float | None = 3
) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        system.save(path := f"{folder}/system.npz")
        norm, step = pdlyap(f"h2 {path}"), pdlyap(f"step {path} --until {horizon} --points 500")
    name = f"step response, {name}, n = {system.n:,}"
    yield Line(f"{name}, {step.seconds:.1f} s: time against H2", step.time / norm.time, "×", most)
    settled = system.transfer_function(0).real
    y = np.reshape(step.report["y"], (-1, *settled.shape))
    distance = abs(y[-25:] - settled).max() / abs(y).max()
    yield Line(f"{name}: last distance from G(0), against the peak", distance, most=0.02)
    yield Line(f"{name}: warnings", len(step.warnings), most=0)
