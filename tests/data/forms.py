"""The ways in which people save a table. Each form writes a DataFrame, and returns the path."""

import pandas as pd
import pyreadstat


def text(suffix=".csv", encoding="utf-8", above="", **to_csv):
    def save(frame, folder):
        path = folder / f"students{suffix}"
        path.write_bytes((above + frame.to_csv(**{"index": False} | to_csv)).encode(encoding))
        return path

    return save


def changed(change, save=None):
    return lambda frame, folder: (save or text())(change(frame), folder)


def excel(frame, folder, **to_excel):
    path = folder / "students.xlsx"
    frame.to_excel(path, **{"index": False} | to_excel)
    return path


def excel_with_title(frame, folder):
    path = folder / "students.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"Notes": ["Synthetic students"]}).to_excel(
            book, sheet_name="About", index=False
        )
        frame.to_excel(book, sheet_name="Data", index=False, startrow=3, startcol=1, na_rep="#N/A")
        book.sheets["Data"]["A1"] = "Office of the Registrar"
    return path


def legal_names(frame):
    return frame.rename(columns=lambda name: name.replace("+", "_")[:32])


def stata(frame, folder, version=118):
    path = folder / "students.dta"
    legal_names(frame).to_stata(path, write_index=False, version=version)
    return path


def labelled(write, suffix):
    """Text is stored as codes from 1, and 0 or 1 as 2 for "No" and 1 for "Yes"."""

    def save(frame, folder):
        frame, labels = legal_names(frame), {}
        for name, column in frame.items():
            values = sorted(column.dropna().unique(), reverse=True)
            if column.dtype == "str":
                labels[name] = dict(enumerate(values, 1))
                frame[name] = column.map({v: k for k, v in labels[name].items()})
            elif values == [1, 0]:
                labels[name] = {1: "Yes", 2: "No"}
                frame[name] = 2 - column
        write(frame, str(folder / f"students{suffix}"), variable_value_labels=labels)
        return folder / f"students{suffix}"

    return save


def spss(frame, folder):
    pyreadstat.write_sav(legal_names(frame), str(folder / "students.sav"))
    return folder / "students.sav"


def parquet(frame, folder):
    frame.to_parquet(folder / "students.parquet")
    return folder / "students.parquet"


def with_empty_rows(frame, folder):
    path = text()(frame, folder)
    header, first, *rest = path.read_text("utf-8").splitlines()
    empty = "," * (frame.shape[1] - 1)
    path.write_text("\n".join(["", header, "", first, empty, *rest, empty, "", ""]), "utf-8")
    return path


def as_r_table(frame, folder):
    path = folder / "students.txt"
    numbered = frame.set_axis([str(k + 1) for k in range(len(frame))])
    numbered.to_csv(path, sep=" ", na_rep="NA", index_label=False, quoting=2)
    return path


def worded(yes, no):
    def change(frame):
        flags = [name for name in frame if set(frame[name].dropna()) == {0, 1}]
        return frame.assign(**{name: (frame[name] * 1).map({1: yes, 0: no}) for name in flags})

    return change


FORMS = {
    "csv": text(),
    "byte-order mark": text(encoding="utf-8-sig", lineterminator="\r\n"),
    "utf-16": text(".txt", "utf-16", sep="\t", lineterminator="\r\n"),
    "utf-16 without a mark": text(".txt", "utf-16-be", sep="\t"),
    "windows code page": text(encoding="cp1252"),
    "old mac line ends": text(lineterminator="\r"),
    "tsv": text(".tsv", sep="\t"),
    "semicolons": text(sep=";"),
    "pipes": text(".txt", sep="|"),
    "decimal commas": text(sep=";", decimal=","),
    "quoted decimal commas": text(decimal=","),
    "everything quoted": text(quoting=1),
    "sep line": text(above="sep=;\r\n", sep=";"),
    "title": text(above="Office of the Registrar, autumn\nExported:,2024-09-01\n\n"),
    "empty rows": with_empty_rows,
    "index column": text(index=True),
    "r table": as_r_table,
    "headers in capitals": changed(lambda f: f.rename(columns=lambda c: f" {c.upper()}\xa0")),
    "shuffled": changed(lambda f: f.sample(frac=1, random_state=0), text(index=True)),
    "r missing": text(na_rep="NA"),
    "stata missing": text(na_rep="."),
    "excel missing": text(na_rep="#N/A"),
    "true and false": changed(worded("TRUE", "FALSE")),
    "yes and no": changed(worded("Yes", "no")),
    "excel": excel,
    "excel logicals": changed(worded(True, False), excel),
    "excel with a title": excel_with_title,
    "stata": stata,
    "stata 10": lambda frame, folder: stata(frame, folder, 114),
    "stata labels": labelled(pyreadstat.write_dta, ".dta"),
    "spss": spss,
    "spss labels": labelled(pyreadstat.write_sav, ".sav"),
    "parquet": parquet,
}
