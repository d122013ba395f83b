"""Parallel work gives the serial result, on processes and on a Dask cluster."""

import sys
import time
from types import SimpleNamespace

import joblib
import pytest
from panels import make_panel, model
from threadpoolctl import threadpool_info

from gpanel import parallel
from gpanel.simulation import Design, coverage_study


def blas_threads(_):
    return max(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")


def all_work(n_jobs):
    ours = model(make_panel(0, n_units=30, noise=1.0))
    return [
        ours.fit(cov_type="bootstrap", n_boot=6, seed=3, n_jobs=n_jobs).cov_params(),
        ours.select_n_groups(range(1, 6), "bic", n_jobs=n_jobs).table,
        ours.fit().coverage_check(4, seed=3, n_jobs=n_jobs).draws,
        coverage_study(Design(n_units=20, n_periods=20), n_draws=4, seed=3, n_jobs=n_jobs).draws,
    ]


def assert_like_serial(n_jobs):
    results = all_work(n_jobs)
    assert parallel.run_tasks(blas_threads, range(4), n_jobs=n_jobs, progress=False, label="") == [1] * 4
    with joblib.parallel_config(backend="sequential"):
        assert all(ours.equals(serial) for ours, serial in zip(results, all_work(1), strict=True))


pytestmark = pytest.mark.filterwarnings("ignore:The criterion chose")


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_local_backends(backend):
    before = blas_threads(None)
    with joblib.parallel_config(backend=backend):
        assert_like_serial(2)
    assert blas_threads(None) == before


@pytest.mark.parametrize("processes", [True, False])
def test_dask_cluster(processes):
    from distributed import Client, LocalCluster

    options = {
        "host": "127.0.0.1",
        "protocol": "tcp://",
        "dashboard_address": None,
        "n_workers": 2,
        "threads_per_worker": 2,
    }
    with (
        LocalCluster(processes=processes, **options) as cluster,
        Client(cluster) as client,
        joblib.parallel_config(backend="dask"),
    ):
        assert_like_serial(None)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 4


def test_progress_is_silent_on_quick_work_and_shows_on_request(capsys):
    ours = model(make_panel())
    ours.fit()
    assert capsys.readouterr() == ("", "")
    ours.fit(cov_type="bootstrap", n_boot=3, progress=True)
    assert "Bootstrap" in capsys.readouterr().err


@pytest.mark.parametrize("output", ["terminal", "notebook", "log"])
@pytest.mark.parametrize("progress", [None, False, True])
def test_progress_appears_on_long_work_but_not_in_logs(progress, output, capsys, monkeypatch):
    parallel.run_tasks(abs, [], n_jobs=1, progress=True, label="Loading tqdm")
    monkeypatch.setattr(parallel, "QUIET_SECONDS", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: output == "terminal")
    shell = SimpleNamespace(kernel=object()) if output == "notebook" else None
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    parallel.run_tasks(time.sleep, [0.15, 0.15], n_jobs=1, progress=progress, label="Waiting")
    assert ("Waiting" in capsys.readouterr().err) == (output != "log" if progress is None else progress)
