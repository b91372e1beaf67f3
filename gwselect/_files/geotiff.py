"""GeoTIFFs: opened as one lazy Dataset, and written window by window."""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from gwselect._arrays import Floats
from gwselect._errors import listing, require, warn
from gwselect._files.atomic import check_target, replacing

SUFFIXES = (".tif", ".tiff")
_STALE = (".aux.xml", ".ovr", ".msk")  # A GIS would take an old file's for the new one's.
_CACHE_BYTES = 2**26  # By default GDAL fills a twentieth of the machine's memory.

Source = tuple[list[str], Path]  # Any names that the user gave to a file's bands, and the file.


def source_of(argument: Path) -> Source:
    """Read FILE, or NAME=FILE, or NAME,NAME=FILE."""
    names, given, path = str(argument).partition("=")
    if not given or argument.expanduser().exists():
        return [], argument.expanduser()
    return names.split(","), Path(path).expanduser()


@contextmanager
def opened(sources: Sequence[Source]) -> Iterator[Any]:
    """Yield the files' bands as the variables of a Dataset, with no-data as NaN."""
    rasterio, rioxarray = require("rasterio", "raster"), require("rioxarray", "raster")
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), ExitStack() as files:
        layers: dict[str, Any] = {}
        headers = [files.enter_context(_open(path)) for _, path in sources]
        for (given, path), header in zip(sources, headers, strict=True):
            _check_grid(header, headers[0])
            bands = rioxarray.open_rasterio(header.name, mask_and_scale=True, cache=False)
            files.callback(bands.close)
            if header is headers[0]:
                grid = bands.coords.to_dataset().drop_vars("band")
            for band, name in _band_names(header, given):
                if name in layers or name in grid.coords:
                    raise ValueError(
                        f"The name {name!r} of a band of {path.name} is taken. Give the file as "
                        f"NAME={path.name}."
                    )
                layers[name] = bands.isel(band=band).variable
        try:
            yield grid.assign(layers)
        except rasterio.errors.RasterioIOError as error:  # Only its cause names the file.
            raise ValueError(
                f"A GeoTIFF is damaged, or cannot be written: {error.__cause__ or error}"
            ) from error


def _open(path: Path) -> Any:
    rasterio = require("rasterio", "raster")
    if not path.is_file():
        raise ValueError(f"There is no file {path}.")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            # GDAL goes by content, and some of its formats point to other files or to servers.
            file = rasterio.open(path.resolve(), driver="GTiff")
    except rasterio.errors.RasterioError as error:
        raise ValueError(f"{path.name} is not a GeoTIFF, or is damaged: {error}") from None
    if file.transform.is_identity or file.transform.b or file.transform.d:
        file.close()
        raise ValueError(
            f"{path.name} is not georeferenced, or its grid is rotated. Use gdalwarp first."
        )
    return file


def _check_grid(file: Any, first: Any) -> None:
    differences = {
        "CRS": file.crs != first.crs,
        "size": file.shape != first.shape,
        "extent": not np.allclose(file.bounds, first.bounds, rtol=0, atol=0.01 * min(first.res)),
    }
    if differ := [name for name, found in differences.items() if found]:
        raise ValueError(
            f"{Path(file.name).name} and {Path(first.name).name} differ in {listing(differ)}. Put "
            "them on one grid first, with gdalwarp or rioxarray's reproject_match."
        )


def _band_names(file: Any, given: list[str]) -> list[tuple[int, str]]:
    """A lone band goes by its file's name, and by its description too."""
    path = Path(file.name)
    if given and len(given) != file.count:
        raise ValueError(f"{path.name} has {file.count} bands, but {len(given)} names were given.")
    if given:
        pairs = zip(given, file.descriptions, strict=True)
        if any(name != own and name in file.descriptions for name, own in pairs):
            warn(
                f"The bands of {path.name} are described as {listing(file.descriptions)}, but "
                f"were named {listing(given)}."
            )
        return list(enumerate(given))
    if file.count == 1:
        return [(0, name) for name in dict.fromkeys([path.stem, *filter(None, file.descriptions)])]
    return [(i, name or f"{path.stem}_{i + 1}") for i, name in enumerate(file.descriptions)]


@contextmanager
def writing(
    path: Path, like: Path, names: Sequence[str], dtype: str
) -> Iterator[Callable[[tuple[slice, ...], dict[Hashable, Floats]], None]]:
    """Yield what writes a window of each named band; one that is never written is no-data."""
    rasterio = require("rasterio", "raster")
    with _open(like) as model:
        grid = {name: model.meta[name] for name in ("width", "height", "transform", "crs")}
    layout = {"interleave": "band", "compress": "deflate", "predictor": 3, "bigtiff": "if_safer"}
    bands = {"count": len(names), "dtype": dtype, "nodata": np.nan}
    target = check_target(path)
    with (
        replacing(target, [Path(f"{target}{suffix}") for suffix in _STALE]) as scratch,
        rasterio.open(scratch, "w", "GTiff", **grid, **bands, **layout) as file,
    ):
        file.descriptions = names

        def write(window: tuple[slice, ...], arrays: dict[Hashable, Floats]) -> None:
            values = np.array([arrays[name] for name in names], dtype)
            file.write(values, window=rasterio.windows.Window.from_slices(*window))

        yield write
