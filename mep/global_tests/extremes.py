"""Tests of the most or the least extreme endpoint."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from mep.estimates import Estimates
from mep.global_tests.base import GlobalTest, t_law
from mep.numerics.arrays import Array, correlation, diagonal
from mep.numerics.distributions import (
    directed,
    sides,
    t_exceeds,
    t_isf,
    t_pvalue,
)
from mep.numerics.multivariate import marginal_level, maximum_sf, normal_box


def _pick(values: Array, index: Array) -> Array:
    return np.take_along_axis(values, index[..., None], -1)[..., 0]


class ExtremeTest(GlobalTest):
    """A test that one endpoint decides: the most extreme for the alternative, or the least."""

    holds_level = True
    _two_sided_has_direction = False
    _extreme = 1

    def _decisive(self, estimates: Estimates, alternative: str) -> Array:
        return np.argmax(self._extreme * directed(estimates.z, alternative), -1)

    def statistic(self, estimates: Estimates) -> Array:
        return self._reported(estimates, "benefit")

    def pvalue(self, estimates: Estimates) -> Array:
        return self._pvalue(estimates, "benefit")

    def _reported(self, estimates: Estimates, alternative: str) -> Array:
        return _pick(estimates.z, self._decisive(estimates, alternative))

    def _evidence(self, estimates: Estimates, alternative: str) -> Array:
        return directed(self._reported(estimates, alternative), alternative)

    def _df(self, estimates: Estimates, alternative: str) -> Array:
        return _pick(estimates.endpoint_df, self._decisive(estimates, alternative))

    def _law(self, k: int, df: float | None) -> str:
        return t_law(df)

    @staticmethod
    def _tails(expected: Estimates, sampling_cov: Array, alternative: str, level: Array | float) -> tuple[Array, Array]:
        """Give each endpoint's chance of rejecting in the upper and in the lower tail."""
        sd, df = np.sqrt(diagonal(sampling_cov)), expected.endpoint_df
        critical = t_isf(level / sides(alternative), df) * expected.se / sd
        shift = expected.benefit / sd * (-1 if alternative == "harm" else 1)
        return t_exceeds(critical, shift, df), t_exceeds(critical, -shift, df) * (sides(alternative) - 1)


class _SmallestPvalue(ExtremeTest):
    _claim = "{treated} is {better} than {control} on at least one endpoint"
    _caveat = "The adjusted p-values say on which. It does not show that no endpoint is {worse}."

    def _level(self, expected: Estimates, alternative: str, alpha: float) -> Array | float:
        raise NotImplementedError

    def _resampled(self) -> GlobalTest:
        return MaxT()

    def _smallest(self, estimates: Estimates, alternative: str) -> Array:
        return t_pvalue(estimates.z, estimates.endpoint_df, alternative).min(-1)

    def _power(self, expected: Estimates, sampling_cov: Array, alternative: str, alpha: float) -> float | None:
        # Each margin is an exact noncentral t; a normal copula joins them.
        upper, lower = self._tails(expected, sampling_cov, alternative, self._level(expected, alternative, alpha))
        below = special.ndtri(lower) if alternative == "two-sided" else None
        return 1 - normal_box(below, -special.ndtri(upper), correlation(sampling_cov))


@dataclass(frozen=True)
class Bonferroni(_SmallestPvalue):
    """The smallest p-value, times the number of endpoints. The statistic is the most extreme t.

    Examples
    --------
    >>> Bonferroni().name
    'bonferroni'
    """

    name = "bonferroni"
    _title = "Bonferroni test"

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        return np.minimum(estimates.k * self._smallest(estimates, alternative), 1)

    def _level(self, expected: Estimates, alternative: str, alpha: float) -> float:
        return alpha / expected.k


@dataclass(frozen=True)
class Sidak(_SmallestPvalue):
    """The smallest p-value, adjusted as if the endpoints were independent.

    Examples
    --------
    >>> Sidak().name
    'sidak'
    """

    name = "sidak"
    _title = "Šidák test"

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        return -special.expm1(estimates.k * special.log1p(-self._smallest(estimates, alternative)))

    def _level(self, expected: Estimates, alternative: str, alpha: float) -> float:
        return 1 - (1 - alpha) ** (1 / expected.k)


@dataclass(frozen=True)
class MaxT(_SmallestPvalue):
    """The smallest p-value, adjusted by the multivariate t with the endpoints' correlation.

    Examples
    --------
    >>> MaxT().name
    'max-t'
    """

    name = "max-t"
    _title = "Max-t test"
    _references = ("pipper",)
    _closure = "step-down"
    _costly = True

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        best = np.argmin(t_pvalue(estimates.z, estimates.endpoint_df, alternative), -1)
        t, df = directed(_pick(estimates.z, best), alternative), _pick(estimates.endpoint_df, best)
        return maximum_sf(t, estimates.corr, df, alternative == "two-sided")

    def _law(self, k: int, df: float | None) -> str:
        return f"multivariate {t_law(df)}"

    def _level(self, expected: Estimates, alternative: str, alpha: float) -> Array:
        return marginal_level(alpha, expected.corr, expected.endpoint_df, alternative == "two-sided")
