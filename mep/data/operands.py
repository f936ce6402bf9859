"""A clean column, in the form that a formula's Python code expects of it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mep.data import text
from mep.data.column import Column
from mep.errors import listing


def operand(column: Column, index: pd.Index, constants: Sequence[Any], *, as_text: bool, logical: bool) -> pd.Series:
    """Give the column as a series whose labels are spelt like the constants that the code compares them with."""
    words = [constant for constant in constants if isinstance(constant, (str, bytes))]
    if not words and (column.boolean or (logical and column.is_binary)):
        return pd.Series(column.numbers() == 1, index=index)
    if not words and (column.codes is None or (column.is_numeric and not as_text)):
        return pd.Series(column.numbers(), index=index, dtype=column.precision if constants else float)
    column = column.labels()
    named = {text.loose_key(constant): constant for constant in constants}
    if constants and not named.keys() & text.MISSING_WORDS:
        column = column.without_missing_words()
    column = column.with_unused()
    keys = [text.loose_key(level) for level in column.levels]
    if absent := [word for word in dict.fromkeys(words) if text.loose_key(word) not in keys]:
        column.notes.doubt(
            f"No value of {column.name!r} is {listing(absent)}; it holds {listing(column.levels)}. Check the spelling."
        )
    spelt = pd.Index([named.get(key, level) for key, level in zip(keys, column.levels, strict=True)], dtype=object)
    recode, levels = pd.factorize(spelt)
    codes = np.append(recode, -1)[column.codes]
    series = pd.Series(pd.Categorical.from_codes(codes, levels, column.ordered), index=index)
    return series if column.categorical and (column.ordered or as_text) else series.astype(object)
