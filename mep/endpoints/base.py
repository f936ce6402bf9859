"""What all kinds of endpoint share."""

from __future__ import annotations

import copy
import inspect
from abc import ABC, abstractmethod
from collections.abc import Collection, Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from mep.data import formula
from mep.data.column import Column
from mep.data.table import Table, column_name
from mep.errors import DataError, check_choice
from mep.estimators.basis import Basis
from mep.estimators.outcome import Outcome
from mep.numerics.arrays import Array
from mep.source import DIRECTIONS, Description

Adjust = str | Sequence[str] | None


class Endpoint(ABC):
    """An outcome of the trial, and the effect to estimate for it."""

    # Each word for ``better``, with the sign of an effect that is a benefit.
    _directions: ClassVar[Mapping[str, int]] = DIRECTIONS
    # Set by kinds that a single word for the whole model does not reach.
    _own_direction: ClassVar[str | None] = None
    _one_sample: ClassVar[bool] = False

    def __init__(self, column: Hashable, better: str | None, name: str | None, adjust: Adjust) -> None:
        for piece in (column, *(adjust if isinstance(adjust, (list, tuple)) else [adjust])):
            column_name(piece)
        self.name = str(column if name is None else name)
        self.better = None if better is None else check_choice(f"better for {self.name!r}", better, self._directions)
        self.adjust = adjust

    def _directed(self, better: str | Mapping[str, str]) -> Endpoint:
        """Give a copy whose direction is settled; its own ``better`` wins over the model's."""
        word = self._own_direction or (better if isinstance(better, str) else "higher")
        word = word if isinstance(better, str) else better.get(self.name, word)
        other = copy.copy(self)
        other.better = self.better or check_choice(f"better for {self.name!r}", word, self._directions)
        return other

    def _also_adjusted(self, covariates: Sequence[str]) -> Endpoint:
        other = copy.copy(self)
        other.adjust = [*self._adjustments, *covariates]
        return other

    @property
    def _adjustments(self) -> Sequence[str]:
        return [self.adjust] if isinstance(self.adjust, str) else self.adjust or []

    def _terms(self, columns: Collection[Hashable]) -> list[formula.Term]:
        return [
            term
            for piece in self._adjustments
            for term in ([(piece,)] if piece in columns else formula.terms(piece.lstrip("~ "), columns))
        ]

    def _description(self, kind: str, effect: str, summary: str, method: str, **more: Any) -> Description:
        assert self.better is not None
        return Description(self.name, kind, self.better, self._directions[self.better], effect, summary, method, **more)

    def _check(self, arrays: dict[str, Array], observed: Array) -> None:
        """Refuse values from which nothing can be learnt."""
        used = arrays["values"][observed]
        low, high = used.min(), used.max()
        if high - low <= 4 * np.spacing(max(abs(low), abs(high))):
            raise DataError(
                f"Endpoint {self.name!r} is constant: every value is {low:g}. It cannot show a difference, "
                "so check its coding, or leave it out."
                + " If a blank stands for no or 0, fill it in first."
                * bool(low == 1)
            )

    def _remarks(self, table: Table, treatment: Array) -> list[str]:
        """Give notes on the rows of a comparison, before any is left out."""
        return []

    @abstractmethod
    def _read(self, table: Table) -> dict[str, Array]:
        """Give the endpoint's arrays; a row is missing where any of them is NaN."""

    @abstractmethod
    def _outcome(self, arrays: dict[str, Array], observed: Array, basis: Basis) -> Outcome:
        """Choose the estimator."""

    def _levels(self, table: Table) -> tuple[str, ...]:
        """Give the labels of an ordered outcome."""
        return ()

    @abstractmethod
    def _describe(self) -> Description:
        """Put the endpoint in words."""

    def __repr__(self) -> str:
        shown = []
        for name, parameter in inspect.signature(type(self)).parameters.items():
            value = getattr(self, name)
            if parameter.default is inspect.Parameter.empty:
                shown.append(repr(value))
            elif value != parameter.default and not (name == "name" and repr(value) == shown[0]):
                shown.append(f"{name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def finite_numbers(column: Column) -> Array:
    """Give a column's numbers, none of them infinite."""
    values = column.numbers()
    if values.ndim > 1:
        raise DataError(f"{column.name!r} has several columns. Make each an endpoint of its own.")
    if np.isinf(values).any():
        raise DataError(f"Column {column.name!r} has infinite values. Correct them, or set them to missing.")
    return values
