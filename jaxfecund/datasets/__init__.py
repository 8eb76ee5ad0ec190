"""Published data sets. Each function returns a new data frame."""

from importlib.resources import files

import pandas as pd

__all__ = ["insemination", "ivf", "minnesota", "norman_daya", "smoking"]


def _table(name: str) -> pd.DataFrame:
    with (files(__name__) / f"{name}.csv").open(encoding="utf-8") as file:
        return pd.read_csv(file)


def smoking() -> pd.DataFrame:
    """Cycles to pregnancy of 100 smokers and 486 non-smokers, censored after 12 cycles.

    The data are those of Baird and Wilcox (1985), from Table 1 of Weinberg and Gladen (1986).

    Returns:
        A data frame with a row for each outcome: `smoker` (0 or 1), `cycles`, `pregnant` (0 or 1), and the `count` of
            couples.

    Example:
        >>> table = jf.datasets.smoking()
        >>> print(jf.Study.from_couples(table, time="cycles", event="pregnant", counts="count").n_couples)
        586
    """
    return _table("smoking")


def minnesota() -> pd.DataFrame:
    """Grouped months from marriage to first conception of 1,127 women, censored at 50 months.

    The data are from the Menstrual and Reproductive History Study (Treloar and others 1967), as tabulated in
    "Estimation of the parameters of a censored gamma exponential distribution and its application to data on conception
    delays".

    Returns:
        A data frame with a row for each interval (`lower`, `months`], with `pregnant` (0 or 1) and the `count` of
            women.

    Example:
        >>> table = jf.datasets.minnesota()
        >>> months = jf.Study.from_couples(table, time="months", time_lower="lower", event="pregnant", counts="count")
        >>> print(months.n_couples)
        1127
    """
    return _table("minnesota")


def insemination() -> pd.DataFrame:
    """A trial of six cycles of donor insemination, with fresh and frozen semen in alternation.

    The data are those of Brown and others (1988), as tabulated by Hanley, Dendukuri, Platt and Mayrand. Patients
    changed sequence, so an arm can grow.

    Returns:
        A data frame with a row for each `arm` and `cycle`: the treatment `frozen` (0 or 1), `at_risk` and
            `pregnancies`.

    Example:
        >>> table = jf.datasets.insemination()
        >>> trial = jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
        >>> table.head(2)
                   arm  cycle  frozen  at_risk  pregnancies
        0  fresh first      1       0      163           57
        1  fresh first      2       1      130           12
    """
    return _table("insemination")


def norman_daya() -> pd.DataFrame:
    """An artificial alternating trial of a treatment that doubles fecundability.

    The counts are expected values, and so are fractional. They are those of Norman and Daya (2000), as tabulated by
    Hanley, Dendukuri, Platt and Mayrand.

    Returns:
        A data frame with a row for each `arm` and `cycle`: the treatment `treated` (0 or 1), `at_risk` and
            `pregnancies`.

    Example:
        >>> table = jf.datasets.norman_daya()
        >>> trial = jf.Study.from_table(table, cycle="cycle", at_risk="at_risk", events="pregnancies", arm="arm")
        >>> table["pregnancies"].head(2).tolist()
        [160.0, 240.0]
    """
    return _table("norman_daya")


def ivf() -> pd.DataFrame:
    """Live births in up to nine cycles of in vitro fertilisation of 133,379 women under 40, with their own oocytes.

    The data are from Smith and others (2015), JAMA 314:2654. They are one stratum of that cohort, so they do not give
    the paper's figures for all women.

    Returns:
        A data frame with a row for each `cycle`: the women `at_risk`, and their `live_births`.

    Example:
        >>> ivf = jf.Study.from_table(jf.datasets.ivf(), cycle="cycle", at_risk="at_risk", events="live_births")
        >>> jf.life_table(ivf)["cumulative"].head(2).round(2).tolist()
        [0.32, 0.51]
    """
    return _table("ivf")
