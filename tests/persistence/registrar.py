"""A synthetic registrar's tables, and the ways in which offices write their terms."""

from functools import cache

import numpy as np
import pandas as pd

FALL, WINTER, SPRING, SUMMER = 1, 2, 3, 4
COLUMNS = {"student": "id", "gpa": "term_gpa", "credits": "hours", "degree_term": "awarded"}

_NAMES = {FALL: "Fall", WINTER: "Winter", SPRING: "Spring", SUMMER: "Summer"}
_MONTHS = {FALL: 8, WINTER: 1, SPRING: 3, SUMMER: 6}


def _date(year, season):
    # The first day moves from year to year, and across the end of a month.
    return pd.Timestamp(year + (season > FALL), _MONTHS[season], 24) + pd.Timedelta(days=year % 11)


def _short(season):
    return _NAMES[season][:2].upper()


# Each takes the year in which the academic year starts, and the season.
STYLES = {
    "19951": lambda y, s: y * 10 + s,
    "Fall 1995": lambda y, s: f"{_NAMES[s]} {y + (s > FALL)}",
    "Spring 1995 after Fall 1995": lambda y, s: f"{_NAMES[s]} {y}",
    "1995FA": lambda y, s: f"{y + (s > FALL)}{_short(s)}",
    "FA95": lambda y, s: f"{_short(s)}{(y + (s > FALL)) % 100:02}",
    "95/FA": lambda y, s: f"{(y + (s > FALL)) % 100:02}/{_short(s)}",
    "199510": lambda y, s: y * 100 + s * 10,
    "199508": lambda y, s: (y + (s > FALL)) * 100 + _MONTHS[s],
    "1995-96/1": lambda y, s: f"{y}-{(y + 1) % 100:02}/{s}",
    "1995-1996 Fall": lambda y, s: f"{y}-{y + 1} {_NAMES[s]}",
    "1995-08": lambda y, s: f"{y + (s > FALL)}-{_MONTHS[s]:02}",
    "1995.1": lambda y, s: float(f"{y}.{s}"),
    "1995 T1": lambda y, s: f"{y} T{s}",
    "PeopleSoft": lambda y, s: (y + (s > FALL) - 1800) * 10 + _MONTHS[s],
    "timestamp": _date,
    "08/24/1995": lambda y, s: _date(y, s).strftime("%m/%d/%Y"),
    "24.08.1995": lambda y, s: _date(y, s).strftime("%d.%m.%Y"),
    "19950824": lambda y, s: int(_date(y, s).strftime("%Y%m%d")),
}


def restyled(codes, style):
    """Codes such as 19951, written in another style."""
    return codes.map({code: STYLES[style](*divmod(int(code), 10)) for code in codes.unique()})


def tables(quarters_until=0):
    """Terms, degrees and students for entrants of 1994 to 2003, on record to the summer 20034."""
    return tuple(table.copy() for table in _tables(quarters_until))


@cache
def _tables(quarters_until):
    rng = np.random.default_rng(1)
    terms, degrees, students = [], [], []
    for student in range(1, 901):
        entry, ability, earned = 1994 + student % 10, rng.normal(2.9, 0.5), 0
        sex, act = rng.choice(["F", "M"]), round(8 * ability)
        students.append((student, sex, act, rng.choice(["A", "B"]), 10000 + student % 97))
        for code in (10 * year + s for year in range(entry, 2004) for s in (1, 2, 3, 4)):
            year, season = divmod(code, 10)
            chance = {WINTER: 0.95 * (year < quarters_until), SUMMER: 0.3}.get(season, 0.95)
            if code > 10 * entry + 1 and rng.random() > chance:
                continue
            hours = 6 if season == SUMMER else 10 if year < quarters_until else 15
            gpa = round(float(np.clip(rng.normal(ability, 0.4), 0, 4)), 2)
            terms.append((student, code, gpa, hours))
            earned += hours
            if earned >= 120:
                degrees.append((student, code))
            if earned >= 120 or rng.random() < (0.2 if gpa < 2.3 else 0.02):
                break
    return (
        pd.DataFrame(terms, columns=["id", "term", "term_gpa", "hours"]),
        pd.DataFrame(degrees, columns=["id", "awarded"]),
        pd.DataFrame(students, columns=["id", "sex", "act", "race", "zip"]),
    )
