"""Top-down and middle-out on tables and arrays: worked cases, properties and bad input."""

from fractions import Fraction
from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nnmint_dask import Hierarchy, InputError, NnmintWarning, NonNegativeMinT, reconcile, solve
from tests.support import long_table, triple

KEYS = ["region", "store"]
SERIES = [(None, None), ("A", None), ("B", None), *((s[0], s) for s in ("AA", "AB", "BA", "BB"))]
IDS = ["Total", "A", "B", "AA", "AB", "BA", "BB"]
LINKS = pd.DataFrame({"parent": ["Total", "Total", "A", "A", "B", "B"], "child": IDS[1:]})
S = np.vstack([[1, 1, 1, 1], [1, 1, 0, 0], [0, 0, 1, 1], np.eye(4)])
BASE = [100, 30, 10, 1, 3, 0, 0]
PAST = [[1, 0], [1, 6], [2, 0], [0, 10]]  # two periods of each bottom series
PROPORTIONS = ["forecast", "average", "totals"]


def history(values=PAST, series=SERIES[3:]):
    return long_table(KEYS, series, values, "y")


def top_down(table, keys=KEYS, **options):
    return reconcile(table, keys=keys, method="top-down", **options).forecast_reconciled.to_numpy()


def by_keys(base, depth=0, past=None, **options):
    past = None if past is None else history(past)
    return top_down(long_table(KEYS, SERIES, base), level=KEYS[:depth], history=past, **options)


def by_ids(base, depth=0, past=None, **options):
    ids = [(name,) for name in IDS]
    past = None if past is None else long_table(["unique_id"], ids[3:], past, "y")
    table = long_table(["unique_id"], ids, base)
    return top_down(table, (), hierarchy=LINKS, level=depth, history=past, **options)


def by_arrays(base, depth=0, past=None, **options):
    past = None if past is None else np.vstack([np.full((3, len(past[0])), np.nan), past])
    tree, base = Hierarchy.from_summing_matrix(S), np.array(base, float)
    return solve(tree, base, method="top-down", level=depth, history=past, **options).reconciled


every_layout = pytest.mark.parametrize("run", [by_keys, by_ids, by_arrays])


@every_layout
@pytest.mark.parametrize(
    ("base", "depth", "proportions", "bottom"),
    [
        (BASE, 0, "forecast", [18.75, 56.25, 12.5, 12.5]),
        (BASE, 1, "forecast", [7.5, 22.5, 5, 5]),
        (BASE, 2, "forecast", [1, 3, 0, 0]),
        (BASE, 0, "average", [12.5, 31.25, 25, 31.25]),
        (BASE, 1, "average", [7.5, 22.5, 5, 5]),
        (BASE, 0, "totals", [5, 35, 10, 50]),
        (BASE, 1, "totals", [3.75, 26.25, 10 / 6, 50 / 6]),
        ([100, 30, -10, -1, 3, 5, 5], 0, "forecast", [0, 100, 0, 0]),
        ([100, -30, 10, 1, 3, 1, 4], 1, "forecast", [0, 0, 2, 8]),
        ([100, np.nan, 12, 1, 3, 0, 0], 0, "forecast", [6.25, 18.75, 37.5, 37.5]),
        ([100, *[np.nan] * 6], 0, "totals", [5, 35, 10, 50]),
        ([8, 1e308, 1e308, 1e-300, 3e-300, 1, 1], 0, "forecast", [1, 3, 2, 2]),
    ],
)
def test_worked_cases(run, base, depth, proportions, bottom):
    past = None if proportions == "forecast" else PAST
    assert_allclose(run(base, depth, past, proportions=proportions), S @ bottom, rtol=1e-12)


@every_layout
@pytest.mark.parametrize("proportions", PROPORTIONS[1:])
def test_gaps_count_as_nothing_and_dead_siblings_share_equally(run, proportions):
    past = [[np.nan, 0, 1], [0, np.nan, 2], [0, 0, 0], [0, -4, 0]]
    assert_allclose(run(BASE, 1, past, proportions=proportions), S @ [10, 20, 5, 5])


def test_a_level_may_be_named_without_the_keys_that_follow_from_it():
    table = long_table(KEYS, SERIES, BASE)
    assert_allclose(top_down(table, level="store"), S @ [1, 3, 0, 0])


def test_a_level_needs_no_total_above_it():
    table = long_table(KEYS, SERIES[1:], BASE[1:])
    assert_allclose(top_down(table, level="region"), [30, 10, 7.5, 22.5, 5, 5])


def test_the_hierarchicalforecast_reconciler_splits_from_the_top():
    model, base = NonNegativeMinT(method="top-down"), np.array(BASE, float)[:, None]
    assert_allclose(
        model.fit_predict(S=S, y_hat=base)["mean"][:, 0], S @ [18.75, 56.25, 12.5, 12.5]
    )
    with pytest.raises(InputError, match="does not combine"):
        model.fit_predict(S=S, y_hat=base, level=[80], sigmah=np.ones_like(base))


# Random hierarchies, against the definitions in exact arithmetic.


def is_within(inner, outer):
    return all(label in (None, own) for own, label in zip(inner, outer, strict=True))


def share(values, chosen):
    values = {name: max(Fraction(value), 0) for name, value in values.items()}
    total = sum(values.values())
    return values[chosen] / total if total else Fraction(1, len(values))


def defined_share(leaf, owner, base, past, proportions, is_tree):
    family = [other for other in past if is_within(other, owner)]
    if proportions == "totals":
        return share({other: sum(past[other]) for other in family}, leaf)
    if proportions == "average":
        periods = [
            dict(zip(family, p, strict=True)) for p in zip(*map(past.get, family), strict=True)
        ]
        live = [period for period in periods if max(period.values()) > 0] or periods
        return sum(share(period, leaf) for period in live) / len(live)
    if not is_tree:
        return share({other: base[other] for other in family}, leaf)
    result = Fraction(1)
    for depth in range(len(leaf) - owner.count(None), len(leaf)):
        tail = (None,) * (len(leaf) - depth - 1)
        siblings = {
            (*other[: depth + 1], *tail) for other in family if other[:depth] == leaf[:depth]
        }
        result *= share({name: base[name] for name in siblings}, (*leaf[: depth + 1], *tail))
    return result


@pytest.mark.thorough
@pytest.mark.parametrize("proportions", PROPORTIONS)
@pytest.mark.parametrize("is_tree", [True, False])
@pytest.mark.parametrize("seed", range(8))
def test_random_hierarchies_follow_the_definitions(seed, is_tree, proportions):
    rng, keys = np.random.default_rng(seed), ["a", "b", "c"]
    leaves = [leaf for leaf in product("xyz", repeat=3) if rng.random() < 0.5]
    crossed = [chosen for n in range(4) for chosen in combinations(range(3), n)]
    levels = [tuple(range(n)) for n in range(4)] if is_tree else crossed

    def above(leaf, level):
        return tuple(label if k in level else None for k, label in enumerate(leaf))

    def numbers(*shape):  # zeros, negatives, and cents to billions
        sizes = 10 ** rng.uniform(-2, 9, shape) if seed % 2 else rng.integers(1, 9, shape)
        return (sizes * rng.choice([-1.0, 0, 0, 1, 1, 1], shape)).tolist()

    series = list(dict.fromkeys(above(leaf, level) for level in levels for leaf in leaves))
    series = [series[k] for k in rng.permutation(len(series))]
    base = dict(zip(series, numbers(len(series)), strict=True))
    past = dict(zip(leaves, numbers(len(leaves), 1 + seed % 4), strict=True))
    table = long_table(keys, series, base.values())
    given = long_table(keys, leaves, past.values(), "y").sample(frac=1, random_state=seed)
    options = {"proportions": proportions, "history": None if proportions == "forecast" else given}
    for level in levels:
        bottom = {
            leaf: max(Fraction(base[above(leaf, level)]), 0)
            * defined_share(leaf, above(leaf, level), base, past, proportions, is_tree)
            for leaf in leaves
        }
        expected = [float(sum(bottom[b] for b in leaves if is_within(b, s))) for s in series]
        result = top_down(table, keys, level=[keys[k] for k in level], **options)
        assert_allclose(result, expected, rtol=1e-12)
        kept = [series.index(above(leaf, level)) for leaf in leaves]
        assert_array_equal(result[kept], table.forecast.clip(lower=0)[kept])


# Bad input.

CROSSED = np.vstack([S[:3], [1, 0, 1, 0], [0, 1, 0, 1], np.eye(4)])


def test_a_crossed_matrix_is_split_by_the_bottom_forecasts_and_its_depths_overlap():
    hierarchy, base = Hierarchy.from_summing_matrix(CROSSED), [20, 9, 9, 9, 9, 1, 2, 3, 4]
    assert_allclose(solve(hierarchy, base, method="top-down").reconciled, CROSSED @ [2, 4, 6, 8])
    with pytest.raises(InputError, match="once, but depth 1 overlaps itself at 4"):
        solve(hierarchy, base, method="top-down", level=1)


@pytest.mark.parametrize(
    ("dropped", "level", "message"),
    [
        ([2], "region", r"(?s)once, but level=.region. leaves out 2.*store=.?BA"),
        ([0], None, "(?s)there is no row for the total.*one of: region; region,store"),
        ([1, 2], "region", "no row sets just region"),
        ([], "regoin", "not one of `keys`.*Did you mean 'region'"),
        ([], 1, "names '1', which is not one of `keys`"),
    ],
)
def test_a_level_that_does_not_cover_the_bottom_is_refused(dropped, level, message):
    with pytest.raises(InputError, match=message):
        top_down(long_table(KEYS, SERIES, BASE).drop(index=dropped), level=level)


@pytest.mark.parametrize("run", [by_ids, by_arrays])
@pytest.mark.parametrize(
    ("depth", "message"),
    [(3, "(?s)no depth 3.*from 0 to 2"), ("region", "is a depth"), (-1, "is a depth")],
)
def test_a_wrong_depth_is_refused(run, depth, message):
    with pytest.raises(InputError, match=message):
        run(BASE, depth)


@every_layout
def test_the_kept_level_needs_its_forecasts(run):
    with pytest.raises(InputError, match="1 series of the level that is kept has no forecast"):
        run([100, 30, np.nan, 1, 3, 0, 0], 1)


@every_layout
@pytest.mark.parametrize("proportions", PROPORTIONS[1:])
def test_a_new_item_is_refused_or_gets_no_share(run, proportions):
    past = [[np.nan, np.nan], [1, 1], [1, 1], [2, 2]]
    with pytest.raises(InputError, match="The history lacks 1 bottom series"):
        run(BASE, 0, past, proportions=proportions)
    assert_allclose(
        run(BASE, 0, past, proportions=proportions, missing="zero"), S @ [0, 25, 25, 50]
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda h: h[h.store != "BB"], r"(?s)lacks 1 bottom series.*store=.?BB"),
        (lambda h: h.replace("BB", "bb"), "store='bb' in the history"),
        (lambda h: h.iloc[:0], "lacks every bottom series"),
        (lambda h: pd.concat([h, h[-1:]]), "appears twice.*BB"),
        (lambda h: h.replace(10.0, np.inf), "is infinite.*BB"),
        (lambda h: h.assign(ds=h.ds.where(h.y < 10)), "has no time.*BB"),
        (lambda h: h.rename(columns={"y": "sales"}), "no column 'y'"),
        (lambda h: h.drop(columns="region"), "no column 'region'"),
        (lambda h: h.astype({"y": str}), "must hold numbers"),
        (lambda h: None, "from past actuals. Pass `history`"),
    ],
)
def test_bad_history_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        top_down(long_table(KEYS, SERIES, BASE), proportions="totals", history=change(history()))


def test_misspelt_history_is_not_taken_as_zero_in_silence():
    table, past = long_table(KEYS, SERIES, BASE), history().replace("BB", "bb")
    with pytest.warns(NnmintWarning, match="history, since it has other keys"):
        top_down(table, proportions="totals", history=past, missing="zero")


@pytest.mark.parametrize("proportions", ["average", "totals"])
def test_a_key_that_changed_its_spelling_is_warned_of(proportions):
    table, past = long_table(KEYS, SERIES, BASE), history()
    past.loc[past.index[past.store == "AB"][0], "store"] = "ab "
    with pytest.warns(NnmintWarning, match="store='AB' in the forecasts, but store='ab '"):
        top_down(table, proportions=proportions, history=past)


@pytest.mark.parametrize(
    "option",
    [
        *({name: "other"} for name in ("fixed", "lower", "upper", "sample", "period")),
        {"quantiles": [0.5]},
        {"keep_draws": True},
    ],
    ids=lambda option: next(iter(option)),
)
def test_what_does_not_combine_is_refused_by_name(option):
    with pytest.raises(InputError, match="does not combine") as raised:
        top_down(triple([10, 3, 4]), "item", **option)
    assert "top-down" in str(raised.value)
    assert next(iter(option)) in str(raised.value)


@pytest.mark.parametrize(
    ("options", "unused"),
    [
        ({"level": "region"}, "level"),
        ({"proportions": "totals"}, "proportions"),
        ({"history": history()}, "history"),
        ({"method": "top-down", "history": history()}, "history"),
        ({"method": "top-down", "weights": "ols"}, "weights"),
    ],
)
def test_an_option_without_effect_gets_a_warning(options, unused):
    with pytest.warns(NnmintWarning, match=unused):
        reconcile(long_table(KEYS, SERIES, BASE), keys=KEYS, **options)
