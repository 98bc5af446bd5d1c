"""The tables of docs/reproduction.md, from the folders of the five papers' studies.

for name in sm-mfea matea amtde-pd imto mfea-oc; do jemto study $name --out out/$name; done
python benchmarks/reproduction.py out/sm-mfea out/matea out/amtde-pd out/imto out/mfea-oc
"""

import sys

import pandas as pd
from common import show

from jemto.study import load_study, published


def judged_rows(folder: str) -> pd.DataFrame:
    """Values and counts alike. The proposed methods' rows are those that have a control."""
    study = load_study(folder)
    rows = pd.concat([published.rows(study), published.counts(study)], ignore_index=True)
    rows = rows[rows.verdict.isin(published.VERDICTS)]
    names = {label: result.algorithm for (_, label), result in study.results.items()}
    controlled = rows["control's verdict"].isin(published.VERDICTS)
    return rows.assign(paper=study.name, name=rows.method.map(names), proposed=controlled)


def tally(rows: pd.DataFrame) -> list[str]:
    matches, better, worse = ((rows.verdict == said).sum() for said in published.VERDICTS)
    return [f"{matches} of {len(rows)}", f"{matches / len(rows):.0%}", str(better), str(worse)]


def main(*folders: str) -> None:
    rows, columns = pd.concat(map(judged_rows, folders), ignore_index=True), ["match", "", "better", "worse"]
    proposed = rows[rows.proposed]
    groups = [*proposed.groupby(["paper", "table"], sort=False), (("all", ""), proposed)]
    table = [[*key, *tally(own), (own["control's verdict"] == "matches").sum()] for key, own in groups]
    show(["paper", "table", *columns, "control matches"], table)
    groups = rows.groupby(["paper", "table", "method"], sort=False)
    show(["paper", "table", "method", *columns], [[*key, *tally(own)] for key, own in groups])
    others = rows[~rows.name.isin(proposed.name) & rows.against.isna()]
    show(["rival", *columns], [[name, *tally(own)] for name, own in others.groupby("name", sort=False)])


if __name__ == "__main__":
    main(*sys.argv[1:])
