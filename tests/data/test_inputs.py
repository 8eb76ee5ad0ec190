"""No output replaces a data file that the process has read."""

import pandas as pd
import pytest
from data.probes import held, one_cycle

import jaxfecund as jf

TABLE = pd.DataFrame({"time": [1, 2, 3], "event": [1, 1, 0]})


def test_an_export_does_not_replace_the_studys_workbook(tmp_path):
    path = tmp_path / "cohort.xlsx"
    TABLE.to_excel(path, index=False)
    before, table = path.read_bytes(), jf.life_table(jf.Study.from_couples(path, time="time", event="event"))
    for result in table, TABLE:  # which knows nothing of the file
        with pytest.raises(jf.DataError, match="it is an input"):
            jf.export(result, path)
    assert path.read_bytes() == before


def test_a_file_is_known_through_a_link_and_from_another_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    TABLE.to_csv("data.txt", index=False)
    jf.read("data.txt")
    monkeypatch.chdir(tmp_path.parent)
    (tmp_path / "fit.json").symlink_to(tmp_path / "data.txt")
    with pytest.raises(jf.DataError, match="it is an input"):
        held("x", one_cycle({"x": [0, 1]})).save(tmp_path / "fit.json")


def test_the_name_of_a_deleted_file_is_free(tmp_path):
    path = tmp_path / "old.html"
    TABLE.to_csv(path, index=False)
    jf.read(path)
    path.unlink()
    jf.export(TABLE, path)
    jf.export(TABLE, path)


def test_a_loaded_fit_may_be_saved_again(tmp_path):
    path = tmp_path / "fit.json"
    held("x", one_cycle({"x": [0, 1]}), {"x": 0.5}).save(path)
    jf.load(path).save(path)
    assert jf.load(path).params["x"] == 0.5
