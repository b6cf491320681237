"""Runs the examples of the docs, page by page, in an empty folder, and checks their links.

A `python` block is run, as a doctest if it has prompts. An `sh` block must succeed. In a `console`
block, each `$ command` must print what follows it, where `...` stands for anything, and must
succeed unless it shows an error. A block with `title="NAME"` is saved as that file.
"""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    "docs/aggregate.md",
    "docs/inputs.md",
    "docs/plans.md",
    "docs/quantiles.md",
    "docs/reference.md",
    pytest.param("docs/methods.md", marks=pytest.mark.slow),
    pytest.param("docs/migrating.md", marks=pytest.mark.slow),
    pytest.param("docs/periods.md", marks=pytest.mark.slow),
    pytest.param("docs/tutorial.md", marks=pytest.mark.slow),
]

BLOCK = re.compile(r'^```(\w*)(?: title="(.+?)")?\n(.*?)^```$', re.M | re.S)
COMMAND = re.compile(r"^\$ ((?:[^\n]*\\\n)*[^\n]*)\n((?:(?!\$ )[^\n]*\n)*)", re.M)
LINK = re.compile(r"\]\((?!https?:)([^#)]*)#?([^)]*)\)")
PROGRESS = re.compile(r"^\d{4}-\d\d-\d\d \d\d:\d\d:\d\d (?:.* tasks|Compiling kernels.*)\n", re.M)
LENIENT = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def shell(script):
    """Return the exit code, and what a terminal would still show at the end."""
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    done = subprocess.run(
        ["sh", "-ec", script],
        env={**os.environ, "PATH": path},
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8-sig",
    )
    return done.returncode, PROGRESS.sub("", done.stdout)


def run_sh(text, _names):
    code, printed = shell(text)
    assert code == 0, f"{text}\n{printed}"


def run_console(text, _names):
    assert text.startswith("$ ")
    for command, shown in COMMAND.findall(text):
        code, printed = shell(command)
        assert (code != 0) == shown.startswith("error:"), f"$ {command}\n{printed}"
        assert doctest.OutputChecker().check_output(shown, printed, LENIENT), (
            f"$ {command}\n{printed}"
        )


def run_python(text, names):
    if not text.startswith(">>> "):
        exec(text, names)
        return
    example, report = doctest.DocTestParser().get_doctest(text, names, "example", None, 0), []
    runner = doctest.DocTestRunner(verbose=False, optionflags=LENIENT)
    assert runner.run(example, out=report.append, clear_globs=False).failed == 0, "".join(report)
    names.update(example.globs)


RUNNERS = {"sh": run_sh, "console": run_console, "python": run_python}


def read(page):
    return (ROOT / page).read_text(encoding="utf-8")


@pytest.mark.thorough
@pytest.mark.parametrize("page", PAGES)
def test_examples_give_what_they_show(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    blocks, names = BLOCK.findall(read(page)), {}
    assert any(language in RUNNERS for language, _, _ in blocks)
    for language, title, text in blocks:
        if title:
            Path(title).write_text(text, encoding="utf-8")
        elif language in RUNNERS:
            RUNNERS[language](text, names)


def test_the_example_of_sharding_gives_what_it_shows(tmp_path, monkeypatch):
    # The page's other examples start clusters or need Airflow, and have tests of their own.
    monkeypatch.chdir(tmp_path)
    blocks = BLOCK.findall(read("docs/operations.md"))
    (example,) = [text for language, _, text in blocks if language == "console"]
    run_console(example, {})


def anchors(page):
    headings = re.findall(r"^#+ (.+)", BLOCK.sub("", read(page)), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_to_a_file_and_a_heading():
    broken = []
    for page in [ROOT / "README.md", ROOT / "cluster/README.md", *ROOT.glob("docs/*.md")]:
        for path, anchor in LINK.findall(BLOCK.sub("", read(page))):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
