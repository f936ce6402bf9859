"""What all tests of a weighted sum of the effects share."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from mep.errors import Doubt, listing
from mep.estimates import Estimates
from mep.global_tests.base import SignedTest, t_law
from mep.numerics.arrays import Array, dot, outer, quadratic
from mep.numerics.distributions import directed, sides, t_exceeds, t_isf, t_pvalue
from mep.numerics.linalg import SINGULAR


def studentised(total: Array, variance: Array, separate: Array) -> Array:
    """Divide a sum by its standard error; NaN where its terms, of variance ``separate``, cancel."""
    return total / np.sqrt(np.where(variance > SINGULAR * separate, variance, np.nan))


class LinearTest(SignedTest):
    """w'd / sqrt(w'Σw)."""

    holds_level = True
    _claim = "{treated} is {better} than {control} on average over the endpoints"
    _caveat = "It does not show that every endpoint is {better}, nor that none is {worse}."
    # Whether the weights hold estimated scales, which costs degrees of freedom.
    _estimated_scales = True
    # Whether an endpoint's weight is the same in every subset of the endpoints.
    _separable = True
    # Whether the weighted mean effect is in the endpoints' own units, not in standard deviations.
    _raw = False

    def _weights(self, estimates: Estimates) -> Array:
        raise NotImplementedError

    def statistic(self, estimates: Estimates) -> Array:
        weights = self._weights(estimates)
        parts = weights * estimates.se
        return studentised(dot(weights, estimates.benefit), quadratic(estimates.cov, weights), dot(parts, parts))

    def _subset_statistics(self, estimates: Estimates, members: Array) -> Array:
        """Give the statistic of many subsets, marked in the rows of ``members``, by matrix products."""
        weights = self._weights(estimates)
        terms, cov = weights * estimates.benefit, estimates.cov * outer(weights)
        lost = (np.isnan(terms) | np.isnan(estimates.se)) @ members.T > 0
        pairs, cov = outer(members).reshape(len(members), -1), np.nan_to_num(cov)
        variance = cov.reshape(*cov.shape[:-2], -1) @ pairs.T
        total = np.where(lost, np.nan, np.nan_to_num(terms) @ members.T)
        return studentised(total, variance, cov.diagonal(0, -2, -1) @ members.T)

    def _df(self, estimates: Estimates, alternative: str) -> Array:
        weights = self._weights(estimates)
        df = estimates.df(weights)
        if not self._estimated_scales:
            return df
        used = np.broadcast_to(weights != 0, estimates.benefit.shape).astype(float)
        k = np.maximum(used.sum(-1), 1)
        independent = np.clip(k**2 / np.maximum(quadratic(estimates.corr, used), SINGULAR), 1, k)
        return df * scale_penalty(independent)

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        return t_pvalue(self.statistic(estimates), self._df(estimates, alternative), alternative)

    def _law(self, k: int, df: float | None) -> str:
        return t_law(df)

    def _negative(self, estimates: Estimates) -> list[str]:
        parts = self._weights(estimates) * estimates.se
        return [name for name, part in zip(estimates.names, parts, strict=True) if part < -1e-10 * abs(parts).max()]

    def _holds_level(self, estimates: Estimates) -> bool:
        return not self._negative(estimates)

    def _remarks(self, estimates: Estimates) -> list[str]:
        if negative := self._negative(estimates):
            return [Doubt(f"The test gives a negative weight to {listing(negative)}, so harm there counts as benefit.")]
        return []

    def _power(self, expected: Estimates, sampling_cov: Array, alternative: str, alpha: float) -> float | None:
        weights, df = self._weights(expected), self._df(expected, alternative)
        sd = np.sqrt(quadratic(sampling_cov, weights))
        critical = t_isf(alpha / sides(alternative), df) * np.sqrt(quadratic(expected.cov, weights)) / sd
        shift = directed(dot(weights, expected.benefit) / sd, alternative)
        return float(sum(t_exceeds(critical, side * shift, df) for side in (1, -1)[: sides(alternative)]))


def scale_penalty(endpoints: Any) -> Any:
    """Give Logan and Tamhane's factor on the degrees of freedom, for so many estimated scales."""
    return (1 + 1 / endpoints**2) / 2


SCALES: dict[str, Callable[[Estimates], Array]] = {
    "z": lambda estimates: estimates.se,
    "standardized": lambda estimates: estimates.scale,
    "raw": lambda estimates: np.ones(estimates.benefit.shape),
}
