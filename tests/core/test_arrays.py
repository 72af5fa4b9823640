import numpy as np
import pytest
from numpy.testing import assert_array_equal

from gpuprof.core.arrays import runs


@pytest.mark.parametrize(
    ("sources", "count"),
    [([], 0), ([3], 1), ([1, 5, 9, 10, 11, 12], 2), ([0, 2, 4, 1, 2], 2), ([4, 4, 3], 3), (range(40, 0, -1), 1)],
)
def test_runs_copy_what_the_indices_would(sources, count):
    sources, copied = np.array(sources, int), np.full(100, -1)
    places = 2 * np.arange(sources.size)
    for own, to in (found := runs(sources, places)):
        copied[to] = np.arange(100)[own]
    assert_array_equal(copied[places], sources)
    assert (np.count_nonzero(copied >= 0), len(found)) == (sources.size, count)
