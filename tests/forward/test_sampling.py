"""Interpolation between the nodes, against radiative transfer at every point of the fine grid."""

import numpy as np
import pytest

import gpuprof
from gpuprof.instruments import synthetic


@pytest.mark.parametrize(("preset", "rms_percent", "worst_percent"), [("standard", 0.005, 0.12), ("fast", 0.05, 0.8)])
def test_the_nodes_stand_for_the_whole_grid(preset, rms_percent, worst_percent):
    scenes = synthetic.swath(12, 4, seed=3)
    few, every = (
        gpuprof.simulate(scenes, config={"preset": preset, "forward": forward})["normalized_radiance"]
        for forward in ({}, {"node_spacing": 0})
    )
    error = 100 * np.abs(few / every - 1).values
    assert 0 < np.sqrt(np.mean(error**2)) < rms_percent and error.max() < worst_percent
