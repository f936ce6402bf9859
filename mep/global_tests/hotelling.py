"""Hotelling's T², and Follmann's one-sided form of it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import stats

from mep.estimates import Estimates
from mep.global_tests.base import GlobalTest, SignedTest
from mep.numerics.arrays import Array, dot, outer, quadratic
from mep.numerics.distributions import (
    squared_length_sf,
)
from mep.numerics.linalg import solve


def t_squared(estimates: Estimates) -> Array:
    """Give d'Σ⁻¹d."""
    return dot(estimates.z, solve(estimates.corr, estimates.z))


def yao_df(estimates: Estimates) -> Array:
    """Give the degrees of freedom of the covariance in T²: Yao's, if the arms' covariances differ."""
    weights = solve(estimates.cov, estimates.benefit)
    return estimates.df(np.where(weights == 0, 1e-100 / estimates.se, weights))


class QuadraticTest(GlobalTest):
    """A test whose small-sample reference is an F, or a mixture of them."""

    normal_theory = True
    _laws = ("chi-squared on {k} df", "F on {k} and {df:.1f} df")

    def _df(self, estimates: Estimates, alternative: str) -> Array:
        df = yao_df(estimates) - estimates.k + 1
        return np.where(df > 0, df, np.nan)

    def _law(self, k: int, df: float | None) -> str:
        return self._laws[bool(df is not None and np.isfinite(df))].format(k=k, df=df)


def _t_squared_sf(estimates: Estimates) -> Array:
    return squared_length_sf(t_squared(estimates), estimates.k, yao_df(estimates), estimates.k)


@dataclass(frozen=True)
class Hotelling(QuadraticTest):
    """Hotelling's T², which detects any difference between the arms, in any direction.

    Examples
    --------
    >>> Hotelling().directional
    False
    """

    name = "hotelling"
    directional = False
    _title = "Hotelling's T-squared test"
    _references = ("hotelling",)

    def statistic(self, estimates: Estimates) -> Array:
        return t_squared(estimates)

    def pvalue(self, estimates: Estimates) -> Array:
        return _t_squared_sf(estimates)

    def _power(self, expected: Estimates, sampling_cov: Array, alternative: str, alpha: float) -> float | None:
        # Match two moments to a multiple of a noncentral chi-squared; exact if the covariances agree.
        k, weights = expected.k, solve(expected.cov, expected.benefit)
        if np.isnan(weights).any():
            return np.nan
        shape = np.linalg.solve(expected.corr, sampling_cov / outer(expected.se))
        mean = np.trace(shape) + t_squared(expected)
        variance = 2 * np.trace(shape @ shape) + 4 * quadratic(sampling_cov, weights)
        factor = variance / (2 * (mean + np.sqrt(max(mean**2 - k * variance / 2, 0))))
        shift, rest = np.clip(mean / factor - k, 1e-12, 1e5), float(self._df(expected, alternative))
        if rest > 1e7:
            return float(stats.ncx2.sf(stats.chi2.isf(alpha, k) / factor, k, shift))
        return float(stats.ncf.sf(stats.f.isf(alpha, k, rest) / factor, k, rest, shift))


@dataclass(frozen=True)
class Follmann(SignedTest, QuadraticTest):
    """Follmann's test: T² at twice the level, provided that the z statistics add up to a benefit.

    The statistic is T² with the sign of that sum.

    References
    ----------
    Follmann (1996), Journal of the American Statistical Association 91, 854-861.

    Examples
    --------
    >>> Follmann().holds_level
    False
    """

    name = "follmann"
    _title = "Follmann's test"
    _references = ("follmann",)

    def statistic(self, estimates: Estimates) -> Array:
        return np.where(estimates.z.sum(-1) > 0, 1, -1) * t_squared(estimates)

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        tail = _t_squared_sf(estimates)
        if alternative == "two-sided":
            return tail
        return np.where(self._evidence(estimates, alternative) > 0, tail / 2, 1 - tail / 2)
