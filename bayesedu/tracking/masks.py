"""Hides from a simulated table what the real records do not show."""

import numpy as np
import pandas as pd

from bayesedu._types import Array
from bayesedu.tracking.data import college_columns, year_columns
from bayesedu.tracking.system import NONE, PART_TIME, SchoolSystem


def years_before(real: pd.DataFrame) -> Array:
    """The years that each pupil spent at school before their first row."""
    first = real.drop_duplicates("student")
    return (first["year"] - first["entry_year"]).to_numpy(dtype=np.int64)


def as_recorded(table: pd.DataFrame, real: pd.DataFrame, system: SchoolSystem) -> pd.DataFrame:
    """Cut `table` to each pupil's window, and blank the cells that are blank in `real`.

    A year past a pupil's real record is seen as its last year was.
    """
    people = real.groupby("student", sort=False)["year"]
    start, end = (table["student"].map(bound) for bound in (people.min(), people.max()))
    keys = pd.MultiIndex.from_arrays([table["student"], np.minimum(table["year"], end)])
    like = real.set_index(["student", "year"]).reindex(keys, fill_value=None).set_axis(table.index)
    in_gap = like["entry_year"].isna()
    # These have no grade or certificate to record, and the others have none where they lack one.
    graded = ~like["program"].isin([NONE, PART_TIME])
    hidden = {name: like[name].isna() & graded for name in year_columns(system)[:3]}
    for name in year_columns(system):
        blank = hidden.get(name, hidden["certificate"]) | bool(real[name].isna().all())
        table[name] = table[name].mask(blank)

    last = table["year"].groupby(table["student"]).transform("max")
    for name in college_columns(system):
        blank = like[name].isna().groupby(table["student"]).transform("all")
        if name == "degree":
            blank &= ~like["college"].eq(NONE) | bool(real[name].isna().all())
        table[name] = table[name].mask(blank | (last > table["last_year"]))
    # The last row that the records could show must stay, to say that the pupil was at school.
    final = table["year"] == np.minimum(last, table["last_year"])
    seen = (table["year"] >= start) & (table["year"] <= table["last_year"]) & (~in_gap | final)
    return table[seen].reset_index(drop=True)
