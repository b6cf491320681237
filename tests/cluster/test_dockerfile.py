"""What can be checked of the image without building it."""

import re
import subprocess
import tomllib

from tests.cluster.tls import CLUSTER

ROOT = CLUSTER.parent
LINES = (CLUSTER / "Dockerfile").read_text().replace("\\\n", "").splitlines()


def instructions(keyword):
    return [line.removeprefix(keyword).strip() for line in LINES if line.startswith(f"{keyword} ")]


def test_what_is_copied_exists_and_is_all_that_the_context_holds():
    copies = [each.split() for each in instructions("COPY") if not each.startswith("--from")]
    sources = {source for copy in copies for source in copy[:-1]}
    rules = (ROOT / ".dockerignore").read_text().splitlines()
    assert "*" in rules
    assert sources == {rule[1:] for rule in rules if rule.startswith("!")}
    assert all((ROOT / source).exists() for source in sources)


def test_it_has_what_the_project_needs_to_install():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (extra,) = re.findall(r'pip install .*"\.\[(\w+)\]"', "\n".join(instructions("RUN")))
    assert extra in project["optional-dependencies"]
    assert any(project["readme"] in each.split() for each in instructions("COPY"))


def test_the_commands_are_valid_shell():
    script = "\n".join(instructions("RUN"))
    done = subprocess.run(["sh", "-n"], input=script, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_the_kernels_are_compiled_by_the_user_that_runs_them():
    (user,) = instructions("USER")
    assert int(user) > 0
    assert "RUN nnmint compile" in LINES[LINES.index(f"USER {user}") :]


def test_the_kernels_do_not_depend_on_the_processor_that_builds_the_image():
    settings = " ".join(instructions("ENV")).split()
    assert {"NUMBA_CPU_NAME=$CPU", 'NUMBA_CPU_FEATURES=""'} <= set(settings)
    assert "CPU=x86-64-v3" in instructions("ARG")
