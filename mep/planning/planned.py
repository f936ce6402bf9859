"""What a design needs to know of each planned endpoint."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mep.endpoints.base import Endpoint
from mep.errors import DataError
from mep.numerics.arrays import Array
from mep.planning.arms import numbers_by_arm
from mep.planning.follow_up import FollowUp


@dataclass(frozen=True)
class Timing:
    """What the event times of a design share."""

    follow_up: FollowUp | None
    frailty: Array


@dataclass(frozen=True)
class Shared:
    """The draws that a subject's event times share: the end of follow-up and the common shock."""

    censoring: Array
    shock: Array


@dataclass(frozen=True)
class Moments:
    """An effect as the analysis will estimate it, with the standard deviation that each arm gives it.

    ``claimed`` is what the analysis will take that to be, and ``true`` what it is. ``skew`` is
    the skewness of z, where it matters.
    """

    effect: float
    claimed: Array
    true: Array
    skew: float = 0.0


class Planned(ABC):
    """An endpoint as it is expected to turn out. Arm 0 is the treated arm, and arm 1 the control."""

    name: str
    control: float
    treated: float
    better: str

    # The sign of the effect when the treated arm's raw outcome, or time, is the larger.
    _rises = 1
    _lost_df = 1.0

    @property
    def _values(self) -> Array:
        return numbers_by_arm({"treated": self.treated, "control": self.control}, f"Each arm of {self.name!r}")

    def _require(self, condition: Any, what: str) -> None:
        if not np.all(condition):
            raise DataError(f"{self!r} is impossible: {what}.")

    @abstractmethod
    def _endpoint(self) -> Endpoint:
        """Give the endpoint that analyses the columns of a sample."""

    @abstractmethod
    def _variance(self, values: Array, timing: Timing) -> Array:
        """Give n times the variance of each arm's estimated mean, proportion, rate or hazard."""

    def _link(self, values: Array) -> Array:
        """Give the scale on which the effect is a difference."""
        return values

    def _unlink(self, values: Array) -> Array:
        return values

    def _slope(self, values: Array) -> Array:
        return np.ones(2)

    def _wald(self, values: Array, sizes: Array, timing: Timing) -> tuple[float, Array]:
        linked = self._link(values)
        return linked[0] - linked[1], self._slope(values) * np.sqrt(self._variance(values, timing) / sizes)

    def _null(self, values: Array, sizes: Array, timing: Timing) -> tuple[float, Array]:
        """Give the effect and the arms' standard deviations behind the default p-value."""
        return self._wald(values, sizes, timing)

    def _moments(self, sizes: Array, timing: Timing, *, null: bool, known: bool) -> Moments:
        values, view = self._values, self._null if null and not known else self._wald
        effect, claimed = view(values, sizes, timing)
        if known:
            return Moments(effect, claimed, claimed)

        # The standard error moves with the estimates, so find the mean and spread of z itself, by the delta method.
        def z(at: Array) -> float:
            effect, parts = view(at, sizes, timing)
            return effect / np.hypot(*parts)

        spread, room = np.sqrt(self._variance(values, timing) / sizes), self._room(values)
        bias = np.minimum(self._bias(values, timing) / sizes, room / 2)
        mean, slopes = z(values + bias), np.zeros(2)
        for arm, unit in enumerate(np.eye(2)):
            near, far = 1e-5 * room[arm], min(1.7 * spread[arm], 0.7 * room[arm])
            slopes[arm] = (z(values + near * unit) - z(values - near * unit)) / (2 * near)
            curvature = z(values + far * unit) + z(values - far * unit) - 2 * z(values)
            mean += curvature * min(spread[arm] / far, 1) ** 2 / 2
        error, sd, skew = np.hypot(*claimed), np.hypot(*(slopes * spread)), 0.0
        if (own := self._skewness(values, timing)) is not None:
            along = slopes * spread / sd
            step = 1e-3 * min(room / spread)
            bend = sum(z(values + side * step * along * spread) - z(values) for side in (1, -1)) / step**2
            skew = along**3 @ (own / np.sqrt(sizes)) + 3 * bend / sd
        return Moments(mean * error, claimed, np.abs(slopes) * spread * error, skew)

    def _skewness(self, values: Array, timing: Timing) -> Array | None:
        """Give sqrt(n) times the skewness of each arm's estimate, for kinds whose power must allow for it."""
        return None

    def _unusable(self, sizes: Array, timing: Timing) -> Array:
        """Give each arm's chance of leaving a ratio infinite, which the analysis refuses."""
        return np.zeros(2)

    def _room(self, values: Array) -> Array:
        """Give the distance from each arm's value to the nearest impossible one."""
        return values

    def _bias(self, values: Array, timing: Timing) -> Array:
        """Give n times the bias of each arm's estimate."""
        return np.zeros(2)

    def _scaled(self, multiple: float) -> Planned:
        treated, control = self._link(self._values)
        return replace(self, treated=float(self._unlink(control + multiple * (treated - control))))  # type: ignore[type-var]

    @abstractmethod
    def _steps(self, arm: int, timing: Timing) -> tuple[Array, Array] | None:
        """Give the standardised outcome as jumps at thresholds of a latent normal; None if it is that normal.

        The jumps have one row for each time of censoring that they are averaged over.
        """

    @abstractmethod
    def _draw(self, latent: Array, arm: int, timing: Timing, shared: Shared | None) -> dict[str, Array]:
        """Turn latent normals into the arrays of the endpoint."""

    def _columns(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """Name the arrays as the columns of a sample."""
        return {self.name: arrays["values"]}

    @property
    def _explained(self) -> float:
        return 0.0

    @property
    @abstractmethod
    def _details(self) -> str:
        """Put the other assumptions in words."""
