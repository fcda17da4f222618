import os
import signal
import socket

import dask
import numpy as np
import psutil
import pytest
import shapely
import xarray as xr
from distributed.diagnostics.plugin import SchedulerPlugin
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.gaussian_process.kernels import WhiteKernel

from skcovprec import DifferenceFilterGP, fill_gaps
from skcovprec.cli._main import main
from skcovprec.distributed import _cluster
from skcovprec.io import load_model, read_raster, write_raster
from skcovprec.kernels import Matern
from skcovprec.mapping import _fill

rng = np.random.default_rng(0)
WAVES = np.add.outer(np.sin(np.arange(16) / 5), np.cos(np.arange(96) / 6))
CELLS = np.where(
    rng.random(WAVES.shape) < 0.3, np.nan, 5 + WAVES + rng.normal(0, 0.05, WAVES.shape)
)
RASTER = xr.DataArray(CELLS, {"y": np.arange(16.0)[::-1], "x": np.arange(96.0)})
ESTIMATOR = DifferenceFilterGP(1.0 * Matern(9.0) + WhiteKernel(0.01))

pytestmark = pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")


@pytest.fixture(scope="module")
def client():
    with _cluster.local_cluster(2, _cluster.WORKER_BYTES) as client:
        yield client


class Saboteur(SchedulerPlugin):
    """Kills the worker that is first to finish a task of each of these kinds."""

    def __init__(self, cluster, kinds):
        self.cluster, self.kinds, self.killed = cluster, set(kinds), []

    def transition(self, key, start, finish, *args, worker=None, **kwargs):
        kind = next((kind for kind in self.kinds if kind in str(key)), None)
        if kind and finish == "memory":
            self.kinds.remove(kind)
            (pid,) = (n.pid for n in self.cluster.workers.values() if n.worker_address == worker)
            os.kill(pid, signal.SIGKILL)
            self.killed.append(pid)


@pytest.mark.slow
def test_killing_workers_during_the_fit_and_the_fill_changes_nothing(client):
    with dask.config.set(scheduler="synchronous"):
        known = dask.compute(*fill_gaps(RASTER.chunk(16), ESTIMATOR))
    saboteur = Saboteur(client.cluster, ["_sums", "'krige-"])
    client.cluster.scheduler.add_plugin(saboteur, name="saboteur")
    found = dask.compute(*fill_gaps(RASTER.chunk(16), ESTIMATOR))
    assert len(set(saboteur.killed)) == 2
    assert_array_equal(found, known)


def test_the_cluster_listens_only_on_loopback(client):
    client.wait_for_workers(2)
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [s for process in processes for s in psutil.net_connections() if s.pid == process.pid]
    assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} == {"127.0.0.1"}


@pytest.mark.parametrize(("output", "options"), [("out.tif", []), ("out.nc", ["--log"])])
@pytest.mark.slow_except("out.tif")
def test_the_command_on_a_scheduler_agrees_with_a_fill_in_memory(
    client, tmp_path, monkeypatch, output, options
):
    monkeypatch.chdir(tmp_path)
    write_raster(RASTER, "in" + output[3:])
    line = f"fill in{output[3:]} --chunk 32 --kernel matern32 --save-model m.json --plot a.png"
    assert (
        main([*line.split(), *options, "-o", output, "--scheduler", client.scheduler.address]) == 0
    )
    assert main(f"fill in{output[3:]} --model m.json -q -o whole.nc".split()) == 0
    for name in ("mean", "std"):
        difference = read_raster(output, name).to_numpy() - read_raster("whole.nc", name)
        assert np.all(np.abs(difference) <= 0.05 * read_raster("whole.nc", "std"))


@pytest.mark.slow
@pytest.mark.parametrize("area", ["area.nc", "area.geojson"])
def test_the_command_by_chunk_spares_the_same_cells(client, tmp_path, monkeypatch, area):
    monkeypatch.chdir(tmp_path)
    write_raster(RASTER.where(RASTER["x"] < 50), "in.tif")
    write_raster(xr.ones_like(RASTER).where(RASTER["x"] > 20), "area.nc")
    (tmp_path / "area.geojson").write_text(shapely.to_geojson(shapely.box(20.5, -1, 99, 20)))
    line = f"fill in.tif --within {area} --max-distance 17 --kernel matern32 -q -o".split()
    assert main([*line, "a.tif", "--chunk", "16", "--scheduler", client.scheduler.address]) == 0
    assert main([*line, "b.tif"]) == 0
    filled = read_raster("a.tif").notnull()
    assert_array_equal(filled, read_raster("b.tif").notnull())
    assert filled[..., 21:64].all() and not filled[..., 67:].any()


@pytest.mark.slow
def test_a_raster_too_large_for_memory_starts_its_own_cluster(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_fill, "memory_available", lambda: 1e6)
    write_raster(RASTER, "in.tif")
    line = "fill in.tif --kernel matern32 --jobs 1 --no-validation --save-model m.json -o out.tif"
    assert main(line.split()) == 0
    assert "filled by chunk, on 1 worker" in capsys.readouterr().out
    assert_allclose(read_raster("out.tif"), fill_gaps(RASTER, load_model("m.json")), rtol=1e-4)


def test_a_scheduler_that_does_not_answer_is_one_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(_cluster, "_PATIENCE", 0.2)
    write_raster(RASTER, "in.tif")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main(["fill", "in.tif", "-o", "out.tif", "--scheduler", address]) == 1
    (error,) = capsys.readouterr().err.splitlines()
    assert f"No Dask scheduler answers at {address}" in error
