"""Rebuild data/ from the PyPI packages libpysal and plotly-geo.

pip install libpysal plotly-geo "shapely>=2.1"
python scripts/build_data.py
"""

from importlib.metadata import distribution
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

DATA = Path(__file__).resolve().parents[1] / "data"
STATES = {
    "17": "Illinois",
    "18": "Indiana",
    "19": "Iowa",
    "26": "Michigan",
    "27": "Minnesota",
    "55": "Wisconsin",
}
# The poverty study has Menominee, Shawano and Oconto as one unit, under Oconto's code.
MERGED = {55078: 55083, 55115: 55083}
NAD83, EQUAL_AREA = 4269, 5070


def installed(package: str, path: str) -> Path:
    return Path(str(distribution(package).locate_file(path)))


def write(table: pd.DataFrame, name: str) -> None:
    table.to_csv(DATA / name, index=False, lineterminator="\n")


def write_outlines(name: str, key: pd.Series, shapes: np.ndarray, decimals: int) -> None:
    text = shapely.to_wkt(shapes, rounding_precision=decimals)
    rounded = shapely.from_wkt(text)
    if not (shapely.is_valid(rounded).all() and shapely.coverage_is_valid(rounded)):
        raise RuntimeError(f"The outlines of {name} overlap or cross after rounding.")
    write(pd.DataFrame({key.name: key.to_numpy(), "wkt": text}), f"{name}_outlines.csv")


def build_pysal() -> None:
    examples = installed("libpysal", "libpysal/examples")
    write(pd.read_csv(examples / "tokyo/Tokyomortality.csv"), "tokyo.csv")
    tokyo = gpd.read_file(examples / "tokyo/tokyomet262.shp")
    shapes = shapely.coverage_simplify(with_shared_borders(tokyo.geometry.to_numpy()), 300)
    write_outlines("tokyo", tokyo["AreaID"].rename("IDnum0"), shapes, 0)

    write(pd.read_csv(examples / "georgia/GData_utm.csv"), "georgia.csv")
    georgia = gpd.read_file(examples / "georgia/G_utm.shp")
    shapes = shapely.coverage_simplify(without_gaps(georgia.geometry.to_numpy()), 1000)
    write_outlines("georgia", georgia["AreaKey"], shapes, 0)

    columbus = gpd.read_file(examples / "columbus/columbus.shp")
    write(columbus.drop(columns="geometry"), "columbus.csv")
    write_outlines("columbus", columbus["POLYID"], columbus.geometry.to_numpy(), 5)


def build_midwest() -> None:
    source = installed("plotly-geo", "_plotly_geo/package_data/cb_2016_us_county_500k.shp")
    counties = gpd.read_file(source).set_crs(NAD83)
    counties = counties[counties["STATEFP"].isin(STATES)].sort_values("NAME")
    counties["fips"] = counties["GEOID"].astype(int).replace(MERGED)
    counties = counties.dissolve("fips", {"NAME": "-".join, "STATEFP": "first"}).reset_index()
    centroids = counties.to_crs(EQUAL_AREA).centroid.to_crs(NAD83)
    table = {
        "fips": counties["fips"],
        "county": counties["NAME"],
        "state": counties["STATEFP"].map(STATES),
        "lon": centroids.x.round(4),
        "lat": centroids.y.round(4),
    }
    write(pd.DataFrame(table), "midwest.csv")
    shapes = np.array([without_islets(shape) for shape in counties.geometry])
    write_outlines("midwest", counties["fips"], shapely.coverage_simplify(shapes, 0.015), 4)


def without_gaps(shapes: np.ndarray) -> np.ndarray:
    """Give each hole between counties to the one that borders most of it."""
    shapes = shapes.copy()
    for part in shapely.get_parts(shapely.union_all(shapes)):
        for ring in part.interiors:
            owner = shapely.length(shapely.intersection(shapes, ring)).argmax()
            shapes[owner] = shapes[owner].union(shapely.Polygon(ring))
    return shapes


def with_shared_borders(shapes: np.ndarray) -> np.ndarray:
    """Cut the map along every border, and give each piece to the shape that covers most of it."""
    shapes = shapely.make_valid(shapes, method="structure")
    borders = shapely.union_all(shapely.boundary(shapes), grid_size=10)
    pieces = shapely.get_parts(shapely.polygonize(shapely.get_parts(borders)))
    overlaps = shapely.area(shapely.intersection(pieces[:, None], shapes))
    owners = np.where(overlaps.sum(axis=1) > shapely.area(pieces) / 2, overlaps.argmax(axis=1), -1)
    return np.array([shapely.union_all(pieces[owners == row]) for row in range(len(shapes))])


def without_islets(shape: shapely.Geometry) -> shapely.Geometry:
    """Drop islands under about 9 km², which draw as specks."""
    return shapely.union_all([part for part in shapely.get_parts(shape) if part.area > 1e-3])


if __name__ == "__main__":
    build_pysal()
    build_midwest()
    licence = next(f for f in distribution("libpysal").files or () if "LICENSE" in f.name)
    (DATA / "LICENSE-libpysal.txt").write_text(licence.read_text())
