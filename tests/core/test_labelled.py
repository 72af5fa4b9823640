import numpy as np
import pytest
import xarray as xr

from gpuprof.core.labelled import Array, Bundle, as_dataset


def test_a_bundle_changes_as_a_dataset_does():
    given = {"a": (("x", "y"), np.eye(2), {"units": "m"}), "b": (("z",), np.arange(3))}
    bundle = Bundle({name: Array(*parts) for name, parts in given.items()}, {"title": "both"})
    dataset = xr.Dataset(given, attrs={"title": "both"})
    ours, theirs = (each.drop_vars(["b"]).assign({"c": (("z",), np.ones(5))}) for each in (bundle, dataset))
    assert ours.sizes == dict(theirs.sizes)
    xr.testing.assert_identical(as_dataset(ours), theirs)
    ours.attrs["title"] = "changed"
    xr.testing.assert_identical(as_dataset(bundle), dataset)


@pytest.mark.parametrize("shape", [(3,), (2, 2)])
def test_a_bundle_refuses_an_array_that_does_not_fit(shape):
    with pytest.raises(ValueError):
        Bundle({"a": Array(("x",), np.ones(2))}).assign({"b": (("x",), np.ones(shape))})
