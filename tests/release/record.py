"""Records what release 0.1.0 does. With that release checked out in RELEASE, from this repository's root:

    PYTHONPATH=RELEASE:tests python tests/release/record.py

Never run it on later code: a test of this folder that fails means that a user's program or saved fit has broken.
"""

import json
import warnings
from pathlib import Path

from release import interface, replicates, saved_fits

import jaxfecund as jf

HERE = Path(__file__).parent


def write(name, entries):
    lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    (HERE / name).write_text(f"{{\n{lines}\n}}\n")


def plain(frame):
    return frame.astype(float).to_dict("split")


def record_saved_fits():
    saved_fits.SAVED.mkdir(exist_ok=True)
    expected = {}
    for name, (model, study) in saved_fits.CASES.items():
        fit = jf.fit(model, study())
        fit.save(saved_fits.SAVED / f"{name}.json")
        expected[name] = {key: plain(frame) for key, frame in saved_fits.figures(fit, with_data=True).items()}
    write("saved_fits.json", expected)


if __name__ == "__main__":
    if Path(jf.__file__).resolve().parents[1] == HERE.resolve().parents[1]:
        raise SystemExit("This is the working tree's jaxfecund. Put the release first on PYTHONPATH.")
    with warnings.catch_warnings():
        warnings.simplefilter("error", jf.FitWarning)  # a replicate that needs care has no one right value
        write("python.json", interface.python_interface())
        write("command_line.json", interface.command_line())
        write("replicates.json", {name: plain(case()) for name, case in replicates.CASES.items()})
    record_saved_fits()
