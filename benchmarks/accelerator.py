"""The default back end beside this machine's CPU, in one run: `python benchmarks/accelerator.py`.

With a GPU build of JAX installed, the default back end is the GPU. It needs no peer, and so no R.
"""

import harness
import jax
from batches import simulation_study
from cohort import cohort


def main():
    backend = jax.default_backend()
    if backend == "cpu":
        print("JAX sees no accelerator, so both columns are the CPU's. Install a GPU build of JAX to compare.")
    large, small, rows = cohort(100_000), harness.frailty_fit(cohort(1000), devices="cpu"), []
    jobs = {
        "fit, 100,000 couples": lambda on: harness.frailty_fit(large, devices=on).params["u1"],
        "4,000 refits, 1,000 couples": lambda on: small.bootstrap(4000, seed=1, devices=on, progress=False).se["u1"],
        "1,000 studies of 300 couples": lambda on: simulation_study(1000, devices=on).loc["u1", "mean"],
    }
    for name, job in jobs.items():
        (ours, first, warm), (theirs, _, cpu) = (
            harness.timed(lambda on=on, job=job: job(on), 2) for on in (backend, "cpu")
        )
        harness.agree(name, ours, theirs, 1e-4)
        rows.append(harness.against(f"{name}: {jax.devices()[0].device_kind}; the CPU", warm, cpu, first))
    harness.show(rows)


if __name__ == "__main__":
    main()
