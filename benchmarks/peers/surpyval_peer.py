"""python surpyval_peer.py couples.csv: one JSON line with SurPyval's least seconds for a beta-geometric fit."""

import json
import sys
import time

import pandas as pd
import surpyval

frame = pd.read_csv(sys.argv[1])
seconds = []
for _ in range(4):
    start = time.perf_counter()
    cells = frame.groupby(["time", "event"]).size().reset_index(name="n")
    fit = surpyval.BetaGeometric.fit(cells.time.to_numpy(), 1 - cells.event.to_numpy(), cells.n.to_numpy())
    seconds.append(time.perf_counter() - start)
print(json.dumps({"seconds": min(seconds), "first": seconds[0], "loglik": -float(fit.neg_ll())}))
