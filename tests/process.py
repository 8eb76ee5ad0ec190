"""One of the processes that test_devices starts: python process.py JOB [PORT RANK]. It prints its results as JSON."""

import functools
import json
import os
import runpy
import signal
import sys
import warnings
from pathlib import Path

import jax
import numpy as np
from jaxlib import _jax

import jaxfecund as jf

MODEL = jf.BetaGeometric("x")
TRUTH = {"Intercept": -1.0, "x": -0.4, "shape": 0.15}


def study(couples, seed):
    frame = jf.simulate(MODEL, TRUTH, {"x": np.random.default_rng(seed).normal(size=couples)}, seed=seed)
    return jf.Study.from_couples(frame, time="time", event="event")


def results(devices):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jf.FitWarning)
        large, small = (jf.fit(MODEL, study(couples, 1), devices=devices) for couples in (20_000, 300))
        pool = {"x": np.linspace(-1, 1, 300)}
        repeated = jf.simulation_study(MODEL, TRUTH, pool, replicates=21, seed=4, devices=devices)
        single = jf.simulation_study(MODEL, TRUTH, pool, replicates=1, seed=4, devices=devices)
        scan = small.scan(np.random.default_rng(5).normal(size=(300, 2500)), refit_below=2e-3, devices=devices)
        found = {
            "large": [large.params, large.se],
            "small": [small.params, small.se],
            "resampled": small.bootstrap(21, seed=2, devices=devices).params,
            "parametric": small.bootstrap(21, seed=3, kind="parametric", devices=devices).params,
            "many": [fit.params for fit in jf.fit_many(MODEL, [study(300, k) for k in range(5)], devices=devices)],
            "repeated": repeated[["mean", "sd", "mean_se", "coverage", "power", "converged"]],
            "scan": scan,
            "single": single["mean"],
        }
    return {name: np.asarray(values, float).tolist() for name, values in found.items()}, small


def assert_same(found, expected):
    for name, values in expected.items():  # the standard errors are about 0.1, and refits are good to 0.001 of one
        np.testing.assert_allclose(found[name], values, atol=1e-4 if name == "resampled" else 1e-7, err_msg=name)


def addresses():
    """The local address of each TCP socket that this process holds, as Linux spells it."""
    held = {os.path.realpath(path).rpartition("[")[2][:-1] for path in Path("/proc/self/fd").glob("*")}
    tables = [path for path in (Path("/proc/net/tcp"), Path("/proc/net/tcp6")) if path.exists()]
    lines = [line.split() for path in tables for line in path.read_text().splitlines()[1:]]
    return [line[1].partition(":")[0] for line in lines if line[9] in held]


def join(port, rank):
    address = f"127.0.0.1:{port}"
    options = {"coordinator_bind_address": address, "cluster_detection_method": "deactivate"}
    jax.distributed.initialize(address, 2, int(rank), heartbeat_timeout_seconds=10, **options)


if __name__ == "__main__":
    # Gloo listens on the address of the machine's name unless it is told another.
    _jax.make_gloo_tcp_collectives = functools.partial(_jax.make_gloo_tcp_collectives, hostname="127.0.0.1")
    job, *place = sys.argv[1:]
    if job == "devices":
        jax.config.update("jax_num_cpu_devices", 3)
        print(json.dumps({"results": results(jax.devices())[0], "devices": len(jax.devices())}))
    elif job == "share":
        join(*place)
        found, fit = results(jax.devices())
        seed = fit.bootstrap(2, devices=jax.devices()).seed
        if place[1] == "0":  # what one process asks of a finished fit must not wait for the other
            fit.conf_int(method="profile")
        refusal = ""
        try:
            jf.fit(MODEL, study(300, int(place[1])), devices=jax.devices())
        except jf.DataError as error:
            refusal = str(error)
        print(json.dumps({"results": found, "seed": seed, "refusal": refusal, "addresses": addresses()}))
    else:  # the example, in which process 1 fails, or is killed, once the work has begun
        if place[1] == "1":
            jf.Fit.bootstrap = lambda *args, **options: 1 / 0 if job == "fail" else os.kill(os.getpid(), signal.SIGKILL)
        sys.argv[1:] = [f"127.0.0.1:{place[0]}", "2", place[1]]
        runpy.run_path(str(Path(__file__).parents[1] / "examples" / "distributed.py"))
