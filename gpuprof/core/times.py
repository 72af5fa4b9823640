"""Times in any of the forms that people keep them in, as UTC."""

from contextlib import suppress
from datetime import date
from typing import Any

import cftime
import numpy as np
from numpy.typing import NDArray

from gpuprof.core.deferred import pd, xr
from gpuprof.core.errors import InputError
from gpuprof.core.units import numbers, units_of

_NAT = np.datetime64("NaT", "us")
_REACH_US = 8e15  # from 1970; nanoseconds since then overflow soon after


def as_datetime(time: Any, source: str) -> NDArray:
    """From datetimes, CF numbers, ISO 8601 text or cftime objects. A time without a zone is UTC.

    An absurd time is one pixel's fault, so it becomes NaT. A model calendar's date is taken at its face value.
    """
    values = np.asarray(time)
    if values.dtype.kind in "fiu":
        values = _from_numbers(time, source)
    if values.dtype.kind in "OSTU":
        codes, distinct = pd.factorize(values.ravel().astype(object))
        values = np.array([*map(_from_object, distinct), _NAT], "M8[us]")[codes].reshape(values.shape)
    if values.dtype.kind != "M":
        raise InputError(f"{source}: `time` must hold dates, not {values.dtype}")
    sane = np.abs(values.astype("M8[s]").astype(float)) < _REACH_US / 1e6
    return values if sane.all() else np.where(sane, values, np.array("NaT", values.dtype))


def _from_numbers(time: Any, source: str) -> NDArray:
    attrs = {"units": units_of(time), "calendar": str(getattr(time, "attrs", {}).get("calendar", "standard")).lower()}
    counts = numbers(time, f"{source}: `time`").astype(float)
    try:
        ticks = _decode(np.array([0, 1000]), attrs)
        step_us = (ticks[1] - ticks[0]) / np.timedelta64(1, "ms") if ticks.dtype.kind == "M" else None
    except (ValueError, OverflowError, TypeError):
        raise InputError(f"{source}: `time` needs CF units such as 'seconds since 2010-01-01'") from None
    if step_us is not None:
        start, offset_us = ticks[0].astype("M8[us]"), np.round(step_us * counts)
        return start + np.where(np.abs(offset_us + start.astype(float)) < _REACH_US, offset_us, np.nan).astype("m8[us]")
    sane = np.abs(counts * (ticks[1] - ticks[0]).total_seconds() / 1000) < 1e11  # 3,000 years
    dates = np.full(counts.shape, None, object)
    dates[sane] = cftime.num2date(counts[sane], attrs["units"], attrs["calendar"]) if sane.any() else None
    return dates


def _decode(counts: NDArray, attrs: dict[str, str]) -> NDArray:
    """Datetimes where NumPy's calendar and range allow, else cftime objects."""
    with suppress(ValueError, OverflowError):
        coder = xr.coders.CFDatetimeCoder(use_cftime=False)
        if (decoded := coder.decode(xr.Variable("tick", counts, attrs)).values).dtype.kind == "M":
            return decoded
    return cftime.num2date(counts, attrs["units"], attrs["calendar"])


def _from_object(one: object) -> np.datetime64:
    with suppress(ValueError, OverflowError):
        if isinstance(one, cftime.datetime):
            one = one.change_calendar("standard") if one.calendar == "julian" else one
            month = np.datetime64(f"{one.year:04}-{one.month:02}")
            day = min(month.astype("M8[D]") + one.day, (month + 1).astype("M8[D]")) - 1  # as for 30 February
            return day + np.timedelta64(
                ((one.hour * 60 + one.minute) * 60 + one.second) * 10**6 + one.microsecond, "us"
            )
        one = one.decode() if isinstance(one, bytes) else one
        if isinstance(one, str):
            one = pd.to_datetime(one.strip().removesuffix("UTC").removesuffix("GMT").strip(), format="ISO8601")
        if isinstance(one, date | np.datetime64) and not pd.isna(one):
            return pd.Timestamp(one).to_datetime64().astype("M8[us]")
    return _NAT
