"""Records what a release does. With that release checked out in RELEASE, from this repository's root:

    PYTHONPATH=RELEASE:tests python tests/release/record.py

It writes the release's interface, and a saved fit for each case that has none yet. Never run it on later code: a test
of this folder that fails means that a user's program or saved fit has broken.
"""

import json
import warnings
from pathlib import Path

from release import interface, saved_fits

import jaxfecund as jf

HERE = Path(__file__).parent


def write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (HERE / name).write_text(f"{{\n{lines}\n}}\n")


def record_saved_fits():
    expected = json.loads((HERE / "saved_fits.json").read_text())
    for name, (model, study) in saved_fits.CASES.items():
        if name not in expected:
            fit = jf.fit(model, study())
            fit.save(saved_fits.SAVED / f"{name}.json")
            figures = saved_fits.figures(fit, with_data=True)
            expected[name] = {key: frame.astype(float).to_dict("split") for key, frame in figures.items()}
    write("saved_fits.json", expected)


if __name__ == "__main__":
    if Path(jf.__file__).resolve().parents[1] == HERE.resolve().parents[1]:
        raise SystemExit("This is the working tree's jaxfecund. Put the release first on PYTHONPATH.")
    warnings.simplefilter("ignore", jf.FitWarning)
    write("python.json", interface.python_interface())
    write("command_line.json", interface.command_line())
    record_saved_fits()
