"""A real Dask scheduler with two worker processes on loopback gives the results of local cores."""

import os
import signal
import socket

import pytest
from distributed import Client, LocalCluster

import bayesmerge as bm
from bayesmerge.runs import workers as execution
from bayesmerge.tasks.runner import Runner


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(**options) as cluster, Client(cluster, set_as_default=False) as client:
        yield client


def test_the_command_line_on_a_scheduler_matches_local_cores(client, toy_fit, toy_path, command):
    assert command("run", toy_path, "--out", "out", "--scheduler", client.scheduler.address)[0] == 0
    fit = bm.open_fit("out")
    assert fit.draws.equals(toy_fit.draws)
    assert fit.welfare().draws["outcome"].equals(toy_fit.welfare().draws["outcome"])
    assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())


def test_replications_on_a_scheduler_match_local_cores(client, toy_path):
    study = bm.load(toy_path, set={"sampler.chains": 1, "sampler.warmup": 10, "sampler.draws": 20})
    remote, local = (study.calibrate(3, scheduler=where, progress=False) for where in (client, None))
    assert remote.replications.equals(local.replications)


def test_surrogate_solves_on_a_scheduler_match_local_cores(client, toy):
    remote, local = (toy.fit(quick=True, method="surrogate", scheduler=at, progress=False) for at in (client, None))
    assert remote.run["sampler"] == "surrogate"
    assert remote.draws.equals(local.draws)


def test_a_killed_worker_changes_nothing(client, toy, toy_fit, monkeypatch):
    victims, task = [next(iter(client.run(os.getpid).values()))], Runner.task

    def kill_midway(self, key, *arguments):
        if key == "Sampling 0 200":
            os.kill(victims.pop(), getattr(signal, "SIGKILL", signal.SIGTERM))
        return task(self, key, *arguments)

    monkeypatch.setattr(Runner, "task", kill_midway)
    assert toy.fit(scheduler=client, progress=False).draws.equals(toy_fit.draws)
    assert not victims


def test_an_absent_scheduler_is_refused(toy, monkeypatch):
    monkeypatch.setattr(execution, "_SECONDS_TO_CONNECT", 0.5)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        with pytest.raises(bm.InputError, match="no Dask scheduler answers"):
            toy.fit(scheduler=f"tcp://127.0.0.1:{deaf.getsockname()[1]}", progress=False)
