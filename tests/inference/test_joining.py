"""A second table is joined to the couples by identifier. The right answers are worked by hand."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import jaxfecund as jf

N = 200
LOGIT = jf.HazardRegression(link="logit", baseline="constant")
IDENTIFIERS = {
    "text": [f"W{k}" for k in range(N)],
    "from 0": range(N),
    "from 1": range(1, N + 1),
    "sparse": range(5000, 5000 + 7 * N, 7),
}


def cohort(identifiers="text"):
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": IDENTIFIERS[identifiers], "a": rng.normal(size=N), "b": rng.binomial(2, 0.3, N)})
    time = rng.geometric(expit(-1 + data["a"]))
    return data.assign(t=np.minimum(time, 6), y=(time <= 6) * 1)


def shuffled(frame, seed=2):
    return frame.sample(frac=1, random_state=seed)


def fitted(frame, **options):
    return jf.fit(LOGIT, jf.Study.from_couples(frame, time="t", event="y", **options))


def by_cycle(frame):
    rows = frame.loc[frame.index.repeat(frame["t"])].reset_index(drop=True)
    rows["cycle"] = rows.groupby("id").cumcount() + 1
    return rows.assign(y=rows["y"] * (rows["cycle"] == rows["t"])).drop(columns="t")


def effects(fit, exposures, **options):
    return fit.scan(exposures, refit_below=0, **options)["estimate"].tolist()


def score_step(frame):
    """U / V of a logistic regression with only an intercept, for each exposure."""
    p, x = frame["y"].sum() / frame["t"].sum(), frame[["a", "b"]].to_numpy(float)
    x = x - frame["t"].to_numpy() @ x / frame["t"].sum()
    return pytest.approx((frame["y"] - p * frame["t"]) @ x / (p * (1 - p) * frame["t"] @ x**2), rel=1e-5)


@pytest.mark.parametrize("couple", ["id", None])
@pytest.mark.parametrize("identifiers", IDENTIFIERS)
def test_a_scan_finds_each_couple_wherever_the_identifiers_are(identifiers, couple):
    data = cohort(identifiers)
    fit = fitted(shuffled(data, 3).reset_index(drop=True), couple=couple)
    table = shuffled(data[["id", "a", "b"]])
    plink = table.rename(columns={"id": "IID"})
    strangers = table.head(5).assign(id=table["id"].head(5) * 1000 + table["id"].iloc[0] * 1000)
    for exposures in (
        table,
        table.set_index("id"),
        table.to_dict("list"),
        plink,
        plink.set_index("IID"),
        plink.assign(FID=0).set_index(["FID", "IID"]),
        plink.astype({"IID": str}),
        pd.concat([strangers, table, table.head(3)]).set_index("id"),
    ):
        assert effects(fit, exposures) == score_step(data)


@pytest.mark.parametrize("identifiers", ["text", "from 1", "sparse"])
def test_an_index_needs_no_name(identifiers):
    data = cohort(identifiers)
    table = shuffled(data).set_index("id").rename_axis(None)[["a", "b"]]
    assert effects(fitted(data, couple="id"), table) == score_step(data)


def test_couples_by_cycle_in_a_diary_and_weighted_for_leaving():
    data = cohort()
    rows, table = shuffled(by_cycle(data)), shuffled(data).set_index("id")[["a", "b"]]
    roles = {"couple": "id", "cycle": "cycle", "event": "y"}
    diary = shuffled(pd.concat([rows.assign(day=day, sex=1) for day in (-1, 0)]))
    for study in (
        jf.Study.from_cycles(rows, **roles),
        jf.Study.from_diary(diary, day="day", daily=["sex"], window=(-1, 0), **roles),
    ):
        assert effects(jf.fit(LOGIT, study), table) == score_step(data)
    last_rows = shuffled(rows.drop_duplicates("id", keep="last"))[["a", "b"]]
    assert effects(jf.fit(LOGIT, jf.Study.from_cycles(rows, **roles)), last_rows) == score_step(data)
    data.loc[(data["y"] == 0) & (data.index % 2 == 0), "t"] = 2
    study = jf.Study.from_couples(data.assign(kept=data.index > 9), time="t", event="y", subset="kept")
    fit = jf.fit(LOGIT, jf.censoring_weights(study, "b"))
    assert effects(fit, table) == pytest.approx(effects(fit, data[["a", "b"]].to_numpy()))


def test_leading_zeros_that_one_table_has_lost_do_not_matter(tmp_path):
    data = cohort("from 1")
    padded = data.assign(id=data["id"].map("{:04d}".format))
    for ours, theirs in ((data, padded), (padded, data), (padded, data.astype({"id": float}))):
        assert effects(fitted(ours, couple="id"), shuffled(theirs[["id", "a", "b"]])) == score_step(data)
    twins = data.assign(id=["007", "1.1", "1.10", *data["id"][3:].astype(str)])  # and there is a couple "7"
    shuffled(twins[["id", "a", "b"]]).to_csv(tmp_path / "exposures.csv", index=False)
    assert effects(fitted(twins, couple="id"), tmp_path / "exposures.csv") == score_step(data)
    with pytest.raises(jf.DataError, match=r"no row for 1 couple \(007\)"):
        effects(fitted(twins, couple="id"), twins[["id", "a"]][1:])


def test_row_numbers_serve_where_they_are_not_in_doubt():
    data = cohort().drop(columns="id")
    exposures, ordered, some = data[["a", "b"]], data.sort_values("t"), data[data["b"] < 2]
    apart = exposures.add_prefix("x")  # with no column by which to check a match
    assert effects(fitted(ordered), apart.loc[ordered.index]) == score_step(data)
    assert effects(fitted(ordered), exposures) == score_step(data)
    assert effects(fitted(data), shuffled(exposures)) == score_step(data)
    assert effects(fitted(ordered.reset_index(drop=True)), ordered[["a", "b"]]) == score_step(data)
    assert effects(fitted(some), apart) == score_step(some)
    assert effects(fitted(some), apart.loc[some.index].reset_index(drop=True)) == score_step(some)
    assert effects(fitted(some.reset_index(drop=True)), apart.loc[some.index]) == score_step(some)
    for study, table in ((ordered, apart), (data, shuffled(apart))):
        with pytest.raises(jf.DataError, match=r"could be matched .* by position or by the row numbers"):
            effects(fitted(study), table)
    with pytest.raises(jf.DataError, match="column 'a', but in another order"):
        effects(fitted(ordered.reset_index(drop=True)), exposures)
    with pytest.raises(jf.DataError, match="has the shape"):
        effects(fitted(some.reset_index(drop=True)), apart)


@pytest.mark.parametrize("identifiers", ["from 0", "from 1"])
def test_ranks_and_counts_are_not_taken_for_identifiers(identifiers):
    data = shuffled(cohort(identifiers)).reset_index(drop=True)
    data["peak"] = np.random.default_rng(0).choice(10**6, N, replace=False)
    fit = fitted(data, couple="id")
    for exposures in (data[["a", "peak"]], data["a"].argsort()):
        assert effects(fit, exposures) == pytest.approx(effects(fit, exposures.to_numpy()))
    with pytest.raises(jf.DataError, match="rank_a"):  # Ranks cannot be told from identifiers that are 1 to n.
        effects(fit, data[["a", "peak"]].rank().add_prefix("rank_"))


@pytest.mark.parametrize("couple", ["id", None])
def test_identifiers_are_found_as_floats_and_in_the_middle_of_a_wide_table(couple):
    data = cohort("from 1")
    filler = pd.DataFrame(np.random.default_rng(0).normal(size=(N, 20))).add_prefix("x")
    for name in ("id", "IID"):
        table = pd.concat(
            [data[["a", "b"]], filler.iloc[:, :10], data["id"].rename(name) * 1.0, filler.iloc[:, 10:]], axis=1
        )
        assert effects(fitted(data, couple=couple), shuffled(table).reset_index(drop=True))[:2] == score_step(data)


def test_a_leftover_row_counter_yields_to_real_identifiers():
    data = cohort("sparse").assign(X=range(1, N + 1))
    table = shuffled(data[["id", "a", "b"]]).rename(columns={"id": "IID"}).reset_index(drop=True)
    for rows in (data.sort_values("t"), data[data["b"] < 2]):
        found = fitted(rows.reset_index(drop=True)).scan(table.assign(X=range(1, N + 1)), refit_below=0)
        assert found["estimate"][["a", "b"]].tolist() == score_step(rows)


@pytest.mark.parametrize("couple", ["id", None])
@pytest.mark.parametrize("identifiers", ["text", "sparse"])
def test_a_table_of_other_people_never_goes_by_position(identifiers, couple):
    data = cohort(identifiers)
    fit, others = fitted(data, couple=couple), np.arange(N) * 7 + 6050  # a quarter of them are among the sparse ones
    for name in ("id", "IID"):
        table = pd.DataFrame({name: others, "g": data["a"]})
        for exposures in (table, table.set_index(name)):
            with pytest.raises(jf.DataError, match="Write them alike"):
                fit.scan(exposures)


def test_a_few_couples_do_not_go_by_position_against_their_identifiers():
    history = jf.Study.from_couples({"id": [101, 102, 103], "t": [1, 5, 10], "y": [0] * 3}, time="t", event="y")
    fit = jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})
    for newdata in ({"woman": [103, 102, 101]}, {"id": [203, 202, 201]}):
        with pytest.raises(jf.DataError, match="by position"):
            fit.predict(newdata, 12, history=history)


@pytest.mark.parametrize("name", ["id", "IID"])
@pytest.mark.parametrize("identifiers", ["text", "sparse"])
def test_absent_repeated_and_foreign_identifiers_are_refused(identifiers, name):
    data = cohort(identifiers)
    fit, table = fitted(data, couple="id"), shuffled(data[["id", "a"]]).rename(columns={"id": name})
    replaced = pd.concat([table[1:], table.tail(1)])
    for exposures, message in [
        (table[1:], f"no row for 1 couple .{table[name].iloc[0]}"),
        (replaced, "no row for 1 couple"),
        (pd.concat([table, table.head(1).assign(a=9)]), "rows that differ for 1 couple"),
        (table.assign(**{name: table[name] * 100}).set_index(name), "Write them alike"),
    ]:
        with pytest.raises(jf.DataError, match=message):
            fit.scan(exposures)


def test_a_couple_outside_the_fit_needs_no_row():
    data = cohort().assign(kept=np.arange(N) % 3 > 0)
    table = shuffled(data[data["kept"]])[["id", "a", "b"]]
    assert effects(fitted(data, couple="id", subset="kept"), table) == score_step(data[data["kept"]])


@pytest.mark.slow
def test_labelled_weights_reach_their_own_couples():
    data = cohort()
    weights = pd.DataFrame(np.random.default_rng(0).poisson(1.0, (2, N)), columns=data["id"])
    conceptions, cycles = (weights.to_numpy() @ data[name].to_numpy() for name in "yt")
    expected = np.log(conceptions / (cycles - conceptions))
    fit, mixed = fitted(data, couple="id"), shuffled(weights.T).T
    assert fit.refit(mixed).params["Intercept"].tolist() == pytest.approx(expected)
    assert fit.refit([mixed.iloc[0], weights.iloc[1]]).params["Intercept"].tolist() == pytest.approx(expected)
    argmax = jf.argmax(LOGIT, jf.Study.from_couples(data, time="t", event="y", couple="id"))
    assert float(argmax(mixed.iloc[0])["Intercept"]) == pytest.approx(expected[0])
    with pytest.raises(jf.DataError, match="weights has no row for 1 couple"):
        fit.refit(mixed.iloc[0, 1:])


FAILED = {"A": 1, "B": 6, "C": 3}
PASTS = pd.DataFrame({"id": list(FAILED), "t": list(FAILED.values()), "y": 0})


@pytest.mark.parametrize(
    "history",
    [
        lambda: jf.Study.from_couples(PASTS, time="t", event="y"),
        lambda: jf.Study.from_couples(PASTS, time="t", event="y", couple="id"),
        lambda: jf.Study.from_couples(PASTS.assign(k=1), time="t", event="y", couple="id", attempt="k"),
        lambda: jf.Study.from_cycles(shuffled(by_cycle(PASTS)), couple="id", cycle="cycle", event="y"),
        lambda: jf.Study.from_intervals(PASTS.assign(s=0), couple="id", start="s", stop="t", event="y"),
    ],
)
def test_each_row_of_newdata_gets_its_own_couple_s_history(history):
    fit, order = jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6}), ["C", "A", "B"]
    # After n failures fecundability is Beta(2, 6 + n), and cycle 8 is reached by failing the cycles in between.
    expected = [1 - np.prod([(6 + k) / (8 + k) for k in range(FAILED[name], 8)]) for name in order]
    for newdata in ({"id": order}, pd.DataFrame(index=pd.Index(order, name="id"))):
        found = fit.predict(newdata, 8, history=history())
        assert found["id"].tolist() == order and found["estimate"].tolist() == pytest.approx(expected)
    for wrong in (["C", "A"], ["C", "A", "A"], ["C", "A", "D"], ["C", "A", "B", "D"], ["C", "A", "B", "B"]):
        with pytest.raises(jf.DataError):
            fit.predict({"id": wrong}, 8, history=history())


def test_earlier_attempts_go_with_their_couple():
    fit = jf.from_params(jf.BetaGeometric(), {"alpha": 2, "beta": 6})
    rows = {"id": [7, 7, 9, 9], "k": [1, 2, 1, 2], "t": [1, 1, 12, 8], "y": [1, 1, 1, 0]}
    history = jf.Study.from_couples(rows, time="t", event="y", couple="id", attempt="k")
    # Couple 7 is now Beta(4, 6), and couple 9 is Beta(3, 25).
    for newdata in ({"id": [9, 7]}, {"ID": ["009", "007"]}):
        found = fit.predict(newdata, history=history, kind="hazard")
        assert found["estimate"][[0, 12]].tolist() == pytest.approx([3 / 28, 4 / 10])
    assert fit.predict(history=history)["id"].unique().tolist() == [7, 9]


@pytest.mark.parametrize("container", [np.asarray, np.asfortranarray, pd.DataFrame, lambda array: array * 1.0])
def test_a_code_for_a_missing_genotype_is_no_dose(container):
    fit = fitted(cohort())
    genotypes = np.random.default_rng(0).binomial(2, 0.4, (N, 3)).astype(np.int8)
    filled = genotypes.astype(float)
    genotypes[30::40, 1] = -127
    filled[30::40, 1] = genotypes[genotypes[:, 1] >= 0, 1].mean()
    with pytest.raises(jf.DataError, match=r"exposure 1 .* is -127 in 5 rows .*na=-127"):
        fit.scan(container(genotypes))
    with pytest.raises(jf.DataError, match=r"exposure 1 is missing in 5 rows .*impute=True"):
        fit.scan(container(genotypes), na=-127)
    found = fit.scan(container(genotypes), na=-127, impute=True, refit_below=1)
    pd.testing.assert_frame_equal(found, fit.scan(filled, refit_below=1), rtol=1e-6)
    assert effects(fit, container(genotypes), na=-127, impute=True) == pytest.approx(effects(fit, filled))


def test_other_negative_values_are_doses():
    data = cohort()
    scores = np.column_stack([data["b"] - 1, np.arange(N) % 5 - 2, np.arange(N) % 5 - 1, data["a"].round()])
    assert effects(fitted(data), scores) == pytest.approx(effects(fitted(data), scores + 10))
