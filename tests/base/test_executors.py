"""Work on a process pool and on Dask gives the local results, whatever happens to the workers."""

import json
import multiprocessing
import socket
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import numpy as np
import pytest
import tasks
from click.testing import CliRunner

import sparsemc as sm
from sparsemc._base.executors import ordered_map, using
from sparsemc._cli import options
from sparsemc._cli.main import main

# Some of these chains are coarse on purpose. test_accuracy.py tests the warning.
pytestmark = pytest.mark.filterwarnings("ignore::sparsemc.AccuracyWarning")

LINE = sm.ARCH(lambda k, x: np.hypot(1, 0.3 * x), 0.5, 3)
PLANE = sm.BlackScholes([100, 90], [0.2, 0.3], corr=0.5).euler(1, 2)
GAUSSIAN = sm.TruncatedGaussian(3)
# Each grid is large enough for its rows to go out as more than one task.
BUILDS = {
    "line": partial(sm.build_chain, LINE, 150),
    "matched": partial(sm.build_chain, LINE, 70, scheme="matched"),
    "primal": partial(sm.build_chain, LINE, 70, scheme="primal"),
    "plane": partial(sm.build_chain, PLANE, 200),
    "box": partial(sm.build_chain, PLANE, 120, noise=sm.TruncatedGaussian(3, region="box")),
    "atoms": partial(sm.build_chain, PLANE, 120, noise=sm.QuantizedGaussian(100, product=True)),
}
FILE = """
chain = { noise.radius = 3, size = 80 }
model = { type = "kernel", x0 = 1, next = "X + Z", steps = 2 }
question = [{ ask = "price", payoff = "abs(S)" }]
"""


def bits(chain):
    parts = [part for m in chain.transitions for part in (m.data, m.indices, m.indptr)]
    return [(array.dtype, array.tobytes()) for array in (*chain.grids, *parts)]


class Counted:
    def __init__(self, executor):
        self.executor, self.count = executor, 0

    def submit(self, *arguments):
        self.count += 1
        return self.executor.submit(*arguments)


def new_pool():
    return ProcessPoolExecutor(2, multiprocessing.get_context("spawn"))


@pytest.fixture(scope="module")
def pool():
    with new_pool() as executor:
        yield executor


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    # Even with no dashboard the scheduler serves HTTP, by default on a fixed port.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs=quiet, **loopback
        ) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(params=["pool", "dask"])
def executor(request):
    if request.param == "pool":
        return request.getfixturevalue("pool")
    return request.getfixturevalue("client").get_executor()


@pytest.mark.parametrize("name", BUILDS)
def test_chains_are_the_local_ones(name, executor, caplog):
    local, counted = BUILDS[name](), Counted(executor)
    assert bits(BUILDS[name](executor=counted)) == bits(local)
    assert counted.count > 1
    assert "lost" not in caplog.text


def test_a_lambda_runs_on_dask_and_is_refused_by_a_pool(client, pool, caplog):
    model = sm.MartingaleKernel(lambda k, x, z: x + np.hypot(1, 0.1 * x) * z, 0, 2)
    build = partial(sm.build_chain, model, 70, noise=GAUSSIAN)
    assert bits(build(executor=client)) == bits(build())
    assert "lost" not in caplog.text
    with pytest.raises(sm.InputError, match=r"cannot be sent.*top of a module"):
        build(executor=pool)
    assert ordered_map(abs, [-1, 2], pool, "test") == [1, 2]


def test_what_nothing_can_send_is_refused(executor):
    with pytest.raises(sm.InputError, match="cannot be sent"):
        ordered_map(repr, [threading.Lock()], executor, "test")


def test_the_first_error_is_raised_as_itself(executor):
    with pytest.raises(tasks.Awkward, match="item 3"):
        ordered_map(tasks.fail, [3, 4], executor, "test")
    with pytest.raises(sm.InputError, match="not -1"):
        ordered_map(sm.TruncatedGaussian, [1, -1, -2], executor, "test")


@pytest.mark.parametrize("kind", ["pool", "dask"])
def test_a_worker_is_killed_midway(kind, request, tmp_path, caplog):
    model = sm.MartingaleKernel(partial(tasks.dying_kernel, str(tmp_path / "died")), 0, 4)
    build = partial(sm.build_chain, model, 100, noise=GAUSSIAN)
    with new_pool() as pool:
        executor = pool if kind == "pool" else request.getfixturevalue("client")
        assert bits(build(executor=executor)) == bits(build())
    assert (tmp_path / "died").exists()
    assert ("work was lost" in caplog.text) == (kind == "pool")  # Dask does it again by itself


def test_order_is_kept_across_a_death(tmp_path):
    with new_pool() as pool:
        found = ordered_map(partial(tasks.square, tmp_path / "died"), range(20), pool, "test")
    assert found == [n * n for n in range(20)]
    assert (tmp_path / "died").exists()


def test_a_worker_dies_halfway_through_its_answer(tmp_path):
    with new_pool() as pool:
        work = partial(tasks.die_while_answering, tmp_path / "died")
        assert [len(x) for x in ordered_map(work, [50_000_000], pool, "test")] == [50_000_000]
    assert (tmp_path / "died").exists()


def test_a_task_does_not_send_work_back_to_its_own_executor():
    with ThreadPoolExecutor(1) as threads, using(counted := Counted(threads)):
        found = ordered_map(lambda n: sm.build_chain(LINE, n).steps, [70, 80], None, "test")
    assert (found, counted.count) == ([3, 3], 2)


def test_what_is_not_a_running_executor_is_refused():
    with ThreadPoolExecutor(1) as closed:
        pass
    for bad in 4, "dask", ThreadPoolExecutor, closed:
        with pytest.raises(sm.InputError, match="executor"):
            sm.build_chain(LINE, 70, executor=bad)


def test_the_command_takes_a_scheduler(client, tmp_path):
    def finished():
        return client.run_on_scheduler(lambda dask_scheduler: dask_scheduler.n_tasks)

    (tmp_path / "model.toml").write_text(FILE)
    command, before = ["run", str(tmp_path / "model.toml"), "--json"], finished()
    local = CliRunner().invoke(main, command)
    assert finished() == before
    sent = CliRunner().invoke(main, [*command, "--scheduler", client.scheduler.address])
    assert json.loads(sent.stdout) == json.loads(local.stdout)
    assert finished() > before
    assert sent.stderr == ""


def test_a_scheduler_that_does_not_answer(monkeypatch):
    monkeypatch.setattr(options, "TIMEOUT", 0.2)
    with socket.socket() as deaf:  # ours, and not listening
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        result = CliRunner().invoke(main, ["run", "model.toml", "--scheduler", address])
    assert result.exit_code == 1
    assert "no Dask scheduler answers" in result.stderr
    assert "empty" in CliRunner().invoke(main, ["run", "model.toml", "--scheduler", ""]).stderr


def test_books_and_sweeps_of_lambdas_on_dask(client):
    P, laws = sm.payoffs, [sm.Measure([9, 11]), sm.Measure([7, 9, 11, 13])]
    model = sm.Diffusion(lambda t, s: 0.2 * s, 10)
    book = [P.European(lambda s, k=k: abs(s - k), 1) for k in (9, 10)]
    sweep = [lambda x, y, k=k: abs(y - x) ** k for k in (1, 3)]

    def answers(**where):
        found = [(b.lower.value, b.upper.hedge(9, 13)) for b in sm.mot_bounds(laws, sweep, **where)]
        return found, [each.value for each in sm.price(model, book, **where)]

    assert answers(executor=client) == answers()
