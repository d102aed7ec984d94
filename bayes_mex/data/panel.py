"""The unit and period of each row of a panel."""

from __future__ import annotations

import datetime
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from bayes_mex import conventions
from bayes_mex.data.weights.matching import require_column
from bayes_mex.errors import BayesMexError, examples, warn
from bayes_mex.numerics.arrays import Array

_DATE_FORMATS = (
    *("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %m %y", "%m %d %y", "%y %m %d", "%Y %m", "%m %Y"),
    *(
        form.replace("%b", month)
        for form in ("%b %Y", "%Y %b", "%b %y", "%y %b", "%b %d", "%d %b", "%d %b %Y", "%b %d %Y", "%d %b %y")
        for month in ("%b", "%B")
    ),
)
_PARTS_OF_A_YEAR = {"Q": 4, "H": 2, "S": 2, "M": 12}


class Panel:
    """Units in a categorical's order or else sorted, periods in time order, and each row's place among them.

    Labels whose order in time is unknown are refused, unless `ordered=False` says that it does not matter.
    """

    def __init__(self, data: pd.DataFrame, unit: str, time: str, *, ordered: bool = True) -> None:
        for role, name in (("unit", unit), ("time", time)):
            require_column(data, name, role)
            if data[name].hasnans:
                rows = examples(data.index[data[name].isna()])
                raise BayesMexError(f"The {role} column {name!r} is missing in rows {rows}. Fill it in.")
        if unit == time:
            raise BayesMexError(f"unit and time are both {unit!r}. Name two different columns.")
        self.units = _units(data[unit])
        try:
            self.periods, self._clock = _timeline(data[time], ordered)
        except BayesMexError:
            if ordered:
                raise
            self.periods = pd.Index(sorted(data[time].unique(), key=str))
            self._clock = np.arange(len(self.periods))
        self.unit_codes: Array = self.units.get_indexer(data[unit])
        self.period_codes: Array = self.periods.get_indexer(data[time])
        self.labels = pd.Index(data[unit].astype(str) + ", " + data[time].astype(str))
        repeated = pd.Index(self.unit_codes * len(self.periods) + self.period_codes).duplicated()
        if repeated.any():
            pairs = [f"({label})" for label in self.labels[repeated].unique()]
            raise BayesMexError(
                f"The panel has duplicate rows for ({unit}, {time}) = {examples(pairs)}. Keep one of each."
            )

    @property
    def balanced(self) -> bool:
        return len(self.unit_codes) == len(self.units) * len(self.periods)

    def grid(self) -> Array:
        """The row of each unit (first axis) and period, or -1 where there is none."""
        rows = np.full((len(self.units), len(self.periods)), -1)
        rows[self.unit_codes, self.period_codes] = np.arange(len(self.unit_codes))
        return rows

    def gaps(self) -> list[str]:
        """The (unit, period) pairs that have no row."""
        return [f"({self.units[i]}, {self.periods[t]})" for i, t in np.argwhere(self.grid() < 0)]

    def skipped(self) -> list[str]:
        """Where time moves by more than its shortest step, so that a period is missing for every unit."""
        found = []
        for at in _long_steps(self._clock):
            before, after = self.periods[at], self.periods[at + 1]
            step, place = np.diff(self._clock).min(), f"between {before} and {after}"
            counted = self.periods.dtype.kind in "iuf" and self._clock[at] == before
            found.append(f"{before + step:g} ({place})" if counted else place)
        return found


def _units(column: pd.Series) -> pd.Index:
    if isinstance(column.dtype, pd.CategoricalDtype) and conventions.since(2):
        return pd.Index(list(column.cat.remove_unused_categories().cat.categories))
    if column.dtype == "int64":
        return pd.Index(np.sort(column.unique()))
    return pd.Index(sorted(column.unique(), key=lambda unit: (isinstance(unit, str), unit)))


def order_periods(column: pd.Series) -> pd.Index:
    """The distinct periods in time order: numbers, dates, or labels such as 2011Q3, Jan 2011 and wave 2."""
    return _timeline(column)[0]


def _timeline(column: pd.Series, ordered: bool = True) -> tuple[pd.Index, Array]:
    """The distinct periods in order, and their times on a clock that consecutive periods advance evenly.

    `ordered` says whether the order matters, so that a doubt about it is worth a warning.
    """
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return _read_timeline(column)
    codes = np.unique(column.cat.codes)
    stated, read = pd.Index(column.cat.categories[codes]), None
    with suppress(BayesMexError):
        read = _read_timeline(column)
    is_alphabetical = list(stated) == sorted(stated, key=str)
    if column.cat.ordered:
        if is_alphabetical and read is not None and list(read[0]) != list(stated) and ordered:
            warn(
                f"The periods in {column.name!r} keep their stated order ({examples(stated)}), which is that of the "
                f"alphabet, as Stata's encode leaves it. Their labels say {examples(read[0])}. If those are right, "
                "pass the column as text."
            )
        return stated, codes.astype(float)
    # Labels with numbers date themselves, and the order of their categories may only choose a base level.
    dates_itself = read is not None and any(character.isdigit() for character in str(stated[0]))
    if is_alphabetical or dates_itself or not conventions.since(2):
        return read or _read_timeline(column)
    return read if read is not None and list(read[0]) == list(stated) else (stated, codes.astype(float))


def _read_timeline(column: pd.Series) -> tuple[pd.Index, Array]:
    periods = pd.Index(list(column.unique()))
    if len(periods) < 2:
        return periods, np.zeros(len(periods))
    readings = [clock for clock in _readings(periods) if len(np.unique(clock)) == len(clock)]
    even = [clock for clock in readings if not len(_long_steps(np.sort(clock)))]
    # A few periods can be evenly spaced by accident, and then all readings have to agree.
    readings = even if even and len(periods) > 3 else even + readings
    if len({tuple(np.argsort(clock)) for clock in readings}) != 1:
        cause = "can be read in more than one order" if readings else "have no known order in time"
        raise BayesMexError(
            f"The periods in {column.name!r} ({examples(periods)}) {cause}. Give them as numbers, as dates "
            "(pd.to_datetime with format=), as labels such as 2011Q3 or 2011-07, or as an ordered Categorical."
        )
    order = np.argsort(readings[0])
    return periods[order], readings[0][order]


def _long_steps(clock: Array) -> Array:
    steps = np.diff(clock).astype(float)
    return np.flatnonzero(steps > 1.2 * steps.min(initial=np.inf))  # decimal years round their months


def _readings(periods: pd.Index) -> Iterator[Array]:
    """The times of the periods, in each way in which all of them can be read."""
    if isinstance(periods, pd.PeriodIndex | pd.TimedeltaIndex):
        yield np.asarray(periods.asi8, dtype=float)
    elif all(isinstance(period, datetime.date) for period in periods):
        yield _date_clock(pd.DatetimeIndex(periods))
    elif not (numbers := pd.to_numeric(pd.Series(periods), errors="coerce")).hasnans:
        yield _number_clock(numbers.to_numpy(dtype=float))
    else:
        labels = [str(period).strip() for period in periods]
        yield from list(_calendar_readings(labels)) or _counted_readings(labels)


def _number_clock(numbers: Array) -> Array:
    """The numbers themselves, unless they spell dates such as 20113, 201107 or 20110731."""
    if (numbers != np.round(numbers)).any() or not len(_long_steps(np.sort(numbers))):
        return numbers
    for base, parts in ((10, 4), (100, 4), (100, 12)):
        year, part = np.divmod(numbers, base)
        if ((year > 1600) & (year < 2300) & (part >= 1) & (part <= parts)).all():
            return year * parts + part
    if ((numbers > 1600e4) & (numbers < 2300e4)).all():
        dates = _parsed([f"{number:.0f}" for number in numbers], "%Y%m%d")
        return numbers if dates is None else _date_clock(dates)
    return numbers


def _date_clock(dates: Any) -> Array:
    """Months, working days or days, whichever the dates count."""
    days = np.asarray((dates.tz_localize(None) - pd.Timestamp("2000-01-03")) / pd.Timedelta(days=1))
    shortest = np.diff(np.sort(days)).min()
    if shortest >= 25 and len(_long_steps(np.sort(days))) == 0:
        return days
    if shortest >= 25:
        return np.asarray(12.0 * dates.year + dates.month)
    if shortest == 1 and (dates.day_of_week < 5).all():
        return days - 2 * (days // 7)
    return days if shortest >= 1 else np.asarray((dates - dates[0]) / pd.Timedelta(days=1))


def _parsed(labels: list[str], form: str) -> Any:
    try:
        return pd.DatetimeIndex([datetime.datetime.strptime(label, form) for label in labels])
    except ValueError:
        return None


def _matches(pattern: str, labels: list[str]) -> list[Any]:
    found = [re.fullmatch(pattern, label, re.IGNORECASE) for label in labels]
    return found if all(found) else []


def _years(texts: list[str]) -> Array:
    """Two-digit years fall in the centuries that keep them closest together."""
    years = np.array(texts, dtype=float)
    wrapped = np.where(years < 50, years + 100, years)
    return wrapped if years.max() < 100 and np.ptp(wrapped) < np.ptp(years) else years


def _calendar_readings(labels: list[str]) -> Iterator[Array]:
    year, gap = r"(?:FY)?'?(?P<year>\d{4}|\d\d)", r"[ \-_/:.]*"
    for letter, parts in _PARTS_OF_A_YEAR.items():
        part = r"(?P<part>\d\d?)"
        for form in (
            f"{year}{gap}{letter}{part}",
            f"{letter}{part}{gap}{year}",
            f"(?P<part>\\d){letter}{gap}{year}",
        ):
            if (found := _matches(form, labels)) and all(1 <= int(m["part"]) <= parts for m in found):
                yield parts * _years([m["year"] for m in found]) + [int(m["part"]) for m in found]
                return
    if found := _matches(rf"(\d{{4}}){gap}W(\d\d?)", labels):
        weeks = _parsed([f"{m[1]} {m[2]} 1" for m in found], "%G %V %u")
        if weeks is not None:
            yield _date_clock(weeks)
    if _matches(r"\d{4}-\d\d-\d\d[ T]\d\d:\d\d.*", labels):
        zoned = len({label[19:] for label in labels}) > 1
        dates = pd.to_datetime(labels, format="ISO8601", errors="coerce", utc=zoned)
        if not dates.hasnans:
            yield _date_clock(dates)
    spaced = [re.sub(r"[ \-_/:.,]+|(?<=\d)(?=[A-Za-z])|(?<=[A-Za-z])(?=\d)", " ", label) for label in labels]
    if (found := _matches(r"(\d{4}) ([1-4])", spaced)) and len({m[1] for m in found}) > 1:
        yield np.array([4.0 * int(m[1]) + int(m[2]) for m in found])
    for form in (*_DATE_FORMATS, "%b", "%B"):
        if (dates := _parsed(spaced, form)) is None:
            continue
        yield _date_clock(dates)
        if form in ("%b", "%B") and len(labels) < 12:
            yield np.where(dates.month < 7, 12, 0) + np.asarray(dates.month)  # across New Year


def _counted_readings(labels: list[str]) -> Iterator[Array]:
    """Labels that differ only in a counter, such as "wave 2", "FY99" or "2011/12"."""
    if len({re.sub(r"\d+", "#", label) for label in labels}) > 1:
        return
    numbers = zip(*(re.findall(r"\d+", label) for label in labels), strict=True)
    changing = [list(texts) for texts in numbers if len(set(texts)) > 1]
    if len(changing) == 1:
        two_digits = all(len(text) == 2 for text in changing[0])
        yield _years(changing[0]) if two_digits else np.array(changing[0], dtype=float)
    elif len(changing) == 2 and all(len(text) == 4 for text in changing[0]):
        first, second = np.array(changing, dtype=float)
        yield first if len(set(first)) == len(first) else first * second.max() + second


def helmert(periods: int) -> Array:
    """The orthonormal forward-differencing matrix, (T − 1) × T, that removes unit effects."""
    left = periods - 1 - np.arange(periods - 1.0)
    matrix = np.eye(periods - 1, periods) - np.triu(np.ones((periods - 1, periods)), 1) / left[:, None]
    return np.sqrt(left / (left + 1))[:, None] * matrix
