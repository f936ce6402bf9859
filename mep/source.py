"""What an analysis needs of its data, whether those are subjects or a published table."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mep.errors import DataError, Notes, check_choice, listing, suggestion
from mep.estimates import Estimates
from mep.numerics.arrays import Array

DIRECTIONS = {"higher": 1, "lower": -1}


def read_better(better: Any, names: Sequence[str]) -> str | dict[str, str]:
    """Check the model's ``better``: one word, or a mapping whose keys are all endpoints."""
    if not hasattr(better, "items"):
        return check_choice("better (or a mapping by endpoint)", better, DIRECTIONS)
    for name in better.keys():  # noqa: SIM118 - a Series iterates over its values
        if str(name) not in names:
            raise DataError(
                f"better= names {name!r}, which is not among the endpoints: {listing(names)}.{suggestion(name, names)}"
            )
    return {str(name): word for name, word in better.items()}


@dataclass(frozen=True)
class Description:
    """An endpoint in words, for tables and reports."""

    name: str
    kind: str
    better: str
    sign: int
    effect: str
    summary: str = ""
    method: str = ""
    is_ratio: bool = False
    adjusted_for: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()
    by_koch: bool = False


@dataclass
class Fitted:
    """The estimates behind intervals, and those behind p-values, which may be taken under the null."""

    wald: Estimates
    tested: Estimates
    notes: Notes = field(default_factory=Notes)


@dataclass(frozen=True)
class Traits:
    """What decides the defaults of an analysis, of real or of planned data."""

    # All endpoints are continuous and unclustered, so that normal-theory tests pool the covariances.
    normal: bool
    # Why exact inference does not apply, if it does not.
    exact_obstacle: str | None
    has_subjects: bool = True


class Source(ABC):
    """The endpoints of one comparison."""

    descriptions: tuple[Description, ...]
    notes: Notes
    arms: tuple[Hashable, ...] = ("treated", "control")
    unit = "subject"
    # Units in the treated and the control arm; a cluster that holds both is split between them.
    arm_sizes: Array | None = None

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(description.name for description in self.descriptions)

    @property
    def signs(self) -> Array:
        return np.array([description.sign for description in self.descriptions], dtype=float)

    @property
    @abstractmethod
    def traits(self) -> Traits:
        """Give what decides the defaults."""

    @abstractmethod
    def check_cov_type(self, cov_type: str) -> None:
        """Refuse a covariance that these data cannot give."""

    @abstractmethod
    def fit(self, cov_type: str, *, null: bool, strict: bool = True) -> Fitted:
        """Give the estimates; ``null`` takes variances under no effect where an endpoint has that form."""

    @abstractmethod
    def ranked(self) -> Source:
        """Give the same data with every effect a Mann-Whitney difference."""
