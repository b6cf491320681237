"""The Airflow example of the manual, with stand-ins for Airflow's two classes."""

import re
import sys
from datetime import datetime
from types import SimpleNamespace
from unittest.mock import MagicMock

import jinja2
import pytest

from tests.cluster.tls import CLUSTER


@pytest.mark.parametrize(
    ("logical_date", "day"), [(datetime(2027, 1, 4, 2), "2027-01-04"), (None, "2027-01-06")]
)
def test_the_command_is_complete_in_a_scheduled_and_a_triggered_run(monkeypatch, logical_date, day):
    airflow = MagicMock()
    for name in ("airflow.sdk", "airflow.providers.standard.operators.bash"):
        monkeypatch.setitem(sys.modules, name, airflow)
    page = (CLUSTER.parent / "docs/operations.md").read_text(encoding="utf-8")
    exec(re.search(r"```python\n(.*?airflow.*?)```", page, re.S)[1], {})

    run = SimpleNamespace(logical_date=logical_date, run_after=datetime(2027, 1, 6, 9))
    template = airflow.BashOperator.call_args.kwargs["bash_command"]
    command = jinja2.Template(template, undefined=jinja2.StrictUndefined).render(dag_run=run)
    assert f"--date {day}" in command
    assert "--scheduler tls://" in command
    assert "tls_cluster.py env" in command
