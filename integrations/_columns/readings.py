"""A column of numbers, dates or times as floats, with NaN for missing. Times are microseconds."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import polars as pl

from ctgpu._support.forks import check_threads_of

from .from_pandas import measurable
from .spellings import MONTH_NAME, MONTHS

Scale: TypeAlias = Literal["number", "date", "clock", "duration"]

_TRIED_FIRST = 20
_CLOCK = (
    r"(?<hour>\d\d?):(?<minute>\d\d)(?::(?<second>\d\d(?:\.\d+)?))? ?"
    r"(?:(?<half>[AP])M|Z|UTC|(?<east>[-+]\d\d):?(?<more>\d\d)?)?"
)
_DAY, _MONTH, _YEAR = r"(?<day>\d\d?)", r"(?<month>\d\d?)", r"(?<year>\d{4}|\d\d)"
_NAMED_MONTH = rf"(?<name>{MONTH_NAME})\.?"
# Databases store an infinite date as the largest number, which no calendar can show.
_LATEST_MICROSECOND = 8e18
_MICROSECONDS_IN = {"day": 86_400e6, "ms": 1e3, "us": 1.0, "ns": 1e-3}


class Reading(NamedTuple):
    scale: Scale
    spelling: str | None  # None for a type that needs no parsing


def read(column: pl.Series, only: Reading | None = None) -> Iterator[tuple[Reading, np.ndarray]]:
    """Yield each way to read all of a column's values, the likeliest first."""
    series = measurable(column)
    if isinstance(series.dtype, pl.String | pl.Categorical):
        check_threads_of("polars")
        series = series.cast(pl.String)
        sample = series.drop_nulls().head(_TRIED_FIRST)
        for reading, parse in _SPELLINGS.items():
            if only in (None, reading) and not np.isnan(parse(sample)).any():
                values = parse(series)
                if np.isnan(values).sum() == series.null_count():
                    yield reading, values
    elif series.dtype.is_numeric():
        yield Reading("number", None), _floats(series)
    elif series.dtype == pl.Duration:
        yield Reading("duration", None), _floats(series.dt.total_microseconds())
    elif series.dtype == pl.Time:
        yield Reading("clock", None), _floats(series.to_physical() // 1000)
    elif series.dtype.is_temporal():
        finite, signs = without_infinite_dates(series)
        values = _floats(finite.dt.epoch("us"))
        yield Reading("date", None), np.where(signs, np.copysign(np.inf, signs), values)


def without_infinite_dates(dates: pl.Series) -> tuple[pl.Series, np.ndarray]:
    """Make infinite dates missing. Also return their signs [row], with 0 for all other rows."""
    if not isinstance(dates.dtype, pl.Date | pl.Datetime):
        return dates, np.zeros(len(dates))
    unit = _MICROSECONDS_IN[getattr(dates.dtype, "time_unit", "day")]
    microseconds = _floats(dates.to_physical()) * unit
    signs = np.where(abs(microseconds) > _LATEST_MICROSECOND, np.sign(microseconds), 0)
    return dates.clone().scatter(np.flatnonzero(signs), None) if signs.any() else dates, signs


def fitting_text(reading: Reading) -> list[Reading]:
    """The readings of text that a reading goes with. Stored numbers go with any spelling."""
    if reading != Reading("number", None):
        return [reading]
    return [Reading("number", spelling) for spelling in NUMBER_SPELLINGS]


def _floats(series: pl.Series) -> np.ndarray:
    # Adding 0 turns −0.0 into 0.0.
    return (
        series if series.dtype.is_float() else series.cast(pl.Float64, strict=False)
    ).to_numpy() + 0.0


def _numbers(point: str, marks: str, text: pl.Series) -> np.ndarray:
    text = text.str.replace_all("−", "-", literal=True)
    whole = rf"(0|[1-9]\d*|[1-9]\d{{0,2}}({marks}\d{{3}})+)"
    number = rf"(?i)^[-+]?(({whole}([{point}]\d*)?|[{point}]\d+)(e[-+]?\d+)?|inf)$"
    plain = text.str.replace_all(marks, "").str.replace(point, ".", literal=True)
    return np.where(
        text.str.contains(number).fill_null(value=False).to_numpy(), _floats(plain), np.nan
    )


def _times(pattern: str, text: pl.Series) -> np.ndarray:
    fields = text.str.extract_groups(f"(?i)^{pattern}$").struct.unnest()

    def field(name: str) -> np.ndarray:
        return np.nan_to_num(_floats(fields[name]))

    hour, afternoon = field("hour"), fields["half"].str.to_uppercase().eq_missing("P").to_numpy()
    hour = np.where(fields["half"].is_null().to_numpy(), hour, hour % 12 + 12 * afternoon)
    seconds = 3600 * hour + 60 * field("minute") + field("second")
    valid = fields[:, 0].is_not_null().to_numpy()
    east = _floats(fields["east"].cast(pl.Float64).fill_null(0))
    valid = valid & (hour <= 24)
    seconds -= 3600 * east + 60 * np.copysign(field("more"), east)
    if "day" not in fields:
        seconds = np.where(fields["east"].is_null().to_numpy(), seconds, seconds % 86400)
    else:
        year, day = field("year"), field("day")
        month = field("month") if "month" in fields else _month_numbers(fields["name"])
        year += np.select([year < 69, year < 100], [2000, 1900], 0)
        valid = valid & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)
        first = (12 * (year - 1970) + month - 1).astype(np.int64).astype("M8[M]").astype("M8[D]")
        seconds += 86400 * (first.astype(np.int64) + day - 1)
    return np.where(valid, (seconds * 1e6).round(), np.nan)


def _month_numbers(names: pl.Series) -> np.ndarray:
    numbers = {name: number for number, name in enumerate(MONTHS, 1)}
    short = names.str.slice(0, 3).str.to_lowercase()
    return _floats(short.replace_strict(numbers, default=0))


def _durations(text: pl.Series) -> np.ndarray:
    fields = text.str.extract_groups(r"^(-)?(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?$").struct.unnest()
    hours, minutes, seconds = (_floats(fields[:, place]) for place in (1, 2, 3))
    signs = np.where(fields[:, 0].is_null().to_numpy(), 1, -1)
    return signs * ((3600 * hours + 60 * minutes + np.nan_to_num(seconds)) * 1e6).round() + 0.0


def _dates(day: str) -> Callable[[pl.Series], np.ndarray]:
    return partial(_times, f"{day}(?:[T ]{_CLOCK})?")


_SPELLINGS: dict[Reading, Callable[[pl.Series], np.ndarray]] = {
    Reading("number", "1,234.5"): partial(_numbers, ".", r"[,'\s]"),
    Reading("number", "1.234,5"): partial(_numbers, ",", r"[.'\s]"),
    Reading("date", "y-m-d"): _dates(rf"(?<year>\d{{4}})[-/.]{_MONTH}[-/.]{_DAY}"),
    Reading("date", "m/d/y"): _dates(f"{_MONTH}[-/]{_DAY}[-/]{_YEAR}"),
    Reading("date", "d.m.y"): _dates(f"{_DAY}[-/.]{_MONTH}[-/.]{_YEAR}"),
    Reading("date", "1 Mar 2024"): _dates(rf"{_DAY}[- /]?{_NAMED_MONTH},?[- /]?{_YEAR}"),
    Reading("date", "Mar 1, 2024"): _dates(f"{_NAMED_MONTH} {_DAY},? {_YEAR}"),
    Reading("clock", "h:m"): partial(_times, _CLOCK),
    Reading("duration", "hours:m"): _durations,
}
NUMBER_SPELLINGS = [str(one.spelling) for one in _SPELLINGS if one.scale == "number"]
