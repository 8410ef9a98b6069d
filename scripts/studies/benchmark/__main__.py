import argparse
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

from studies.benchmark import (
    design,
    gains,
    gallery,
    large_models,
    loops,
    margins,
    neutral,
    release,
    responses,
    rivals,
    scale,
    targets,
    tiny,
    waves,
)
from studies.benchmark.measure import unit
from studies.benchmark.table import HEADER

GROUPS = {
    "common-calls": release.common_calls,
    "wave-solves": release.wave_solves,
    "waves": waves.waves,
    "large-waves": waves.large_waves,
    "cube": waves.cube,
    "model-solves": release.model_solves,
    "quadrature": targets.quadrature,
    "neutral-descriptor": neutral.neutral_and_descriptor,
    "loops": loops.building,
    "margin": targets.margin,
    "loop-margins": margins.margins,
    "gradient-tuning": design.design,
    "tiny": tiny.tiny,
    "gallery": gallery.gallery,
    "shooting": targets.shooting,
    "collocation": targets.collocation,
    "roots": targets.roots,
    "h2": targets.h2,
    "hinf": gains.wave,
    "step": responses.wave,
    "plate": targets.plate,
    "rivals": rivals.rivals,
    "scale-quadrature": scale.quadrature,
    "scale-dense": scale.dense_methods,
    "scale-large": scale.large_models,
    "shared-factors": scale.shared_factors,
    "scale-others": scale.other_calls,
    "large-shooting": targets.large,
    "cantilever": large_models.cantilever,
    "block": large_models.block,
    "large-block": large_models.large_block,
    "hard-roots": large_models.hard_roots,
}
# Each runs if its flag gives the file of that public model.
FILES = {
    "rail": (large_models.rail, "the Oberwolfach steel profile with 5177 states"),
    "large-rail": (large_models.large_rail, "the same with 79,841"),
    "scale-rail": (scale.large_rail, "the same, for many ranks"),
    "hinf-rail": (gains.large_rail, "the same, for the H-infinity norm"),
    "step-rail": (responses.rail, "the same, for a step response"),
    "grid": (large_models.grid, "the power system bips98_606"),
    "step-grid": (responses.grid, "the same, for a step response"),
}

parser = argparse.ArgumentParser(
    prog="scripts/benchmark",
    description="Print every speed and memory target beside its measurement, as Markdown. "
    "All groups take hours and 19 GB; run nothing else meanwhile.",
)
parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"of {', '.join(GROUPS)}")
for name, (_, model) in FILES.items():
    parser.add_argument(f"--{name}", dest=name, type=Path, metavar="FILE", help=f".mat of {model}")
parser.add_argument(
    "--repeats", type=int, default=release.REPEATS, help="of each comparison with the release"
)
arguments = vars(parser.parse_args())
release.REPEATS = arguments["repeats"]
paths = {name: arguments[name] for name in FILES if arguments[name]}
GROUPS |= {name: partial(FILES[name][0], path) for name, path in paths.items()}
chosen = [*paths, *arguments["groups"]] or list(GROUPS)
if unknown := set(chosen) - set(GROUPS):
    parser.error(f"no such group: {', '.join(sorted(unknown))}")

with threadpool_limits(1):
    print(f"G = {unit():.4f} s\n\n{HEADER}")
    for group in chosen:
        for line in GROUPS[group]():
            print(line, flush=True)
