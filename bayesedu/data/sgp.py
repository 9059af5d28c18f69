"""Five years of grades and test scores in a US state, from the Center for Assessment."""

import pandas as pd

from bayesedu.data.download import SourceFile, parsed, read_r_table

SOURCE = SourceFile(
    "sgp",
    "sgpData.rda",
    "https://raw.githubusercontent.com/CenterForAssessment/SGPdata/"
    "2036406502dd1826e7bbdddb828f47cf8c8a0ff8/data/",
    "8856d6b865e353898c8f598b706ee11153903f1479bfd9331826c85b2d2118f1",
)
CREDIT = "Data: the Center for Assessment's anonymised exemplar, R package SGPdata (GPL 3)."


def sgp() -> pd.DataFrame:
    """79,931 pupils in grades 3 to 8, as a wide table that `Retention` reads.

    There are no covariates and no flags: a repeated grade shows only in the next year's.

    Returns
    -------
    A row for each `student`, with `grade_2021` to `grade_2025` and `score_2021` to `score_2025`.
    """
    table = parsed(SOURCE, read_r_table).astype({"ID": "int64"})
    names = table.columns.str.lower().str.replace("ss_", "score_").str.replace("id", "student")
    table = table.set_axis(names, axis=1)
    table.attrs = {"note": CREDIT}
    return table
