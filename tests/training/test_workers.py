"""Results do not depend on where solves run, nor on a worker dying."""

import json
import os
import signal
from functools import cache
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest

from pomodel import RobustOPF, SolverError
from tests.support import study
from training import Settings, Workers, evaluate, fit
from training.workers import pool_of


def outcome(workers=None, after_epoch=None):
    case = study("case5")
    opf = RobustOPF(case.system)
    opf.model.cap = pyo.Constraint(expr=opf.model.reserve_up["G3"] <= 30)
    policy = fit(
        "p-all", opf, case.train, Settings(epochs=8), workers=workers, after_epoch=after_epoch
    ).policy
    opf.model.energy_price["G3"] = 31  # Workers must hear of this.
    costs = evaluate(opf, policy, case.test.take(slice(200)), workers=workers).operating_cost
    return np.concatenate([policy.map.weights, costs], axis=None)


alone = cache(outcome)


def local_cluster(workers):
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    cluster = pytest.importorskip("distributed").LocalCluster
    return cluster(n_workers=workers, threads_per_worker=1, **options)


def killing(pids):
    def after_epoch(run):
        if run.epochs == 3:
            os.kill(pids()[0], getattr(signal, "SIGKILL", signal.SIGTERM))

    return after_epoch


@pytest.mark.slow
def test_local_workers_give_the_same_bits_even_if_one_dies():
    with Workers(2) as workers:
        shared = outcome(workers, killing(lambda: list(pool_of(workers).executor._processes)))
    assert np.array_equal(shared, alone())


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_bits_even_if_a_worker_dies(cli):
    with local_cluster(2) as cluster:
        with Workers(scheduler=cluster.scheduler_address) as workers:
            shared = outcome(
                workers, killing(lambda: [each.pid for each in cluster.workers.values()])
            )
        run = ["run", "case5", "--method", "single", "--epochs", 2, "--yardstick", 2, "--seeds", 2]
        run += ["--solver", "piqp"]
        assert cli(*run, "--scheduler", cluster.scheduler_address, "--out", "cluster").status == 0
    assert np.array_equal(shared, alone())
    assert cli(*run, "--out", "here").status == 0
    assert json.loads(Path("cluster/summary.json").read_text()) == json.loads(
        Path("here/summary.json").read_text()
    )


@pytest.mark.slow
def test_a_lost_scheduler_is_named(monkeypatch):
    monkeypatch.setattr("training.workers.CONNECT_SECONDS", 2)
    cluster = local_cluster(1)
    lost = pytest.raises(SolverError, match="Dask scheduler is lost")
    with lost, Workers(scheduler=cluster.scheduler_address) as workers:
        outcome(workers, lambda _: cluster.close())


@pytest.mark.parametrize(
    ("option", "cause"),
    [(("--workers", 0), "at least 1"), (("--scheduler", "nonsense://"), "Dask")],
)
def test_bad_worker_options_name_their_cause(cli, option, cause):
    reply = cli("run", "case5", *option)
    assert reply.status == 2
    assert cause in reply.err
