"""Compiled code is kept between processes, in private, and nothing that happens to it changes a result."""

import os
import platform
import stat
import subprocess
import sys
from dataclasses import dataclass

import jax
import numpy as np
import pytest

from jaxfecund.engine import compiling, disk_cache
from jaxfecund.engine.solvers.directions import inverse_factor
from jaxfecund.engine.solvers.newton import Newton

# The kernel calls LAPACK, and the program prints how often anything was compiled.
PROGRAM = """
import jax, numpy as np
from jaxfecund.engine.compiling import kernel
from jaxfecund.engine.solvers.directions import inverse_factor
events, flags = [], dict(jax.config.values)
jax.monitoring.register_event_duration_secs_listener(lambda event, seconds, **more: events.append(event))
print(float(np.asarray(kernel(inverse_factor, "cpu")(np.array([[4.0]])))[0, 0]), any("compile_d" in e for e in events))
assert flags == dict(jax.config.values)
"""


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    own = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    yield tmp_path / "cache" / "jaxfecund"
    jax.config.update("jax_compilation_cache_dir", own)


def inverse_root_of_four():
    return np.asarray(compiling.Kernel(inverse_factor, "cpu", ())(np.array([[4.0]]))).item()


def test_another_process_compiles_nothing_and_no_flag_changes(home):
    assert inverse_root_of_four() == 0.5
    assert stat.S_IMODE(home.stat().st_mode) == 0o700
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True, check=True)
    assert done.stdout.split() == ["0.5", "False"]


@pytest.mark.parametrize("damage", ["cut short", "a byte changed", "not a kernel"])
def test_a_damaged_file_is_replaced(home, damage):
    inverse_root_of_four()
    (file,) = disk_cache.directory().iterdir()
    whole = file.read_bytes()
    if damage == "not a kernel":
        disk_cache.write(file, b"whole, but of no use")
    else:
        file.write_bytes(
            whole[:100] if damage == "cut short" else whole[:-500] + bytes([whole[-500] ^ 1]) + whole[-499:]
        )
    assert inverse_root_of_four() == 0.5
    assert len(disk_cache.read(file)) > len(whole) / 2


def test_the_files_used_longest_ago_go_first(home, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MAX_BYTES", 3500)
    folder = disk_cache.private_directory()
    for age, name in enumerate("abc"):
        disk_cache.write(folder / name, np.random.default_rng(1).bytes(1000))
        os.utime(folder / name, (age, age))
    disk_cache.read(folder / "a")
    disk_cache.write(folder / "d", np.random.default_rng(1).bytes(1000))
    assert sorted(file.name for file in folder.iterdir()) == ["a", "c", "d"]


def test_hosts_that_share_a_home_share_one_limit(home, monkeypatch):
    monkeypatch.setattr(disk_cache, "_MAX_BYTES", 3500)
    for host in range(6):
        monkeypatch.setattr(platform, "node", lambda host=host: f"node{host}")
        disk_cache.write(disk_cache.private_directory() / f"kernel{host}", np.random.default_rng(1).bytes(1000))
    assert len([path for path in home.rglob("*") if path.is_file()]) == 3


def test_nothing_is_stored_beside_jax_s_own_cache(home, tmp_path):
    script = PROGRAM.replace(
        "events, flags", f"jax.config.update('jax_compilation_cache_dir', '{tmp_path}')\nevents, flags"
    )
    subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    assert not list(disk_cache.directory().iterdir())


def test_it_can_be_turned_off(home, monkeypatch):
    monkeypatch.setenv("JAXFECUND_NO_CACHE", "1")
    assert inverse_root_of_four() == 0.5
    assert not home.exists()


def test_a_name_changes_with_the_arguments_the_source_and_the_versions(monkeypatch):
    def name(*static):
        return disk_cache.name_of(static, jax.devices()[0], ())

    names = [name(Newton()), name(Newton(limited=True)), name(1), name(1.0)]
    assert name(Newton()) == names[0]
    for changed in ("_source", "_machine"):
        monkeypatch.setattr(disk_cache, changed, lambda *arguments: "another")
        names.append(name(Newton()))
    assert len(set(names) - {None}) == 6


def test_a_user_s_code_is_not_kept():
    @dataclass(frozen=True)
    class Own(Newton):
        pass

    for static in (lambda: 0, inverse_root_of_four, Own(), np.ones(2)):
        assert disk_cache.name_of((Newton(), (static,)), jax.devices()[0], ()) is None


@pytest.mark.parametrize("terminal", [True, False])
def test_only_a_terminal_is_told_of_a_long_compile(home, monkeypatch, capsys, terminal):
    monkeypatch.setattr(compiling, "_PATIENCE", 0)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    compiling._explain.cache_clear()
    inverse_root_of_four()
    assert ("compiling" in capsys.readouterr().err) == terminal


@pytest.mark.parametrize("fault", ["readable", "open parent", "link", "another's"])
def test_a_directory_that_others_could_reach_is_not_used(home, monkeypatch, fault):
    assert disk_cache.private_directory() == disk_cache.directory()
    if fault == "readable":
        home.chmod(0o755)
    elif fault == "open parent":
        home.parent.chmod(0o777)
    elif fault == "link":
        home.symlink_to(home.rename(home.with_name("elsewhere")))
    else:
        monkeypatch.setattr(os, "geteuid", lambda: home.stat().st_uid + 1)
    assert disk_cache.private_directory() is None
