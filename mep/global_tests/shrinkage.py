"""Wu, Li and Casella's shrinkage tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mep.errors import check_choice
from mep.estimates import Estimates
from mep.global_tests.base import GlobalTest
from mep.numerics.arrays import Array, dot
from mep.numerics.linalg import solve

_LABELS = {"identity": "S1", "autoregressive": "S2", "compound-symmetric": "S3"}


@dataclass(frozen=True)
class Shrinkage(GlobalTest):
    """T² with the correlations shrunk towards zero, which gains power when endpoints are many.

    Parameters
    ----------
    structure : {"identity", "autoregressive", "compound-symmetric"}
        The matrix that multiplies the correlations, entry by entry: the paper's S1, S2 and S3.
        "autoregressive" depends on the order of the endpoints.
    rho : float
        The correlation in that matrix, from 0 to below 1.

    References
    ----------
    Wu, Li and Casella, Tests with optimal average power in multivariate analysis, section 3.2.

    Examples
    --------
    >>> Shrinkage("compound-symmetric").rho
    0.3
    """

    structure: str = "identity"
    rho: float = 0.3

    name = "shrinkage"
    directional = False
    normal_theory = True
    _references = ("wu",)

    def __post_init__(self) -> None:
        self._set(_title=f"Shrinkage test {_LABELS[check_choice('structure', self.structure, _LABELS)]}")
        if not 0 <= self.rho < 1:
            raise ValueError(f"rho must be at least 0 and below 1, not {self.rho!r}.")

    def statistic(self, estimates: Estimates) -> Array:
        if self.structure == "identity":
            return dot(estimates.z, estimates.z)
        lag = np.abs(estimates._index[..., :, None] - estimates._index[..., None, :])
        shrink = self.rho ** (lag if self.structure == "autoregressive" else np.minimum(lag, 1))
        return dot(estimates.z, solve(estimates.corr * shrink, estimates.z))
