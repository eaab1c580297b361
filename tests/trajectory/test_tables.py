import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

from skstream import SplineTrajectoryKMeans
from skstream.datasets import make_trajectories

from ..helpers import assert_same, learned

X, _ = make_trajectories(45, random_state=1)
LONG = pd.DataFrame(X, columns=["id", "time", "response"]).astype(
    {"id": int, "time": int}
)
SPANS = pd.to_timedelta(LONG["time"], unit="D")
DATES = pd.Timestamp("2020-01-01") + SPANS
ZONED = DATES.dt.tz_localize("UTC").dt.tz_convert("America/New_York")
NAMES = LONG["id"].map("p{:02}".format)


def fit(table, **params):
    return SplineTrajectoryKMeans(random_state=0, n_init=1, **params).fit(table)


@pytest.fixture(scope="module")
def clean():
    return fit(LONG)


SAME = {
    "letter case and extra columns": LONG.assign(note="x")
    .rename(columns=str.upper)
    .iloc[:, ::-1],
    "string ids": LONG.assign(id=NAMES),
    "categorical ids": LONG.assign(id=NAMES.astype("category")),
    "tuple ids": LONG.assign(id=[("site", i) for i in LONG["id"]]),
    "huge ids": LONG.assign(id=LONG["id"] + 2**60),
    "dates": LONG.assign(time=DATES),
    "date objects": LONG.assign(time=DATES.dt.date),
    "zoned dates": LONG.assign(time=ZONED),
    "zoned objects": LONG.assign(time=ZONED.astype(object)),
    "durations": LONG.assign(time=SPANS),
    "epoch seconds": LONG.assign(time=1.6e9 + 86400 * LONG["time"]),
    "nullable": LONG.convert_dtypes(),
    "polars": pl.DataFrame(
        {"id": NAMES.tolist(), "time": DATES.to_numpy(), "response": X[:, 2]}
    ),
}


@pytest.mark.parametrize("form", SAME)
def test_every_form_of_long_table_gives_the_same_model(form, clean):
    fitted = fit(SAME[form])
    assert_array_equal(fitted.labels_, clean.labels_)
    assert_allclose(fitted.loss_, clean.loss_, rtol=1e-6)
    assert_array_equal(fitted.predict(SAME[form]), clean.labels_)


def test_columns_by_name_or_position_and_rows_in_any_order(clean):
    order = np.random.default_rng(0).permutation(len(X))
    table = LONG.assign(id=NAMES).iloc[order, ::-1].set_axis(list("vtw"), axis=1)
    for given, columns in (
        (table, ("w", "t", "v")),
        (table, (-1, "t", 0)),
        (table.to_numpy().tolist(), (2, 1, 0)),
    ):
        fitted = fit(given, columns=columns)
        assert_array_equal(fitted.labels_, clean.labels_[order])
        ids, labels = fitted.predict_subjects(given)
        assert_array_equal(ids, NAMES.unique())
        assert_array_equal(labels, clean.subject_labels_)


def test_continuous_or_repeated_times_give_the_same_partition(clean):
    many = pd.concat([LONG] * 4)
    jitter = np.random.default_rng(0).uniform(-0.5, 0.5, len(many))
    for table in (many, many.assign(time=many["time"] + jitter)):
        assert_array_equal(fit(table).subject_labels_, clean.subject_labels_)


def test_a_subject_with_one_visit_gets_a_label(clean):
    visit = LONG[:1].assign(id=99, response=clean.curves(LONG["time"][:1])[0])
    assert_array_equal(
        fit(pd.concat([LONG, visit])).subject_labels_, [*clean.subject_labels_, 0]
    )


def test_wide_equals_long():
    long = LONG.drop_duplicates(["id", "time"]).assign(id=NAMES)
    wide = long.pivot(index="id", columns="time", values="response")
    from_wide, from_long = fit(wide, times=wide.columns), fit(long)
    assert_allclose(from_wide.loss_, from_long.loss_)
    assert_array_equal(from_wide.subject_ids_, from_long.subject_ids_)
    assert_array_equal(from_wide.predict(wide[:1] * np.nan), [-1])


def test_curves_take_times_of_the_kind_learned(clean):
    dated = fit(SAME["zoned dates"])
    for times in (
        DATES[:3],
        ZONED[:3],
        list(ZONED[:3]),
        DATES[:3].to_numpy("datetime64[D]"),
    ):
        assert_allclose(dated.curves(times), clean.curves(X[:3, 1]))
    with pytest.raises(
        ValueError, match="holds numbers, but the model's times are dates"
    ):
        dated.curves([0])
    with pytest.raises(ValueError, match="'time' of X holds durations"):
        dated.predict(SAME["durations"])
    with pytest.raises(ValueError, match="times contains NaN"):
        clean.curves([np.nan])


def test_incomplete_rows_are_left_out_with_one_warning(clean):
    extra = pd.DataFrame(
        {"id": [0, 0, 99], "time": [None, 5, 5], "response": [1e3, None, None]}
    )
    with pytest.warns(UserWarning, match=f"3 of {len(X) + 3} rows") as caught:
        fitted = fit(pd.concat([LONG, extra]).convert_dtypes())
    assert len(caught) == 1
    assert_array_equal(fitted.labels_, [*clean.labels_, *clean.labels_[:2], -1])
    assert_allclose(fitted.loss_, [*clean.loss_, [np.nan] * 3])


@pytest.mark.parametrize("method", ["fit", "partial_fit", "predict"])
@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("response", "high", "'response' of X holds text.*'high'"),
        ("response", np.inf, "'response' of X contains infinity"),
        ("time", "2020-01-01", "'time' of X holds text"),
        ("time", -np.inf, "'time' of X contains infinity"),
        ("id", None, "'id' of X has missing ids"),
    ],
)
def test_a_bad_cell_names_its_column(clean, method, column, value, message):
    bad, before = LONG.astype({column: object}), learned(clean)
    bad.loc[7, column] = value
    with pytest.raises(ValueError, match=message):
        getattr(clean, method)(bad)
    assert_same(learned(clean), before)


@pytest.mark.parametrize(
    ("table", "params", "message"),
    [
        (LONG, {"columns": ("id", "day", "response")}, "no column 'day'"),
        (X, {"columns": ("id", "time", "response")}, "3 unnamed columns"),
        (X, {"columns": (0, 1, 3)}, "no column 3"),
        (X, {"columns": (0, 1, 1)}, "three different columns"),
        (LONG.assign(ID=1), {}, "more than one column 'id'"),
        (LONG, {"times": [1, 2, 3]}, "X is long"),
        (X, {"times": [1, 2]}, "each of the 3 columns"),
        (LONG[:0], {}, "no rows"),
        (SAME["string ids"].add_prefix("my_"), {}, "'my_id'.*text.*pass columns="),
    ],
)
def test_a_table_that_does_not_match_the_parameters(table, params, message):
    with pytest.raises(ValueError, match=message):
        fit(table, **params)


def test_a_wide_table_that_looks_long_gets_a_warning():
    for table in (X, X[np.argsort(X[:, 2])], scale(X)):
        with pytest.warns(UserWarning, match="pass columns="):
            fit(table)
    with warnings.catch_warnings(action="error"):
        fit(load_iris().data)
        fit(X, times=[0, 1, 2])
