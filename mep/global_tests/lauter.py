"""Läuter's exact tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mep.errors import check_choice
from mep.estimates import Estimates
from mep.global_tests.linear import LinearTest
from mep.numerics.arrays import Array, correlation, diagonal, outer


@dataclass(frozen=True)
class Lauter(LinearTest):
    """Läuter's tests, whose weights depend on the total cross-products alone and so keep an exact t.

    They need complete continuous data and one design for all endpoints. Other data can take
    them by permutation.

    Parameters
    ----------
    method : {"ss", "pc"}
        The standardised sum, or the first principal component with its loadings made positive.

    References
    ----------
    Läuter (1996), Biometrics 52, 964-970.

    Examples
    --------
    >>> Lauter("pc").name
    'lauter'
    """

    method: str = "ss"

    name = "lauter"
    normal_theory = True
    _references = ("lauter",)
    _needs_exact_conditions = True
    _estimated_scales = False
    # With missing values, the residual degrees of freedom in the weights vary with the subset.
    _separable = False

    def __post_init__(self) -> None:
        check_choice("method", self.method, ("ss", "pc"))
        kind = "standardised sum" if self.method == "ss" else "principal component"
        self._set(_title=f"Läuter's {kind} test")

    def _weights(self, estimates: Estimates) -> Array:
        total = estimates.residual_df[..., None, None] * estimates.cov + outer(estimates.benefit)
        weights = 1 / np.sqrt(diagonal(total))
        if self.method == "ss":
            return weights
        return weights * np.abs(np.linalg.eigh(np.nan_to_num(correlation(total)))[1][..., -1])

    def _power(self, expected: Estimates, sampling_cov: Array, alternative: str, alpha: float) -> float | None:
        # A principal component is too unstable to be taken as fixed.
        return super()._power(expected, sampling_cov, alternative, alpha) if self.method == "ss" else None
