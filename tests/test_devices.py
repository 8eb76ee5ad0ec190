"""Several devices and several processes."""

import ipaddress
import json
import os
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import jax
import numpy as np
import process
import pytest
from process import assert_same

import jaxfecund as jf


@contextmanager
def started(*commands):
    environment = {**os.environ, "JAX_PLATFORMS": "cpu", "no_proxy": "*", "NO_PROXY": "*"}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True, "env": environment}
    with ExitStack() as stack:
        children = []
        for command in commands:
            children.append(
                stack.enter_context(subprocess.Popen([sys.executable, process.__file__, *command], **pipes))
            )
            stack.callback(children[-1].kill)
        yield children


def pair(job):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = str(probe.getsockname()[1])
    return started([job, port, "0"], [job, port, "1"])


def report(child):
    output, errors = child.communicate(timeout=600)
    assert child.returncode == 0, errors
    return json.loads(next(line for line in output.splitlines() if line.startswith("{")))


@pytest.fixture(scope="module")
def alone():
    return process.results(None)[0]


@pytest.fixture(scope="module")
def shared():
    # One that waited to be read, with its pipe full, would keep the other from ending.
    with pair("share") as children, ThreadPoolExecutor(2) as readers:
        return list(readers.map(report, children))


@pytest.mark.slow
def test_three_devices_agree_with_one(alone):
    with started(["devices"]) as (child,):
        found = report(child)
    assert found["devices"] == 3
    assert_same(found["results"], alone)


@pytest.mark.slow
def test_two_processes_each_get_the_whole_result(alone, shared):
    for found in shared:
        assert_same(found["results"], alone)
    assert shared[0]["seed"] == shared[1]["seed"]


@pytest.mark.slow
def test_processes_with_different_data_are_refused(shared):
    assert all("different data" in found["refusal"] for found in shared)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="sockets are listed through /proc")
def test_the_processes_and_their_collectives_stay_on_loopback(shared):
    for found in shared:
        assert len(found["addresses"]) >= 3  # the coordinator's connection, and Gloo's listener and its peer
        for text in found["addresses"]:
            address = ipaddress.ip_address(np.frombuffer(bytes.fromhex(text), ">u4").astype("=u4").tobytes())
            assert (getattr(address, "ipv4_mapped", None) or address).is_loopback


@pytest.mark.slow
@pytest.mark.parametrize("job", ["fail", "kill"])
def test_when_one_process_dies_the_other_ends_with_an_error(job):
    with pair(job) as (survivor, victim):
        output, _ = survivor.communicate(timeout=280)  # left to itself, JAX would wait 300 s for one that fails
        errors = victim.communicate(timeout=60)[1]
    assert "ZeroDivisionError" in errors if job == "fail" else victim.returncode == -9
    assert survivor.returncode != 0 and "Bootstrap intervals" not in output


def test_devices_that_are_not_there_are_refused(smoking):
    for devices in ("tpu", [], [0]):
        with pytest.raises(jf.ModelError, match="devices"):
            jf.fit(jf.BetaGeometric(), smoking, devices=devices)


def test_a_fit_is_refitted_on_its_own_devices(monkeypatch):
    frame = jf.datasets.smoking()
    study = jf.Study.from_couples(frame, time="cycles", event="pregnant", counts="count")
    fit = jf.fit(jf.HazardRegression("smoker", link="logit", baseline="constant"), study, devices=jax.devices("cpu"))
    monkeypatch.setattr(jax, "local_devices", lambda *_, **__: pytest.fail("The default devices were asked for."))
    assert len(fit.bootstrap(3, seed=1)) == 3
    assert fit.refit(np.ones((1, len(frame)))).params.iloc[0].to_numpy() == pytest.approx(fit.params.to_numpy())
