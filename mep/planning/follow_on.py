"""Planning the next trial from a finished one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mep.analysis import Analysis
from mep.errors import DataError
from mep.estimates import PerEndpoint, per_endpoint
from mep.numerics.arrays import Array, diagonal
from mep.planning.power import (
    Expected,
    Power,
    SampleSize,
    Size,
    arm_sizes,
    check_target,
    checked,
    power_of,
    solve_size,
)
from mep.trial import Trial


class FollowOn:
    """A trial like a finished one, of any size."""

    def __init__(self, analysis: Analysis, benefit: PerEndpoint | None, alpha: float) -> None:
        self._source, wald = analysis.source, analysis.wald
        self._settings = replace(analysis.settings, request=replace(analysis.settings.request, alpha=alpha))
        self._wald = wald if benefit is None else replace(wald, benefit=per_endpoint(benefit, wald.names, "benefit"))

    @property
    def _sizes(self) -> Array:
        if self._source.arm_sizes is None:
            raise DataError("Another size needs this trial's size to scale from. Pass nobs= to from_estimates.")
        return self._source.arm_sizes

    def _at(self, sizes: Array) -> Power:
        wald, source = self._wald, self._source
        growth = np.where(self._sizes > 0, sizes / np.maximum(self._sizes, 1e-300), 1.0)
        arm_cov = wald.arm_cov / growth[:, None, None]
        units = np.zeros(wald.arm_df.shape) + self._sizes[:, None]
        if isinstance(source, Trial):
            units[: len(source.arms)] = diagonal(source.counts)
            units *= self._sizes.sum() / max(
                units.sum(0).max(), self._sizes.sum()
            )  # a cluster in both arms counts once
        # The design's columns cost the same degrees of freedom however large the trial.
        arm_df = wald.arm_df + (growth - 1)[:, None] * units
        overlap = None if wald._overlap is None else wald._overlap * wald.residual_df / max(arm_df.sum(0).mean(), 1e-9)
        size = wald.effective_size * wald.se**2 / diagonal(arm_cov).sum(0)
        grown = replace(wald, arm_cov=arm_cov, arm_df=arm_df, effective_size=size, _overlap=overlap)
        return power_of(Expected(grown, grown, grown.cov), self._settings)

    def power(self, n: Size | None) -> Power:
        if n is None:
            return checked(power_of(Expected(self._wald, self._wald, self._wald.cov), self._settings))
        return checked(self._at(arm_sizes(n, self._sizes / self._sizes.sum())))

    def sample_size(self, power: float) -> SampleSize:
        return solve_size(self._at, self._sizes / self._sizes.sum(), check_target(power, self._settings.alpha))
