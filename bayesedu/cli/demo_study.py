"""The demo: a synthetic registrar's three files, and a study of them."""

from pathlib import Path

import pandas as pd

from bayesedu.persistence import Persistence
from bayesedu.report.tables import export
from bayesedu.tools.files import replacing

_STUDENTS = 2000
_STUDY = """\
# A study of synthetic records. `bayesedu init persistence` writes one like it for your own.
format = 1
model = "persistence"

[data]
path = "synthetic_terms.csv"
degrees = "synthetic_degrees.csv"
students = "synthetic_students.csv"

[options]
covariates = "female + entry_score"

[sampler]
method = "nuts"
seed = 1

[policies]
tutoring = "tutoring"
higher_load = "higher_load"
milder_dismissal = "milder_dismissal"
no_learning = "no_learning"

[compare]
draws = 200
"""


def write_study(folder: Path) -> Path:
    """Write the tables and their study file, and return the study's path."""
    for name, table in _tables().items():
        export(table, folder / f"synthetic_{name}.csv")
    with replacing(folder / "demo.toml") as partial:
        partial.write_text(_STUDY, encoding="utf-8")
    return folder / "demo.toml"


def _tables() -> dict[str, pd.DataFrame]:
    records = Persistence.example(_STUDENTS).data.round(2)
    records.attrs = {}  # The files' names say that they are synthetic.
    traits = ["student", "female", "entry_score", "entry_credits"]
    degrees = records.loc[records["graduated"], ["student", "term"]]
    return {
        "terms": records[["student", "term", "gpa", "credits"]],
        "degrees": degrees.rename(columns={"term": "degree_term"}),
        "students": records[traits].drop_duplicates(),
    }
