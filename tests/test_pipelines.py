import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import mep
from tests.trials import assert_same, fit, normal


def three_arms(k=2, n=25, effect=0.5):
    frame = normal((2 * n, n), k, effect)
    return frame.assign(arm=np.repeat(["high", "low", "placebo"], n))


def test_pipe_and_accessor():
    frame = normal()
    expected = mep.MultiEndpointTest("y1 + y2 ~ arm", frame, better="lower").fit("max-t")
    assert_same(frame.pipe(mep.analyze, "y1 + y2 ~ arm", better="lower", test="max-t"), expected)
    assert_same(frame.mep.test("~ arm", ["y1", "y2"], better="lower", test="max-t"), expected)


def test_subgroups_and_groupby_apply():
    frame = normal((45, 45))
    collection = fit(frame, by="site")
    assert list(collection) == ["A", "B", "C"]
    applied = frame.groupby("site")[["arm", "y1", "y2", "y3"]].apply(lambda rows: fit(rows).to_frame())
    assert_allclose(collection.to_frame()["pvalue"], applied["pvalue"])
    assert_same(collection["B"], frame.groupby("site")[["arm", "y1", "y2", "y3"]].apply(fit)["B"])
    assert collection.summary_frame().loc["C"].shape[0] == 3


def test_a_subgroup_that_fails_gets_a_row_and_a_warning():
    frame = normal((45, 45))
    frame.loc[frame["site"] == "B", "arm"] = "drug"
    frame.loc[0, "site"] = None
    with pytest.warns(mep.MepWarning, match="site = B could not be fitted"):
        collection = fit(frame, by="site")
    table = collection.to_frame()
    assert "no usable values in arm 'placebo'" in table.loc["B", "error"]
    assert table["pvalue"].notna().tolist() == [True, False, True]
    assert "1 row in no subgroup" in str(collection)
    with pytest.raises(KeyError, match="could not be fitted"):
        collection["B"]


def test_one_treated_arm_leaves_the_others_out():
    frame = three_arms()
    result = fit(frame, treated="low")
    assert_same(result, fit(frame.query("arm != 'high'")))
    assert "25 rows of other arms" in " ".join(result.notes)
    assert isinstance(fit(frame, treated=["low"]), mep.ResultsCollection)


@pytest.mark.parametrize("alternative", ["benefit", "two-sided"])
def test_a_linear_test_is_adjusted_like_dunnetts(alternative):
    collection = fit(
        three_arms(1, effect=0.3),
        treated=["high", "low"],
        cov_type="pooled",
        inference="asymptotic",
        alternative=alternative,
    )
    law = stats.multivariate_normal(cov=[[1, 0.5], [0.5, 1]])
    table = collection.to_frame()
    for z, adjusted in zip(table["statistic"], table["pvalue_adjusted"], strict=True):
        inside = law.cdf([z, z]) if alternative == "benefit" else law.cdf([abs(z)] * 2, lower_limit=[-abs(z)] * 2)
        assert_allclose(adjusted, 1 - inside, atol=2e-4)


def test_other_tests_are_adjusted_by_holm_which_decides():
    collection = fit(three_arms(), treated=["high", "low"], test="hotelling")
    table = collection.to_frame().sort_values("pvalue")
    assert_allclose(table["pvalue_adjusted"], np.maximum.accumulate(table["pvalue"] * [2, 1]).clip(upper=1))
    alpha = 1.5 * table["pvalue"].iloc[0]
    strict = fit(three_arms(), treated=["high", "low"], test="hotelling", alpha=alpha)
    assert not strict.to_frame()["reject"].any()
    assert "does not show" in str(strict[table.index[0]])


def test_arms_within_subgroups():
    frame = three_arms(n=40).assign(old=lambda d: d["age"] > 60)
    table = fit(frame, treated=["low", "high"], by="old").to_frame()
    assert table.index.tolist() == [(False, "low"), (False, "high"), (True, "low"), (True, "high")]
    expected = fit(frame[frame["old"]], treated=["low", "high"]).to_frame()
    assert_allclose(table["pvalue_adjusted"].iloc[2:], expected["pvalue_adjusted"])


def test_the_determinant_form_without_a_prior_is_wilks_lambda():
    from statsmodels.multivariate.manova import MANOVA

    frame = three_arms(3, 8, effect=0.9)
    wilks = MANOVA.from_formula("y1 + y2 + y3 ~ arm + age", frame).mv_test().results["arm"]["stat"].iloc[0]
    omnibus = fit(frame, "arm + age", treated=["high", "low"], test=mep.AveragePower([0, 0, 0], m=0)).omnibus
    assert_allclose(omnibus.statistic, wilks["Value"])
    assert abs(omnibus.pvalue - wilks["Pr > F"]) < 3.5 * omnibus.mc_error


def test_the_determinant_form_of_one_arm_is_the_two_sample_test():
    test = mep.AveragePower([0.5, 0.2, 0.1], m=7, theta=2.0)
    collection = fit(normal((10, 10)), treated=["drug"], test=test)
    assert_allclose(collection.omnibus.statistic, 1 - collection["drug"].statistic / (5 + 7))
    assert abs(collection.omnibus.pvalue - collection["drug"].pvalue) < 5 * collection.omnibus.mc_error


def long_form(wide):
    wide = wide.assign(USUBJID=[f"S{i:03}" for i in range(len(wide))])
    long = wide.melt(["USUBJID", "arm", "age"], ["y1", "y2"], "PARAMCD", "AVAL").dropna()
    return long.sample(frac=1, random_state=0)


def test_from_long():
    wide = normal(k=2, missing=0.2)
    assert_same(mep.MultiEndpointTest.from_long("y1 + y2 ~ arm + age", long_form(wide)).fit(), fit(wide, "arm + age"))
    assert_allclose(mep.MultiEndpointTest.from_long("~ arm", long_form(wide)).fit().pvalue, fit(wide).pvalue)


def test_from_long_spreads_baselines_and_censoring():
    wide = normal(k=4).assign(y2=lambda d: np.exp(d["y2"]), y4=lambda d: (d["y4"] > 1) * 1, USUBJID=range(60))
    common = wide[["USUBJID", "arm"]]
    long = pd.concat(
        [
            common.assign(PARAMCD="FEV", AVAL=wide["y1"], BASE=wide["y3"]),
            common.assign(PARAMCD="OS", AVAL=wide["y2"], CNSR=wide["y4"]),
        ]
    )
    expected = fit(wide, endpoints=[mep.Continuous("y1", adjust="y3"), mep.TimeToEvent("y2", censored="y4")])
    assert_same(mep.MultiEndpointTest.from_long("~ arm", long, baseline="BASE").fit(), expected)
    explicit = [mep.Continuous("FEV", adjust="BASE_FEV"), mep.TimeToEvent("OS", censored="CNSR_OS")]
    assert_same(mep.MultiEndpointTest.from_long("~ arm", long, explicit).fit(), expected)
    objects = [mep.Continuous("FEV", name="lung function"), "OS"]
    lower = long.rename(columns={"CNSR": "cnsr"}).set_index(["USUBJID", "arm"])
    assert_same(mep.MultiEndpointTest.from_long("~ arm", lower, objects, baseline="BASE").fit(), expected)
    assert_same(mep.MultiEndpointTest.from_long('Q("FEV") + Q("OS") ~ arm', long, baseline="BASE").fit(), expected)
    with pytest.warns(mep.MepWarning, match="not analysed as an event time"):
        mep.MultiEndpointTest.from_long("I(OS / 30) ~ arm", long)
    with pytest.raises(mep.DataError, match="no column 'CNRS'"):
        mep.MultiEndpointTest.from_long("~ arm", long, censored="CNRS")


def test_a_misspelt_column_is_no_fault_of_a_subgroup():
    with pytest.raises(mep.DataError, match="Did you mean 'age'"):
        fit(normal(), "arm + agee", by="site")


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (lambda d: pd.concat([d, d.query("USUBJID == 'S007'")]), "~ arm", "duplicate rows.*USUBJID='S007' has 2 rows"),
        (lambda d: d.assign(age=d["AVAL"]), "~ arm + age", "'age' varies within subjects"),
        (lambda d: d, "y1 + y22 ~ arm", "Did you mean 'y2'"),
        (lambda d: d.rename(columns={"AVAL": "aval"}), "~ arm", "Did you mean 'aval'"),
        (lambda d: d.assign(USUBJID=d["USUBJID"].replace("S007", " ")), "~ arm", "without 'USUBJID'"),
    ],
)
def test_bad_long_data(change, formula, message):
    with pytest.raises(mep.DataError, match=message):
        mep.MultiEndpointTest.from_long(formula, change(long_form(normal(k=2))))
