"""O'Brien's three tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mep.errors import check_choice
from mep.estimates import Estimates
from mep.global_tests.linear import SCALES, LinearTest, scale_penalty
from mep.numerics.arrays import Array
from mep.numerics.linalg import solve


@dataclass(frozen=True)
class OBrienOLS(LinearTest):
    """O'Brien's OLS test: the sum of the effects in standard deviations.

    Parameters
    ----------
    df : {"logan-tamhane", "obrien", "residual"}
        The degrees of freedom, where ν is the residual ones: ν(1 + 1/K²)/2; O'Brien's
        n1 + n2 - 2K; or ν. With unequal covariances, ν is Welch and Satterthwaite's, and the
        first rule counts correlated endpoints as fewer than K.

    References
    ----------
    O'Brien (1984), Biometrics 40, 1079-1087. Logan and Tamhane, On O'Brien's OLS and GLS tests
    for multiple endpoints.

    Examples
    --------
    >>> OBrienOLS(df="obrien").name
    'obrien-ols'
    """

    df: str = "logan-tamhane"

    name = "obrien-ols"
    normal_theory = True
    _title = "O'Brien's OLS test"
    _references = ("obrien", "logan-tamhane")

    def __post_init__(self) -> None:
        check_choice("df", self.df, ("logan-tamhane", "obrien", "residual"))

    def _weights(self, estimates: Estimates) -> Array:
        return 1 / estimates.scale

    def _df(self, estimates: Estimates, alternative: str) -> Array:
        df = estimates.df(self._weights(estimates))
        if self.df == "obrien":
            df = df - (estimates.arm_df > 0).any(-1).sum(0) * (estimates.k - 1)
            return np.where(df > 0, df, np.nan)
        if self.df == "residual":
            return df
        return df * scale_penalty(estimates.k) if estimates.pooled else super()._df(estimates, alternative)


@dataclass(frozen=True)
class OBrienGLS(LinearTest):
    """O'Brien's GLS test, the most powerful if all effects are equal in standard deviations.

    Its weights can be negative, and its t approximation is liberal in small trials, so it is
    calibrated by exact or permutation inference unless you ask otherwise.

    Examples
    --------
    >>> OBrienGLS().name
    'obrien-gls'
    """

    name = "obrien-gls"
    normal_theory = True
    holds_level = False
    _title = "O'Brien's GLS test"
    _references = ("obrien", "logan-tamhane")
    _separable = False

    @property
    def _accurate(self) -> bool:
        return False

    def _weights(self, estimates: Estimates) -> Array:
        return solve(estimates.cov, estimates.scale)


@dataclass(frozen=True)
class OBrienRank(LinearTest):
    """O'Brien's rank-sum test: the sum of the Mann-Whitney differences, with unequal variances.

    Continuous and count endpoints are ranked first, so the results hold Mann-Whitney
    differences for them too.

    Examples
    --------
    >>> OBrienRank().name
    'obrien-rank'
    """

    name = "obrien-rank"
    _title = "O'Brien's rank-sum test"
    _references = ("obrien", "wei-lachin")
    _ranks = True
    _raw = True
    _estimated_scales = False

    def _weights(self, estimates: Estimates) -> Array:
        return SCALES["raw"](estimates)
