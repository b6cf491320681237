"""`nnmint compare`, against scores from the dense oracle."""

import json
import shlex
from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import LocalCluster

from nnmint_dask import compare, evaluate, reconcile_dataset
from tests import oracle, real_data
from tests.periods.support import KEYS as SHOP_KEYS
from tests.periods.support import shop
from tests.review.outputs import AGGREGATES, BOTTOM, KEYS, saved
from tests.seams import set_limits, step_in
from tests.support import long_table, nnmint, triple
from tests.weights.test_robust import robust_covariance

SERIES = AGGREGATES + BOTTOM
S = np.array(
    [[all(k in (None, own) for k, own in zip(s, b, strict=True)) for b in BOTTOM] for s in SERIES],
    float,
)
LEVELS = [slice(0, 1), slice(1, 4), slice(4, 6), slice(6, 12)]
FLAGS = ("--actuals", "actuals.parquet", "--keys", "store,item")
PAST = ("--residuals", "residuals.parquet", "--history", "history.parquet", "--level", "store")
DAYS, PERIODS = 6, 30


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def earlier(table):
    return table.assign(ds=[day - timedelta(PERIODS) for day in table["ds"]])


class Backtest:
    """Forecasts of stores crossed with items from several origins, saved with their past."""

    def __init__(self, origins=1):
        random = np.random.default_rng(0)
        self.actual = random.gamma(1, 3, (6, DAYS))
        self.bases = S @ self.actual + random.normal(0, 3, (origins, 12, DAYS))
        self.residuals = oracle.random_residuals(random, S, PERIODS)
        self.history = random.uniform(0, 8, (6, PERIODS))
        self.widths = random.uniform(1, 5, 12)
        tables = [long_table(KEYS, SERIES, b).assign(origin=k) for k, b in enumerate(self.bases)]
        self.table = pd.concat(tables, ignore_index=True)
        widths = np.tile(np.repeat(self.widths, DAYS), origins)
        self.table["p10"], self.table["p90"] = (self.table.forecast + k * widths for k in (-1, 1))
        saved(self.table, "in.parquet")
        saved(long_table(KEYS, BOTTOM, self.actual, "y"), "actuals.parquet")
        saved(earlier(long_table(KEYS, SERIES, self.residuals, "residual")), "residuals.parquet")
        saved(earlier(long_table(KEYS, BOTTOM, self.history, "y")), "history.parquet")

    def reconciled(self, entry, base):
        if entry["method"] == "bottom-up":
            return S @ np.asarray(base[6:])
        if entry["method"] == "top-down":
            return S @ self._split(base, entry["proportions"], LEVELS[1 if entry["level"] else 0])
        if entry["weights"] == "wls_forecast":
            W = np.diag(abs(base))
        elif entry["weights"] == "wls_interval":
            W = np.diag((self.widths / 1.2815515655446004) ** 2)
        else:
            W = oracle.covariance(S, entry["weights"], self.residuals)
        if entry["robust"]:
            W = robust_covariance(S, W, base)[0]
        if entry["method"] == "clip":
            return S @ np.maximum(oracle.unconstrained(S, W, base)[6:], 0)
        return getattr(oracle, entry["method"])(S, W, base)

    def _split(self, base, proportions, kept):
        sizes = {
            "forecast": np.maximum(base[6:, None], 0),
            "average": self.history,
            "totals": self.history.sum(axis=1, keepdims=True),
        }[proportions]
        sizes = np.where(S[kept].T @ S[kept] @ sizes == 0, 1, sizes)
        shares = (sizes / (S[kept].T @ S[kept] @ sizes)).mean(axis=1)
        return shares * (S[kept].T @ np.maximum(base[kept], 0))

    def assert_scores(self, ranking):
        for entry in ranking:
            found = np.array([[self.reconciled(entry, y) for y in b.T] for b in self.bases])
            after, before = (v - S @ self.actual for v in (found.transpose(0, 2, 1), self.bases))
            ratios = [np.linalg.norm(after[:, k]) / np.linalg.norm(before[:, k]) for k in LEVELS]
            assert sorted(entry["by_level"].values()) == pytest.approx(sorted(ratios)), entry
            assert entry["relative_rmse"] == pytest.approx(np.mean(ratios))
            assert entry["negatives"] == np.count_nonzero(found < -1e-9)
        scores = [round(entry["relative_rmse"], 7) for entry in ranking]
        assert scores == sorted(scores)


def compared(*flags, source="in.parquet"):
    result = nnmint("compare", source, *flags, "--json")
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout)


def ranking_of(record, column="forecast"):
    return record["values"][column]["ranking"]


def refusal(*flags):
    result = nnmint("compare", "in.parquet", *flags)
    assert result.exit_code != 0
    assert result.stdout == ""
    return result.stderr


def test_every_candidate_is_scored_and_nothing_is_written():
    backtest = Backtest()
    before = sorted(Path().rglob("*"))
    record = compared(*FLAGS, *PAST)
    assert len(ranking_of(record)) == 7 * 3 + 4 + 1 + 3 * 2
    assert record["left_out"] == record["warnings"] == []
    backtest.assert_scores(ranking_of(record))
    assert sorted(Path().rglob("*")) == before


def test_origins_are_groups_that_share_their_actuals():
    backtest = Backtest(origins=3)
    backtest.assert_scores(ranking_of(compared(*FLAGS, *PAST, "--group", "origin")))


@pytest.mark.thorough
def test_each_part_is_read_once_however_many_candidates_there_are(monkeypatch):
    backtest, rows = Backtest(origins=3), []

    def counting(read, routed):
        table = read(routed)
        if "forecast" in table.column_names:
            rows.append(len(table))
        return table

    step_in(monkeypatch, "read_routed_rows", counting)
    set_limits(monkeypatch, part_rows=30)
    backtest.assert_scores(ranking_of(compared(*FLAGS, *PAST, "--group", "origin")))
    assert len(rows) > 1
    assert sum(rows) == len(backtest.table)


@pytest.mark.slow
def test_on_a_cluster():
    backtest = Backtest(origins=2)
    with LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        protocol="tcp://",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
    ) as cluster:
        where = ("--scheduler", cluster.scheduler_address)
        backtest.assert_scores(ranking_of(compared(*FLAGS, *PAST, "--group", "origin", *where)))


@pytest.mark.thorough
def test_each_printed_command_gives_the_forecasts_that_were_scored():
    backtest = Backtest()
    for entry in ranking_of(compared(*FLAGS, *PAST)):
        words = shlex.split(entry["command"])
        result = nnmint(*words[1:], "--strict", "--overwrite")
        assert result.exit_code == 0, result.output
        rows = backtest.table.merge(pd.read_parquet(words[3]), on=[*KEYS, "ds"], how="left")
        expected = np.transpose([backtest.reconciled(entry, y) for y in backtest.bases[0].T])
        assert rows.forecast_reconciled.to_numpy() == pytest.approx(expected.ravel(), abs=1e-6)


def test_the_text_names_the_best_and_what_was_left_out():
    Backtest()
    record, text = compared(*FLAGS), nnmint("compare", "in.parquet", *FLAGS).stdout
    best = ranking_of(record)[0]
    assert f"The best for forecast is {best['name']}:\n  {best['command']}" in text
    reasons = {entry["name"]: entry["reason"] for entry in record["left_out"]}
    assert "--residuals" in reasons["nonnegative mint_shrink"]
    assert "--history" in reasons["top-down totals"]
    assert all(name in text for name in reasons)


def test_the_text_shows_the_best_few_and_the_default_unless_asked_for_all():
    Backtest()
    names = [entry["name"] for entry in ranking_of(compared(*FLAGS, *PAST))]

    def shown(*flags):
        table = nnmint("compare", "in.parquet", *FLAGS, *PAST, *flags).stdout.split("\n\n")[1]
        return [line.split("  ")[0].removesuffix(" (default)") for line in table.splitlines()[1:]]

    *few, note = shown()
    assert few == list(dict.fromkeys([*names[:5], "nonnegative wls_struct"]))
    assert note.startswith(f"{len(names) - len(few)} more")
    assert shown("--all") == names


def test_intervals_are_read_from_text_and_named_ones_must_be_there():
    backtest = Backtest()
    table = backtest.table.rename(columns={"p10": "low", "p90": "high"})
    table.to_csv("in.csv", index=False, sep=";", decimal=",")
    assert "wls_interval" in {e["weights"] for e in compared(*FLAGS, source="in.csv")["left_out"]}
    record = compared(*FLAGS, "--base-quantiles", "low=0.1,high=0.9", source="in.csv")
    assert record["warnings"] == []
    backtest.assert_scores(ranking_of(record))
    for entry in ranking_of(record):
        assert ("--base-quantiles" in entry["command"]) == (entry["weights"] == "wls_interval")
    assert "nonnegative wls_interval robust" in {entry["name"] for entry in ranking_of(record)}
    assert "'low'" in refusal(*FLAGS, "--base-quantiles", "low=0.1,high=0.9")


@pytest.mark.parametrize("base_quantiles", ["auto", "none"])
def test_quantiles_rank_by_the_pinball_loss_of_what_each_command_writes(base_quantiles):
    backtest = Backtest()
    flags = ("--quantiles", "0.1,0.9", "--draws", "24", "--base-quantiles", base_quantiles)
    record = compared(*FLAGS, *(PAST if base_quantiles == "auto" else PAST[:2]), *flags)
    ranking, actual = ranking_of(record), S @ backtest.actual
    assert record["warnings"] == []
    assert [e["name"] for e in ranking if not e["match_point"]] == ["nonnegative wls_struct"]
    scores = [round(entry["relative_pinball"], 7) for entry in ranking]
    assert scores == sorted(scores)

    def losses(low, high):
        return sum(
            np.maximum(p * m, (p - 1) * m) for p, m in ((0.1, actual - low), (0.9, actual - high))
        )

    spread = np.quantile(backtest.residuals[:, -24:], [0.1, 0.9], axis=1)
    if base_quantiles == "auto":
        spread = -backtest.widths, backtest.widths
    before = losses(*(backtest.bases[0] + own[:, None] for own in spread))
    for entry in ranking:
        words = shlex.split(entry["command"])
        assert nnmint(*words[1:], "--strict", "--overwrite").exit_code == 0, entry["name"]
        rows = backtest.table.merge(pd.read_parquet(words[3]), on=[*KEYS, "ds"], how="left")
        low, high = (rows[f"forecast_reconciled_q{p}"].to_numpy().reshape(12, -1) for p in (10, 90))
        ratios = [losses(low, high)[k].sum() / before[k].sum() for k in LEVELS]
        assert sorted(entry["pinball_by_level"].values()) == pytest.approx(sorted(ratios))
        assert entry["relative_pinball"] == pytest.approx(np.mean(ratios))
        held = [((low <= actual) & (actual <= high))[k].mean() for k in LEVELS]
        found = [own["reconciled"] for own in entry["coverage"].values()]
        assert sorted(found) == pytest.approx(sorted(held))


def test_quantiles_need_a_source_of_spread():
    Backtest()
    flags = (*FLAGS, "--quantiles", "0.9", "--base-quantiles", "none")
    assert "source of spread" in refusal(*flags)
    assert "--history needs base quantiles" in refusal(*flags, *PAST)


def test_the_function_gives_what_the_command_does_and_keywords_for_a_run():
    Backtest()
    found = compare(
        Path("in.parquet"), "actuals.parquet", keys=KEYS, quantiles=[0.1, 0.9], draws=32
    )
    flags = (*FLAGS, "--quantiles", "0.1,0.9", "--draws", "32")
    table = str(found).partition("Left out")[0]  # whose reasons spell options as they were given
    assert nnmint("compare", "in.parquet", *flags).stdout.startswith(table)
    best = found.rankings["forecast"].standings[0]
    options = {"keys": KEYS, "quantiles": [0.1, 0.9], "draws": 32, **vars(best.candidate)}
    reconcile_dataset("in.parquet", "out", **options)
    levels = evaluate("out", "actuals.parquet").values["forecast"].quantiles.scores.by_level
    ratios = {level: own.pinball.reconciled / own.pinball.base for level, own in levels.items()}
    assert best.pinball == pytest.approx(ratios)


def test_each_value_column_has_its_own_ranking():
    table = triple([[7, 9], [9, 0], [0, 9]]).assign(other=[20.0, 1, 3, 5, 4, 4.1])
    saved(table, "in.parquet")
    saved(long_table(["item"], [("A",), ("B",)], [[3, 5], [4, 4]], "y"), "actuals.parquet")
    record = compared("--actuals", "actuals.parquet", "--keys", "item", "--value", "forecast,other")
    assert ranking_of(record, "other")[0]["name"] == "bottom-up"
    assert ranking_of(record)[0]["name"] != "bottom-up"
    assert record["values"]["forecast"]["unscored_levels"] == ["total"]


def test_bounds_leave_out_the_methods_that_cannot_keep_them():
    saved(Backtest().table.assign(capacity=20.0), "in.parquet")
    ranking = ranking_of(compared(*FLAGS, "--upper", "capacity"))
    assert {entry["method"] for entry in ranking} == {"nonnegative"}
    assert all("--upper capacity" in entry["command"] for entry in ranking)


def test_a_weighting_that_the_data_rules_out_is_left_out():
    Backtest()
    residuals = pd.read_parquet("residuals.parquet")
    saved(residuals[residuals.ds.isin(residuals.ds[:5])], "residuals.parquet")
    record = compared(*FLAGS, *PAST)
    assert {entry["weights"] for entry in record["left_out"]} == {"mint_cov"}
    assert "mint_shrink" in {entry["weights"] for entry in ranking_of(record)}


def test_periods_are_scored_by_level_and_kind():
    table = shop()[0]
    days = table[(table.period == "day") & table[SHOP_KEYS].notna().all(axis=1)]
    saved(table, "in.parquet")
    saved(days.assign(y=days.pop("forecast").abs() + 1), "actuals.parquet")
    flags = ("--actuals", "actuals.parquet", "--keys", ",".join(SHOP_KEYS), "--period", "period")
    scores = {entry["name"]: entry["by_level"] for entry in ranking_of(compared(*flags))}
    assert {"total, per day", "total, per week"} < set(scores["bottom-up"])
    assert list(scores["bottom-up"].values()).count(pytest.approx(1)) == 1  # the cells
    assert "top-down forecast" not in scores


def test_history_that_reaches_into_the_forecasts_is_warned_of():
    Backtest()
    record = compared(*FLAGS, "--history", "actuals.parquet")
    assert [warning["code"] for warning in record["warnings"]] == ["foresight"]


def test_actuals_of_other_times_are_an_error():
    Backtest()
    assert "history.parquet" in refusal("--actuals", "history.parquet", "--keys", "store,item")


def test_forecasts_that_equal_the_actuals_are_an_error():
    backtest = Backtest()
    saved(long_table(KEYS, SERIES, S @ backtest.actual.round()), "in.parquet")
    saved(long_table(KEYS, BOTTOM, backtest.actual.round(), "y"), "actuals.parquet")
    assert "no error to compare with" in refusal(*FLAGS)


def test_origins_that_are_not_named_are_an_error():
    Backtest(origins=2)
    assert "--group" in refusal(*FLAGS)


def test_a_level_that_no_candidate_can_use_is_an_error():
    Backtest()
    assert "region" in refusal(*FLAGS, "--level", "region")


@pytest.mark.thorough
@pytest.mark.parametrize("name", real_data.KEYS)
def test_real_data_scores_as_the_stored_answers_do(name):
    """Those are other programs' answers."""
    source, keys = real_data.folder(name), real_data.KEYS[name]
    answers = pd.read_parquet(next(source.glob("expected_*.parquet")))
    if name == "tourism":
        answers = answers.assign(ols=answers.ols_unclipped, wls_struct=answers.wls_struct_unclipped)
    table = pd.read_parquet(source / "forecasts.parquet").merge(answers, on=[*keys, "ds"])
    flags = ("--actuals", source / "actuals.parquet", "--keys", ",".join(keys))
    ranking = ranking_of(compared(*flags, source=source / "forecasts.parquet"))
    scores = {entry["name"]: entry["relative_rmse"] for entry in ranking}

    actuals = pd.read_parquet(source / "actuals.parquet").dropna()
    ratios = []
    for is_set, level in table.groupby([table[key].notna() for key in keys]):
        on = ["ds", *(key for key, wanted in zip(keys, is_set, strict=True) if wanted)]
        level = level.merge(actuals.groupby(on, as_index=False).y.sum(), on=on)
        errors = level[["forecast", "ols", "wls_struct"]].sub(level.y, axis=0)
        rmse = (errors**2).mean() ** 0.5
        ratios.append(rmse / rmse.forecast)
    for weights, expected in pd.DataFrame(ratios).mean().drop("forecast").items():
        assert scores[f"nonnegative {weights}"] == pytest.approx(expected, rel=1e-7)
