import errno
import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tbframe as tb
from common import sir

DESIGN = tb.grid(
    {"beta": np.linspace(0.2, 1, 7), "gamma": np.linspace(0.1, 0.5, 5), "I": [1, 2, 3]}
)


@pytest.fixture
def sweep(tmp_path):
    def run(model=None, **arguments):
        arguments = {"parameters": DESIGN, "times": [0, 9, 30], "chunk": 8} | arguments
        with tb.sweep(model or sir(), output=tmp_path / "out.nc", **arguments) as result:
            return result.load()

    return run


def stop_at(runs):
    def progress(done, total):
        if done >= runs:
            raise KeyboardInterrupt

    return progress


def expected():
    return tb.simulate(sir(), parameters=DESIGN, times=[0, 9, 30])


@pytest.mark.parametrize(("chunk", "threads"), [(1, 1), (8, 2), (37, 1), (None, 2)])
def test_any_chunks_give_the_batch(sweep, tmp_path, chunk, threads):
    xr.testing.assert_identical(sweep(chunk=chunk, threads=threads), expected())
    assert os.listdir(tmp_path) == ["out.nc"]


def test_resuming(sweep, tmp_path):
    (tmp_path / "out.nc").write_text("an earlier result")
    with pytest.raises(KeyboardInterrupt):
        sweep(progress=stop_at(40))
    assert (tmp_path / "out.nc").read_text() == "an earlier result"
    for changes, what in (
        ({"model": sir().replace(name="other")}, "model"),
        ({"parameters": DESIGN.assign_coords(I=[1.0, 2.0, 4.0])}, "design"),
        ({"rtol": 1e-6}, "choice of times"),
    ):
        with pytest.raises(tb.InputError, match=f"different {what}"):
            sweep(**changes)
    damaged = sorted(tmp_path.glob("*.parts/*.npz"))[1]
    damaged.write_bytes(damaged.read_bytes()[:-99])
    seen = []
    xr.testing.assert_identical(
        sweep(chunk=50, progress=lambda done, _: seen.append(done)), expected()
    )
    assert seen[0] == 32


@pytest.mark.parametrize("calls", [4, 15])
def test_a_full_disk_loses_nothing(sweep, tmp_path, monkeypatch, calls):
    allowed = iter(range(calls))

    def fsync(file):
        if next(allowed, None) is None:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(tb.InputError, match="No space"):
        patch.setattr(os, "fsync", fsync)
        sweep()
    assert len(list(tmp_path.glob("*.parts/*.npz"))) == calls - 1
    assert not (tmp_path / "out.nc").exists()
    xr.testing.assert_identical(sweep(), expected())


def test_too_big_for_the_disk(sweep, tmp_path):
    with pytest.raises(tb.InputError, match="GB of disk"):
        sweep(parameters=tb.grid({name: np.arange(1e4) for name in "SIR"}))
    assert not os.listdir(tmp_path)


@pytest.mark.slow
def test_the_command_survives_sigkill(cli):
    arguments = [
        "sweep",
        "fatmawati2020",
        "--vary",
        "beta=0.3:1",
        "--runs",
        "40000",
        "--chunk",
        "50",
    ]
    arguments += ["--summaries", "final,peak", "--variables", "I"]
    process = subprocess.Popen([sys.executable, "-m", "tbframe", *arguments, "-o", "a.nc"])
    while len(list(Path().glob("a.nc.parts/*.npz"))) < 20 and process.poll() is None:
        time.sleep(0.005)
    process.kill()
    assert process.wait() == -signal.SIGKILL and not Path("a.nc").exists()
    cli(*arguments, "-o", "a.nc", "--plot", "a.png")
    assert "I_peak_time" in cli(*arguments, "--chunk", 9999, "-o", "b.nc").output
    assert Path("a.nc").read_bytes() == Path("b.nc").read_bytes()
    with xr.open_dataset("a.nc") as lazy:
        assert lazy["I_peak"].shape == (40000,)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker(sweep):
    from distributed import Client, LocalCluster

    local = LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address="127.0.0.1:0",
        silence_logs=50,
    )
    with local, Client(local, set_as_default=False) as client:
        victims = list(client.run(os.getpid).values())[:1]

        def kill_one(done, total):
            if done > 20 and victims:
                os.kill(victims.pop(), signal.SIGKILL)

        found = sweep(scheduler=local.scheduler_address, chunk=4, progress=kill_one)
    assert not victims
    xr.testing.assert_identical(found, expected())


def test_a_scheduler_that_does_not_answer(sweep, tmp_path, monkeypatch):
    monkeypatch.setattr("tbframe.batch.cluster.CONNECT_SECONDS", 0.3)
    with (
        socket.create_server(("127.0.0.1", 0)) as mute,
        pytest.raises(tb.InputError, match="no Dask"),
    ):
        sweep(scheduler=f"tcp://127.0.0.1:{mute.getsockname()[1]}")
    assert not os.listdir(tmp_path)
