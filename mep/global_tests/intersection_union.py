"""Tests that reject only if each of several components does."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import special

from mep.estimates import Estimates
from mep.global_tests.base import GlobalTest
from mep.global_tests.extremes import ExtremeTest
from mep.numerics.arrays import Array, correlation, outer
from mep.numerics.distributions import (
    t_pvalue,
)
from mep.numerics.multivariate import normal_box


class IntersectionUnion(GlobalTest):
    """Its p-value is the largest of its components', each found on its own under any inference.

    There is one component for each endpoint, and possibly a global test.
    """

    _superiority: GlobalTest | None = None

    def _margins(self, estimates: Estimates) -> Array:
        return np.zeros(estimates.k)

    def _components(self, tested: Estimates, wald: Estimates) -> Array:
        """Give each endpoint's t statistic against its margin."""
        margins = self._margins(tested)
        # Neither variance is taken at the margin, and for rare events either can be too small.
        return np.where(margins == 0, tested.z, (wald.benefit + margins) / np.maximum(wald.se, tested.se))

    def _worst(self, tested: Estimates, wald: Estimates, alternative: str) -> Array:
        return t_pvalue(self._components(tested, wald), tested.endpoint_df, alternative).max(-1)


@dataclass(frozen=True)
class CoPrimary(ExtremeTest, IntersectionUnion):
    """Co-primary endpoints: each must be significant. The statistic is the least extreme t.

    Examples
    --------
    >>> CoPrimary().name
    'co-primary'
    """

    name = "co-primary"
    _title = "Test of co-primary endpoints"
    _claim = "{treated} is {better} than {control} on every endpoint"
    _caveat = ""
    _extreme = -1

    def _pvalue(self, estimates: Estimates, alternative: str) -> Array:
        return self._worst(estimates, estimates, alternative)

    def _power(self, expected: Estimates, sampling_cov: Array, alternative: str, alpha: float) -> float | None:
        upper, lower = self._tails(expected, sampling_cov, alternative, alpha)
        # Two-sided, add up the patterns of signs that have any chance.
        options = [[s for s, p in ((1, a), (-1, b)) if p > 1e-6] for a, b in zip(upper, lower, strict=True)]
        if np.prod([float(len(signs)) for signs in options]) > 64:
            return None
        return sum(
            normal_box(
                None,
                special.ndtri(np.where(signs > 0, upper, lower)),
                correlation(sampling_cov) * outer(signs),
            )
            for signs in map(np.array, itertools.product(*options))
        )
