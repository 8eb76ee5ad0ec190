"""Run a compiled reader in another process, since a damaged file can crash it or make it loop for ever."""

import os
import pickle
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from jaxfecund.errors import DataError
from jaxfecund.spelling import keyword


def isolated(job: str, kind: str, data: bytes, *arguments: Any) -> Any:
    """The result of the function `job` in worker.py. `kind` names the format in messages."""
    # Not multiprocessing: a fork is unsafe once JAX has threads, and a spawn runs the user's script again.
    command = [sys.executable, "-P", str(Path(__file__).with_name("worker.py"))]
    question = pickle.dumps(([os.path.abspath(entry) for entry in sys.path], job, data, arguments))
    try:
        with tempfile.TemporaryDirectory() as folder:
            process = subprocess.run(
                command,
                input=question,
                capture_output=True,
                cwd=folder,
                env=os.environ | {"OPENBLAS_NUM_THREADS": "1"},
                timeout=60 + len(data) / 50_000,
            )
    except subprocess.TimeoutExpired:
        raise damaged(kind, "the reader did not finish") from None
    except OSError as error:
        raise DataError(f"the process that reads {kind} files could not be started ({error}).") from None
    if process.returncode != 0 or not process.stdout:
        raise damaged(kind, "the reader crashed or ran out of memory")
    outcome, result = pickle.loads(process.stdout)
    if outcome == "absent":
        raise DataError(f"the library for {kind} files did not load ({result}). Install jaxfecund again.")
    if outcome == "failed":
        raise damaged(kind, result, may_be_encoding=job == "dataset")
    return result


def damaged(kind: str, reason: str, may_be_encoding: bool = False) -> DataError:
    remedy = "It may be damaged, cut short or locked with a password: copy or save it again."
    if may_be_encoding:
        remedy += f" If it is sound, name its encoding, as in {keyword('encoding', 'cp1252')}."
    return DataError(f"it is not a readable {kind} file ({reason[:200]}). {remedy}")
