"""Example data: three classic GWR data sets, and county poverty in the upper Midwest."""

import hashlib
import os
from pathlib import Path

import numpy as np
import pandas as pd

from gwselect._arrays import Floats, Indices
from gwselect._errors import require

__all__ = ["load_columbus", "load_georgia", "load_poverty", "load_tokyo", "simulate_poverty"]

_YEARS = (1960, 1970, 1980, 1990, 2000, 2006)
_EMPLOYMENT = ("pag", "pex", "pman", "pserve", "pfire", "potprof")
_PREDICTORS = (*_EMPLOYMENT, "pwh", "pblk", "phisp", "metro")
_CENSUS_FILE = "upMidWestpov_Iowa_cluster_names.csv"
_CENSUS_URL = (
    "https://raw.githubusercontent.com/wes-brooks/gwr-old/"
    f"7cbfff0db42639fdb3a498a6723f12ee1ae4df57/data/poverty/{_CENSUS_FILE}"
)
_CENSUS_SHA256 = "d802842a4e1079cbd44b8635017e005c21d1ba4833d7d28d81a9c9c9b1d1f237"


def load_georgia(geometry: bool = False) -> pd.DataFrame:
    """Return 1990 census figures for the 159 counties of Georgia.

    Parameters
    ----------
    geometry : bool
        Return a GeoDataFrame with county outlines, in UTM zone 16N (EPSG:26716).

    Returns
    -------
    DataFrame
        ``AreaKey`` (FIPS code), ``ID``, ``TotPop90``; the percentages ``PctRural``, ``PctBach``,
        ``PctEld``, ``PctFB``, ``PctPov`` and ``PctBlack``; ``X`` and ``Y`` in metres;
        ``Longitud`` and ``Latitude``.

    Examples
    --------
    >>> from gwselect import datasets
    >>> datasets.load_georgia()[["AreaKey", "PctPov"]].head(2)
       AreaKey  PctPov
    0    13001    19.9
    1    13003    26.0
    """
    table = _shipped("georgia")
    return _with_outlines(table, "georgia", "EPSG:26716") if geometry else table


def load_columbus(geometry: bool = False) -> pd.DataFrame:
    """Return 1980 crime figures for 49 neighbourhoods of Columbus, Ohio.

    Parameters
    ----------
    geometry : bool
        Return a GeoDataFrame with outlines. They have no CRS, and their arbitrary units are not
        those of ``X`` and ``Y``; published fits use ``X`` and ``Y``.

    Returns
    -------
    DataFrame
        Among others ``CRIME`` (burglaries and vehicle thefts per 1,000 households), ``INC`` and
        ``HOVAL`` (income and house value in $1,000), and the coordinates ``X`` and ``Y``.

    Examples
    --------
    >>> from gwselect import datasets
    >>> datasets.load_columbus()[["CRIME", "INC", "HOVAL", "X", "Y"]].shape
    (49, 5)
    """
    table = _shipped("columbus")
    return _with_outlines(table, "columbus", None) if geometry else table


def load_tokyo(geometry: bool = False) -> pd.DataFrame:
    """Return 1990 working-age mortality in 262 municipalities around Tokyo.

    Parameters
    ----------
    geometry : bool
        Return a GeoDataFrame with outlines, in the coordinates of the centroids (EPSG:30166).

    Returns
    -------
    DataFrame
        ``db2564`` and ``eb2564`` (observed and expected deaths at ages 25 to 64); the shares of
        professional workers ``OCC_TEC``, of owned homes ``OWNH`` and of people from 65 up
        ``POP65``; the percentage unemployed ``UNEMP``; ``X_CENTROID`` and ``Y_CENTROID`` in
        metres; ``IDnum0``.

    Examples
    --------
    >>> from gwselect import datasets
    >>> datasets.load_tokyo()["db2564"].head(3).tolist()
    [189, 95, 70]
    """
    table = _shipped("tokyo")
    return _with_outlines(table, "tokyo", "EPSG:30166") if geometry else table


def load_poverty(year: int | None = None, geometry: bool = False) -> pd.DataFrame:
    """Return census poverty figures for 533 counties of the upper Midwest, 1960 to 2006.

    The source file does not ship with gwselect. It is read from the folder named by the
    environment variable ``GWSELECT_DATA``, else from the user's cache, else downloaded (0.5 MB).

    Parameters
    ----------
    year : {1960, 1970, 1980, 1990, 2000, 2006}, optional
        One year. By default all six, one after another.
    geometry : bool
        Return a GeoDataFrame with county outlines, in NAD83 degrees (EPSG:4269).

    Returns
    -------
    DataFrame
        ``fips``, ``county``, ``state``, ``year``, ``lon``, ``lat``, ``pop2009``, the poverty
        rate ``pov``, its logit ``logitpov``, and the predictors ``pag``, ``pex``, ``pman``,
        ``pserve``, ``pfire``, ``potprof``, ``pwh``, ``pblk``, ``phisp`` and ``metro``.

    Raises
    ------
    OSError
        If the file is not on this machine and cannot be downloaded.
    ValueError
        If the file's SHA-256 hash is not the expected one.

    See Also
    --------
    simulate_poverty : The same columns, simulated, without a download.

    Examples
    --------
    >>> from gwselect import datasets
    >>> datasets.load_poverty(1970).shape  # doctest: +SKIP
    (533, 19)
    >>> datasets.load_poverty(1975)
    Traceback (most recent call last):
    ValueError: year must be None or one of 1960, 1970, 1980, 1990, 2000, 2006; got 1975.
    """
    years = _years(year)
    wide = pd.read_csv(_census_file(), thousands=",")
    table = pd.concat([_census_year(wide, each) for each in years], ignore_index=True)
    return _with_outlines(table, "midwest", "EPSG:4269") if geometry else table


def simulate_poverty(
    year: int | None = None, geometry: bool = False, seed: int | None = 0
) -> pd.DataFrame:
    """Return made-up poverty figures, from known coefficients, on the real county centroids.

    Only the counties' codes, names and places are real. ``logitpov`` is the sum of each term
    times its coefficient, plus independent normal noise with standard deviation 0.15.

    Parameters
    ----------
    year, geometry
        As in `load_poverty`. The coefficients, but for the intercept, are the same in all years.
    seed : int or None
        Seeds the predictors and the error term. A year's data are the same whether you ask for it
        alone or for all six.

    Returns
    -------
    DataFrame
        The columns of `load_poverty`; the true coefficients ``beta_Intercept``, ``beta_pag`` and
        so on; and ``simulated``, which is True, as is ``attrs["simulated"]``.

    Examples
    --------
    >>> from gwselect import datasets
    >>> data = datasets.simulate_poverty(1970)
    >>> len(data), data.attrs["simulated"]
    (533, True)
    >>> data["beta_pfire"].unique().tolist()
    [0.0]
    """
    years = _years(year)
    places = _shipped("midwest")
    generators = dict(zip(_YEARS, np.random.default_rng(seed).spawn(len(_YEARS)), strict=True))
    population = np.random.default_rng(seed).lognormal(10.2, 1.1, len(places)).astype(np.int64)
    parts = [_simulated_year(places, population, each, generators[each]) for each in years]
    table = pd.concat(parts, ignore_index=True)
    if geometry:
        table = _with_outlines(table, "midwest", "EPSG:4269")
    table.attrs["simulated"] = True
    return table


def _shipped(name: str) -> pd.DataFrame:
    package = Path(__file__).parent
    # A wheel has data/ inside the package; a checkout has it beside the package.
    folder = package / "data" if (package / "data").is_dir() else package.parent / "data"
    return pd.read_csv(folder / f"{name}.csv")


def _with_outlines(table: pd.DataFrame, name: str, crs: str | None) -> pd.DataFrame:
    geopandas = require("geopandas", "geo")
    outlines = _shipped(f"{name}_outlines")
    key = outlines.columns[0]
    shapes = geopandas.GeoSeries.from_wkt(outlines.set_index(key)["wkt"])
    return geopandas.GeoDataFrame(table, geometry=shapes.loc[table[key]].to_numpy(), crs=crs)


def _years(year: int | None) -> tuple[int, ...]:
    if year is None:
        return _YEARS
    if not np.isscalar(year) or year not in _YEARS:
        listed = ", ".join(map(str, _YEARS))
        raise ValueError(f"year must be None or one of {listed}; got {year!r}.")
    return (_YEARS[_YEARS.index(year)],)


def _census_file() -> Path:
    folder = os.environ.get("GWSELECT_DATA")
    if folder and (supplied := Path(folder).expanduser() / _CENSUS_FILE).is_file():
        if hashlib.sha256(supplied.read_bytes()).hexdigest() != _CENSUS_SHA256:
            raise ValueError(
                f"{supplied} is not the census file: its SHA-256 hash is not {_CENSUS_SHA256}. "
                f"Replace it with an unchanged copy of {_CENSUS_URL}"
            )
        return supplied

    import pooch

    cache = pooch.os_cache("gwselect")
    try:
        found = pooch.retrieve(_CENSUS_URL, f"sha256:{_CENSUS_SHA256}", _CENSUS_FILE, cache)
    except OSError as error:
        looked = f" GWSELECT_DATA is {folder}, which has no such file." if folder else ""
        raise OSError(
            f"The census file could not be downloaded ({type(error).__name__}).{looked}\n"
            f"On a machine with internet access, download\n    {_CENSUS_URL}\n"
            f"Then save it as\n    {cache / _CENSUS_FILE}\n"
            "or set the environment variable GWSELECT_DATA to the folder that holds it.\n"
            "datasets.simulate_poverty() gives simulated data with the same columns, offline."
        ) from error
    return Path(found)


def _census_year(wide: pd.DataFrame, year: int) -> pd.DataFrame:
    suffix = f"{year % 100:02d}"
    names = {"COUNTY": "county", "STATE": "state", "x": "lon", "y": "lat", "09pop": "pop2009"}
    names |= {f"pindpov{suffix}": "pov", f"logitindpov{suffix}": "logitpov"}
    names |= {name + suffix: name for name in _PREDICTORS}
    table = wide[["fips", *names]].rename(columns=names)
    table.insert(3, "year", year)
    return table


def _simulated_year(
    places: pd.DataFrame, population: Indices, year: int, rng: np.random.Generator
) -> pd.DataFrame:
    position = places[["lon", "lat"]].to_numpy()
    east, north = ((position - position.min(axis=0)) / np.ptp(position, axis=0)).T
    time = (year - _YEARS[0]) / (_YEARS[-1] - _YEARS[0])

    def shares(typical: list[float]) -> Floats:
        """Draw shares of a whole, leaving out the remainder so that they are not collinear."""
        heading, phase = rng.uniform(0, 2 * np.pi, (2, len(typical), 1))
        wave = np.sin(6 * (np.cos(heading) * east + np.sin(heading) * north) + phase)
        sizes = np.array(typical)[:, None] * rng.lognormal(0.3 * wave, 0.5)
        return (sizes / sizes.sum(axis=0))[:-1]

    work = shares([0.2 - 0.14 * time, 0.04, 0.2, 0.2, 0.04, 0.1 + 0.15 * time, 0.2])
    people = shares([0.85, 0.05, 0.02 + 0.02 * time, 0.06])
    metro = (population > np.quantile(population, 0.9 - 0.2 * time)).astype(np.int64)
    x = dict(zip(_PREDICTORS, [*work, *people, metro], strict=True))
    beta = {
        "Intercept": -1.6 - 0.6 * time - 0.4 * np.sin(np.pi * north),
        **dict.fromkeys(_PREDICTORS, np.zeros(len(places))),
        "pag": 1 + 2 * (1 - east),
        "pex": 10 * (0.5 - north),
        "pman": -2.5 * np.clip(4 * (east - 0.4), 0, 1),
        "pblk": 5 * np.clip(3 * (0.6 - north), 0, 1),
        "metro": np.full(len(places), -0.3),
    }
    logit = beta["Intercept"] + sum(beta[name] * x[name] for name in _PREDICTORS)
    logit = logit + rng.normal(0, 0.15, len(places))
    county = {**places[["fips", "county", "state"]], "year": year, **places[["lon", "lat"]]}
    figures = {"pop2009": population, "pov": 1 / (1 + np.exp(-logit)), "logitpov": logit, **x}
    truth = {f"beta_{name}": surface for name, surface in beta.items()}
    return pd.DataFrame({**county, **figures, **truth, "simulated": True})
