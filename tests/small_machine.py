"""The process that test_limits starts. It runs commands that must be refused, as if the machine had 30 MB of memory.

It reads them by name as JSON, and prints what it saw of each.
"""

import json
import os
import sys
import tracemalloc

import jax
from cli.commands import refusal, run

MEMORY = 30_000_000  # bytes, which is half of the design matrix that test_limits asks for


def watched(line, events):
    events.clear()
    message = refusal(line)
    tracemalloc.start()  # now that the imports are done
    run(line, code=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"message": message, "peak_bytes": peak, "compiled": any("compile" in event for event in events)}


if __name__ == "__main__":
    sysconf, events = os.sysconf, []
    os.sysconf = lambda name: MEMORY // sysconf("SC_PAGE_SIZE") if name == "SC_PHYS_PAGES" else sysconf(name)
    jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **more: events.append(event))
    print(json.dumps({name: watched(line, events) for name, line in json.load(sys.stdin).items()}))
