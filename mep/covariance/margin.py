"""One endpoint's part in the joint covariance: its influences by unit, corrected as ``cov_type`` says."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from mep.covariance.clusters import ClusterLeverage, Spread
from mep.covariance.layout import Layout
from mep.estimators.outcome import Influence
from mep.estimators.projection import Contrast
from mep.estimators.skewness import widening
from mep.numerics.arrays import Array, dot

LEVERAGE_POWER = {"pooled": 0.0, "HC0": 0.0, "HC1": 0.0, "HC2": 0.5, "HC3": 1.0, "model": 0.0}

COLLINEAR = "has covariates that are collinear with the treatment"
_ONE_ROW = (
    "has an effect that rests on a single row, which the model fits exactly, so its variance cannot be "
    "estimated. Use fewer covariates, or merge their rare levels"
)
_ONE_CLUSTER = (
    "has an effect that rests on a single cluster, so its variance cannot be estimated. "
    "Use fewer covariates, or merge their rare levels"
)
_TOO_FEW = "has too few subjects in an arm"
_NO_VARIANCE = (
    "does not vary once the arm and the covariates are known, so it has no standard error. "
    "Check that no covariate repeats it, or leave it out"
)


@dataclass
class Margin:
    """The estimate, its influences by unit, and what the degrees of freedom and scales need."""

    estimate: Array
    influences: Array
    variance: Array
    # The variance before a model or a guard replaced it.
    sandwich: Array
    arm_units: Array
    arm_df: Array
    effective_size: Array
    failures: dict[str, Array]
    # Set where the scale does not follow from the arms' parts of the variance.
    scale: Array | None = None
    spread: Spread | None = None
    # For the pooled covariance: the residuals, the contrast's weights and the root of 1 - h.
    pooling: tuple[Array, Array, Array] | None = None

    @property
    def failed(self) -> Array:
        failed = np.zeros((), dtype=bool)
        for mask in self.failures.values():
            failed = failed | mask
        return failed


def hc1_factor(rows: Array | float, columns: Array | float) -> Array:
    """Give the factor on the variance that turns HC0 into HC1."""
    return np.divide(rows, np.subtract(rows, columns))


class _Rows:
    """What endpoints with one contrast share."""

    def __init__(self, contrast: Contrast, treatment: Array, layout: Layout) -> None:
        self.contrast = contrast
        self.members = members = [arm & contrast.observed for arm in layout.members(treatment)]
        self.arm_rows = np.stack([np.count_nonzero(arm, axis=-1) for arm in members], -1)
        self.count = self.arm_rows.sum(-1)
        self.columns = contrast.projection.rank + 1
        self.failures = {COLLINEAR: contrast.collinear}
        self.corrected, self.spread = contrast.corrected, None
        if layout.clusters is None:
            self.arm_units, self.units = self.arm_rows, self.count
            self.arm_df = np.stack([dot(contrast.room, arm) for arm in members], -1)
            self.effective_size = contrast.information
            self.failures[_ONE_ROW] = contrast.rests_on_one_row
            return
        leverage = ClusterLeverage(contrast, layout.clusters)
        self.corrected, self.spread = leverage.corrected, leverage.spread()
        self.arm_units = np.stack([(layout.per_unit(arm) > 0).sum(-1) for arm in members], -1)
        self.units = (layout.per_unit(contrast.observed) > 0).sum(-1)
        self.arm_df = self.arm_units * (1 - len(layout.arms) / self.units[..., None])
        self.arm_df = self.arm_df * (self.units / self.arm_units.sum(-1))[..., None]
        self.effective_size = self.units / (1.0 if layout.one_sample else 4.0)
        self.failures[_ONE_CLUSTER] = leverage.rests_on_one_cluster


def _pooling_gain(fit: Influence, rows: _Rows) -> Array:
    """Give the factor by which the variance grows if the arms' rows share one residual variance."""
    squares, weights = (
        np.stack([dot(values**2, arm) for arm in rows.members], -1) for values in (fit.residual, fit.contrast.weights)
    )
    return squares.sum(-1) / rows.count * weights.sum(-1) / dot(squares / rows.arm_rows, weights)


class Margins:
    """Turns the fits of one allocation into margins."""

    def __init__(self, layout: Layout, treatment: Array, cov_type: str) -> None:
        self._layout, self._treatment, self._cov_type = layout, treatment, cov_type
        self._last: _Rows | None = None

    def __call__(self, fit: Influence, least_squares: bool) -> Margin:
        if self._last is None or self._last.contrast is not fit.contrast:
            self._last = _Rows(fit.contrast, self._treatment, self._layout)
        rows, layout, cov_type, contrast = self._last, self._layout, self._cov_type, fit.contrast
        clustered = layout.clusters is not None
        power = LEVERAGE_POWER[cov_type] if fit.has_leverage or clustered else 0.0
        influences = layout.per_unit(rows.corrected(power) * fit.residual)
        sandwich = dot(influences, influences)
        squares = dot(fit.residual, fit.residual)
        variance = self._variance(fit, rows, sandwich, squares)
        if fit.tilt is not None:
            z = fit.estimate / np.sqrt(variance)
            variance = variance * widening(z, fit.tilt, rows.arm_rows[..., 0], rows.arm_rows[..., 1]) ** 2
        if variance is not sandwich:
            influences *= np.sqrt(variance / sandwich)[..., None]
        # Rounding leaves a tiny variance where there should be none; judge it against the outcome's own.
        natural = fit.estimate**2 + np.maximum(squares, fit.total_squares) / contrast.information / rows.count
        failures = {
            _TOO_FEW: (rows.arm_units[..., : len(layout.arms)] < 2).any(-1),
            **fit.failures,
            **rows.failures,
            _NO_VARIANCE: ~(np.minimum(sandwich, variance) > 1e-22 * natural),
        }
        margin = Margin(
            fit.estimate, influences, variance, sandwich, rows.arm_units, rows.arm_df, rows.effective_size, failures
        )
        if not (clustered or least_squares):  # weights and links change the information, not the numbers
            margin.effective_size = 1 / (1 / rows.arm_rows[..., : len(layout.arms)]).sum(-1)
        if clustered or fit.variance is not None or cov_type == "pooled":
            margin.scale = np.sqrt(variance * margin.effective_size)
        if cov_type == "pooled":
            margin.pooling = fit.residual, contrast.weights, np.sqrt(contrast.room)
        margin.spread = rows.spread
        return margin

    def _variance(self, fit: Influence, rows: _Rows, sandwich: Array, squares: Array) -> Array:
        if fit.variance is not None:
            return fit.variance
        if fit.at_least_pooled:
            return sandwich * np.fmax(_pooling_gain(fit, rows), 1)
        if self._cov_type == "HC1":
            factor = hc1_factor(rows.count, rows.columns)
            if self._layout.clusters is not None:
                factor = factor * hc1_factor(rows.units, 1) / hc1_factor(rows.count, 1)
            return sandwich * factor
        if self._cov_type == "model" and fit.model_variance is not None:
            return fit.model_variance
        if self._cov_type in ("model", "pooled"):
            return squares / fit.contrast.room.sum(-1) / fit.contrast.information
        return sandwich
