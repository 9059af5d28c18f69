"""One form of a licensure exam, from Cizek and Wollack (2016)."""

from pathlib import Path

import pandas as pd

from bayesedu.data.download import SourceFile, parsed, read_r_table

SOURCE = SourceFile(
    "credential",
    "CredentialForm1.RData",
    "https://raw.githubusercontent.com/cran/LNIRT/8e79cd48ea24809595c1d2af99aeae3195b7724c/data/",
    "34a8efa37d53308f04b212b2f2146b023fdcec818481b0e86bad3479f3294d61",
)
CREDIT = "Data: Cizek and Wollack (2016), through the R package LNIRT (GPL 3)."

_ITEMS = [f"iraw.{number}" for number in range(1, 171)]


def licensure() -> pd.DataFrame:
    """1,635 sittings of a 170-item exam, in the layout of `Retaking`. The pass mark is not known.

    The source has one more, which is left out because its attempt is 0.

    Returns
    -------
    A row for each sitting: `student`, `attempt` (5 for any after the fourth), the `score`, its
    halves on the `odd` and `even` items, and `abroad`, which is 1 unless the country is the USA.
    """
    table = parsed(SOURCE, _read)
    table = table[table["attempt"] > 0].reset_index(drop=True)
    table.attrs = {"note": f"{CREDIT} One sitting, whose attempt is 0, is left out."}
    return table


def _read(path: Path) -> pd.DataFrame:
    """Only these columns reach the cache: the source also marks people suspected of cheating."""
    source = read_r_table(path)
    halves = {"odd": _ITEMS[::2], "even": _ITEMS[1::2], "score": _ITEMS}
    return pd.DataFrame(
        {
            "student": source.index + 1,
            "attempt": source["Attempt"].astype("str").replace("4+", "5").astype("int64"),
            **{name: source[items].sum(axis=1).astype("int64") for name, items in halves.items()},
            "abroad": (source["Country"].astype("str") != "USA").astype("int64"),
        }
    )
