"""Transcripts from the MIDFIELD practice data (Layton, Long, Ohland, Orr and Lord; CC0)."""

import warnings

import numpy as np
import pandas as pd

from bayesedu.data.download import SourceFile, parsed, read_r_table
from bayesedu.data.readers.cells import whole_if_possible
from bayesedu.errors import DataWarning, unknown

_URL = (
    "https://raw.githubusercontent.com/MIDFIELDR/midfielddata/"
    "aca5557aa4eb61f7b6789ef4408986f317ba3bbc/data/"
)
_CHECKSUMS = {
    "student": "855e9979b3c2ba45c3b278a36d5abe2cecd821aabd7c62d9f47993189f728858",
    "degree": "b485e6c7dbff1943c5568a1e908fed439578f2cde4dccfa643498d0e99c22862",
    "term": "dc52b5a1e4f7d0d7fe3d777ed510a43451175c968b93420cf2ec88d7a9e04cab",
}
SOURCES = {k: SourceFile("midfield", f"{k}.rda", _URL, v) for k, v in _CHECKSUMS.items()}

_INSTITUTIONS = "ABCDEFGHJKLM"
_FALL, _SPRING = 1, 3
_SEMESTERS = 8
# A cohort is kept if the records reach the fall of its seventh year. With less, students who are
# still working towards a degree would look like leavers.
_YEARS_FOLLOWED = 6
_NOTE = (
    "MIDFIELD practice data (Layton, Long, Ohland, Orr and Lord): real records offered for "
    "practice, not for inference about the institution."
)


def midfield_tables(institution: str = "B") -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """One institution's real term, degree and student tables, for `Persistence`.

    The rows and the column names are the source's own. The degree records of institutions A and J
    look incomplete.

    Parameters
    ----------
    institution
        A letter from A to M, other than I.

    Returns
    -------
    terms, degrees, students : DataFrame
        A row for each student and term, for each degree, and for each student; `mcid` joins them.
    """
    letter = str(institution).upper()
    if letter not in list(_INSTITUTIONS):
        raise unknown("institution", institution, _INSTITUTIONS)

    def rows_of(name: str) -> pd.DataFrame:
        table = parsed(SOURCES[name], read_r_table)
        table = table[table["institution"] == f"Institution {letter}"].reset_index(drop=True)
        table.attrs = {"note": _NOTE}
        return table

    return rows_of("term"), rows_of("degree"), rows_of("student")


def midfield(institution: str = "B") -> pd.DataFrame:
    """Real transcripts of first-time students who entered in a fall term, for `Dropout`.

    Semesters count the fall and spring terms in which a student was enrolled, up to eight. A
    student without a degree who has fewer gets a last row with `enrolled` 0, so leaving includes
    transferring out. The degree records of institutions A and J look incomplete.

    Parameters
    ----------
    institution
        A letter from A to M, other than I.

    Returns
    -------
    DataFrame
        `student`, `semester`, `enrolled`, `gpa`, `cohort`, `male` and `act`. A warning counts the
        grades that are returned as missing. `act` is complete at B; at G and H it does not vary,
        and at a few other institutions it is missing for some students.
    """
    terms, degrees, students = midfield_tables(institution)
    letter = str(institution).upper()
    rows = _semesters(terms).merge(
        students[students["transfer"] == "First-Time in College"], on="mcid"
    )
    unusable = ~rows["gpa_term"].between(0, 4)
    if unusable.any():
        message = (
            f"{unusable.sum()} term GPAs at institution {letter} are missing or off the scale."
        )
        warnings.warn(f"{message} They are returned as missing.", DataWarning, stacklevel=2)
    table = pd.DataFrame(
        {
            "student": pd.factorize(rows["mcid"], sort=True)[0] + 1,
            "semester": rows["semester"],
            "enrolled": 1,
            "gpa": rows["gpa_term"].mask(unusable),
            "cohort": rows["cohort"],
            "male": whole_if_possible(rows["sex"].map({"Female": 0, "Male": 1}).astype("float64")),
            "act": whole_if_possible(rows["act_comp"]),
        }
    )
    last = table[~rows["mcid"].isin(degrees["mcid"])].drop_duplicates("student", keep="last")
    last = last[last["semester"] < _SEMESTERS]
    exits = last.assign(semester=last["semester"] + 1, enrolled=0, gpa=np.nan)
    table = pd.concat([table, exits]).sort_values(["student", "semester"], ignore_index=True)
    table.attrs = {"note": _NOTE}
    return table


def _semesters(terms: pd.DataFrame) -> pd.DataFrame:
    """The first eight fall and spring terms of those who entered in a fall, early enough."""
    terms = terms.assign(term=terms["term"].astype("int64"))
    terms = terms[(terms["term"] % 10).isin([_FALL, _SPRING])].drop_duplicates(["mcid", "term"])
    terms = terms.sort_values(["mcid", "term"])
    by_student = terms.groupby("mcid")["term"]
    entry = by_student.transform("min")
    terms = terms.assign(semester=by_student.cumcount() + 1, cohort=entry // 10)
    last_fall = terms.loc[terms["term"] % 10 == _FALL, "term"].max() // 10
    followed = (entry % 10 == _FALL) & (terms["cohort"] <= last_fall - _YEARS_FOLLOWED)
    return terms[followed & (terms["semester"] <= _SEMESTERS)]
