"""Ids that hold their own levels, sharded by one of their parts."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from nnmint_dask import InputError
from tests import oracle
from tests.periods import oracle as period_oracle
from tests.periods import support as periods
from tests.shards.support import KEYS, SHOP_S, answer, at, run, shop, shop_residuals
from tests.support import long_table, nnmint

IDS = {"keys": (), "id_separator": "/"}


def with_ids(table):
    """Such as `s1/a`, `s1`, `*/a` and `*`."""
    ids = table["store"].fillna("*") + ("/" + table["item"]).fillna("")
    return table.drop(columns=KEYS).assign(unique_id=ids)


@pytest.mark.parametrize(("part", "coupling_rows"), [("part 1", 6), ("part 2", 4)])
def test_every_part_gives_scipys_answer_and_adds_no_column(part, coupling_rows):
    table, past = with_ids(shop()), with_ids(shop_residuals())
    W = oracle.covariance(SHOP_S, "wls_var", past["residual"].to_numpy().reshape(len(table), -1))
    output, report = run(table, past, shard_by=part, weights="wls_var", **IDS)
    whole, _ = run(table, past, weights="wls_var", **IDS)
    expected = oracle.nonnegative(SHOP_S, W, table["forecast"].to_numpy())
    assert_allclose(output["forecast_reconciled"], expected, atol=1e-8)
    pd.testing.assert_frame_equal(output, whole, atol=1e-8)
    assert (report.sharded[0]["key"], report.sharded[0]["coupling_rows"]) == (part, coupling_rows)
    assert not report.warnings


@pytest.mark.thorough
def test_with_periods_they_give_the_oracles_answer():
    table, _ = periods.shop(periods.ONE_WEEK)
    found = answer(with_ids(table), shard_by="part 2", period="period", **IDS)
    periods.assert_close(found, period_oracle.reconciled(table, periods.KEYS))


def test_a_shard_of_short_ids_alone_has_no_bottom_series():
    table = with_ids(pd.concat([shop(), long_table(KEYS, [("s9", None)], [4])], ignore_index=True))
    with pytest.raises(InputError, match=r"1 aggregate has nothing beneath.*=s9"):
        answer(table, shard_by="part 1", **IDS)
    found = answer(table, shard_by="part 1", childless="zero", **IDS)
    assert found[-1] == 0
    assert_allclose(found, answer(table, childless="zero", **IDS), atol=1e-8)


def test_a_series_that_one_horizon_lacks_is_named_by_its_parts():
    table = shop(days=2)
    table = with_ids(table.drop(table.index[at(table, "s2", "c")][1]))
    with pytest.raises(InputError, match="no row in ds=2027-01-05: part 1=s2 part 2=c"):
        answer(table, shard_by="part 2", **IDS)


def test_times_whose_ids_differ_in_depth_are_refused():
    table = shop(days=2)
    table = with_ids(table[(table["ds"] == table["ds"].min()) | table["item"].isna()])
    with pytest.raises(InputError, match="up to 2 parts in one problem and only 1 in another"):
        answer(table, shard_by="part 1", allow_varying=True, **IDS)


def test_a_part_that_no_id_has_is_refused():
    with pytest.raises(InputError, match="is 'part 3', but no id has more than 2 parts"):
        answer(with_ids(shop()), shard_by="part 3", **IDS)
    refused = nnmint("reconcile", "absent", "out", "--id-separator", "/", "--shard-by", "part2")
    assert "must be a part of the ids, not 'part2'. Did you mean 'part 2'?" in refused.stderr


def test_a_column_that_is_named_like_a_part_is_kept_unless_it_has_a_role():
    table = with_ids(shop()).assign(**{"part 1": np.arange(24.0)})
    assert run(table, shard_by="part 1", **IDS)[0]["part 1"].tolist() == list(range(24))
    with pytest.raises(InputError, match="'part 1' has the name of a part of the ids"):
        answer(table, shard_by="part 1", upper="part 1", **IDS)
