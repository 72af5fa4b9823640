"""Finding the GPUs that work, and sharing them and the cores out among workers."""

import os

import pytest

import gpuprof
from gpuprof.workflows.reprocessing import cluster, gpus


def test_each_gpu_is_tried_apart_so_that_a_crash_hides_no_other(monkeypatch):
    monkeypatch.setenv("NUMBA_ENABLE_CUDASIM", "1")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3,GPU-5e1f")
    apart = gpus._apart
    monkeypatch.setattr(gpus, "_apart", lambda calls: apart([(os._exit, 1), *calls[1:]]))
    assert gpus.survey(allow_simulator=True) == ({"GPU-5e1f": 1 << 30}, {"3": "the process that tried it crashed"})


@pytest.mark.parametrize(
    ("cores", "workers", "orbits", "expected"),
    [
        (8, None, 100, "020202" + "0"),
        (1, None, 100, "0202"),
        (64, None, 100, "020202" + "0" * 5),
        (8, None, 3, "020"),
        (8, 5, 100, "02020"),
        (8, 99, 100, "020202" + "0" * 9),
    ],
)
def test_workers_share_the_gpus_that_work_as_far_as_memory_goes(monkeypatch, caplog, cores, workers, orbits, expected):
    monkeypatch.setattr(cluster, "cpu_count", lambda: cores)
    monkeypatch.setattr(gpus, "survey", lambda **_: gpus.Survey({"0": 40 << 30, "2": 10 << 30}, {"1": "it is full"}))
    layout = cluster.local_layout("auto", workers, None, orbits)
    assert "".join(environment["CUDA_VISIBLE_DEVICES"] for environment in layout.environments) == expected
    assert "GPU 1 is not used: it is full" in caplog.text


def test_without_a_gpu_cuda_is_refused_and_auto_shares_out_the_cores(monkeypatch):
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    monkeypatch.setattr(cluster, "cpu_count", lambda: 8)
    with pytest.raises(gpuprof.GpuprofError, match="the cuda backend cannot run"):
        cluster.local_layout("cuda", None, None, 100)
    assert cluster.local_layout("auto", None, None, 100) == ([{}] * 8, "cpu")
    assert cluster.local_layout("cpu", None, None, 2) == ([{}] * 2, "cpu")
    assert cluster.local_layout("cpu", None, 2, 100) == ([{}] * 4, "cpu")
