from pathlib import Path

import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    """The folder of reference cases, papers and sondes, which is not part of the project."""
    if not (SHARED / "cases").is_dir():
        pytest.skip("the reference material is not at ../shared")
    return SHARED
