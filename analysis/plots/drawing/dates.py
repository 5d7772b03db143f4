"""Dates in the place of a run's times."""

import math
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.figure import Figure

from thetasweep.models.description.variables import DATE
from thetasweep.models.parsing.dates import date_text

_INCHES_A_LETTER = 0.072


def dates_of(data: xr.DataArray | xr.Dataset) -> Any:
    """Those of its times, as text or as years. None, if its study has no origin."""
    if DATE not in data.coords or data[DATE].dims != ("time",):
        return None
    values = data[DATE].values
    return date_text(values) if values.dtype.kind == "M" else [f"{v:.10g}" for v in values]


def label_with_dates(figure: Figure, data: xr.Dataset) -> None:
    """Put dates on every linear axis of time."""
    if not dates_of(data):
        return
    first, is_dated = data[DATE].values[0], data[DATE].dtype.kind == "M"
    offset = (dates.date2num(first) if is_dated else first) - data["time"].values[0]
    timed = [a for a in figure.axes if a.get_xlabel() == "time" and a.get_xscale() == "linear"]
    spans = {axes.get_xlim() for axes in timed}  # maps have a label only in the lowest row
    for axes in (axes for axes in figure.axes if axes.get_xlim() in spans):
        low, high = np.add(axes.get_xlim(), offset)
        if is_dated:
            ends = np.clip([low, high], *dates.date2num(np.array(["0002", "9998"], "M8[D]")))
            locator = dates.AutoDateLocator(tz="UTC", minticks=3, maxticks=12)
            ticks = np.asarray(locator.tick_values(*dates.num2date(ends, "UTC")))
        else:
            ticks = np.asarray(ticker.MaxNLocator(8, steps=[1, 2, 5, 10]).tick_values(low, high))
        ticks = ticks[(low <= ticks) & (ticks <= high)]
        texts = [f"{tick:.10g}" for tick in ticks]
        if is_dated:
            days = np.array([day.replace(tzinfo=None) for day in dates.num2date(ticks, "UTC")])
            texts = [text.replace("T", "\n") for text in date_text(days)]
        letters = sum(len(text.partition("\n")[0]) + 2 for text in texts)
        room = axes.get_position().width * figure.get_figwidth() / _INCHES_A_LETTER
        step = max(1, math.ceil(letters / room))
        # In a grid of maps, a label at the right edge would meet the next map's first.
        last = high - (high - low) * 5 / room if not figure.get_constrained_layout() else high
        shown = [n for n in range(0, len(ticks), step) if not n or ticks[n] <= last]
        axes.set_xticks(ticks[shown] - offset, [texts[n] for n in shown], size=9)
        axes.set_xlabel(axes.get_xlabel() and DATE)
