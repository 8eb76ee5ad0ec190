import pytest

import jaxfecund as jf


@pytest.fixture(autouse=True)
def directory(tmp_path, monkeypatch):
    """A working directory that holds the published tables."""
    monkeypatch.chdir(tmp_path)
    for name in ("smoking", "minnesota", "insemination", "ivf"):
        getattr(jf.datasets, name)().to_csv(f"{name}.csv", index=False)
    (tmp_path / "separated.csv").write_text("exposed,time,event,count\n0,1,1,30\n0,1,0,70\n1,1,0,10\n")
    return tmp_path
