"""The wheel, the set-up script, the containers and the job scripts. Nothing here downloads."""

import ast
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
import venv
import zipfile
from pathlib import Path

import launch
import pytest

import pdlyap

CHECKOUT = Path(__file__).parents[1]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
SOURCES = sorted((CHECKOUT / "pdlyap").rglob("*.py"))
IMAGE_INPUTS = re.findall(r"^!(.+)", (CHECKOUT / ".dockerignore").read_text(), re.M)


def run(*command, cwd=CHECKOUT, **variables):
    environment = {**launch.ENVIRONMENT, **{name: str(text) for name, text in variables.items()}}
    return subprocess.run(
        command, cwd=cwd, env=environment, capture_output=True, text=True, timeout=180
    )


def output_of(*command, **keywords):
    result = run(*command, **keywords)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def write_program(path, body):
    path.write_text(f"#!/usr/bin/env bash\n{body}\n")
    path.chmod(0o755)


@pytest.fixture
def copy(tmp_path):
    """Another checkout, with only what an image is built from."""
    for name in IMAGE_INPUTS:
        target = tmp_path / "copy" / name
        target.parent.mkdir(parents=True, exist_ok=True)
        (shutil.copytree if (CHECKOUT / name).is_dir() else shutil.copy)(CHECKOUT / name, target)
    return tmp_path / "copy"


def test_the_wheel_is_whole_and_solves_on_two_ranks(copy, tmp_path):
    pip = [sys.executable, "-m", "pip"]
    output_of(*pip, "wheel", "--no-index", "--no-deps", "--no-build-isolation", copy, cwd=tmp_path)
    wheel = tmp_path / f"pdlyap-{pdlyap.__version__}-py3-none-any.whl"
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    assert packed == {"pdlyap/py.typed", *(str(path.relative_to(CHECKOUT)) for path in SOURCES)}

    target = tmp_path / "installed"
    output_of(*pip, "install", "--no-index", "--no-deps", "--target", target, wheel)
    outside = {"cwd": tmp_path, "PYTHONPATH": target}
    home = output_of(sys.executable, "-c", "import pdlyap; print(pdlyap.__file__)", **outside)
    assert home.startswith(str(target))
    program = target / "bin" / "pdlyap"
    assert output_of(program, "--version", **outside) == f"pdlyap {pdlyap.__version__}\n"
    solve = ["solve", "--example", "wave", "--json"]
    report = json.loads(output_of("mpirun", "-n", "2", program, *solve, **outside))
    assert report["ranks"] == 2
    assert report["residual"] <= 1e-8


def test_every_import_is_declared():
    extras = PROJECT["optional-dependencies"]
    requirements = [*PROJECT["dependencies"], *extras["hdf5"], *extras["plot"]]
    declared = {re.match(r"\w+", line)[0] for line in requirements}
    imported = set()
    for node in (node for path in SOURCES for node in ast.walk(ast.parse(path.read_text()))):
        if isinstance(node, ast.Import):
            imported |= {alias.name.partition(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.add(node.module.partition(".")[0])
    assert "numpy" in imported
    assert imported - sys.stdlib_module_names - {"pdlyap"} <= declared


def test_set_up_lends_this_petsc_to_a_new_environment(copy):
    output_of(sys.executable, "-P", copy / "scripts/lib/environment.py", "create")
    source = "import numpy, petsc4py, slepc4py; print(numpy, petsc4py, slepc4py)"
    lent = output_of(copy / ".venv/bin/python", "-I", "-c", source)
    assert lent == output_of(sys.executable, "-c", source)


def test_set_up_refuses_a_python_without_petsc_and_changes_nothing(copy, tmp_path):
    venv.create(tmp_path / "plain", symlinks=True)
    (tmp_path / "petsc4py.py").write_text("raise ImportError('libpetsc.so is gone')")
    (copy / ".venv").mkdir()
    (copy / ".venv/precious").touch()
    result = run(copy / "scripts/setup", PYTHON=tmp_path / "plain/bin/python", PYTHONPATH=tmp_path)
    assert result.returncode == 1
    assert "libpetsc.so is gone" in result.stderr
    assert (copy / ".venv/precious").exists()


def test_both_images_are_built_from_the_same_files():
    definition = (CHECKOUT / "containers/pdlyap.def").read_text()
    assert re.findall(r"^ +(\S+) /opt/pdlyap/\1$", definition, re.M) == IMAGE_INPUTS


@pytest.mark.skipif(not shutil.which("shellcheck"), reason="shellcheck is not installed")
def test_shell_scripts_pass_shellcheck():
    folders = [CHECKOUT / name for name in (".ci", "containers", "jobs", "scripts")]
    files = [path for folder in folders for path in folder.rglob("*") if path.is_file()]
    scripts = [path for path in files if path.read_bytes().startswith(b"#!/usr/bin/env bash")]
    assert CHECKOUT / "scripts/setup" in scripts
    output_of("shellcheck", "--external-sources", "--check-sourced", *scripts)


@pytest.mark.parametrize(
    ("script", "resubmission"),
    [("slurm.sh", "scontrol requeue 7"), ("pbs.sh", f"qsub {CHECKOUT.resolve()}/jobs/pbs.sh")],
    ids=["slurm", "pbs"],
)
@pytest.mark.parametrize(
    ("status", "restarts", "again"), [(0, 0, False), (4, 0, False), (75, 0, True), (75, 20, False)]
)
def test_a_job_goes_on_only_from_a_checkpoint(
    tmp_path, script, resubmission, status, restarts, again
):
    for name in ("srun", "mpirun"):
        write_program(tmp_path / name, f"exit {status}")
    for name in ("scontrol", "qsub"):
        write_program(tmp_path / name, f'echo {name} "$@"')
    (tmp_path / "nodes").write_text("localhost\n")
    result = run(
        CHECKOUT / "jobs" / script,
        PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}",
        SLURM_JOB_ID=7,
        SLURM_RESTART_COUNT=restarts,
        PBS_JOBID=7,
        PBS_O_WORKDIR=tmp_path,
        PBS_NODEFILE=tmp_path / "nodes",
        PDLYAP_ARGUMENTS="model.mat",
        PDLYAP_RESTARTS=restarts,
    )
    assert result.returncode == status, result.stderr
    assert result.stdout.strip() == (resubmission if again else "")


def test_the_options_file_of_the_jobs_is_understood():
    options = CHECKOUT / "jobs/batch.opts"
    result = launch.run_command(2, "solve", "--example", "wave", "-options_file", options)
    assert result.returncode == 0, result.stderr
    assert "KSPSolve" in result.stdout
    assert "process memory" in result.stdout
    assert "misspelt" not in result.stderr
