import warnings
from functools import partial
from io import BytesIO

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.csv
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_iris
from sklearn.preprocessing import scale

from skstream import SplineTrajectoryKMeans
from skstream.datasets import make_trajectories
from skstream.model_selection import silhouettes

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
    "spaces in the headers": LONG.add_prefix(" "),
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


strict = pytest.mark.filterwarnings("error::UserWarning")
UNEVEN = pd.DataFrame([[0, 1, 12.0], [0, 1, 12], [20, 19, 8], [20, 19, 8]])
DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta([0, 1, 12], unit="D")


@strict
@pytest.mark.parametrize(
    ("headers", "last"),
    [
        ([0, 1, 12], 12),
        (["0", "1.0", "12"], 12),
        (pd.MultiIndex.from_product([["response"], [0, 1, 12]]), 12),
        (DAYS, DAYS[2]),
        (DAYS.strftime("%Y-%m-%d"), DAYS[2]),
        (DAYS.date, "2020-01-13"),
        (DAYS.to_period("D"), DAYS[2]),
        (DAYS - DAYS[0], DAYS[2] - DAYS[0]),
    ],
)
def test_headers_are_the_times_unless_times_is_given(headers, last):
    wide = UNEVEN.set_axis(headers, axis=1)
    assert_allclose(np.sort(fit(wide, n_clusters=2).curves([last])[:, 0]), [8, 12])
    assert_array_equal(fit(wide, n_clusters=2, times=[5, 6, 7]).time_range_, [5, 7])


def test_headers_that_give_other_times_are_refused():
    model = fit(UNEVEN.set_axis([1, 2, 12], axis=1), n_clusters=2)
    with (
        pytest.raises(ValueError, match="other times"),
        pytest.warns(UserWarning, match="position"),
    ):
        model.predict(UNEVEN.set_axis([3, 4, 5], axis=1))


@pytest.mark.parametrize(
    "headers",
    [
        ["w0", "w1", "w12"],
        ["2 Jan 2020", "5 Jan 2020", "1 March 2020"],
        ["01/02/20", "02/02/20", "03/02/20"],
        [0, 1, 1],
    ],
)
def test_headers_that_only_seem_to_be_times_get_a_warning(headers):
    with pytest.warns(UserWarning, match="Pass their times as times="):
        fit(UNEVEN.set_axis(headers, axis=1) + np.arange(4)[:, None] / 9, n_clusters=2)


@strict
@pytest.mark.parametrize("index", [["id"], ["id", "time"], ["time"], ["time", "id"]])
def test_id_and_time_may_be_in_the_index(index, clean):
    table = LONG.set_index(index)
    renamed = LONG.set_axis(list("wtv"), axis=1).set_index(
        [{"id": "w", "time": "t"}[n] for n in index]
    )
    for model, given in (
        (fit(table), table),
        (fit(renamed, columns=tuple("wtv")), renamed),
    ):
        assert_array_equal(model.loss_, clean.loss_)
        assert_array_equal(model.predict(given), clean.labels_)
        assert_array_equal(
            silhouettes(model, given).value, silhouettes(clean, LONG).value
        )
    assert_array_equal(clean.predict(table), clean.labels_)
    assert_array_equal(
        fit(LONG.set_index(["id", "time"])["response"]).loss_, clean.loss_
    )


def with_covariates(names):
    rng = np.random.default_rng(0)
    table = LONG.set_axis(names, axis=1)
    return table.assign(
        **{name: rng.normal(size=len(X)) for name in ["bmi", "ldl", "hdl", "crp"]}
    )


WIDE = pd.DataFrame(np.random.default_rng(0).normal(size=(60, 8))).add_prefix("week")
VISITS = pd.DataFrame({"rat": np.arange(480) // 8, "day": np.arange(480) % 8}).join(
    with_covariates(list("abc")).iloc[:, 2:]
)


@pytest.mark.parametrize(
    ("table", "name"),
    [
        (with_covariates(["patient", "day", "sbp"]), "'patient'"),
        (with_covariates(["rat", "day", "sbp"]), "'rat'"),
        (with_covariates(["rat", "day", "sbp"]).to_numpy(), "0"),
        (VISITS.sample(frac=1, random_state=0), "'rat'"),
        (VISITS.rename(columns={"day": "t"}).sample(frac=1, random_state=0), "'rat'"),
        (VISITS.set_index("rat"), "'rat'"),
        (VISITS.set_index(["rat", "day"]), "'rat'"),
        (WIDE.assign(id=np.arange(60)[::-1]), "'id'"),
        (WIDE.assign(rat=np.arange(60)[::-1]), "'rat'"),
        (WIDE.set_axis(range(1, 9), axis=1).rename_axis("id").reset_index(), "'id'"),
        (np.column_stack([np.arange(60), WIDE]), "0"),
    ],
)
def test_ids_that_would_count_as_measurements_get_one_warning(table, name):
    with pytest.warns(
        UserWarning, match=f"{name} (looks|repeats).*columns=.*times="
    ) as caught:
        fit(table, n_clusters=1).partial_fit(table)
    assert len(caught) == 1


@strict
@pytest.mark.parametrize("top", [2, 5, 100])
def test_wide_tables_of_whole_numbers_get_none(top):
    for seed in range(5):
        scores = np.random.default_rng(seed).integers(top, size=(300, 12))
        scores = scores[np.argsort(scores[:, 0], kind="stable")]
        for table in (scores, pd.DataFrame(scores, columns=list("abcdefghijkl"))):
            assert fit(table, n_clusters=1).id_column_ is None
    sites = pd.MultiIndex.from_product([range(6), range(10)], names=["site", "rat"])
    fit(WIDE.set_axis(sites))


@strict
@pytest.mark.parametrize(
    "times",
    [
        DATES.dt.strftime("%Y-%m-%d"),
        DATES.dt.strftime(" %Y/%m/%d %H:%M "),
        DATES.dt.strftime("%Y%m%d"),
        ZONED.map(pd.Timestamp.isoformat),
        DATES.dt.to_period("D"),
        DATES.dt.date.astype(pd.ArrowDtype(pa.date32())),
        DATES.astype("category"),
    ],
)
def test_times_as_people_store_them(times, clean):
    table = LONG.assign(time=times)
    for given in (table, pa.Table.from_pandas(table)):
        model = fit(given)
        assert_allclose(model.loss_, clean.loss_, rtol=1e-6)
        assert_array_equal(model.time_range_, [DATES.min(), DATES.max()])


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (
            DATES.dt.strftime("%d/%m/%Y"),
            "'time' of X.*in row 0.*ambiguous.*to_datetime",
        ),
        (DATES.astype(str).mask(DATES.index == 5, "soon"), "'soon' in row 5"),
        (DATES.astype(str).mask(DATES.index == 5, "2020-01-01T00:00Z"), "row 5.*zone"),
        (LONG["time"].map("{},5".format), "'time' of X.*decimal comma"),
    ],
)
def test_times_that_cannot_be_trusted_are_refused(times, message):
    with pytest.raises(ValueError, match=message):
        fit(LONG.assign(time=times))


@pytest.mark.parametrize("form", ["dates", "string ids", "huge ids"])
@pytest.mark.parametrize(
    "read",
    [
        pl.read_csv,
        pa.csv.read_csv,
        partial(pd.read_csv, dtype_backend="numpy_nullable"),
    ],
)
def test_trailing_empty_rows_are_counted_and_get_no_label(form, read, clean):
    table = read(BytesIO((SAME[form].to_csv(index=False) + ",,\n,,\n").encode()))
    with pytest.warns(UserWarning, match=f"2 of {len(X) + 2} rows"):  # noqa: PT031
        model = fit(table)
        assert_array_equal(model.predict(table), [*clean.labels_, -1, -1])
        assert np.isnan(model.transform(table)[-2:]).all()
        assert_allclose(silhouettes(model, table).mean, silhouettes(clean, LONG).mean)
    assert_array_equal(model.labels_, [*clean.labels_, -1, -1])
    assert model.subject_ids_.tolist() == SAME[form]["id"].unique().tolist()


def test_an_id_that_returns_as_text_is_refused():
    cut = int(np.argmax(X[:, 0] == 20)) + 1
    first, second = LONG[:cut], LONG[cut:].astype({"id": str})
    model = SplineTrajectoryKMeans(n_init=1).partial_fit(first)
    before = learned(model)
    for call in (
        lambda: model.partial_fit(second),
        lambda: model.fit(pd.concat([first, second])),
        lambda: model.fit_partitions([first, second]),
    ):
        with pytest.raises(ValueError, match=r"both 20 and '20'.*dtype=str"):
            call()
        assert_same(learned(model), before)
