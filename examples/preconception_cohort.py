"""A preconception cohort, from its Stata file to a paper's tables and figures, in paper/. The data are simulated."""

from pathlib import Path

import pandas as pd

import jaxfecund as jf

out = Path("paper")
out.mkdir(exist_ok=True)
df = jf.read(Path(__file__).parent / "data" / "cohort.dta", na="height=-99")
df["bmi"] = df.weight / (df.height / 100) ** 2
labels = {"bmi": "Body mass index (kg/m²)"}  # the other columns have labels in the file

# Cycles from dates. A pregnancy's last period begins its cycle; without one, only completed cycles count.
entry, lmp, last = ((df[date] - df.began).dt.days / df.length for date in ("enrolled", "lmp", "last_seen"))
df = df.assign(entry=entry // 1, pregnant=lmp.notna(), time=(lmp.round() + 1).fillna(last // 1))
df["measured"] = df.bmi.notna()  # so that every table and figure has the same couples
main = {"time": "time", "event": "pregnant", "entry": "entry", "censor_at": 12, "subset": "measured"}
study = jf.Study.from_couples(df, **main)
print(study)

groups = study.to_frame().groupby("caff", observed=True)
rows = {"Couples": groups.size().map("{:,}".format)}
for name in ("age", "bmi"):
    rows[name] = groups[name].apply(lambda x: f"{x.mean():.1f} ({x.std():.1f})")
for name in ("smk", "par"):
    rows[name] = groups[name].apply(lambda x: f"{x.sum():.0f} ({x.mean():.0%})")
table1 = pd.DataFrame(rows).T.rename(columns=df.attrs["value_labels"]["caff"])
title = "Table 1. Mean (SD) or number (%) at enrolment, by caffeine intake (mg/day)"
jf.export(table1, out / "table1.docx", labels=df.attrs["column_labels"] | labels, title=title)

covariates = "rcs(age, 4) + smk + par"
caffeine = jf.ratio_table(study, "caff", adjust=f"{covariates} + bmi", trend=True)
bmi = jf.ratio_table(study, "bmi", adjust=f"{covariates} + caff", quantiles=4)
title = "Table 2. Caffeine intake, body mass index and fecundability"
for kind in ("docx", "tex", "xlsx", "html"):
    jf.export([caffeine, bmi], out / f"table2.{kind}", labels=labels, title=title)
strata = jf.ratio_table(study, "caff", adjust=f"{covariates} + bmi", by="par", trend=True)
jf.export(strata, out / "table3.docx", labels=labels, title="Table 3. Caffeine intake and fecundability, by parity")
print(caffeine[["adjustment", "level", "conceptions", "cycles", "ratio", "lower", "upper"]].round(2))

changes = {"Main analysis": {}, "Without the first cycle": {"enter_at": 1}, "First six cycles": {"censor_at": 6}}
changes["Enrolled within two cycles"] = {"subset": "measured and entry <= 2"}
studies = {name: jf.Study.from_couples(df, **main | change) for name, change in changes.items()}
checks = {name: jf.ratio_table(each, "caff", adjust=f"{covariates} + bmi") for name, each in studies.items()}
jf.export(checks, out / "table4.docx", labels=labels, title="Table 4. Sensitivity analyses of caffeine intake")

fit = jf.fit(jf.HazardRegression(f"caff + {covariates} + I(bmi / 5)"), study)
figures = {
    "life_table": jf.plot(jf.life_table(study, by="caff")),
    "adjusted_curves": fit.plot("standardized", settings={"caff": [1, 2, 3]}),
    "age": fit.plot("dose_response", term="age", reference=30),
    "forest": fit.plot("forest", labels={"I(bmi / 5)": "Body mass index, per 5 kg/m²"}),
    "sensitivity": jf.plot({name: table.query("adjustment != 'Crude'") for name, table in checks.items()}),
}
for name, ax in figures.items():
    ax.figure.savefig(out / f"{name}.png", dpi=200)
fit.report(out / "report.html")  # with a paragraph for the methods
