"""Planned means, proportions and rates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from scipy import special, stats

from mep.endpoints.binary import Binary
from mep.endpoints.continuous import Continuous
from mep.endpoints.count import Count
from mep.estimators.skewness import score_tilt, wald_tilt, widening
from mep.numerics.arrays import Array
from mep.planning.arms import numbers_by_arm
from mep.planning.planned import Moments, Planned, Shared, Timing


@dataclass(frozen=True)
class Mean(Planned):
    """A planned continuous endpoint, with normal values.

    Parameters
    ----------
    name : str
        Its label, and its column in a sample.
    control, treated : float
        The mean in each arm.
    sd : float or mapping
        The standard deviation, or ``{"treated": ..., "control": ...}``.
    better : {"higher", "lower"}
        Which direction is good.
    r2 : float
        The share of the variance that a covariate explains. The analysis then adjusts for it,
        and the design's correlations are those left after adjustment.

    Examples
    --------
    >>> Mean("ldl", control=175, treated=170, sd=20, better="lower").treated
    170
    """

    name: str
    _: KW_ONLY
    control: float
    treated: float
    sd: float | Mapping[str, float]
    better: str = "higher"
    r2: float = 0.0

    def __post_init__(self) -> None:
        self._endpoint()
        self._require(np.isfinite(self._values) & (self._sd > 0), "sd must be positive")
        self._require(0 <= self.r2 < 1, "r2 must be at least 0 and below 1")
        object.__setattr__(self, "_lost_df", 1.5 if self.r2 else 1.0)

    @property
    def _sd(self) -> Array:
        return numbers_by_arm(self.sd, f"sd of {self.name!r}")

    @property
    def _explained(self) -> float:
        return self.r2

    def _endpoint(self) -> Continuous:
        return Continuous(self.name, better=self.better, adjust=[f"{self.name}_baseline"] if self.r2 else None)

    def _variance(self, values: Array, timing: Timing) -> Array:
        return self._sd**2 * (1 - self.r2)

    def _moments(self, sizes: Array, timing: Timing, *, null: bool, known: bool) -> Moments:
        effect, spread = self._wald(self._values, sizes, timing)
        if self.r2 and not known:
            # Chance imbalance in the covariate adds variance, and so does one slope where the arms have two.
            share, slopes = sizes / sizes.sum(), self._sd * np.sqrt(self.r2)
            spread = np.sqrt(spread**2 + (slopes - share @ slopes) ** 2 / sizes)
            spread = spread * np.sqrt(1 + 1 / max(sizes.sum() - 4, 1))
        return Moments(effect, spread, spread)

    def _steps(self, arm: int, timing: Timing) -> None:
        return None

    def _draw(self, latent: Array, arm: int, timing: Timing, shared: Shared | None) -> dict[str, Array]:
        return {"values": self._values[arm] + self._sd[arm] * latent}

    @property
    def _details(self) -> str:
        treated, control = self._sd
        sd = f"SD {treated:g}" if treated == control else f"SD {treated:g} treated, {control:g} control"
        return sd + f", R² {self.r2:g}" * bool(self.r2)


@dataclass(frozen=True)
class Proportion(Planned):
    """A planned binary endpoint.

    Parameters
    ----------
    name : str
        Its label, and its column in a sample.
    control, treated : float
        The chance of the event in each arm.
    better : {"higher", "lower"}
        Whether the event is good or bad.
    effect : {"difference", "odds-ratio", "risk-ratio"}
        The effect that the analysis estimates.

    Examples
    --------
    >>> Proportion("hypertension", control=0.7, treated=0.6, better="lower").effect
    'difference'
    """

    name: str
    _: KW_ONLY
    control: float
    treated: float
    better: str = "higher"
    effect: str = "difference"

    def __post_init__(self) -> None:
        self._endpoint()
        self._require((self._values > 0) & (self._values < 1), "proportions must lie strictly between 0 and 1")

    def _endpoint(self) -> Binary:
        return Binary(self.name, self.effect, better=self.better)

    def _variance(self, values: Array, timing: Timing) -> Array:
        return values * (1 - values)

    def _unusable(self, sizes: Array, timing: Timing) -> Array:
        none, only = (1 - self._values) ** sizes, self._values**sizes
        return {"odds-ratio": none + only, "risk-ratio": none}.get(self.effect, np.zeros(2))

    def _room(self, values: Array) -> Array:
        return np.minimum(values, 1 - values)

    def _link(self, values: Array) -> Array:
        return {"odds-ratio": special.logit, "risk-ratio": np.log}.get(self.effect, np.asarray)(values)  # type: ignore[operator]

    def _unlink(self, values: Array) -> Array:
        return {"odds-ratio": special.expit, "risk-ratio": np.exp}.get(self.effect, np.asarray)(values)  # type: ignore[operator]

    def _slope(self, values: Array) -> Array:
        return 1 / {"odds-ratio": values * (1 - values), "risk-ratio": values}.get(self.effect, np.ones(2))

    def _null(self, values: Array, sizes: Array, timing: Timing) -> tuple[float, Array]:
        common = np.full(2, values @ sizes / sizes.sum())
        variance = self._variance(common, timing) * sizes.sum() / (sizes.sum() - 1)
        slope = self._slope(common)
        effect, spread = (values[0] - values[1]) * slope[0], slope * np.sqrt(variance / sizes)
        tilt = score_tilt((1 - 2 * common[0]) / np.sqrt(variance[0]))
        return effect, spread * widening(effect / np.hypot(*spread), tilt, *sizes)

    def _steps(self, arm: int, timing: Timing) -> tuple[Array, Array]:
        p = self._values[arm]
        return np.array([-special.ndtri(p)]), np.array([[(p * (1 - p)) ** -0.5]])

    def _draw(self, latent: Array, arm: int, timing: Timing, shared: Shared | None) -> dict[str, Array]:
        return {"values": (latent > -special.ndtri(self._values[arm])).astype(float)}

    @property
    def _details(self) -> str:
        return self._endpoint()._describe().effect


@dataclass(frozen=True)
class Rate(Planned):
    """A planned count, Poisson or negative binomial.

    Parameters
    ----------
    name : str
        Its label, and its column in a sample.
    control, treated : float
        The events per unit of exposure in each arm.
    exposure : float
        The time for which each subject is counted.
    dispersion : float or mapping
        A count with mean m has variance m + dispersion * m²; 0 is Poisson. It may be given by
        arm, as ``{"treated": ..., "control": ...}``.
    better : {"higher", "lower"}
        Whether the events are good or bad.

    Examples
    --------
    >>> Rate("exacerbations", control=1.2, treated=0.9, dispersion=0.8, better="lower").exposure
    1.0
    """

    name: str
    _: KW_ONLY
    control: float
    treated: float
    exposure: float = 1.0
    dispersion: float | Mapping[str, float] = 0.0
    better: str = "higher"

    def __post_init__(self) -> None:
        self._endpoint()
        self._require((self._values > 0) & (0 < self.exposure < np.inf), "rates and exposure must be positive")
        self._require(self._dispersion >= 0, "dispersion must be 0 or more")

    @property
    def _dispersion(self) -> Array:
        return numbers_by_arm(self.dispersion, f"dispersion of {self.name!r}")

    def _endpoint(self) -> Count:
        return Count(self.name, better=self.better)

    def _variance(self, values: Array, timing: Timing) -> Array:
        return values / self.exposure + self._dispersion * values**2

    def _link(self, values: Array) -> Array:
        return np.log(values)

    def _unlink(self, values: Array) -> Array:
        return np.exp(values)

    def _slope(self, values: Array) -> Array:
        return 1 / values

    def _null(self, values: Array, sizes: Array, timing: Timing) -> tuple[float, Array]:
        means, shares = values * self.exposure, sizes / sizes.sum()
        effect, spread = (values[0] - values[1]) / (shares @ values), np.sqrt(self._variance(values, timing) / sizes)
        spread, variances = spread / (shares @ values), means * (1 + self._dispersion * means)
        tilt = wald_tilt(shares @ (self._skewness(values, timing) * variances**1.5) / (shares @ variances) ** 1.5)
        return effect, spread * widening(effect / np.hypot(*spread), tilt, *sizes)

    def _skewness(self, values: Array, timing: Timing) -> Array:
        means = values * self.exposure
        return (1 + 2 * self._dispersion * means) / np.sqrt(means * (1 + self._dispersion * means))

    def _moments(self, sizes: Array, timing: Timing, *, null: bool, known: bool) -> Moments:
        moments = super()._moments(sizes, timing, null=null, known=known)
        if known:
            return moments
        # The sample variance of overdispersed counts is noisier than a normal one's, which raises and spreads z.
        shares, excess = moments.claimed**2 / (moments.claimed**2).sum(), self._dispersion / sizes
        effect = moments.effect * (1 + (shares / 2 + 0.75 * shares**2) @ excess)
        return replace(moments, effect=effect, true=np.hypot(moments.true, effect * shares * np.sqrt(excess / 2)))

    def _unusable(self, sizes: Array, timing: Timing) -> Array:
        dispersion = np.maximum(self._dispersion, 1e-9)
        return np.exp(-sizes * np.log1p(dispersion * self._values * self.exposure) / dispersion)

    def _thresholds(self, arm: int) -> tuple[float, Array]:
        """Give the least likely count, and the latent values at which the count goes up by one."""
        mean, dispersion = self._values[arm] * self.exposure, self._dispersion[arm]
        law: Any = stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mean)) if dispersion else stats.poisson(mean)
        first, last = law.ppf(1e-13), law.isf(1e-13)
        self._require(last - first < 1e6, "counts this large are better planned as a Mean of their logarithm")
        return first, -special.ndtri(np.clip(law.sf(np.arange(first, last + 1)), 1e-300, 1 - 1e-16))

    def _steps(self, arm: int, timing: Timing) -> tuple[Array, Array]:
        thresholds = self._thresholds(arm)[1]
        sd = np.sqrt(self._variance(self._values, timing)[arm]) * self.exposure
        return thresholds, np.full((1, len(thresholds)), 1 / sd)

    def _draw(self, latent: Array, arm: int, timing: Timing, shared: Shared | None) -> dict[str, Array]:
        first, thresholds = self._thresholds(arm)
        return {"values": first + np.searchsorted(thresholds, latent).astype(float)}

    @property
    def _details(self) -> str:
        return f"exposure {self.exposure:g}, dispersion {' / '.join(f'{d:g}' for d in dict.fromkeys(self._dispersion))}"
