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
    rasterio, xarray = require("rasterio", "raster"), require("xarray", "raster")
    require("rioxarray", "raster")
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), ExitStack() as stack:
        files, layers = [stack.enter_context(_open(path)) for _, path in sources], {}
        steps, (height, width) = files[0].transform, files[0].shape
        x, y = (
            steps.c + steps.a * (np.arange(width) + 0.5),
            steps.f + steps.e * (np.arange(height) + 0.5),
        )
        grid = xarray.Dataset(coords={"y": y, "x": x})
        grid = grid.rio.write_crs(files[0].crs) if files[0].crs else grid
        for (given, path), file in zip(sources, files, strict=True):
            _check_grid(file, files[0], path, sources[0][1])
            for band, name in _band_names(file, path, given):
                if name in layers or name in grid.coords:
                    raise ValueError(
                        f"The name {name!r} of a band of {path.name} is taken by another band or "
                        f"by a coordinate. Give the file as NAME={path.name}."
                    )
                layers[name] = _lazy_band(file, band)
        try:
            yield grid.assign(layers)
        except rasterio.errors.RasterioIOError as error:  # Only its cause names the file.
            raise ValueError(
                f"A GeoTIFF is damaged, or cannot be written: {error.__cause__ or error}"
            ) from error


def _lazy_band(file: Any, band: int) -> Any:
    """Return a variable that is read window by window, masked and unpacked as GDAL defines it.

    rioxarray applies no scales that differ by band, and reshapes a file that came from NetCDF.
    """
    xarray, indexing = require("xarray", "raster"), require("xarray.core.indexing", "raster")
    scale, offset = file.scales[band], file.offsets[band]

    def read(window: tuple[slice, slice]) -> Floats:
        ranges = [part.indices(size)[:2] for part, size in zip(window, file.shape, strict=True)]
        stored = file.read(band + 1, window=tuple(ranges), masked=True)
        return stored.astype(float).filled(np.nan) * scale + offset

    class Band(xarray.backends.BackendArray):  # type: ignore[name-defined]
        shape, dtype = file.shape, np.dtype(float)

        def __getitem__(self, key: Any) -> Floats:
            basic = indexing.IndexingSupport.BASIC
            return indexing.explicit_indexing_adapter(key, self.shape, basic, read)

    tags = file.tags() | file.tags(band + 1)
    limits = {name: tags[name] for name in tags.keys() & {"valid_range", "valid_min", "valid_max"}}
    stored = dict.fromkeys(("dtype", "rasterio_dtype"), file.dtypes[band])
    encoding = stored | {"scale_factor": scale, "add_offset": offset}
    return xarray.Variable(("y", "x"), indexing.LazilyIndexedArray(Band()), limits, encoding)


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
    if pages := len(file.subdatasets):
        file.close()
        raise ValueError(
            f"{path.name} has {pages} pages. Make them the bands of one page, or files of their "
            f"own, as with gdal_translate -sds."
        )
    if file.transform.is_identity or file.transform.b or file.transform.d:
        file.close()
        raise ValueError(
            f"{path.name} is not georeferenced, or its grid is rotated. Use gdalwarp first."
        )
    return file


def _check_grid(file: Any, first: Any, path: Path, first_path: Path) -> None:
    differences = {
        "CRS": file.crs != first.crs,
        "size": file.shape != first.shape,
        "extent": not np.allclose(file.bounds, first.bounds, rtol=0, atol=0.01 * min(first.res)),
    }
    if differ := [name for name, found in differences.items() if found]:
        raise ValueError(
            f"{path.name} and {first_path.name} differ in {listing(differ)}. Put "
            "them on one grid first, with gdalwarp or rioxarray's reproject_match."
        )


def _band_names(file: Any, path: Path, given: list[str]) -> list[tuple[int, str]]:
    """A lone band goes by its file's name, and by its description or its NetCDF variable too."""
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
        names = path.stem, *file.descriptions, file.tags(1).get("NETCDF_VARNAME")
        return [(0, name) for name in dict.fromkeys(filter(None, names))]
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
