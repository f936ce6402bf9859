"""Planned event times."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import special

from mep.endpoints.time_to_event import TimeToEvent
from mep.errors import check_choice
from mep.numerics.arrays import Array, ratio
from mep.planning.follow_up import FollowUp
from mep.planning.planned import Planned, Shared, Timing


def _follow_up(timing: Timing) -> FollowUp:
    assert timing.follow_up is not None
    return timing.follow_up


@dataclass(frozen=True)
class Hazard(Planned):
    """A planned event time with constant hazards. The design needs a `FollowUp` for it.

    Parameters
    ----------
    name : str
        Its label. A sample has the times under this name, and the flags under ``name_event``.
    control, treated : float
        The hazard in each arm: log(2) over the median time.
    better : {"longer", "shorter"}
        Whether a long time is good.
    effect : {"hazard-ratio", "logrank", "hazard-difference"}
        The effect that the analysis estimates.

    Examples
    --------
    >>> Hazard("retinopathy", control=0.2, treated=0.16).better
    'longer'
    """

    name: str
    _: KW_ONLY
    control: float
    treated: float
    better: str = "longer"
    effect: str = "hazard-ratio"

    _rises = -1

    def __post_init__(self) -> None:
        check_choice("effect", self.effect, ("hazard-ratio", "logrank", "hazard-difference"))
        self._endpoint()
        self._require(self._values > 0, "hazards must be positive")

    @property
    def _is_ratio(self) -> bool:
        return self.effect != "hazard-difference"

    def _endpoint(self) -> TimeToEvent:
        return TimeToEvent(self.name, f"{self.name}_event", effect=self.effect, better=self.better)

    def _times_at_risk(self, values: Array, timing: Timing) -> Array:
        return np.array([_follow_up(timing)._time_at_risk(hazard, arm) for arm, hazard in enumerate(values)])

    def _variance(self, values: Array, timing: Timing) -> Array:
        return values / self._times_at_risk(values, timing)

    def _bias(self, values: Array, timing: Timing) -> Array:
        follow_up = _follow_up(timing)
        times, weights = follow_up._grid
        moments = [weights @ (times * follow_up._at_risk(hazard, arm)) for arm, hazard in enumerate(values)]
        return values * moments / self._times_at_risk(values, timing) ** 2

    def _skewness(self, values: Array, timing: Timing) -> Array:
        sd = np.sqrt(self._variance(values, timing))
        return (1 / self._times_at_risk(values, timing) + 3 * self._bias(values, timing)) / sd

    def _unusable(self, sizes: Array, timing: Timing) -> Array:
        no_event = np.maximum(1 - self._values * self._times_at_risk(self._values, timing), 0)
        return no_event**sizes * (self.effect == "hazard-ratio")

    def _link(self, values: Array) -> Array:
        return np.log(values) if self._is_ratio else values

    def _unlink(self, values: Array) -> Array:
        return np.exp(values) if self._is_ratio else values

    def _slope(self, values: Array) -> Array:
        return 1 / values if self._is_ratio else np.ones(2)

    def _null(self, values: Array, sizes: Array, timing: Timing) -> tuple[float, Array]:
        if not self._is_ratio:
            times = sizes * self._times_at_risk(values, timing)
            return values[0] - values[1], np.sqrt(values @ times / times.sum() / times)
        # The expected logrank score and variance, from the expected numbers at risk.
        follow_up = _follow_up(timing)
        treated, control = (sizes[arm] * follow_up._at_risk(values[arm], arm) for arm in (0, 1))
        share, weights = ratio(treated, treated + control), follow_up._grid[1]
        score = weights @ (share * control) * (values[0] - values[1])
        parts = np.stack([1 - share, share]) * share * (1 - share) * (values @ [treated, control]) @ weights
        return score / parts.sum(), np.sqrt(parts) / parts.sum()

    def _correlation(self, other: Hazard, arm: int, timing: Timing) -> float:
        """Give the correlation that the shared shock puts between two estimated hazards."""
        a, b, shock = self._values[arm], other._values[arm], timing.frailty[arm]
        at_risk = [_follow_up(timing)._time_at_risk(hazard, arm) for hazard in (a, b, a + b - shock)]
        return float(shock * at_risk[2] / np.sqrt(a * at_risk[0] * b * at_risk[1]))

    def _own_times(self, latent: Array, arm: int, timing: Timing) -> Array:
        return -special.log_ndtr(-latent) / max(self._values[arm] - timing.frailty[arm], 1e-290)

    def _steps(self, arm: int, timing: Timing) -> tuple[Array, Array]:
        """Give the influence, hazard * time - event, averaged over the shock."""
        hazard, shock = self._values[arm], timing.frailty[arm]
        edges = np.linspace(-6, 6, 2402)
        own = self._own_times(edges, arm, timing)
        end = _follow_up(timing)._censoring_quantiles(arm, 200)[:, None]
        time = np.minimum(own, end)
        struck = -np.expm1(-shock * time)
        influence = hazard * (struck / shock if shock else time) - struck - (1 - struck) * (own < end)
        sd = np.sqrt(hazard * _follow_up(timing)._time_at_risk(hazard, arm))
        return (edges[1:] + edges[:-1]) / 2, np.diff(influence) / sd

    def _draw(self, latent: Array, arm: int, timing: Timing, shared: Shared | None) -> dict[str, Array]:
        assert shared is not None
        times = np.minimum(self._own_times(latent, arm, timing), shared.shock)
        return {
            "times": np.minimum(times, shared.censoring),
            "event": (times < shared.censoring).astype(float),
        }

    def _columns(self, arrays: dict[str, Array]) -> dict[str, Array]:
        return {self.name: arrays["times"], f"{self.name}_event": arrays["event"]}

    @property
    def _details(self) -> str:
        return self._endpoint()._describe().effect
