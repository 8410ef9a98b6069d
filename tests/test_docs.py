"""The manual's examples run, its options work, and its links lead somewhere."""

import doctest
import io
import os
import re
import subprocess
import sys
from contextlib import redirect_stdout
from pathlib import Path

import launch
import pytest

import pdlyap
from pdlyap.parallel.runtime import PETSc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
PAGES.remove(ROOT / "docs/index.md")  # it only lists the pages of the site
OPTIONS = (ROOT / "docs/options.md").read_text()
RENAMED = {
    "-ts_dt": ((3, 25), "-ts_time_step"),
    "-ksp_gmres_cgs": ((3, 26), "-ksp_orthogonalization_cgs"),
}


def run_shell(commands):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    result = subprocess.run(
        ["timeout", "180", "bash", "-ec", commands],
        env={**launch.ENVIRONMENT, "PATH": path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
    )
    assert (result.returncode, "warning" in result.stderr) == (0, False), result.stderr
    return result.stdout


def run_python(source, names):
    with redirect_stdout(io.StringIO()) as printed:
        exec(source, names)
    return printed.getvalue()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    """A text block is the output of the block before it, with ... for what varies."""
    monkeypatch.chdir(tmp_path)
    text, names, printed = page.read_text(), {}, ""
    for kind, block in re.findall(r"^```(python|sh|text)\n(.*?)^```", text, re.DOTALL | re.M):
        if kind == "text":
            flags = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
            assert doctest.OutputChecker().check_output(block, printed, flags), printed
        else:
            printed = run_shell(block) if kind == "sh" else run_python(block, names)
    drawn = {path.name for path in tmp_path.glob("*.png")}
    assert drawn == {path.name for path in ROOT.glob(f"docs/images/{page.stem}/*")}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve_without_the_site(page):
    text = page.read_text()
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_reference_has_every_public_name():
    listed = re.findall(r":: pdlyap\.(\w+)", (ROOT / "docs/reference.rst").read_text())
    assert set(listed) == set(pdlyap.__all__)


def test_every_option_of_the_options_page_is_used_and_keeps_the_answer():
    first_cells = re.findall(r"^\| (`-.*?) \|", OPTIONS, re.MULTILINE)
    settings = [found for cell in first_cells for found in re.findall(r"`(-.*?)`", cell)]
    for old, (since, new) in RENAMED.items():
        if PETSc.Sys.getVersion() >= since:
            settings = [setting.replace(old, new) for setting in settings]
    # The next test runs the two that PETSc reads at start-up.
    settings = [setting for setting in settings if setting not in ("-log_view", "-memory_view")]
    if not PETSc.Sys.hasExternalPackage("mumps"):
        settings = [setting for setting in settings if not setting.endswith(" mumps")]
    assert len(settings) > 20
    printed = launch.run_script(
        2,
        """
        import re, sys, warnings
        import known, pdlyap, pytest

        warnings.simplefilter("error", pdlyap.PdlyapWarning)
        system = pdlyap.examples.wave(2, tau=0.1)
        exact = known.direct_solution(system, system.C.T @ system.C)(0)
        for setting in sys.argv[1].split("|")[1:]:
            pairs = re.findall(r"-(\\w+) ?((?!-)\\S*)", setting)
            options = {name: value or None for name, value in pairs}
            U = pdlyap.solve(system, method="shooting", options=options)
            assert known.relative_error(U(0), exact) < 1e-7, setting
        """,
        "|" + "|".join(settings),
    )
    shown = ["KSP Residual norm", "true resid", "CONVERGED", "T-Sylvester", "Chebyshev", "TS dt"]
    assert [text for text in shown if text not in printed] == []


@pytest.mark.parametrize("path", sorted(ROOT.glob("jobs/*.opts")), ids=lambda path: path.name)
def test_options_files_work(path):
    assert path.name in OPTIONS
    arguments = ["--example", "wave", "--size", 2, "--tau", 0.1, "--method", "shooting"]
    result = launch.run_command(2, "solve", *arguments, "-options_file", path)
    assert (result.returncode, "warning" in result.stderr) == (0, False), result.stderr


def test_the_profile_has_every_event_of_the_options_page():
    source = """
        import pdlyap
        for method in ("shooting", "collocation"):
            pdlyap.solve(pdlyap.examples.wave(2), method=method)
        pdlyap.solve(pdlyap.DelaySystem([[-1, 1], [0, -1]]), method="shooting")  # stays triangular
        pdlyap.solve(pdlyap.DelaySystem(0, -1, 1), method="impulse")(0)
    """
    profile = launch.run_script(2, source, env={"PETSC_OPTIONS": "-log_view -memory_view"})
    cells = re.findall(r"^\| (`[A-Z].*?) \|", OPTIONS, re.MULTILINE)
    events = re.findall(r"`(\w+)`", " ".join(cells))
    assert len(events) == 14
    assert [name for name in events if not re.search(rf"^{name} +[1-9]", profile, re.M)] == []
    assert "Summary of Memory Usage" in profile
