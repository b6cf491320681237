import json

import pytest

from tests.faults import conftest
from tests.review.outputs import crossed, saved
from tests.support import nnmint

s3, s3_endpoint = conftest.s3, conftest.s3_endpoint


@pytest.mark.slow
def test_all_three_commands_read_and_write_s3(s3, tmp_path):
    forecasts, actuals = crossed()
    source = saved(forecasts, tmp_path / "forecasts", ["country", "ds"])
    output, seen, page = (f"{s3.root}/{name}" for name in ("out", "y.csv", "report.html"))
    flags = ("--keys", "store,item", "--group", "country")
    assert nnmint("reconcile", source, output, *flags).exit_code == 0
    s3.pipe_file(seen, actuals.to_csv(index=False).encode())
    before = s3.find(s3.root)

    assert "Verified 72 rows" in nnmint("verify", output).stdout
    result = nnmint("evaluate", output, "--actuals", seen, "--scratch", s3.root, "--json")
    bottom = json.loads(result.stdout)["values"]["forecast"]["by_level"]["store × item"]
    both = forecasts.merge(actuals)
    assert bottom["bias"]["base"] == pytest.approx((both["forecast"] - both["y"]).mean())
    assert s3.find(s3.root) == before

    for _ in range(2):  # the second replaces the first
        assert nnmint("report", output, "--to", page, "--actuals", seen).exit_code == 0
    assert b"72 forecasts compared" in s3.cat_file(page)
    s3.rm_file(next(path for path in before if path.endswith(".parquet")))
    assert ".parquet is missing" in nnmint("verify", output).stderr
