"""Young people in Northern Ireland from age 16, from McVicar and Anyadike-Danes (2002)."""

import pandas as pd

from bayesedu.data.download import SourceFile, parsed, read_r_table

SOURCE = SourceFile(
    "mvad",
    "mvad.RData",
    "https://raw.githubusercontent.com/cran/TraMineR/1d83bc0f33d8647dfdc00c2c84e1d8c774a09d61/data/",
    "f8ee28f6f57a2a7535a26d5bea4e2a6fa9c0985c06f97dd265f0afe953e6f55d",
)
CREDIT = "Data: McVicar and Anyadike-Danes (2002), through the R package TraMineR (GPL 2 or later)."

_PROGRAMS = {"training": "training", "FE": "further_education", "school": "school"}
_FLAGS = {"male": "male", "good_gcse": "gcse5eq", "professional_father": "fmpr"}
_YEARS = range(1993, 1999)


def mvad() -> pd.DataFrame:
    """712 people's education from 1993 to 1998, in the layout of `Tracking(incomplete=True)`.

    A year's program is the status in October. The rows stop at a person's first October in none of
    the three programs, so later returns to them are not shown. There are no grades, certificates
    or degrees.

    Returns
    -------
    A row for each person and year: `student`, `year`, `program` (training, further_education,
    school, or none for those who never start), `entry_age`, `college` (higher_education if entered
    in any month, or none), `male`, `good_gcse`, `professional_father` and the sampling `weight`.
    """
    source = parsed(SOURCE, read_r_table)
    status = source[[f"Oct.{year % 100}" for year in _YEARS]].astype("str").set_axis(_YEARS, axis=1)
    program = status.apply(lambda column: column.map(_PROGRAMS))
    program = program.where(program.notna().cummin(axis=1)).fillna({_YEARS[0]: "none"})
    went_on = (source.filter(like=".9").astype("str") == "HE").any(axis=1)
    people = pd.DataFrame(
        {
            "student": source["id"].astype("int64"),
            "entry_age": 16,
            "college": went_on.map({True: "higher_education", False: "none"}),
            **{
                ours: (source[c].astype("str") == "yes").astype("int64")
                for ours, c in _FLAGS.items()
            },
            "weight": source["weight"],
        }
    )
    years = program.assign(student=people["student"]).melt("student", None, "year", "program")
    table = years.dropna().astype({"year": "int64"}).merge(people, on="student")
    table = table.sort_values(["student", "year"], ignore_index=True)
    table.attrs = {"note": CREDIT}
    return table
