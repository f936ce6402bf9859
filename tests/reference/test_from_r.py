import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import mep
from tests import trials

CASES = json.loads(Path(__file__).with_name("from_r.json").read_text())["cases"]


def model_of(case):
    endpoints = [getattr(mep, spec["kind"])(*spec["args"], **spec["options"]) for spec in case["endpoints"]]
    formula = " + ".join([case["treatment"], *case["covariates"]])
    return mep.MultiEndpointTest(formula, getattr(trials, case["trial"])(), endpoints, **case["model"])


def differences(case):
    """Give the largest errors: of effects in standard errors, of covariances as correlations, and of max-t."""
    result, expected = model_of(case).fit(cov_type=case["cov_type"], inference="asymptotic"), case["expected"]
    se = np.sqrt(np.diag(expected["cov"]))
    return (
        np.abs((result.params.to_numpy() - expected["params"]) / se).max(),
        np.abs((result.cov_params().to_numpy() - expected["cov"]) / np.outer(se, se)).max(),
        abs(result.statistic - expected["wei_lachin_z"]),
        np.abs(result.adjusted_pvalues("max-t").to_numpy() - expected["max_t_asymptotic"]).max(),
    )


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_effects_covariance_and_max_t_agree(case):
    *exact, max_t = differences(case)
    assert max(exact) < case["rtol"]
    assert max_t < 1e-3


@pytest.mark.parametrize("name", ["obrien-ols", "obrien-gls", "hotelling", "lauter"])
def test_textbook_names_give_textbook_statistics(name):
    case = next(case for case in CASES if "tests" in case["expected"])
    result = model_of(case).fit(name)
    for attribute, value in case["expected"]["tests"][name].items():
        assert_allclose(getattr(result, attribute), value, rtol=1e-7)
