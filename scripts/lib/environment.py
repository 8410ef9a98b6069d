"""The steps of scripts/setup that run inside a Python. None of them starts MPI, which a login
node may forbid. They need only the standard library.

    probe     exit with 0 if this Python has a PETSc and SLEPc that suit, or 3 if only a PETSc
    create    make .venv from this Python, with everything that it can import
    install   in .venv: install pdlyap, its dependencies and the extras named after this word
    check     in .venv: load all of that
"""

import compileall
import importlib.metadata
import importlib.util
import os
import re
import subprocess
import sys
import sysconfig
import tomllib
import venv
from importlib import import_module
from pathlib import Path

CHECKOUT = Path(__file__).resolve().parents[2]
VENV = CHECKOUT / ".venv"
WITHOUT_SLEPC = 3


def package_folders() -> list[str]:
    """Where this Python finds packages, in order: its own, and those of loaded modules."""
    standard = {sysconfig.get_path("stdlib"), sysconfig.get_config_var("DESTSHARED")}
    folders = [os.path.abspath(path) for path in sys.path if os.path.isdir(path)]
    folders = [path for path in folders if path not in standard | {str(CHECKOUT)}]
    for name in ("petsc", "slepc"):
        # Debian's bindings are on the path only when its -dev packages are installed.
        if sys.base_prefix == "/usr" and not importlib.util.find_spec(f"{name}4py"):
            pattern = f"{name}dir/{name}[0-9]*/*-real/lib/python3/dist-packages"
            folders += map(str, sorted(Path("/usr/lib").glob(pattern))[-1:])
    return folders


def load_libraries(with_mpi: bool) -> int:
    """Load PETSc and SLEPc as pdlyap will, with its messages for what does not suit."""
    from pdlyap.errors import InputError
    from pdlyap.parallel.installation import load_mpi, load_petsc, load_slepc

    os.environ["MPI4PY_RC_INITIALIZE"] = "false"
    status = 1
    try:
        PETSc = load_petsc()
        if with_mpi:
            load_mpi(PETSc)
        status = WITHOUT_SLEPC
        load_slepc(PETSc)
    except InputError as error:
        print(error, file=sys.stderr)
        return status
    return 0


def probe() -> int:
    if Path(sys.prefix).resolve() != VENV.resolve():
        sys.path += package_folders()
    sys.path.insert(0, str(CHECKOUT))
    return load_libraries(with_mpi=bool(importlib.util.find_spec("mpi4py")))


def create() -> None:
    # Debian leaves ensurepip out of Python, but may have a pip among the linked folders.
    has_ensurepip = bool(importlib.util.find_spec("ensurepip"))
    venv.create(VENV, clear=True, symlinks=True, with_pip=has_ensurepip)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(VENV)}))
    lines = [f"import site; site.addsitedir({folder!r})\n" for folder in package_folders()]
    (packages / "petsc.pth").write_text("".join(lines))


def mend_moved_scripts() -> None:
    """The scripts of an environment name the folder in which it was made."""
    settings = VENV / "pyvenv.cfg"
    made_in = re.search(r"^command = .* -m venv (?:--\S+ )*(.+)$", settings.read_text(), re.M)
    if not made_in or made_in[1] == str(VENV):
        return
    for script in [*(VENV / "bin").iterdir(), settings]:
        if script.is_file() and not script.is_symlink() and b"\0" not in script.read_bytes():
            text = script.read_bytes().replace(os.fsencode(made_in[1]), bytes(VENV))
            # A #! line cannot hold a path with a space; pip writes the same detour through sh.
            detour = rb"""#!/bin/sh\n"exec" "\1" "$0" "$@"\n"""
            script.write_bytes(re.sub(rb"\A#!(.* .*/bin/python[\d.]*)\n", detour, text))


def requirements(extras: list[str]) -> list[str]:
    project = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"]
    for extra in extras:
        wanted += project["optional-dependencies"][extra]
    return wanted


def name_of(requirement: str) -> str:
    return re.split(r"[^\w-]", requirement)[0]


def is_left_to_pip(name: str) -> bool:
    """pip would build a PETSc of its own, and overlook what a site installed without metadata."""
    if name in ("petsc4py", "slepc4py"):
        return False
    return not importlib.util.find_spec(name) or any(importlib.metadata.distributions(name=name))


def install(extras: list[str]) -> None:
    mend_moved_scripts()
    wanted = [line for line in requirements(extras) if is_left_to_pip(name_of(line))]
    pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    # The bindings work only with the NumPy that they were built for.
    numpy = f"numpy=={import_module('numpy').__version__}"
    steps = [[*wanted, numpy], ["--no-deps", "--editable", str(CHECKOUT)]]
    # Debian builds SciPy's sparse kernels without vector instructions, at under half the speed.
    scipy = importlib.util.find_spec("scipy")
    if scipy and str(scipy.origin).startswith("/usr/lib/python3/dist-packages/"):
        steps.insert(0, ["--upgrade", "--only-binary=scipy", "scipy", numpy])
    if not (VENV / "bin/ruff").exists():  # a ruff of the linked folders would not find its program
        steps[:0] = [["--ignore-installed", line] for line in wanted if name_of(line) == "ruff"]
    for arguments in steps:
        if subprocess.run([*pip, *arguments], stdout=sys.stderr).returncode:
            sys.exit(1)
    compileall.compile_dir(CHECKOUT / "pdlyap", quiet=1)  # or every rank of every job does it


def check(extras: list[str]) -> int:
    for name in {"pdlyap", *map(name_of, requirements(extras))} - {"slepc4py"}:
        if not importlib.util.find_spec(name):
            sys.exit(f"{name} is not installed in {VENV}")
    if not Path(import_module("pdlyap").__path__[0]).is_relative_to(CHECKOUT):
        sys.exit(f"another pdlyap hides the one in {CHECKOUT}; see PYTHONPATH")
    return load_libraries(with_mpi=True)


if __name__ == "__main__":
    step, *extras = sys.argv[1:]
    steps = {"probe": probe, "create": create, "install": install, "check": check}
    sys.exit(steps[step](extras) if step in ("install", "check") else steps[step]())
