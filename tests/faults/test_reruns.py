"""What a second run reuses, redoes and refuses."""

import json
import os
import shutil
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest

from nnmint_dask import InputError, NnmintError, reconcile_dataset
from tests.faults.night import (
    COUNTRIES,
    ONCE_EACH,
    OPTIONS,
    ROWS,
    contents,
    country_table,
    spoilt,
    write_countries,
    write_country,
)
from tests.faults.script import wait_for
from tests.seams import step_in, stop_at


def interrupt_after(night, monkeypatch, parts, **options):
    with monkeypatch.context() as patch:
        stop_at(patch, "solve_part", after=parts)
        with pytest.raises(NnmintError, match="scripted stop"):
            night.run(**options)


def test_a_finished_output_is_left_alone(night, script):
    night.run()
    before = contents(night.output)
    again = night.command()
    assert again.exit_code == 0
    assert "Already finished" in again.stdout
    assert contents(night.output) == before
    assert script.solved() == ONCE_EACH


def test_changed_settings_or_input_ask_for_overwrite(night):
    night.run()
    before = contents(night.output)
    with pytest.raises(InputError, match=r"(?s)other settings \(weights\).*overwrite=True"):
        night.run(weights="ols")
    write_countries(night.input, ["DE"], seed=1)
    with pytest.raises(InputError, match=r"(?s)input has changed.*overwrite=True"):
        night.run()
    assert contents(night.output) == before
    night.run(overwrite=True)
    night.assert_as_undisturbed()


def test_a_finished_output_that_lost_a_file_is_not_called_finished(night):
    night.run()
    next(night.output.rglob("*.parquet")).unlink()
    with pytest.raises(InputError, match="files are missing"):
        night.run()


@pytest.mark.thorough
@pytest.mark.parametrize("changed", ["input", "residuals"])
def test_a_changed_partition_is_redone_and_no_other(night, script, monkeypatch, changed):
    residuals = write_countries(night.folder / "residuals", seed=5, column="residual")
    options = {"weights": "wls_var", "residuals": residuals}
    interrupt_after(night, monkeypatch, 4, **options)
    column = "forecast" if changed == "input" else "residual"
    write_countries(night.folder / changed, ["BE"], seed=1, column=column)
    assert night.run(**options).reused_rows == 3 * ROWS
    assert script.solved() == ONCE_EACH + Counter(["BE"])
    night.assert_as_undisturbed(**options)


def test_changed_history_is_redone_and_no_other(night, script, monkeypatch):
    history = write_countries(night.folder / "history", seed=5, column="y")
    options = {"method": "top-down", "proportions": "average", "history": history}
    interrupt_after(night, monkeypatch, 4, **options)
    write_countries(history, ["BE"], seed=1, column="y")
    assert night.run(**options).reused_rows == 3 * ROWS
    assert script.solved() == ONCE_EACH + Counter(["BE"])
    night.assert_as_undisturbed(**options)


def test_a_change_that_keeps_size_and_time_is_seen(night, script, monkeypatch):
    path, table = night.input / "country=AT/part.parquet", country_table("AT")
    plain = {"compression": None, "use_dictionary": False}
    table.to_parquet(path, **plain)
    before = path.stat()
    interrupt_after(night, monkeypatch, 2)
    table.assign(forecast=table.forecast + 1).to_parquet(path, **plain)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert path.stat().st_size == before.st_size
    night.run()
    assert script.solved() == ONCE_EACH + Counter(["AT"])


def test_work_with_other_settings_is_not_reused(night, script, monkeypatch):
    interrupt_after(night, monkeypatch, 2)
    night.run(weights="ols")
    assert script.solved() == ONCE_EACH + Counter(COUNTRIES[:2])
    night.assert_as_undisturbed(weights="ols")


@pytest.mark.thorough
@pytest.mark.parametrize("ending", ["staged", "receipt"])
def test_damaged_work_is_not_reused(night, script, monkeypatch, ending):
    interrupt_after(night, monkeypatch, 3)
    path = next(night.output.rglob(f"*.{ending}"))
    path.write_bytes(bytes(path.stat().st_size))
    night.run()
    assert script.solved().total() == len(COUNTRIES) + 1
    night.assert_as_undisturbed()


def test_a_failed_overwrite_leaves_the_previous_result(night, monkeypatch):
    night.run()
    before = contents(night.output)
    interrupt_after(night, monkeypatch, 5, overwrite=True, weights="ols")
    after = contents(night.output)
    assert {k: v for k, v in after.items() if not k.startswith("_staging")} == before


def test_a_staged_file_lost_before_the_switch_leaves_the_previous_result(night, monkeypatch):
    night.run()
    before = contents(night.output)

    def execute_and_lose(execute, *arguments):
        outcome = execute(*arguments)
        next(night.output.rglob("*.staged")).unlink()
        return outcome

    step_in(monkeypatch, "solve_parts", execute_and_lose)
    with pytest.raises(NnmintError, match="nothing was published"):
        night.run(overwrite=True, weights="ols")
    assert before.items() <= contents(night.output).items()


def test_keep_going_lists_bad_groups_and_a_rerun_does_only_those(night, script):
    write_country(night.input, "BE", spoilt("BE"))
    truncated = night.input / "country=FR/part.parquet"
    truncated.write_bytes(truncated.read_bytes()[:-100])

    first = night.command("--keep-going", "--json")
    failures = json.loads(first.stdout)["failures"]
    assert first.exit_code == 1
    assert list(failures) == ["country=BE", "country=FR"]
    assert "item 68" in failures["country=BE"]
    assert "truncated" in failures["country=FR"]
    assert "- country=BE" in first.stderr
    assert not (night.output / "_SUCCESS").exists()
    assert not list(night.output.rglob("*.parquet"))

    before = script.solved()
    write_countries(night.input, ["BE", "FR"])
    assert night.command("--keep-going").exit_code == 0
    assert script.solved() - before == Counter(["BE", "FR"])
    night.assert_as_undisturbed()


def test_groups_that_share_a_file_are_redone_together(night, script):
    def write_all(belgium):
        tables = {c: belgium if c == "BE" else country_table(c) for c in COUNTRIES}
        whole = pd.concat(table.assign(country=c) for c, table in tables.items())
        whole.to_parquet(night.input / "all.parquet", index=False)

    shutil.rmtree(night.input)
    night.input.mkdir()
    write_all(spoilt("BE"))
    assert night.command("--keep-going").exit_code == 1
    write_all(country_table("BE"))
    assert night.run(keep_going=True).reused_rows == 0
    assert script.solved() == ONCE_EACH + ONCE_EACH


@pytest.mark.parametrize("country", ["AT", "IT"], ids=["already read", "not yet read"])
def test_input_that_changes_during_a_run_is_not_published(night, script, country):
    script.hold_after(2)
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(night.run)
        wait_for(script.held)
        write_countries(night.input, [country], seed=1)
        script.release()
        with pytest.raises(NnmintError, match="during the run"):
            run.result()
    assert not (night.output / "_SUCCESS").exists()
    night.run()
    assert script.solved()["DE"] == 1
    night.assert_as_undisturbed()


def test_every_task_may_run_twice_at_once(night, script, monkeypatch):
    """One shuffled CSV file brings in the tasks that convert, survey and regroup too."""
    whole = pd.concat(country_table(c).assign(country=c) for c in COUNTRIES)
    night.input = night.folder / "all.csv"
    whole.sample(frac=1, random_state=0).to_csv(night.input, index=False)
    stages = set()

    def twice(stage, function, *arguments):
        before = script.solved().total()
        if stage == "reconciling":
            script.hold_after(0)
        with ThreadPoolExecutor(2) as pool:
            both = [pool.submit(function, *arguments) for _ in range(2)]
            if stage == "reconciling":
                wait_for(lambda: len(script.held()) == before + 2)
                script.release()
        return [each.result() for each in both][-1]

    def run_doubled(run, runner, stage, tasks, on_result):
        stages.update([stage] if tasks else [])
        doubled = [type(task)(twice, (stage, task.function, *task.arguments)) for task in tasks]
        run(runner, stage, doubled, on_result)

    with monkeypatch.context() as patch:
        step_in(patch, "run_stage", run_doubled)
        night.run()
    assert stages == {"reading tables", "finding problems", "regrouping", "reconciling"}
    assert script.solved() == ONCE_EACH + ONCE_EACH
    night.assert_as_undisturbed()


def test_an_export_never_outlives_its_result(night, monkeypatch):
    export = night.folder / "result.csv"
    night.run(export=export)
    old = export.read_bytes()

    with monkeypatch.context() as patch:
        stop_at(patch, "export")
        with pytest.raises(NnmintError, match="scripted stop"):
            night.run(export=export, weights="ols", overwrite=True)
    assert not export.exists()
    assert night.run(export=export, weights="ols").status == "unchanged"
    assert export.read_bytes() != old


def test_an_export_that_differs_is_kept_with_a_warning(night):
    export = night.folder / "result.csv"
    night.run(export=export)
    assert not night.run(export=export, strict=True).warnings
    export.write_text("theirs")
    [warning] = json.loads(night.command("--export", export, "--json").stdout)["warnings"]
    assert warning["example"] == str(export)
    assert night.command("--export", export, "--strict").exit_code == 1
    assert export.read_text() == "theirs"


def test_another_partition_with_the_same_files_is_other_input(night):
    shutil.copytree(night.input / "country=AT", night.input / "country=NL")
    reconcile_dataset(night.input / "country=AT", night.output, **OPTIONS)
    with pytest.raises(InputError, match="another partition"):
        reconcile_dataset(night.input / "country=NL", night.output, **OPTIONS)


def test_a_rerun_without_a_stray_option_does_not_repeat_its_warning(night):
    assert night.command("--residuals", night.input, "--json").stdout.count("unused-residuals")
    assert not night.run(strict=True).warnings
