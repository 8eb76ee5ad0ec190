"""Editing a saved fit so that it still passes its checksum, by the definition in docs/guides/output.md."""

import hashlib
import json


def signed(document):
    """The document with the checksum of its present content."""
    content = {key: value for key, value in document.items() if key != "checksum"}
    as_floats = json.loads(json.dumps(content), parse_int=float, parse_float=lambda text: float(text) + 0.0)
    text = json.dumps(as_floats, sort_keys=True, separators=(",", ":"))
    return content | {"checksum": hashlib.sha256(text.encode()).hexdigest()}
