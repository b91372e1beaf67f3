"""The code in the manual runs, its links lead somewhere, and the vignettes build."""

import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
from reference.printed import assert_same_printout

import gwselect
from gwselect._cli import main

ROOT = Path(__file__).parent.parent
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]
CODE = re.compile(r"(?ms)^```(python|console)\n(.*?)^```")


def text_of(page):
    return page.read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::gwselect.GWSelectWarning")
@pytest.mark.parametrize(
    "page", [p for p in PAGES if CODE.search(text_of(p))], ids=lambda p: p.name
)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scope = {"__name__": "__main__"}
    for language, code in CODE.findall(text_of(page)):
        if language == "python":
            exec(compile(code, page.name, "exec"), scope)
            continue
        for command in code.replace("\\\n", " ").splitlines():
            program, *arguments = shlex.split(command)
            assert program == "gwselect" and main(arguments) == 0, command


def test_links_lead_to_files_and_headings():
    for page in [*PAGES, *(ROOT / "docs" / "vignettes").glob("*.md")]:
        for path, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", text_of(page)):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name}: {path}"
            if anchor:
                headings = re.findall(r"(?m)^#+ (.*)", text_of(target).lower())
                anchors = [re.sub(r"[^\w -]", "", line).replace(" ", "-") for line in headings]
                assert anchor in anchors, f"{page.name}: {path}#{anchor}"


def test_the_reference_names_everything_public():
    reference = text_of(ROOT / "docs" / "api.md")
    members = [
        *dir(gwselect.GWRFit),
        *dir(gwselect.MultiscaleFit),
        *dir(gwselect.SVCPFit),
        *gwselect.datasets.__all__,
    ]
    names = [name for name in gwselect.__all__ + members if not name.startswith("_")]
    assert [name for name in names if not re.search(rf"[`.]{name}[`(]", reference)] == []


def test_the_site_has_the_docstring_of_everything_public():
    pages = "".join(map(text_of, (ROOT / "docs" / "site").glob("*.rst")))
    assert set(gwselect.__all__) - set(re.findall(r":: gwselect\.(\w+)", pages)) == {"__version__"}


def build(folder, name, *flags):
    command = [sys.executable, ROOT / "vignettes" / "build.py", name, "--quick", *flags]
    subprocess.run([*command, "--out", folder], check=True)
    return text_of(folder / f"{name}.md")


def without_results(page):
    return re.sub(r"(?ms)^```text\n.*?^```\n\n", "", page)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["census", "columbus", "downscaling", "simulation"])
def test_vignettes_run_and_their_pages_hold_their_prose_and_code(name, tmp_path):
    """A quick run prints other numbers than the full one, so what is printed is not compared."""
    committed = text_of(ROOT / "docs" / "vignettes" / f"{name}.md")
    built = build(tmp_path, name, *["--simulated"] * (name == "census"))
    assert without_results(built) == without_results(committed)
    if name == "census":  # Its stand-in for the real data must say so on every output.
        outputs = re.findall(r"(?ms)^```text\n(.*?)^```", built)
        assert len(outputs) > 5
        assert all("SIMULATED" in output and "U.S. census" not in output for output in outputs)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["quickstart", "workflow", "survey", "disease"])
def test_the_short_vignettes_pages_show_what_they_print(name, tmp_path):
    built = build(tmp_path, name)
    assert "```text" in built
    committed = text_of(ROOT / "docs" / "vignettes" / f"{name}.md")
    assert without_results(built) == without_results(committed)
    assert_same_printout(built, committed)


def test_printouts_may_differ_in_a_last_digit_and_in_nothing_else():
    assert_same_printout("x1  0.020 5.11e-07 838.54", "x1 0.021 5.12e-07 838.61")
    for other in "x2 0.020 34", "x1 0.022 34", "x1 -0.020 34", "x1 0.020 35", "x1 0.020":
        with pytest.raises(AssertionError):
            assert_same_printout("x1 0.020 34", other)


def test_the_changelog_and_the_citation_have_this_version():
    assert re.search(r"(?m)^## (\d.*)", text_of(ROOT / "CHANGELOG.md"))[1] == gwselect.__version__
    assert f"\nversion: {gwselect.__version__}\n" in text_of(ROOT / "CITATION.cff")
