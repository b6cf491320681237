"""Workflow files, and `nnmint submit`."""

import json
import shutil
from dataclasses import fields
from datetime import date

import pytest

from nnmint_dask import RunReport
from nnmint_dask._job.workflow import read_workflow
from tests.emulators import free_port
from tests.faults.night import ROOT, spoilt, write_countries, write_country
from tests.support import DAY, OPTION_NAMES, manifest_of, nnmint, read_sorted, triple

MAX_JOBS = 200
TABLE = triple([3, 1, 2])
JOB = "jobs:\n  - input: in\n    output: out\n    keys: item\n"
SECOND = "  - input: in\n    keys: item\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("NNMINT_DATA", "NNMINT_EXAMPLE", "NNMINT_RESULTS", "UNSET"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


def saved(text, encoding="utf-8"):
    with open("flow.yaml", "w", encoding=encoding, newline="") as file:
        file.write(text)
    return "flow.yaml"


def settings_of(text, table, encoding="utf-8"):
    """Run a workflow on a table, and return the settings that it stores."""
    table.to_parquet("in")
    done = nnmint("submit", saved(text, encoding), "--date", DAY, "--overwrite")
    assert done.exit_code == 0, done.output
    return manifest_of("out")["settings"]


def test_the_example_runs_as_it_is(folder):
    shutil.copytree(ROOT / "workflows/example", folder / "workflows/example")
    command = ("submit", ROOT / "workflows/nightly.yaml", "--json")

    def statuses(*flags):
        done = nnmint(*command, "--date", "2027-01-04", *flags)
        assert done.exit_code == 0, done.output
        return [job["status"] for job in json.loads(done.stdout)["jobs"]]

    before = date.today().isoformat()
    today = json.loads(nnmint(*command, "--dry-run").stdout)["date"]
    assert today in (before, date.today().isoformat())
    assert statuses("--dry-run") == ["planned"] * 2
    assert not (folder / "results").exists()
    assert statuses() == ["done"] * 2
    assert statuses() == ["unchanged"] * 2
    assert statuses("--overwrite") == ["done"] * 2
    sales = read_sorted(folder / "results/nightly/2027-01-04/sales", ["store"])
    assert set(sales.store) == {"", "003", "007", "012"}
    assert sales.forecast_reconciled.min() == 0


def test_the_retail_workflow_runs_on_generated_data(folder, monkeypatch):
    monkeypatch.setenv("NNMINT_DATA", "data")
    size = ("--countries", 2, "--items", 20, "--horizons", 2, "--periods", 4)
    nnmint("generate", "retail", "data/2027-01-04", *size)
    done = nnmint("submit", ROOT / "workflows/retail.yaml", "--date", "2027-01-04")
    assert "retail: Reconciled." in done.stdout
    assert (folder / "data/2027-01-04/reconciled/_SUCCESS").exists()


def test_a_failed_job_does_not_stop_the_others(folder):
    write_countries(folder / "good", ["AT"])
    write_country(write_countries(folder / "bad", ["AT"]), "BE", spoilt("BE"))
    jobs = "".join(
        f"- {{name: {n}, input: {n}, output: {n}-out}}\n" for n in ("none", "bad", "good")
    )
    path = saved(f"defaults: {{keys: item, group: country}}\njobs:\n{jobs}")
    done = nnmint("submit", path, "--keep-going", "--json")
    report = json.loads(done.stdout)
    none, bad, good = report["jobs"]
    assert (done.exit_code, report["ok"]) == (1, False)
    assert set(none) == {"name", "error", *(field.name for field in fields(RunReport))}
    assert "There is no file or folder" in none["error"]
    assert (bad["status"], list(bad["failures"])) == ("failed", ["country=BE"])
    assert (good["status"], good["error"]) == ("done", None)
    assert "error: none: " in done.stderr
    assert "error: bad: 1 group failed" in done.stderr
    assert [path.parent.name for path in folder.rglob("_SUCCESS")] == ["good-out"]


def test_json_is_printed_even_without_a_cluster(folder):
    write_countries(folder / "in", ["AT"])
    cluster = ("--scheduler", f"tcp://127.0.0.1:{free_port()}", "--timeout", 0.5)
    done = nnmint("submit", saved(JOB), "--json", *cluster)
    assert done.exit_code == 1
    assert "Cannot reach the scheduler" in json.loads(done.stdout)["jobs"][0]["error"]


MISTAKES = [
    (JOB + "    wieghts: ols\n", 5, "no option 'wieghts'. Did you mean 'weights'?"),
    (JOB + "    keep-going: true\n", 5, "Did you mean 'keep_going'?"),
    (JOB + "    weights: wls_strukt\n", 5, "Did you mean 'wls_struct'?"),
    (JOB + "    workers: many\n", 5, "`workers` must be a whole number"),
    (JOB + "    keep_going: maybe\n", 5, ": `keep_going` must be true or false"),
    (JOB + "    time: [a, b]\n", 5, "`time` must be text"),
    (JOB + "    group: [[a]]\n", 5, "a list or a mapping"),
    (JOB + "    export: [a]\n", 5, "one line of text"),
    (JOB + "    export: {date}\n", 5, "Quote text that starts with {"),
    (JOB + "    export: {date}/a.csv\n", 5, "single quotes"),
    (JOB + "    export: $UNSET/a.csv\n", 5, "UNSET is not set"),
    (JOB + "    export: a/{day}.csv\n", 5, "{day} cannot be expanded"),
    (JOB + "    export: ${UNSET/a.csv\n", 5, "cannot be expanded"),
    (JOB + "    export: ftp://host/a.csv\n", 5, "not ftp://"),
    (JOB + "    total_label: #all\n", 5, "has no value"),
    (JOB + "    total_label: null\n", 5, "ambiguous"),
    (JOB + "    keys: store\n", 5, "already set on line 4"),
    (JOB + "    weights: wls_var\n", 5, "Pass `residuals`"),
    (JOB + "    time: !!python/name:os.getcwd ''\n", 5, "has no meaning here"),
    (JOB + "defaults:\n  time:\xa0ds\n", 6, "no-break space"),
    (JOB + "\ttime: ds\n", 5, "not tabs"),
    (JOB + "    group: [a\n", 6, "from line 5"),
    (JOB + "    time: *absent\n", 5, "undefined alias"),
    (JOB + "    time: \x00\n", 5, "U+0000"),
    (JOB + "    group: " + "[" * 5000, 5, "nested more than 10"),
    (JOB + "---\n" + JOB, 5, "another document"),
    (JOB + "default: {}\n", 5, "Did you mean 'defaults'?"),
    (JOB + "weights: ols\n", 5, "under `defaults:`"),
    (JOB + "defaults:\n  tolerance: tiny\n", 6, "`tolerance` must be a positive number"),
    (JOB + SECOND, 5, "has no output"),
    (JOB + SECOND + "    output: ./out/inner\n", 7, "overlaps the output"),
    (JOB + "  - {input: out, output: next, keys: item}\n", 3, "overlaps the input"),
    (JOB + SECOND + "    output: two\n    name: job 1\n", 8, "also named 'job 1'"),
    (JOB + SECOND + "    output: two\n    dry_run: true\n", 8, "the same in every job"),
    (JOB + "    workers: 1\n" + SECOND + "    output: two\n    workers: 2\n", 9, "line 5"),
    ("jobs:\n  - &loop\n    <<: *loop\n", 2, "nested more than 10"),
    ("jobs:\n" + "  - a\n" * (MAX_JOBS + 1), MAX_JOBS + 2, f"at most {MAX_JOBS} jobs"),
    ("jobs:\n  - a\n", 2, "`name: value`"),
    ("jobs:\n  input: in\n", 1, "a list of one job or more"),
    ("# nothing\n", 1, "empty"),
]


@pytest.mark.parametrize(("text", "line", "told"), MISTAKES, ids=[told for *_, told in MISTAKES])
def test_a_mistake_names_its_line(text, line, told):
    done = nnmint("submit", saved(text))
    assert done.exit_code == 2
    assert f"flow.yaml, line {line}: " in done.stderr
    assert told in done.stderr


def test_files_that_cannot_be_read():
    assert "Cannot read the workflow absent.yaml" in nnmint("submit", "absent.yaml").stderr
    assert "over 1 MiB" in nnmint("submit", saved("#" * 2**20 + "\n" + JOB)).stderr
    legacy = nnmint("submit", saved(JOB + "    time: année\n", "cp1252"))
    assert "line 5: This is not UTF-8" in legacy.stderr


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-32"])
def test_files_from_windows(encoding):
    text = (JOB + "    time: année\n").replace("\n", "\r\n")
    assert settings_of(text, TABLE.rename(columns={"ds": "année"}), encoding)["time"] == "année"


@pytest.mark.parametrize("text", ["no", "On", "007", "1.10", "1e3", "2027-01-04", "12:30", "NULL"])
def test_text_stays_as_written(text):
    table = TABLE.fillna(text).assign(**{text: "a", "null": "b"})
    settings = settings_of(JOB + f"    total_label: {text}\n    group: [{text}, null]\n", table)
    assert (settings["total_label"], settings["group"]) == (text, [text, "null"])


def test_every_option_of_reconcile_is_known():
    defaults = "".join(f"    {name}: ~\n" for name in OPTION_NAMES if name != "keys")
    assert settings_of(JOB + defaults, TABLE) == settings_of(JOB, TABLE)


def test_paths_expand_once_and_start_from_the_working_folder(folder, monkeypatch):
    monkeypatch.setenv("PLACE", "{date}")
    monkeypatch.setenv("EMPTY", "")
    settings_of(JOB + "    export: $PLACE/${PLACE}/${EMPTY:-on-{date}}/$$5-{date}.csv\n", TABLE)
    assert (folder / "{date}/{date}/on-2027-01-04/$5-2027-01-04.csv").exists()


def test_flags_override_jobs_which_override_merges_and_defaults():
    text = """
defaults: {input: in, keys: item, group: country, tolerance: 1e-6, memory_limit: 4GB}
jobs:
  - &first {output: one, clip_base: yes, workers: 1, overwrite: false, timeout: 5}
  - {<<: *first, output: two, group: ~, workers: 2, memory_limit: 4000MB}
"""
    workflow = read_workflow(saved(text), DAY, {"workers": "3", "overwrite": True})
    one, two = workflow.jobs.values()
    assert (one.options.group, two.options.group) == (("country",), ())
    assert (two.options.clip_base, two.options.tolerance) == (True, 1e-6)
    assert (one.handling.overwrite, two.handling.overwrite) == (True, True)
    cluster = workflow.cluster
    assert (cluster.workers, cluster.memory_limit, cluster.timeout) == (3, 4 * 10**9, 5)
