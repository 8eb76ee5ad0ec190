"""`jaxfecund fit`. The figures are those of SciPy and R for the published tables."""

from pathlib import Path

import pandas as pd
import pytest
from cli.commands import BETA, SMOKING, TRIAL, as_json, refusal, run
from cohort import DAYS, cohort
from pytest import approx

import jaxfecund as jf

SEPARATED = "fit separated.csv --time time --event event --counts count"


def test_the_smoking_study():
    found = as_json(f"{BETA} --formula smoker")
    assert (found["status"], found["warnings"]) == ("converged", [])
    assert found["loglik"] == approx(-1109.35742, abs=1e-5)
    assert found["params"] == approx({"Intercept": -0.38559, "smoker": -0.50396, "shape": 0.12834}, abs=1e-5)
    assert found["se"] == approx({"Intercept": 0.0791, "smoker": 0.1420, "shape": 0.0290}, abs=1e-4)
    text = run(f"{BETA} --formula smoker")
    assert "smoker     -0.5040  0.1420" in text.stdout and not text.stderr


@pytest.mark.slow
def test_a_cohort_with_days_and_every_output():
    cohort(1000).to_csv("cohort.csv", index=False)
    run(
        "fit cohort.csv --model gamma-frailty --couple couple --cycle cycle --event pregnant "
        f"--days {','.join(DAYS)} --baseline cycle --formula 'u1 + u2' "
        "--bootstrap 50 --seed 1 --table fit.csv --save fit.json --plot days=days.svg --plot bootstrap=b.png"
    )
    row = pd.read_csv("fit.csv", index_col="parameter").loc["u1"]
    assert [row["estimate"], row["se"]] == approx([-1.02948, 0.1115], abs=1e-4)
    assert row["bootstrap_se"] == approx(0.1115, rel=0.3)  # three times its Monte Carlo error
    assert jf.load("fit.json").loglik == approx(-1825.739184, abs=1e-5)
    assert "<svg" in Path("days.svg").read_text() and Path("b.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("line", "loglik"),
    [
        (f"{SMOKING} --model hazard-regression --formula smoker", -1100.785),
        pytest.param(
            f"{SMOKING} --model beta-geometric --link inverse --fixed slope=0", -1137.882, marks=pytest.mark.slow
        ),
        pytest.param(f"{TRIAL} --model trial-moments --order 4", -434.3386, marks=pytest.mark.slow),
        pytest.param(
            "ivf.csv --cycle cycle --at-risk at_risk --events live_births --model beta-geometric",
            -131354.7616,
            marks=pytest.mark.slow,
        ),
        (
            "minnesota.csv --time months --time-lower lower --event pregnant --counts count --model gamma-exponential",
            -3182.5468,
        ),
        pytest.param(
            f"{SMOKING} --subset pregnant --design pregnancy_only --truncate-at 12 --model beta-geometric",
            -1030.9779,
            marks=pytest.mark.slow,
        ),
    ],
    ids=["regression", "fixed", "trial", "table", "grouped", "pregnancy_only"],
)
def test_published_fits(line, loglik):
    assert as_json(f"fit {line}")["loglik"] == approx(loglik, abs=1e-3)


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("beta-geometric --sterile --shape age", jf.BetaGeometric(shape="age", sterile=True)),
        ("gamma-frailty --baseline 1,2,4 --sterile age", jf.GammaFrailty(baseline=[1, 2, 4], sterile="age")),
        (
            "gamma-frailty --days a,b --no-require-intercourse",
            jf.GammaFrailty(days=["a", "b"], require_intercourse=False),
        ),
        ("normal-frailty --link cloglog", jf.NormalFrailty(link="cloglog")),
        ("latent-class --classes 3", jf.LatentClass(classes=3)),
        ("day-specific --day day --daily sex --days sex --frailty", jf.DaySpecific(days="sex", frailty=True)),
        (
            "day-specific --days a --viability --combine best_day",
            jf.DaySpecific(days=["a"], viability=True, combine="best_day"),
        ),
        ("alternating-beta --treatment t --carryover free", jf.AlternatingBeta("t", carryover="free")),
    ],
    ids=range(8),
)
def test_flags_are_the_model_s_arguments(flags, model, monkeypatch):
    asked = []

    def stop_before_fitting(model, *arguments, **options):
        asked.append(model)
        raise KeyboardInterrupt

    monkeypatch.setattr(jf, "fit", stop_before_fitting)
    Path("f.csv").write_text("id,cycle,day,e,sex,a,b,age,t\n1,1,0,1,1,1,0,30,1\n")
    run(f"fit f.csv --couple id --cycle cycle --event e --model {flags}", code=130)
    assert asked == [model]


def test_each_layout_of_one_study_gives_one_life_table():
    # Of three couples, one conceives in cycle 1 and one in cycle 2.
    Path("couples.csv").write_text("t,e\n1,1\n2,1\n2,0\n")
    Path("cycles.csv").write_text("id,c,e\n1,1,1\n2,1,0\n2,2,1\n3,1,0\n3,2,0\n")
    Path("intervals.csv").write_text("id,a,b,e\n1,0,1,1\n2,0,1,0\n2,1,2,1\n3,0,2,0\n")
    Path("table.csv").write_text("c,n,e\n1,3,1\n2,2,1\n")
    pd.read_csv("cycles.csv").merge(pd.DataFrame({"d": [-1, 0], "sex": 1}), how="cross").to_csv(
        "diary.csv", index=False
    )
    for line in (
        "couples.csv --time t --event e",
        "cycles.csv --couple id --cycle c --event e",
        "intervals.csv --couple id --start a --stop b --event e",
        "table.csv --cycle c --at-risk n --events e",
        "diary.csv --couple id --cycle c --day d --event e --daily sex --window -1,0",
    ):
        assert [row["cumulative"] for row in as_json(f"life-table {line}")["life_table"]] == approx([1 / 3, 2 / 3])


@pytest.mark.slow
def test_weights_are_not_counts():
    pd.DataFrame({"t": 1, "e": [1] * 100 + [0] * 300, "w": 1000, "id": range(400)}).to_csv("w.csv", index=False)
    line = "fit w.csv --time t --event e --model hazard-regression"
    # The SE of the probability 1/4 is a quarter of that of its log.
    assert as_json(f"{line} --counts w")["se"]["cycle[1]"] / 4 == approx(0.000685, abs=1e-6)
    weighted = as_json(f"{line} --weights w --cluster id --survey-strata t")
    assert weighted["se"]["cycle[1]"] / 4 == approx(0.0217, abs=1e-4) and weighted["aic"] is None
    assert "bootstrap() (--bootstrap)" in refusal(f"{line} --weights w --profile")


def test_tests_and_comparisons():
    found = as_json(
        f"{BETA} --formula smoker --wald-test smoker --lr-test '--formula 1' --compare '--fixed smoker=0' "
        "--goodness-of-fit --bins 1,3,6,12"
    )
    assert found["wald_test"][0]["statistic"] == approx((0.50396 / 0.1420) ** 2, rel=1e-3)
    assert found["lr_test"][0]["statistic"] == approx(2 * (1115.754484 - 1109.35742), abs=1e-4)
    assert sorted(row["aic"] for row in found["compare"]) == approx([2 * 1109.35742 + 6, 2 * 1115.754484 + 4])
    assert [row["observed"] for row in found["goodness_of_fit"]["table"]] == [227, 195, 94, 51, 19]


def test_a_seed_repeats_a_bootstrap_and_one_is_drawn_if_need_be():
    first = as_json(f"{BETA} --bootstrap 40")["bootstrap"]
    assert as_json(f"{BETA} --bootstrap 40 --seed {first['seed']}")["bootstrap"] == first
    assert as_json(f"{BETA} --bootstrap 40 --seed {first['seed'] + 1}")["bootstrap"]["se"] != first["se"]


def test_a_table_s_bootstrap_is_called_parametric():
    Path("table.csv").write_text("c,n,e\n1,100,30\n2,70,20\n")
    line = "fit table.csv --cycle c --at-risk n --events e --model hazard-regression --baseline constant --bootstrap 20"
    assert as_json(line)["bootstrap"]["kind"] == "parametric"


def test_an_infinite_estimate_is_strict_json_with_a_warning():
    line = f"{SEPARATED} --model hazard-regression --formula exposed"
    found = as_json(line)
    assert (found["status"], found["params"]["exposed"], found["se"]["exposed"]) == ("infinite", "-Infinity", None)
    assert found["table"][1]["ratio_upper"] == approx(0.59731, abs=1e-5)
    assert "run away" in found["warnings"][0]
    text = run(line)
    assert "Warning: The fit's status is infinite" in text.stderr and "Warning" not in text.stdout


def test_a_fit_that_is_not_identified_exits_with_3_and_so_do_its_predictions():
    # One cycle says nothing of how couples differ.
    assert as_json(f"{SEPARATED} --model beta-geometric --save fit.json", code=3)["status"] == "not_identified"
    assert "not_identified" in run("predict fit.json", code=3).stderr


def test_the_report_has_what_the_flags_asked_for_and_the_run_s_warnings():
    Path("smoking.csv").write_text(Path("smoking.csv").read_text() + "Total,,,586\n")
    result = run(f"{BETA} --formula smoker --predict --cycles 1 --bootstrap 50 --bootstrap-method bca --report r.html")
    page = Path("r.html").read_text()
    assert "Total" in result.stderr and "1 line as a total or note" in page
    assert "BCa intervals of 50 replicates" in page
    assert "0.405 (" in page  # 1 / (1 + exp(0.38559))
