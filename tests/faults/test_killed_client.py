"""A real client process that is killed, or asked to stop."""

import signal

import pytest

from tests.faults.night import COUNTRIES, ONCE_EACH, ROWS
from tests.faults.processes import finish
from tests.faults.script import wait_for

pytestmark = pytest.mark.slow


def test_a_rerun_after_sigkill_starts_at_once_and_does_the_rest(night, script, processes):
    script.hold_after(3)
    client = processes.client(*night.arguments, "--workers", 1)
    wait_for(script.held)
    assert f"Another run (process {client.pid}" in night.command().stderr
    client.kill()
    client.wait()
    script.release()
    assert night.leases()
    assert not list(night.output.rglob("*.parquet"))

    assert night.run().reused_rows == 3 * ROWS
    assert script.solved() == ONCE_EACH
    night.assert_as_undisturbed()


def test_a_rerun_completes_a_switch_that_sigkill_cut_short(night, script, processes):
    night.run(weights="ols")
    script.kill_after_moves(2)
    code, _ = finish(processes.client(*night.arguments, "--overwrite"))
    assert code == -signal.SIGKILL
    assert not (night.output / "_SUCCESS").exists()
    assert len(list(night.output.rglob("*.parquet"))) == len(COUNTRIES) + 2

    night.run(overwrite=True)
    assert script.solved() == ONCE_EACH + ONCE_EACH
    night.assert_as_undisturbed()


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_stops_every_job_and_releases_its_lease(night, script, processes, number):
    workflow = night.folder / "workflow.yaml"
    workflow.write_text(
        f"defaults: {{input: {night.input}, keys: item, group: country, workers: 2}}\n"
        f"jobs: [{{output: {night.folder}/one}}, {{output: {night.folder}/two}}]"
    )
    script.hold_after(3)
    client = processes.client("submit", workflow)
    wait_for(lambda: len(script.held()) == 2)
    client.send_signal(number)
    wait_for(lambda: "Stopping" in client.log.read_text())
    script.release()
    code, printed = finish(client)
    assert code == 128 + number
    assert "finished work is kept" in printed
    assert script.solved().total() <= 5  # the two that were held may have been abandoned
    assert not list(night.folder.rglob("lease-*"))
    assert not list(night.folder.rglob("_SUCCESS"))

    assert finish(processes.client("submit", workflow))[0] == 0
    assert script.solved() >= ONCE_EACH + ONCE_EACH
    assert script.solved().total() <= 2 * len(COUNTRIES) + 2


@pytest.mark.parametrize("ends", [False, True])
def test_a_signal_in_the_last_solve_publishes_nothing(night, script, processes, ends):
    script.hold_after(len(COUNTRIES) - 1)
    client = processes.client(*night.arguments, "--workers", 1)
    wait_for(script.held)
    client.terminate()
    wait_for(lambda: "Stopping" in client.log.read_text())
    if ends:
        script.release()
    code, printed = finish(client)
    assert (code, "Interrupted" in printed) == (128 + signal.SIGTERM, True)
    assert ends or script.solved().total() == len(COUNTRIES) - 1
    assert not night.leases()
    assert not list(night.output.rglob("*.parquet"))

    script.release()
    assert night.run().reused_rows >= (len(COUNTRIES) - 1) * ROWS
    night.assert_as_undisturbed()


def test_a_signal_in_the_switch_lets_it_finish_and_says_so(night, script, processes):
    script.kill_after_moves(2, signal.SIGTERM)
    client = processes.client(*night.arguments)
    wait_for(lambda: "Stopping" in client.log.read_text())
    script.resume_moves()
    code, printed = finish(client)
    assert (code, "is published" in printed) == (128 + signal.SIGTERM, True)
    night.assert_as_undisturbed()


def test_a_second_signal_does_not_wait_for_tasks(night, script, processes):
    script.hold_after(0)
    client = processes.client(*night.arguments)
    wait_for(script.held)
    client.terminate()
    wait_for(lambda: "Stopping" in client.log.read_text())
    client.terminate()
    assert finish(client)[0] == -signal.SIGTERM
