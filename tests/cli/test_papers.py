"""The papers' results, and scans, from the command line."""

import numpy as np
import pandas as pd
import pytest
from cli.commands import BETA, as_json, refusal, run

import jaxfecund as jf


def test_the_waits_of_weinberg_and_gladen():
    published = "predict --model beta-geometric --params alpha=2.98796,beta=4.33399 --after 6"
    assert as_json(f"{published} --waiting-time mean")["waiting_time"][0]["estimate"] == pytest.approx(6.198289)
    assert as_json(f"{published} --distribution")["distribution"][0]["beta"] == pytest.approx(10.33399)
    endless = "predict --model beta-geometric --params alpha=1,beta=1 --waiting-time"
    assert as_json(f"{endless} 0.75")["waiting_time"][0]["estimate"] == 3
    assert "does not exist" in run(f"{endless} mean").stderr
    assert "'median', 'mean'" in refusal(f"{endless} mode")


def test_moments_a_bootstrap_of_waits_and_the_survival_plot(directory):
    found = as_json(f"{BETA} --moments --waiting-time --distribution --bootstrap 20 --seed 1 --plot survival=s.png")
    assert [found["moments"][0][name] for name in ("fitted", "observed")] == pytest.approx([0.615, 0.613], abs=5e-4)
    assert found["waiting_time"][0]["estimate"] == found["bootstrap_waiting_time"][0]["estimate"] == 2
    assert found["bootstrap_distribution"][0]["mean_lower"] < 0.386 and (directory / "s.png").exists()


def test_current_durations_with_no_model(directory):
    (directory / "survey.csv").write_text("g,months,n\na,1,50\na,2,20\na,3,30\nb,1,30\nb,2,90\n")
    line = "duration-curve survey.csv --time months --event true --counts n --design current_duration --seed 1"
    assert as_json(line)["mean"][0]["estimate"] == pytest.approx(220 / 95)
    found = as_json(f"{line} --by g")
    assert [(row["g"], row["estimate"]) for row in found["mean"]] == [("a", 2), ("b", 2)]
    assert [row["survival"] for row in found["duration_curve"]] == [0.5, 0.5, 0, 1, 0]


def test_current_durations_with_stopping(directory):
    # G is 1, 0.8 and 0.4, so the counts over G are 100, 50 and 25.
    (directory / "survey.csv").write_text("months,n\n1,100\n2,40\n3,10\n")
    line = "survey.csv --time months --event true --counts n --design current_duration --stopping 0.2,0.5"
    found = as_json(f"duration-curve {line} --seed 1")["duration_curve"]
    assert [row["survival"] for row in found] == pytest.approx([0.5, 0.25, 0])
    found = as_json(f"fit {line} --model beta-geometric --fixed Intercept=0,shape=0")
    assert {row["cycle"]: row["estimate"] for row in found["curve"]}[12] == pytest.approx(0.5**12)
    assert "20% after cycle 1 and 50%" in found["notes"][0]


def test_unlimited_follow_up():
    assert as_json("pearl --risk 0.2 --n 25 --months inf --method approximate")["mean"] == pytest.approx(0.2064)


@pytest.mark.slow
def test_table_2_of_sundaram_and_others():
    rng, days = np.random.default_rng(1), [f"d{k}" for k in range(6)]
    couples = pd.DataFrame({"couple": range(2000), "u1": rng.integers(2, size=2000), "u2": rng.normal(size=2000)})
    cycles = couples.merge(pd.DataFrame({"cycle": range(1, 13)}), how="cross")
    cycles[days] = rng.binomial(1, 0.35, (len(cycles), 6))
    cycles.to_csv("couples.csv", index=False)
    line = f"simulate --model gamma-frailty --formula u1+u2 --days {','.join(days)} --covariates couples.csv --seed 1"
    line += " --params Intercept=-1.85,u1=-1,u2=.5,variance=.5,d0=.1,d1=.2,d2=.2,d3=.3,d4=.4,d5=.1"
    corrected, naive = (
        pd.DataFrame(as_json(f"{line} --couples 500 --replicates 40 {flags}")["simulation_study"]).set_index(
            "parameter"
        )
        for flags in ("", "--fit-with --no-require-intercourse")
    )
    printed = {"u1": 0.14, "u2": 0.07, "variance": 0.14, "d0": 0.12}
    assert corrected["mean_se"][list(printed)].tolist() == pytest.approx(list(printed.values()), abs=0.008)
    # The days' bias is 0.00 there, and 0.12 to 0.15 if not corrected. Our design, with less intercourse, has less.
    assert abs(corrected["bias"][days].mean()) < 0.025 and 0.07 < naive["bias"][days].mean() < 0.15


def test_a_scan_takes_columns_a_table_matched_by_name_or_an_array():
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"id": range(400), "t": rng.geometric(0.3, 400), "age": rng.normal(size=400)})
    data[["rs1", "rs2"]] = rng.binomial(2, 0.3, (400, 2))
    data.to_csv("cohort.csv", index=False)
    data[["id", "rs1", "rs2"]][::-1].to_csv("genes.csv", index=False)
    data[["id", "rs1"]][1:].to_csv("fewer.csv", index=False)
    np.save("genes.npy", data[["rs1", "rs2"]].to_numpy())
    model = jf.HazardRegression("age", link="logit", baseline="constant")
    expected = jf.fit(model, jf.Study.from_couples(data, time="t", event=True)).scan(data[["rs1", "rs2"]])
    line = (
        "scan cohort.csv --time t --event true --model hazard-regression --link logit --baseline constant --formula age"
    )
    for flags in ("--columns rs*", "--exposures genes.csv --match id", "--exposures genes.npy"):
        assert [row["p_value"] for row in as_json(f"{line} {flags}")["scan"]] == pytest.approx(expected["p_value"])
    assert "Of 2 exposures" in run(f"{line} --columns rs* --table scan.csv").stdout
    assert pd.read_csv("scan.csv")["exposure"].tolist() == ["rs1", "rs2"]
    assert "no row for 1 couple (0)" in refusal(f"{line} --exposures fewer.csv --match id")
    assert "--exposures" in refusal(line)


SCAN = "scan cohort.csv --time t --event true --model hazard-regression --link logit --baseline constant"


def genotyped(identifiers):
    """Writes the study's file. Returns the genotypes in its order, and their scan from Python."""
    rng = np.random.default_rng(1)
    data = pd.DataFrame({"woman": rng.permutation(identifiers), "t": rng.geometric(0.3, len(identifiers))})
    data.to_csv("cohort.csv", index=False)
    fit = jf.fit(
        jf.HazardRegression(link="logit", baseline="constant"), jf.Study.from_couples(data, time="t", event=True)
    )
    genes = pd.DataFrame(rng.binomial(2, 0.3, (len(data), 2)), columns=["rs1", "rs2"])
    genes.insert(0, "IID", data["woman"])
    return genes, lambda table: pytest.approx(fit.scan(table[["rs1", "rs2"]].to_numpy())["p_value"].tolist())


def p_values(flags):
    return [row["p_value"] for row in as_json(f"{SCAN} {flags}")["scan"]]


@pytest.mark.parametrize("identifiers", [np.arange(1, 201), [f"W{k}" for k in range(200)]])
def test_a_scan_joins_files_that_name_their_identifiers_differently(identifiers):
    genes, expected = genotyped(identifiers)
    genes.sort_values("IID").assign(SEX=2).to_csv("plink.raw", sep=" ", index=False)
    for flags in ("", "--couple woman", "--match woman=IID"):
        assert p_values(f"--exposures plink.raw --columns rs* {flags}") == expected(genes)
    genes.drop(columns="IID").to_csv("plain.csv", index=False)
    assert p_values("--exposures plain.csv --couple woman") == expected(genes)
    genes.assign(IID=[f"X{k}" for k in range(200)]).to_csv("others.csv", index=False)
    assert "do not match" in refusal(f"{SCAN} --exposures others.csv --columns rs* --couple woman")


def test_na_reaches_the_exposures():
    genes, expected = genotyped(np.arange(1001, 1201))
    coded = genes.assign(rs2=genes["rs2"].mask(genes.index < 4, -9))
    coded.to_csv("genes.csv", index=False)
    np.save("genes.npy", coded[["rs1", "rs2"]].to_numpy(np.int8))
    filled = genes.assign(rs2=genes["rs2"].astype(float).mask(genes.index < 4, genes["rs2"][4:].mean()))
    for path, code in (("genes.csv", "-9"), ("genes.csv", "rs2=-9"), ("genes.npy", "-9")):
        assert "--na -9" in refusal(f"{SCAN} --exposures {path}")
        assert "is missing in 4 rows" in refusal(f"{SCAN} --exposures {path} --na {code}")
        assert p_values(f"--exposures {path} --na {code} --impute") == expected(filled)
