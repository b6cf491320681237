import json

import pytest

from tests.review.outputs import crossed, saved
from tests.support import nnmint


@pytest.mark.slow
def test_all_three_commands_read_and_write_a_bucket(cloud, tmp_path):
    forecasts, actuals = crossed()
    source = saved(forecasts, tmp_path / "forecasts", ["country", "ds"])
    output, seen, page = (f"{cloud.root}/{name}" for name in ("out", "y.csv", "report.html"))
    flags = ("--keys", "store,item", "--group", "country")
    assert nnmint("reconcile", source, output, *flags).exit_code == 0
    cloud.pipe_file(seen, actuals.to_csv(index=False).encode())
    before = cloud.find(cloud.root)

    assert "Verified 72 rows" in nnmint("verify", output).stdout
    result = nnmint("evaluate", output, "--actuals", seen, "--scratch", cloud.root, "--json")
    bottom = json.loads(result.stdout)["values"]["forecast"]["by_level"]["store × item"]
    both = forecasts.merge(actuals)
    assert bottom["bias"]["base"] == pytest.approx((both["forecast"] - both["y"]).mean())
    assert cloud.find(cloud.root) == before

    for _ in range(2):  # the second replaces the first
        assert nnmint("report", output, "--to", page, "--actuals", seen).exit_code == 0
    assert b"72 forecasts compared" in cloud.cat_file(page)
    cloud.rm_file(next(path for path in before if path.endswith(".parquet")))
    assert ".parquet is missing" in nnmint("verify", output).stderr
