"""A model of a model file that is fitted to a file of quotes, or was saved after such a fit."""

import inspect
import logging
from functools import cached_property
from pathlib import Path

import numpy as np

from sparsemc._base.arrays import Floats
from sparsemc._base.errors import InputError
from sparsemc._chain.chain import Chain
from sparsemc._cli import schema
from sparsemc._cli.calibration_report import calibrate_quietly
from sparsemc._cli.messages import located, suggestion
from sparsemc._cli.models import FileModel
from sparsemc._market.calibration.model import CalibratedModel, load_model
from sparsemc._market.reading.read import read_quotes

log = logging.getLogger(__name__)


class CalibratedFileModel(FileModel):
    """Its chain is the one that fits the quotes: at equal `steps`, or else at the expiries."""

    def __init__(self, place: str, table: schema.CalibratedTable, folder: Path) -> None:
        """The table's paths are relative to `folder`."""
        self._calibrated = _calibrated_model(place, table, folder)
        last_expiry = float(self._calibrated.times[-1])
        horizon = last_expiry if table.horizon is None else table.horizon
        super().__init__(place, self._calibrated, horizon, table.steps, schema.ChainTable())

    @property
    def times(self) -> Floats:
        if self.has_steps:
            return self.discrete.times
        assert self.horizon is not None
        expiries = self._calibrated.times
        is_earlier = (expiries < self.horizon) & ~np.isclose(expiries, self.horizon)
        return np.concatenate([[0], expiries[is_earlier], [self.horizon]])

    @cached_property
    def _chain_and_warning(self) -> tuple[Chain, str | None]:
        with located(self._place):
            return self._calibrated.chain(self.times), None

    @cached_property
    def coarse_chain(self) -> Chain | None:
        return None


def _calibrated_model(place: str, table: schema.CalibratedTable, folder: Path) -> CalibratedModel:
    if table.saved is not None:
        for key in ("quotes", "reading", "expiries", "top"):
            if key in table.model_fields_set:
                raise InputError(f"{place}.{key}: a saved model is fitted already; remove this key")
        with located(f"{place}.saved"):
            return load_model(folder / table.saved)
    if table.quotes is None:
        raise InputError(f"{place}: give quotes, a file of them, or saved, a saved model")

    parameters = inspect.signature(read_quotes).parameters.values()
    keywords = [one.name for one in parameters if one.kind is one.KEYWORD_ONLY]
    for key in table.reading:
        if key not in keywords:
            raise InputError(f"{place}.reading.{key}: unknown key; {suggestion(key, keywords)}")
    with located(f"{place}.quotes"):
        if isinstance(table.quotes, list):
            quotes = read_quotes([folder / name for name in table.quotes], **table.reading)
        else:
            quotes = read_quotes(folder / table.quotes, **table.reading)
    with located(place):
        model, warning = calibrate_quietly(quotes, table.expiries, top=table.top)
    if warning:
        log.warning("%s: %s", place, warning)
    return model
