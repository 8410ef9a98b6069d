"""Run programs under a real mpirun, always with a time-out."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

# Taken before any test starts MPI, whose variables would stop Open MPI from launching again.
ENVIRONMENT = {
    **os.environ,
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_mpi_yield_when_idle": "1",
    "PYTHONPATH": str(Path(__file__).parent),
    # The rest only save time in hundreds of jobs: the search for networks, a wait of up to two
    # seconds after a failure, and compiling the package anew.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "PYTHONDONTWRITEBYTECODE": "",
}


def start(ranks, *arguments, env=None, cwd=None):
    """Start Python with `arguments` on `ranks` ranks, or without mpirun if `ranks` is None."""
    launcher = [] if ranks is None else ["mpirun", "-n", str(ranks)]
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        env={**ENVIRONMENT, **(env or {})},
        cwd=cwd,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=180):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # mpirun passes this on to its ranks
        process.communicate(timeout=30)
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def run_command(ranks, *arguments, **keywords):
    """Run the pdlyap command, and return the completed process."""
    return finish(start(ranks, "-m", "pdlyap", *arguments, **keywords))


def run_script(ranks, source, *arguments, **keywords):
    """Run Python source on every rank, require that it succeeds, and return what it printed."""
    program = ["-m", "mpi4py", "-c", textwrap.dedent(source)]
    result = finish(start(ranks, *program, *arguments, **keywords))
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
