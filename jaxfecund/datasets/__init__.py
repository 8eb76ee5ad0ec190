"""Published tables, each as a new data frame."""

from importlib.resources import files

import pandas as pd

__all__ = ["insemination", "ivf", "minnesota", "norman_daya", "smoking"]


def _table(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def smoking() -> pd.DataFrame:
    """Cycles to pregnancy of 100 smokers and 486 non-smokers, censored after 12.

    For `Study.from_couples(df, time="cycles", event="pregnant", counts="count")`; the covariate is `smoker`.
    Source: Weinberg and Gladen (1986), Table 1; data of Baird and Wilcox (1985).
    """
    return _table("smoking")


def minnesota() -> pd.DataFrame:
    """Months from marriage to first conception of 1,127 women, in intervals (`lower`, `months`], censored at 50.

    For `Study.from_couples(df, time="months", time_lower="lower", event="pregnant", counts="count")`.
    Source: the Menstrual and Reproductive History Study (Treloar and others 1967), as tabulated in "Estimation of
    the parameters of a censored gamma exponential distribution and its application to data on conception delays".
    """
    return _table("minnesota")


def insemination() -> pd.DataFrame:
    """Six cycles of donor insemination with fresh and frozen semen in alternation.

    For `Study.from_table(df, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")`; the treatment is
    `frozen`. Patients changed sequence, so an arm can grow.
    Source: Brown and others (1988), as tabulated by Hanley, Dendukuri, Platt and Mayrand.
    """
    return _table("insemination")


def norman_daya() -> pd.DataFrame:
    """Expected, and so fractional, counts in an alternating trial of a treatment that doubles fecundability.

    For `Study.from_table(df, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")`; the treatment is
    `treated`. Source: Norman and Daya (2000), as tabulated by Hanley, Dendukuri, Platt and Mayrand.
    """
    return _table("norman_daya")


def ivf() -> pd.DataFrame:
    """Live births in up to nine cycles of in vitro fertilisation of 133,379 women under 40, with their own oocytes.

    For `Study.from_table(df, cycle="cycle", at_risk="at_risk", events="live_births")`.
    Source: Smith and others (2015), JAMA 314:2654. This is one stratum of their cohort, so it does not give their
    figures for all women.
    """
    return _table("ivf")
