"""The ``mep`` accessor of data frames."""

from __future__ import annotations

from typing import Any

import pandas as pd

from mep.model import Endpoints, analyze


@pd.api.extensions.register_dataframe_accessor("mep")
class Accessor:
    """``frame.mep``, once mep is imported."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame

    def test(self, formula: str, endpoints: Endpoints = None, **options: Any) -> Any:
        """Analyse this frame. The arguments and the result are those of `mep.analyze`."""
        return analyze(self._frame, formula, endpoints, **options)
