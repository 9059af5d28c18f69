"""Maths scores and retention in US primary schools, from the Sustaining Effects Study."""

import pandas as pd

from bayesedu.data.download import SourceFile, parsed, read_r_table

SOURCE = SourceFile(
    "sustaining_effects",
    "egsingle.rda",
    "https://raw.githubusercontent.com/cran/mlmRev/c8aa7c705e1fb8ad5d009e8891ba15b3dd96130b/data/",
    "469df44b6b3ec6e113e3a5399f436f81e7bb8aadd60125c07a2409d29de8c400",
)
CREDIT = "Data: US Sustaining Effects Study, through HLM and the R package mlmRev (GPL 2 or later)."

# The source centres its six years on zero.
_MIDDLE_YEAR = 3.5


def sustaining_effects() -> pd.DataFrame:
    """1,721 pupils in kindergarten (grade 0) to grade 5, in the layout of `Retention`.

    Pupils enter in different grades; 18 have a gap year and 17 skip a grade. Nobody drops out.

    Returns
    -------
    A row for each pupil and year: `student`, `year`, `grade`, `retained`, `math` (on one scale for
    all grades), `female`, `black`, `hispanic`, `school_low_income` (per cent), `school`, and
    `wave`, which is the year again, for use as a covariate. `retained` flags the year that was
    failed, and is empty where the next year is not observed.
    """
    return as_panel(parsed(SOURCE, read_r_table))


def as_panel(source: pd.DataFrame) -> pd.DataFrame:
    """Reshape the source table, whose own flag marks the repeated year and not the failed one."""

    def flag(column: str, yes: str = "1") -> pd.Series:
        return (source[column].astype("str") == yes).astype("int64")

    panel = pd.DataFrame(
        {
            "student": pd.factorize(source["childid"].astype("str"), sort=True)[0] + 1,
            "year": (source["year"] + _MIDDLE_YEAR).astype("int64"),
            "grade": source["grade"].astype("int64"),
            "retained": flag("retained"),
            "math": source["math"],
            "female": flag("female", "Female"),
            "black": flag("black"),
            "hispanic": flag("hispanic"),
            "school_low_income": source["lowinc"],
            "school": source["schoolid"].astype("str").astype("int64"),
        }
    ).sort_values(["student", "year"], ignore_index=True)
    following = panel.groupby("student")[["year", "retained"]].shift(-1)
    panel["retained"] = following["retained"].where(following["year"] == panel["year"] + 1)
    panel["wave"] = panel["year"]
    panel.attrs = {"note": CREDIT}
    return panel
