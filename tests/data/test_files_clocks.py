"""Dates and durations that are stored as numbers."""

import subprocess
import sys
from datetime import date, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyreadstat
import pytest

from jaxfecund import FitWarning, read

DAY, NOON = pd.Timestamp("2024-01-05"), pd.Timestamp("2024-01-05 12:30:15")
FROM_1960, FROM_1582 = ((date(2024, 1, 5) - origin).days for origin in (date(1960, 1, 1), date(1582, 10, 14)))
SECONDS = 12 * 3600 + 30 * 60 + 15
HOURS_30 = pd.Timedelta(hours=30)

# By program: display formats, the number stored, and what it stands for.
FORMATS = {
    "dta": [
        ("%td %tdnn/dd/CCYY %tdDD_Month_CCYY %-td %d %dD_m_Y", FROM_1960, DAY),
        ("%tc %tcDDmonCCYY_HH:MM %tcCCYY-NN-DD!THH:MM:SS", 1000 * (86400 * FROM_1960 + SECONDS), NOON),
        ("%tcHH:MM %tcHH:MM:SS.sss %tchh:MM_am", 30 * 3600_000, HOURS_30),
        ("%tw", 64 * 52 + 2, pd.Timestamp("2024-01-15")),
        ("%tm %tmMon_CCYY", -1, pd.Timestamp("1959-12-01")),
        ("%tq", 64 * 4 + 3, pd.Timestamp("2024-10-01")),
        ("%th", 64 * 2 + 1, pd.Timestamp("2024-07-01")),
        ("%ty %tg %9.0g %10.2f", 2024, 2024),
    ],
    "xport": [
        ("WORDDATE18. WORDDATX. MMDDYY10. DATE11. YYMMDDD10. E8601DA10. MONYY7. NLDATE20. date9.", FROM_1960, DAY),
        ("DATETIME22.3 DATEAMPM. E8601DT19. DTDATE9. NLDATM30.", 86400 * FROM_1960 + SECONDS, NOON),
        ("TIME8. HHMM5. E8601TM8.", 30 * 3600, HOURS_30),
        ("BEST12. COMMA8.2 YEARGRP. DAYS. TIMEPT.", 2024, 2024),
    ],
    "sav": [
        ("DATE9 ADATE10 EDATE8 SDATE10 JDATE7 MOYR8 QYR8 WKYR10", 86400 * FROM_1582, DAY),
        ("DATETIME22.1 YMDHMS19", 86400 * FROM_1582 + SECONDS, NOON),
        ("TIME8 TIME11.2 DTIME12 MTIME8", 30 * 3600, HOURS_30),
        ("F8.2 WKDAY9 MONTH3", 5, 5),
    ],
}


@pytest.mark.parametrize("kind", FORMATS)
def test_a_column_is_typed_by_the_family_of_its_format(tmp_path, kind):
    cases = [(spelling, *rest) for spellings, *rest in FORMATS[kind] for spelling in spellings.split()]
    frame = pd.DataFrame({f"v{i}": [stored, np.nan] for i, (_, stored, _) in enumerate(cases)})
    formats = {f"v{i}": spelling for i, (spelling, _, _) in enumerate(cases)}
    getattr(pyreadstat, f"write_{kind}")(frame, str(tmp_path / "study"), variable_format=formats)
    found = read(tmp_path / "study").rename(columns=formats)
    assert found.iloc[0].to_dict() == {spelling: meant for spelling, _, meant in cases}
    assert found.iloc[1].isna().all()


@pytest.mark.parametrize("stray", [9_999_999, -9_999_999, 1e300])
def test_a_number_that_is_no_date_is_missing_and_stops_nothing(tmp_path, stray):
    frame, path = pd.DataFrame({"age": [30, 31], "lmp": [float(FROM_1960), stray]}), tmp_path / "study.dta"
    pyreadstat.write_dta(frame, str(path), variable_format={"lmp": "%td"})
    with pytest.warns(FitWarning, match=r"'lmp' is outside the years 1 to 9999 in 1 row \(2\)"):
        assert read(path).to_dict("list") == {"age": [30, 31], "lmp": [DAY, pd.NaT]}
    assert read(path, na=f"lmp={stray}")["lmp"].tolist() == [DAY, pd.NaT]


def test_times_in_parquet(tmp_path):
    table = {
        "day": pa.array([DAY.date(), None]),
        "moment": pa.array([NOON, None], pa.timestamp("ns")),
        "abroad": pa.array([NOON.tz_localize("Asia/Tokyo"), None], pa.timestamp("ms", "Asia/Tokyo")),
        "waited": pa.array([timedelta(hours=30), None], pa.duration("s")),
        "woke": pa.array([NOON.time(), None], pa.time32("ms")),
        "stray": pa.array([19727, 99_999_999], pa.int32()).cast(pa.date32()),
    }
    pq.write_table(pa.table(table), tmp_path / "study.parquet")
    with pytest.warns(FitWarning, match="'stray' is outside the years"):
        found = read(tmp_path / "study.parquet")
    assert found.iloc[0].tolist() == [DAY, NOON, NOON, HOURS_30, NOON - DAY, DAY]
    assert found.iloc[1].isna().all()


def test_a_period_in_parquet_is_its_first_day(tmp_path):
    periods = {unit: pd.PeriodIndex(["2024-05-08", None], freq=unit) for unit in ["D", "W", "M", "Q", "Y"]}
    pd.DataFrame(periods).to_parquet(tmp_path / "study.parquet")
    first_days = "2024-05-08,2024-05-06,2024-05-01,2024-04-01,2024-01-01"
    assert read(tmp_path / "study.parquet").to_csv(index=False).split() == ["D,W,M,Q,Y", first_days, ",,,,"]
    # In a process that has written none, Arrow does not know the type.
    script = "import sys; from jaxfecund import read; print(read(sys.argv[1]).to_csv(index=False))"
    assert first_days in subprocess.check_output([sys.executable, "-c", script, tmp_path / "study.parquet"], text=True)
