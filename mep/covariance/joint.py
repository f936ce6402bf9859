"""The joint covariance: cross-products of the endpoints' influences."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mep.covariance.clusters import overlap
from mep.covariance.layout import Layout
from mep.covariance.margin import Margin
from mep.estimates import Estimates
from mep.numerics.arrays import Array, blocks, cross, diagonal, outer, ratio


def _stack(arrays: Sequence[Array], axis: int) -> Array:
    return np.stack(np.broadcast_arrays(*arrays), axis)


def products(rows: Sequence[Array], share: Array | None = None) -> Array:
    """Give the cross-products of K arrays over their last axis; with a share, its part and the rest."""
    total = np.zeros(())
    for part in blocks(rows[0].shape[-1]):
        block = _stack([row[..., part] for row in rows], -2).astype(float, copy=False)
        if share is None:
            total = total + cross(block)
        else:
            treated = block * share[..., None, part]
            total = total + np.stack([cross(treated, block), cross(block - treated, block)])
    return total


def arm_scale(arm_cov: Array, arm_units: Array, arms: int) -> Array:
    """Give each endpoint's scale: the root of the average of the arms' variances for one subject."""
    return np.sqrt((diagonal(arm_cov) * arm_units).sum(0) / arms)


def join(
    margins: Sequence[Margin],
    signs: Array,
    names: tuple[str, ...],
    layout: Layout,
    treatment: Array,
    cov_type: str,
) -> Estimates:
    """Assemble the estimates; an endpoint that could not be fitted has NaN for its effect."""
    share = layout.treated_share(treatment)
    pooling = [margin.pooling for margin in margins if margin.pooling is not None]
    if pooling:
        residuals, weights, room = zip(*pooling, strict=True)
        arm_cov = ratio(products(residuals), products(room))[None] * _batched(products(weights, share), residuals)
    else:
        arm_cov = products([margin.influences for margin in margins], share)
    arm_cov *= outer(signs)
    benefit = signs * _stack([np.where(margin.failed, np.nan, margin.estimate) for margin in margins], -1)

    def by_arm(values: Sequence[Array]) -> Array:
        return np.moveaxis(np.broadcast_to(_stack(values, -1), (*benefit.shape[:-1], 2, len(names))), -2, 0)

    scale = arm_scale(arm_cov, by_arm([margin.arm_units for margin in margins]), len(layout.arms))
    for k, margin in enumerate(margins):
        if margin.scale is not None:
            scale[..., k] = margin.scale
    spreads = [margin.spread for margin in margins if margin.spread is not None]
    return Estimates(
        benefit,
        arm_cov,
        scale,
        by_arm([margin.arm_df for margin in margins]),
        _stack([margin.effective_size for margin in margins], -1),
        names,
        pooled=cov_type in ("pooled", "model"),
        _overlap=overlap(spreads) if spreads else None,
    )


def _batched(parts: Array, like: Sequence[Array]) -> Array:
    """Give arm parts the batch axis that simulated outcomes have and their fixed design lacks."""
    return parts[:, None] if parts.ndim == 3 and max(row.ndim for row in like) == 2 else parts
