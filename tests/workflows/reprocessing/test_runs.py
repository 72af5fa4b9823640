"""Whole runs, with a real scheduler and worker processes on loopback."""

import csv
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import dask
import netCDF4
import numpy as np
import psutil
import pytest
import xarray as xr

import gpuprof
from gpuprof.cli import main
from gpuprof.core.files import DATA
from gpuprof.instruments.calibration import store
from gpuprof.workflows.reprocessing import cluster, run
from gpuprof.workflows.reprocessing.journal import Journal, recording
from profiles import granules
from tests import omps_granules

TRAPS = str(Path(__file__).with_name("traps.py"))


@pytest.fixture(scope="module")
def client():
    with (
        # Were the second setting to reach the cluster, it would give up on every worker that these tests kill.
        dask.config.set({"distributed.worker.preload": [TRAPS], "distributed.deploy.lost-worker-timeout": "0s"}),
        cluster.local(cluster.Layout([{"CUDA_VISIBLE_DEVICES": ""}] * 2, "cpu")) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder, scenes = tmp_path_factory.mktemp("orbits"), granules.simulated_swath()
    for orbit in range(1, 8):
        granules.write_granule(folder, scenes, orbit)
    return folder


class Mission:
    """Seven small orbits, numbered from 1."""

    def __init__(self, originals, folder):
        self.input, self.output = shutil.copytree(originals, folder / "niveau 1b é"), folder / "niveau 2"

    def file(self, product, orbit=None):
        named = self.input.glob(f"*{product}*o{orbit:06d}*" if orbit else f"*{product}*")
        return next(path for path in named if path.suffix in (".nc", ".he5"))

    def trap(self, orbit, trouble):
        (path := Path(f"{self.file('BRUG', orbit)}.trap")).write_text(trouble)
        return path

    def held(self):
        """The process of a worker that is in mid-orbit, once there is one."""
        marker = wait_for(lambda: next(self.input.glob("*.held"), None))
        # Unlike rglob, this bears with folders that vanish as other orbits finish.
        assert any(name.endswith(".part") for _, _, names in os.walk(self.output) for name in names)
        marker.unlink()
        return psutil.Process(int(marker.suffixes[-2][1:]))

    def arguments(self, *options):
        return ["reprocess", str(self.input), "-o", str(self.output), *map(str, options)]

    def run(self, client, *options):
        return main(self.arguments("--scheduler", client.scheduler.address, *options))

    @contextmanager
    def command(self, *options):
        """As a job of its own, like one started from a terminal."""
        with subprocess.Popen(
            [sys.executable, "-m", "gpuprof", *self.arguments(*options)],
            env=os.environ | {"DASK_DISTRIBUTED__WORKER__PRELOAD": repr([TRAPS])},
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        ) as process:
            try:
                yield process
            finally:
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, signal.SIGKILL)

    def finished(self):
        """Each output's identity by orbit, having checked that all are whole and that nothing else is there."""
        files = {path for path in self.output.rglob("*") if path.is_file()}
        outputs = {path for path in files if path.suffix == ".nc"}
        assert {path.name for path in files - outputs} <= {"journal.jsonl", "lock", "failures.csv"}
        for path in outputs:
            with netCDF4.Dataset(path) as file:
                assert file.history
                assert path.stem.endswith(f"o{file.orbit:06d}")
        return {int(path.stem[-6:]): (path.stat().st_ino, path.stat().st_mtime_ns) for path in outputs}

    def failures(self):
        with (self.output / "failures.csv").open(encoding="utf-8") as file:
            return {int(row["orbit"]): row["cause"] for row in csv.DictReader(file)}


@pytest.fixture
def mission(originals, tmp_path):
    return Mission(originals, tmp_path)


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return result


def rewritten(before, after):
    return {orbit for orbit in after if after[orbit] != before.get(orbit)}


def test_a_run_equals_retrieve_and_a_second_redoes_only_what_changed(mission, client, caplog):
    assert mission.run(client, "--orbits", "1-3") == 0
    assert "18 of 18 pixels succeeded" in caplog.text
    assert "orbits an hour" in caplog.text
    first = mission.finished()
    assert set(first) == {1, 2, 3}
    alone = gpuprof.retrieve(
        mission.file("BRUG", 2), irradiance=mission.file("BIRR"), clouds=mission.file("CLDO2", 2), backend="cpu"
    )
    with gpuprof.open_l2(next(mission.output.glob("*o000002.nc"))) as product:
        np.testing.assert_array_equal(product["ozone_profile"], alone["ozone_profile"])

    os.utime(mission.file("CLDO2", 3), (0, 0))
    assert mission.run(client, "--orbits", "1-4", "--threads", 2) == 0
    assert rewritten(first, second := mission.finished()) == {3, 4}
    assert mission.run(client, "--orbits", "1-2", "--no-ring") == 0
    assert rewritten(second, mission.finished()) == {1, 2}


def test_total_ozone_of_each_instrument_equals_the_single_command(mission, client):
    scenes = omps_granules.simulated_swath()
    nasa, (sdr, located) = (
        write(mission.input, scenes) for write in (omps_granules.write_nasa, omps_granules.write_noaa)
    )
    (mission.input / "geo").mkdir()
    inputs = {
        1: (mission.file("BRUG", 1), {"irradiance": mission.file("BIRR"), "clouds": mission.file("CLDO2", 1)}),
        43440: (nasa, {}),
        12040: (sdr, {"geolocation": located.rename(mission.input / "geo" / located.name)}),
    }
    alone = {
        orbit: gpuprof.retrieve_total_ozone(path, band="narrow", backend="cpu", **others)["total_ozone_column"]
        for orbit, (path, others) in inputs.items()
    }
    assert mission.run(client, "--product", "total-ozone", "--band", "narrow", "--orbits", "1,12040,43440") == 0
    assert set(mission.finished()) == set(inputs)
    for orbit, columns in alone.items():
        with gpuprof.open_l2(next(mission.output.glob(f"*O3TOT*o{orbit:06d}.nc"))) as product:
            assert np.isfinite(columns).all()
            np.testing.assert_array_equal(product["total_ozone_column"], columns)


def test_an_output_records_the_calibration_of_its_date(mission, client, tmp_path):
    (folder := tmp_path / "calibration").mkdir()
    mission.file("BIRR").rename(folder / "irradiance_2007-04.nc")
    for period in "2007", "2007-04":
        values = {"width": 0.3, "shape": 2.4, "shift": 0.0}
        slits = {f"{name}_uv{n}": (f"uv{n}", [value] * 3 * n) for name, value in values.items() for n in (1, 2)}
        store.write(folder / f"slit_{period}.nc", "slit", xr.Dataset(slits))
        assert mission.run(client, "--orbits", "1", "--calibration", folder) == 0
        with gpuprof.open_l2(mission.output) as product:
            assert product.attrs["calibration_slit"].startswith(f"slit_{period}.nc (sha256")
            assert product.attrs["calibration_irradiance"].startswith("irradiance_2007-04.nc")


def test_bad_orbits_are_named_recorded_and_tried_again(mission, client, originals, caplog):
    os.truncate(mission.file("BRUG", 1), 5000)
    mission.file("CLDO2", 2).unlink()
    trap = mission.trap(3, "bug")
    assert mission.run(client, "--orbits", "1-4", "--require", "clouds") == 1
    failures = mission.failures()
    assert (set(mission.finished()), set(failures)) == ({4}, {1, 2, 3})
    for orbit, cause in {1: "truncated", 2: "no clouds file", 3: "ZeroDivisionError"}.items():
        assert cause in failures[orbit]
        assert f"orbit {orbit} failed: {failures[orbit]}" in caplog.text

    trap.unlink()
    shutil.copytree(originals, mission.input, dirs_exist_ok=True)
    assert mission.run(client, "--orbits", "1-4") == 0
    assert "3 retrieved, 1 skipped as finished, 0 failed" in caplog.text
    assert not (mission.output / "failures.csv").exists()


def test_an_edited_reference_file_reaches_workers_that_had_cached_it(mission, client, tmp_path):
    climatology, config = shutil.copy(DATA / "climatology.nc", tmp_path), tmp_path / "settings.toml"
    config.write_text('[data]\nclimatology = "climatology.nc"')
    versions = []
    for title in "first", "second":
        with netCDF4.Dataset(climatology, "a") as file:
            file.title = title
        assert mission.run(client, "--orbits", "1-3", "--config", config) == 0
        with gpuprof.open_l2(mission.output) as product:
            versions.append(product.attrs["climatology"])
    assert versions[0] != versions[1]


def test_a_worker_killed_in_mid_orbit_costs_nothing(mission, client):
    trap = mission.trap(2, "hold")
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(mission.run, client, "--orbits", "1-4")
        try:
            mission.held().kill()
        finally:
            trap.unlink()
    assert running.result() == 0
    assert set(mission.finished()) == {1, 2, 3, 4}


@pytest.mark.parametrize(
    ("trouble", "options", "spared"),
    [("crash", ["--orbits", "1-4"], {2, 3, 4}), ("hold", ["--orbits", "1", "--time-limit", "1"], set())],
)
def test_an_orbit_that_always_kills_or_hangs_its_worker_fails_alone(mission, client, trouble, options, spared):
    def allow_failures(dask_scheduler, count):
        dask_scheduler.allowed_failures = count

    mission.trap(1, trouble)
    client.run_on_scheduler(allow_failures, count=0)  # so that the orbits queued behind it are blamed too
    try:
        assert mission.run(client, *options) == 1
    finally:
        client.run_on_scheduler(allow_failures, count=1)
    assert set(mission.finished()) == spared
    assert "kills its worker" in mission.failures()[1]


def test_an_unwritable_output_fails_its_orbit_and_spares_the_finished_one(mission, client):
    assert mission.run(client, "--orbits", "1,2") == 0
    (blocked := next(mission.output.glob("*o000002.nc"))).unlink()
    blocked.mkdir()
    before = mission.finished()
    mission.trap(1, "full")
    assert mission.run(client, "--orbits", "1-3", "--no-ring") == 1
    assert rewritten(before, after := mission.finished()) == {3}
    assert set(after) == {1, 3}
    failures = mission.failures()
    assert failures[2].startswith(f"{blocked}: cannot be written")
    assert "o000001.nc: cannot be written" in failures[1]
    assert "earlier, outdated output is kept" in failures[1]
    assert mission.run(client, "--orbits", "1") == 0
    assert (mission.finished(), set(mission.failures())) == (after, {2})


def test_a_full_disk_stops_the_run_early(mission, client, monkeypatch, capsys):
    monkeypatch.setattr(run, "_FAULTS_IN_A_ROW", 2)
    for orbit in range(1, 8):
        mission.trap(orbit, "full")
    assert mission.run(client) == 1
    assert "2 orbits in a row failed" in capsys.readouterr().err
    assert len(mission.failures()) == 2
    wait_for(lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values()))
    assert not mission.finished()


def test_an_output_folder_that_cannot_be_made_or_is_taken_is_refused(mission, client, capsys):
    mission.output.touch()
    assert mission.run(client) == 1
    assert f"{mission.output}: cannot be written" in capsys.readouterr().err
    mission.output.unlink()
    with recording(mission.output):
        assert mission.run(client) == 1
    assert "another `gpuprof reprocess` is writing there" in capsys.readouterr().err


def test_tasks_in_flight_are_bounded(mission, client):
    traps = [mission.trap(orbit, "hold") for orbit in range(1, 8)]
    client.wait_for_workers(2)
    with ThreadPoolExecutor(1) as pool:
        running = pool.submit(mission.run, client)
        try:
            wait_for(lambda: len(list(mission.input.glob("*.held"))) == 2)
            tasks = client.run_on_scheduler(lambda dask_scheduler: list(dask_scheduler.tasks))
        finally:
            for trap in traps:
                trap.unlink()
    assert (sum("orbit" in task for task in tasks), running.result(), len(mission.finished())) == (4, 0, 7)


def test_ctrl_c_stops_a_local_cluster_and_the_next_run_goes_on(mission, client):
    trap = mission.trap(3, "hold")
    with mission.command("--workers", 1, "--orbits", "1-4", "--backend", "cpu") as process:
        worker = mission.held()
        wait_for(lambda: len(Journal(mission.output).made) >= 2)
        sockets = psutil.Process(process.pid).net_connections() + worker.net_connections()
        assert {one.laddr.ip for one in sockets} == {"127.0.0.1"}
        os.killpg(process.pid, signal.SIGINT)
        log = process.communicate(timeout=60)[1]
        assert not worker.is_running()
    assert (process.returncode, "left for the next run" in log, "Traceback" in log) == (130, True, False)
    before = mission.finished()
    assert {1, 2} <= set(before) <= {1, 2, 4}
    trap.unlink()
    assert mission.run(client, "--orbits", "1-4") == 0
    assert rewritten(before, mission.finished()) == {1, 2, 3, 4} - set(before)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_worker_that_outlives_its_client_leaves_the_next_run_alone(mission, client, number):
    trap = mission.trap(2, "hold")
    with mission.command("--scheduler", client.scheduler.address, "--orbits", "1-2", "--no-ring") as process:
        mission.held()
        wait_for(lambda: Journal(mission.output).made)
        process.send_signal(number)
        process.communicate(timeout=60)
    assert mission.run(client, "--orbits", "1", "--no-ring") == 0
    before = mission.finished()
    trap.unlink()
    wait_for(lambda: not any(client.run(lambda dask_worker: len(dask_worker.active_keys)).values()))
    assert (mission.finished(), set(before)) == (before, {1})


def test_workers_without_a_gpu_stop_a_cuda_run_with_one_message(mission, client, capsys):
    assert mission.run(client, "--backend", "cuda") == 1
    assert capsys.readouterr().err.count("the cuda backend cannot run") == 1
    assert not (mission.finished() or Journal(mission.output).failed)


def test_an_absent_scheduler_is_named(mission, capsys):
    with socket.socket() as closed, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        closed.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{closed.getsockname()[1]}"
        assert main(mission.arguments("--scheduler", address)) == 1
        assert f"{address}: no Dask scheduler" in capsys.readouterr().err
        assert main(mission.arguments("--scheduler", mission.input / "dask.json")) == 1
        assert "dask.json: no such scheduler file" in capsys.readouterr().err


def test_a_lost_scheduler_ends_the_run(mission, caplog, capsys):
    with ThreadPoolExecutor(1) as pool, dask.config.set({"distributed.comm.timeouts.connect": "3s"}):
        with cluster.local(cluster.Layout([], "cpu")) as empty:
            running = pool.submit(mission.run, empty)
            wait_for(lambda: "waiting for a worker" in caplog.text or running.done())
        assert running.result(timeout=120) == 1
    assert "the scheduler went away" in capsys.readouterr().err


def test_a_worker_that_cuda_has_failed_in_is_replaced_and_no_orbit_is_lost(mission, caplog):
    mission.trap(1, "sticky")
    with (
        dask.config.set({"distributed.worker.preload": [TRAPS]}),
        cluster.local(cluster.Layout([{"CUDA_VISIBLE_DEVICES": "fake"}], "cuda")) as client,
    ):
        (first,) = client.run(os.getpid).values()
        assert mission.run(client, "--backend", "cuda", "--orbits", "1-4") == 0
        assert first not in client.run(os.getpid).values()
    assert set(mission.finished()) == {1, 2, 3, 4}
    assert caplog.text.count("cudaErrorIllegalAddress; the worker is replaced") == 1 and "4 on cuda" in caplog.text
