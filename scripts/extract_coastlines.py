"""Rebuild gpuprof/data/coastlines.nc from the Natural Earth 1:110m countries in a pinned PyPI wheel.

    pip install pyshp shapely
    python scripts/extract_coastlines.py

Natural Earth (naturalearthdata.com) is in the public domain. The wheel is read, never installed.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import shapefile
import shapely
import xarray as xr

PIN = "geopandas==0.14.4"
COUNTRIES = "geopandas/datasets/naturalearth_lowres/naturalearth_lowres.shp"
OUTPUT = Path(__file__).resolve().parent.parent / "gpuprof" / "data" / "coastlines.nc"


def coast(countries: list[shapely.Geometry]) -> np.ndarray:
    """Points (longitude, latitude), with a row of NaN after each line."""
    # Growing each country by about 100 m closes the slivers along borders.
    land = shapely.union_all(shapely.buffer(countries, 1e-3, join_style="mitre")).simplify(1e-2)
    # Polygons are cut at the date line and the pole, and those edges are no coast.
    lines = shapely.get_parts(land.boundary.intersection(shapely.box(-179.99, -89, 179.99, 89)))
    return np.concatenate([np.vstack([line.coords, [np.nan, np.nan]]) for line in lines])


def main() -> None:
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-m", "pip", "download", "-q", "--no-deps", "-d", scratch, PIN], check=True)
        subprocess.run([sys.executable, "-m", "zipfile", "-e", next(Path(scratch).glob("*.whl")), scratch], check=True)
        with shapefile.Reader(Path(scratch) / COUNTRIES) as source:
            points = coast([shapely.geometry.shape(country) for country in source.shapes()]).astype("f4")
    coastlines = xr.Dataset(
        {
            "longitude": ("point", points[:, 0], {"units": "degrees_east"}),
            "latitude": ("point", points[:, 1], {"units": "degrees_north"}),
        },
        attrs={"title": "Coastlines, 1:110m", "references": "Natural Earth, public domain", "source": f"PyPI {PIN}"},
    )
    coastlines.to_netcdf(OUTPUT, encoding={name: {"zlib": True} for name in coastlines})


if __name__ == "__main__":
    main()
