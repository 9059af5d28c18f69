"""Places term codes in time, however an office writes them.

A time is a whole number: `YEAR` times the year, plus a position within the year. It orders terms
and tells which recur. It is not a date, since 19953 may well be the spring of 1996.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from functools import lru_cache
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.errors import DataError

YEAR = 1000
UNKNOWN = -1
"""The time of a code that is missing or cannot be read."""

NEVER = 10**15
"""A time after every other."""

type Family = Literal["years", "seasons", "numbered", "dates", "short", "counted"]

WINTER, SPRING, SUMMER, FALL = 40, 250, 500, 700
_SEASONS = {
    word: position
    for position, words in {
        20: "intersession interim january jterm j wintermester",
        WINTER: "winter win wint wi wn wt w hilary lent hiver invierno",
        SPRING: "spring spr sprg sp s fs easter trinity printemps primavera voorjaar frühjahr",
        400: "maymester",
        SUMMER: "summer sum summ su sm u ss sose sommer sommersemester été ete verano zomer",
        FALL: "fall fal fa fl f autumn aut au hs herbst michaelmas automne otoño najaar",
        760: "ws wise wintersemester",
    }.items()
    for word in words.split()
}
_SESSIONS = {"i": 1, "ii": 2, "iii": 3, "iv": 4, "a": 1, "b": 2, "c": 3, "d": 4}
_FILLER = {"term", "semester", "sem", "quarter", "qtr", "trimester", "session", "ay", "st", "nd"}
_FILLER |= {"rd", "th"}
_TOKEN = re.compile(r"[^\W\d_]+|\d+")
_FULL_YEAR = re.compile(r"(?<!\d)(?:19|20|21)\d\d")
_NEXT_YEAR = re.compile(r"\s?[-/\u2013]\s?(\d{4}|\d\d)(?!\d)")
_SHORT_YEAR = re.compile(r"(?<!\d)\d\d(?!\d)")
_DAY_AND_MONTH = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(?:\d{4}|\d\d)(?!\d)")
_DATE = re.compile(
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d{8}$|.*(jan|feb|mar|apr|may|ju[nl]|aug|sep|oct|nov|dec)"
)
_FIRST_SHORT_YEAR = 1960
_DAYS = 365


def spell(code: Any) -> str:
    """A code as text, the same whether it came as 19951, 19951.0 or a date at midnight."""
    if isinstance(code, Real) and not isinstance(code, bool):
        return f"{float(code):.12g}"
    if not isinstance(code, str | date | pd.Period | np.datetime64):
        raise ValueError("it is not a term")
    return re.sub(r"(?<=\d)(\.0|[ T]00:00:00(\.0+)?)$", "", " ".join(str(code).split()))


def distinct(codes: Any) -> tuple[Array, list[str]]:
    """Each code's place among the distinct spellings (-1 if it is missing), and those."""
    place, values = pd.factorize(codes if isinstance(codes, pd.Series) else pd.Series(list(codes)))
    return place, [spell(value) for value in values]


@dataclass(frozen=True)
class Code:
    """One way of writing terms.

    Attributes
    ----------
    family
        As in 1995-96 ("years"), FA95 ("seasons"), 19951 ("numbered"), 1995-08-28 ("dates"),
        PeopleSoft's 2198 ("short"), or 17 ("counted").
    cycle
        How many counted terms make a year.
    late
        Seasons before this position fall a year later than they say, as where "Spring 1995"
        follows "Fall 1995".
    """

    family: Family
    cycle: int = 1
    late: int = 0

    @property
    def tolerance(self) -> int:
        """How far a term strays from its usual position: three weeks, if it is a date."""
        return 60 if self.family == "dates" else 0

    def times(self, codes: Any) -> Array:
        """The time of each code, or `UNKNOWN`."""
        place, texts = distinct(codes)
        found = _dates(texts) if self.family == "dates" else map(self._time, texts)
        return np.array([*(UNKNOWN if t is None else t for t in found), UNKNOWN])[place]

    def moved(self, text: str, years: int) -> str:
        """The code of the same term, some years on."""
        if self.family in ("counted", "short"):
            return str(int(text) + years * (10 if self.family == "short" else self.cycle))
        if self.family == "dates":
            return self.date(self.times([text])[0] + years * YEAR)
        written = _year(text)
        assert written is not None
        year, start, end, _ = written
        following = iter(range(year + years, year + years + 2))
        digits = re.sub(r"\d+", lambda old: str(next(following))[-len(old[0]) :], text[start:end])
        return text[:start] + digits + text[end:]

    @staticmethod
    def date(time: int) -> str:
        """The date at a time."""
        day = date.fromordinal(1 + round(time % YEAR * _DAYS / YEAR) % _DAYS)
        return day.replace(year=time // YEAR).isoformat()

    def position_of(self, name: str) -> int | None:
        """The position within a year of a term named without one: "Fall", or 3."""
        if self.family == "seasons":
            return _season(_TOKEN.findall(name.lower())) if not _year(name) else None
        if self.family == "dates" or not re.fullmatch(r"\d\d?|[A-Da-d]", name):
            return None
        return None if self.family == "counted" else _SESSIONS.get(name.lower()) or int(name)

    def _time(self, text: str) -> int | None:
        if self.family in ("counted", "short"):
            if not re.fullmatch(r"\d{1,4}", text):
                return None
            year, position = divmod(int(text), 10 if self.family == "short" else self.cycle)
            return year * YEAR + position
        if not (written := _year(text, ranges=self.family != "numbered" or None)):
            return None
        year, start, end, is_range = written
        rest = text[:start] + " " + text[end:]
        tokens = [token for token in _TOKEN.findall(rest.lower()) if token not in _FILLER]
        if self.family == "years":
            return year * YEAR if not tokens and end - start > 2 else None
        if self.family == "numbered":
            found = _number(tokens, rest) if end - start > 2 else None
            return None if found is None else year * YEAR + found
        if (found := _season(tokens)) is None:
            return None
        return (year + (found < (FALL if is_range else self.late))) * YEAR + found


def recognise(texts: Sequence[str]) -> Code:
    """The family that reads the most of these distinct codes. The caller refuses the others."""
    whole = np.unique([int(text) for text in texts if re.fullmatch(r"\d{1,4}", text)])
    if 2 * len(whole) > len(texts) and not any(re.fullmatch(r"\d{4}\.\d+", t) for t in texts):
        # PeopleSoft's last digit takes at most five values, so a fifth of its steps are jumps.
        if len(whole) > 1 and whole[0] >= 10 and (np.diff(whole) == 1).mean() <= 0.83:
            return Code("short")
        return Code("years" if whole[0] >= 1900 and whole[-1] < 2100 else "counted")
    # "1995S1" is the first semester, unless other codes name the fall.
    seasons = Code("seasons").times(texts)
    has_fall = (seasons[seasons != UNKNOWN] % YEAR >= FALL).any()
    families: list[Family] = ["years", "numbered", "seasons", "dates"]
    if has_fall:
        families.insert(1, "seasons")
    return max(map(Code, families), key=lambda code: (code.times(texts) != UNKNOWN).sum())


def shapes(texts: Iterable[str]) -> set[str]:
    """What the codes look like with every digit a 9, which tells 19951 from 1995-05."""
    return {re.sub(r"\d", "9", text) for text in texts}


def _year(text: str, ranges: bool | None = True) -> tuple[int, int, int, bool] | None:
    """The year in a code, where it starts and ends, and whether it is a range such as 1995-96.

    With `ranges` None, 2001-02 is a range only if something else is left to name the term.
    """
    if not (match := _FULL_YEAR.search(text) or _SHORT_YEAR.search(text)):
        return None
    year = int(match[0])
    if len(match[0]) == 2:
        year = _FIRST_SHORT_YEAR + (year - _FIRST_SHORT_YEAR) % 100
    following = _NEXT_YEAR.match(text, match.end())
    if following and str(year + 1).endswith(following[1]):
        rest = text[: match.start()] + text[following.end() :]
        if ranges or _TOKEN.search(rest):
            return year, match.start(), following.end(), True
    return year, match.start(), match.end(), False


def _season(tokens: list[str]) -> int | None:
    tokens = [token for token in tokens if token not in _FILLER]
    named = [token for token in tokens if token in _SEASONS]
    others = [token for token in tokens if token not in _SEASONS]
    if len(named) != 1 or len(others) > 1:
        return None
    session = _ordinal(others[0]) if others else 0
    if session is None or session > 9:
        return None
    # Beside FA and SP, S1 and S2 are the summer's sessions.
    return (SUMMER if named == ["s"] and session else _SEASONS[named[0]]) + session


def _number(tokens: list[str], rest: str) -> int | None:
    tokens = [token for token in tokens if token not in ("s", "t", "q", "h", "p")] or tokens
    if len(tokens) != 1:
        return None if tokens or rest.strip() else 0
    return _ordinal(tokens[0])


def _ordinal(token: str) -> int | None:
    return int(token) if re.fullmatch(r"\d\d?", token) else _SESSIONS.get(token)


def _dates(texts: list[str]) -> list[int | None]:
    pairs = [match for text in texts if (match := _DAY_AND_MONTH.match(text))]
    day_first = _is_day_first(pairs)
    return [_date(text, day_first and bool(_DAY_AND_MONTH.match(text))) for text in texts]


@lru_cache(maxsize=2**14)
def _date(text: str, day_first: bool) -> int | None:
    if not (_DAY_AND_MONTH.match(text) or (_DATE.match(text.lower()) and re.search(r"\d\d", text))):
        return None
    # A spreadsheet shows the first of a month as Sep-95.
    text = re.sub(r"^([A-Za-z]+)[- ](\d\d)$", r"1 \1 \2", text)
    day = pd.to_datetime(text, errors="coerce", format="mixed", dayfirst=day_first)
    if not isinstance(day, pd.Timestamp) or day.year < 1900:
        return None
    passed = day.day_of_year - 1 - (day.is_leap_year and day.month > 2)
    return day.year * YEAR + round(passed * YEAR / _DAYS)


def _is_day_first(pairs: list[re.Match[str]]) -> bool:
    first, second = ({int(match[k]) for match in pairs} for k in (1, 3))
    if all(match[1] == match[3] for match in pairs) or max(second) > 12 >= max(first):
        return False
    if max(first) > 12 or pairs[0][2] == ".":
        return True
    # Terms start in several months, so a number that never changes is the day.
    if (len(first) == 1) != (len(second) == 1):
        return len(first) == 1
    doubtful = next(match[0] for match in pairs if match[1] != match[3])
    raise DataError(
        f"The date {doubtful} could have the day or the month first. Write dates as 1995-08-28."
    )
