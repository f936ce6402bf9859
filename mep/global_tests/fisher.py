"""Fisher's combination of the endpoints' p-values."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mep.estimates import Estimates
from mep.global_tests.base import GlobalTest
from mep.numerics.arrays import Array
from mep.numerics.distributions import (
    t_pvalue,
)


@dataclass(frozen=True)
class Fisher(GlobalTest):
    """Fisher's combination, -2 times the sum of the log p-values.

    Its chi-squared reference holds only for independent endpoints, so resampling calibrates it.
    Under the two-sided alternative it combines two-sided p-values, and has no direction.

    Examples
    --------
    >>> Fisher().name
    'fisher'
    """

    name = "fisher"
    holds_level = True
    _title = "Fisher's combination test"
    _references = ("fisher",)
    _two_sided_has_direction = False

    def statistic(self, estimates: Estimates) -> Array:
        return self._evidence(estimates, "benefit")

    def _evidence(self, estimates: Estimates, alternative: str) -> Array:
        pvalues = t_pvalue(estimates.z, estimates.endpoint_df, alternative)
        return -2 * np.log(np.maximum(pvalues, 1e-300)).sum(-1)

    def _reported(self, estimates: Estimates, alternative: str) -> Array:
        return self._evidence(estimates, alternative) * (-1 if alternative == "harm" else 1)
