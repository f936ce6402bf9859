"""The Wei-Lachin test, and Lachin's test for a stated direction."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from mep.errors import DataError, check_choice, listing
from mep.estimates import Estimates, PerEndpoint, per_endpoint
from mep.global_tests.linear import SCALES, LinearTest
from mep.numerics.arrays import Array, apply
from mep.numerics.linalg import definite, nonnegative_minimum, solve


@dataclass(frozen=True)
class WeiLachin(LinearTest):
    """The Wei-Lachin test: the sum of the effects over its standard error.

    Parameters
    ----------
    scale : {"z", "standardized", "raw"}
        Add up the z statistics, the effects in standard deviations, or the effects as they are.
        "raw" is for endpoints in one unit.
    weights : sequence of float, mapping or "frick", optional
        A weight for each endpoint, on that scale. "frick" gives Frick's maximin weights, which
        are equal unless an endpoint correlates negatively with the sum of all.

    References
    ----------
    Lachin (2014), PLoS ONE 9(10), e108784.

    Examples
    --------
    >>> WeiLachin(scale="raw", weights={"sbp": 1, "dbp": 2}).name
    'wei-lachin'
    """

    scale: str = "z"
    weights: PerEndpoint | str | None = None

    name = "wei-lachin"

    def __post_init__(self) -> None:
        check_choice("scale", self.scale, SCALES)
        if isinstance(self.weights, str):
            check_choice("weights (or a number for each endpoint)", self.weights, ("frick",))
        units = {"z": "z statistics", "standardized": "standardized effects", "raw": "raw effects"}[self.scale]
        frick = isinstance(self.weights, str)
        weighting = "Frick's weights" if frick else "equal weights" if self.weights is None else "stated weights"
        self._set(
            _title=f"Wei-Lachin test with {weighting} on {units}",
            _references=("wei-lachin", "lachin", *["frick"] * frick),
            _separable=not frick,
            _raw=self.scale == "raw",
            _estimated_scales=self.scale != "raw",
        )

    @property
    def _accurate(self) -> bool:
        return self._separable

    def _weights(self, estimates: Estimates) -> Array:
        units = SCALES[self.scale](estimates)
        if self.weights is None:
            return 1 / units
        if self._separable:
            return stated(estimates, self.weights, "weights") / units
        # Frick's weights are the shortest vector, in the metric of Σ, with no entry below one.
        corr, valid = definite(estimates.corr)
        least = estimates.se / units
        least = least / least.max(-1, keepdims=True)
        return (least + nonnegative_minimum(corr, -apply(corr, least))) / estimates.se * valid[..., None]

    def _remarks(self, estimates: Estimates) -> list[str]:
        remarks = super()._remarks(estimates)
        with_sum = apply(estimates.cov, self._weights(estimates))
        if self.weights is None and (with_sum < 0).any():
            remarks.append(
                f"Frick's condition fails: {listing(np.array(estimates.names)[with_sum < 0])} correlates negatively "
                "with the sum. The test stays valid, but equal weights are not the maximin ones."
            )
        return remarks


@dataclass(frozen=True)
class Directional(LinearTest):
    """The most powerful test against effects in a stated proportion (Lachin's equation 9).

    Parameters
    ----------
    benefit : sequence of float or mapping
        The expected effects, in the units of ``params`` and signed so that positive is good.
        Only their proportions matter.

    Examples
    --------
    >>> Directional([3.25, 1.75]).name
    'directional'
    """

    benefit: PerEndpoint

    name = "directional"
    holds_level = False
    _title = "Test for a stated direction"
    _references = ("lachin",)
    _separable = False

    @property
    def _accurate(self) -> bool:
        return False

    def _weights(self, estimates: Estimates) -> Array:
        return solve(estimates.cov, stated(estimates, self.benefit, "benefit") + np.zeros(estimates.se.shape))


def stated(estimates: Estimates, values: Any, option: str) -> Array:
    """Line up the user's numbers, of which one must be positive."""
    if not (per_endpoint(values, estimates.names, option) > 0).any():
        raise DataError(f"{option} must be positive for at least one endpoint. Directions are set by better=.")
    return estimates.select(values, option)
