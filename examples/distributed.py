"""One bootstrap and one simulation study, shared by several machines. Every process runs this same file.

    python examples/distributed.py                           alone
    srun --nodes=4 python examples/distributed.py --slurm    under Slurm
    python examples/distributed.py 10.0.0.1:7355 2 0         by hand: process 0's address, how many, and which this is
    python examples/distributed.py 10.0.0.1:7355 2 1         and this on the second machine

JAX's connections have no password and no encryption, so use a network that you trust.
"""

import os
import sys
import traceback

import jax

import jaxfecund as jf


def leave_at_once(*error):
    """Otherwise a process that fails waits to shut down with the others, while they wait for its results."""
    traceback.print_exception(*error)
    os._exit(1)


if len(sys.argv) > 1:
    sys.excepthook = leave_at_once
    if sys.argv[1] == "--slurm":
        jax.distributed.initialize(cluster_detection_method="slurm", heartbeat_timeout_seconds=10)
    else:
        address, processes, rank = sys.argv[1:]
        jax.distributed.initialize(
            address,
            int(processes),
            int(rank),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
            heartbeat_timeout_seconds=10,
        )

# Every process makes the same calls with devices=jax.devices(), in the same order, and gets the whole result.
devices, first = jax.devices(), jax.process_index() == 0
model = jf.BetaGeometric("smoker")
study = jf.Study.from_couples(jf.datasets.smoking(), time="cycles", event="pregnant", counts="count")
fit = jf.fit(model, study, devices=devices)
refits = fit.bootstrap(1000, seed=1, devices=devices)
repeated = jf.simulation_study(
    model, fit.params, {"smoker": [0, 1]}, couples=1000, replicates=200, seed=1, devices=devices
)
jax.distributed.shutdown()

if first:
    print(f"Devices: {len(devices)}\n\nBootstrap intervals\n{refits.conf_int().round(3)}\n")
    print(f"200 studies of 1,000 couples\n{repeated[['truth', 'bias', 'sd', 'mean_se', 'coverage']].round(3)}")
