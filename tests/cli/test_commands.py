"""The commands other than `fit`, against published or hand-made figures."""

import io
from pathlib import Path

import pandas as pd
from cli.commands import BETA, SMOKING, TRIAL, as_json, refusal, run
from pytest import approx


def test_predictions_from_a_saved_fit():
    run(f"{BETA} --save fit.json")
    found = as_json("predict fit.json --kind survival --cycles 1,2,3,12")["predict"]
    assert [row["estimate"] for row in found] == approx([0.6146, 0.4067, 0.2841, 0.0370], abs=1e-4)
    (spread,) = as_json("predict fit.json --distribution")["distribution"]
    assert [spread["mean"], spread["sd"]] == approx([0.38544, 0.17033], abs=1e-5)
    assert "it is an input" in refusal("predict fit.json --table fit.json")


def test_predictions_for_a_file_of_couples_keep_its_text_as_text():
    run(f"{BETA} --formula smoker --save fit.json")
    Path("new.csv").write_text("name,smoker\n=1+1,0\nZoë,1\n", encoding="utf-8")
    run("predict fit.json --newdata new.csv --cycles 1 --table out.csv")
    table = pd.read_csv("out.csv")
    assert table["name"].tolist() == ["'=1+1", "Zoë"]
    assert table["estimate"].tolist() == approx([0.40478, 0.29120], abs=1e-5)  # the inverse logits
    (ratio,) = as_json("predict fit.json --at smoker=1 --contrast smoker=0")["contrast"]
    assert ratio["estimate"] == approx(0.60413, abs=1e-5)
    assert "(--at or --newdata)" in refusal("predict fit.json")
    assert "Did you mean 'smoker'?" in refusal("predict fit.json --at smokr=1")


def test_predictions_from_published_values():
    # Six failures turn Beta(2, 6) into Beta(2, 12), whose mean is 1/7.
    line = "predict --model beta-geometric --params alpha=2,beta=6 --after 6 --cycles 7"
    assert as_json(line)["predict"] == [{"cycle": 7, "estimate": approx(1 / 7), "lower": None, "upper": None}]


def test_a_pattern_of_intercourse():
    # With both days at 0 on the cloglog scale, n acts succeed with chance 1 - exp(-n).
    line = "predict --model day-specific --days sex --params 'sex[-1]=0,sex[0]=0' --at sex=0/1,1/1 --cycles 1"
    assert [row["estimate"] for row in as_json(line)["predict"]] == approx([0.632121, 0.864665], abs=1e-6)


def test_the_life_table_and_the_log_rank_test():
    found = as_json(f"life-table {SMOKING} --by smoker --log-rank --table life.csv")
    assert found["log_rank"]["statistic"] == approx(12.254, abs=1e-3)
    first = pd.read_csv("life.csv").query("cycle == 1")
    assert first["cumulative"].tolist() == approx([198 / 486, 29 / 100])


def test_a_weighted_life_table():
    Path("f.csv").write_text("t,e,w\n1,1,3\n1,0,1\n1,1,3\n1,0,1\n")
    assert as_json("life-table f.csv --time t --event e --weights w")["life_table"][0]["hazard"] == approx(0.75)


def test_a_trial():
    found = as_json(f"trial {TRIAL} --methods crude,mantel_haenszel --table trial.csv")
    assert [row["ratio"] for row in found["estimators"]] == approx([0.3637, 0.3739], abs=1e-4)
    assert pd.read_csv("trial.csv")["se_log"].tolist() == approx([0.1531, 0.1552], abs=1e-4)
    text = run(f"trial {TRIAL} --methods crude --reference 1").stdout
    assert "frozen = 0 to frozen = 1" in text and "2.749" in text and "crude: Biased" in text


def test_the_pearl_index():
    found = as_json("pearl --events 31 --exposure 26455 --unit cycle")
    assert [found["estimate"], found["lower"], found["upper"]] == approx([1.5233, 1.0350, 2.1623], abs=1e-4)
    assert as_json(f"pearl {SMOKING} --unit cycle")["estimate"] == approx(1300 * 567 / 1844)
    assert [row["events"] for row in as_json(f"pearl {SMOKING} --unit cycle --by smoker")["groups"]] == [474, 93]


def test_the_pearl_index_s_distribution():
    line = "pearl --risk 0.2 --n 25 --months 4"
    exact = as_json(line)
    assert [exact["mean"], exact["cv"]] == approx([0.2034, 0.2345], abs=1e-4)
    simulated = as_json(f"{line} --method simulate --replicates 2000")
    assert (
        as_json(f"{line} --method simulate --replicates 2000 --seed {simulated['seed']}")["mean"] == simulated["mean"]
    )


def test_a_simulated_study_is_csv_on_standard_output():
    line = "simulate --model beta-geometric --params alpha=2,beta=6 --couples 4000 --cycles 6"
    result = run(f"{line} --seed 1")
    data = pd.read_csv(io.StringIO(result.stdout))
    assert (len(data), data["time"].max()) == (4000, 6)
    assert (data["time"] == 1).mean() == approx(0.25, abs=0.021)  # three standard errors
    run(f"{line} --seed 1 --table study.csv")
    assert Path("study.csv").read_text() == result.stdout
    assert "The seed was" in run(line).stderr


def test_the_demo():
    found = as_json("demo")
    assert found["params"]["smoker"] == approx(-0.50396, abs=1e-5)
    assert found["bootstrap"]["se"]["smoker"] == approx(0.1420, rel=0.05)
