"""What a raster's attributes say of its values: which are missing, and how they are packed."""

import re
from collections.abc import Hashable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from gwselect._arrays import Array, Mask
from gwselect._errors import MissingDataWarning
from gwselect._findings import Finding, counted, report

_NO_DATA = ("_FillValue", "missing_value", "nodata", "nodatavals")
_LIMITS = ("valid_range", "valid_min", "valid_max")
_BY_BAND = {"scales": "scale_factor", "offsets": "add_offset"}
_NUMBER = r"[-+]?\d+\.?\d*(?:[eE][-+]?\d+)?"
_OWN_PACKING = "band_packing"  # Our entry of a band's encoding: a scale and an offset yet to apply.


def no_data(values: Array, variable: Any, name: Hashable) -> Mask:
    """Mark the values of an xarray variable that are missing, or outside its valid range."""
    absent = pd.isna(values)
    if values.dtype.kind not in "iuf":
        return absent
    for code in (code for key in _NO_DATA for code in np.ravel(variable.attrs.get(key, []))):
        with suppress(TypeError, ValueError), np.errstate(over="ignore"):
            absent = absent | (values == float(code))
    low, high = valid_range(variable)
    outside = ~absent & ((values < low) | (values > high))
    if np.isinf([low, high]).all() or variable.encoding.keys() & {"source", "dtype"}:
        return absent | outside
    # Arithmetic, where() and astype() keep the attributes. They drop the encoding, which says how
    # the values were packed and shows that they are still those of the file.
    advice = "Mask its invalid cells with where(), and delete the range from its attrs."
    of_integers = any(
        np.ravel(variable.attrs.get(key, 0.0)).dtype.char in "bBhHiI" for key in _LIMITS
    )
    if of_integers and values.dtype.kind == "f" and (values[~absent] % 1).any():
        text = (
            f"The valid range of {name!r} refers to the integers stored in its file, before their "
            "scale and offset, and cannot be applied."
        )
        report([Finding("valid_range", text, advice, term=str(name))])
        return absent
    text = f"{{count}} cells of {name!r} lie outside its declared valid range, and were masked."
    advice = "If the range no longer holds for its values, delete it from the attrs."
    report(
        counted("valid_range", outside.ravel(), text, advice, MissingDataWarning, term=str(name))
    )
    return absent | outside


def valid_range(variable: Any) -> tuple[float, float]:
    """Return the declared limits, on the scale on which the variable holds its values.

    They describe the values as they are stored, before any scale and offset. Floats beside stored
    integers are the exception, since files that break that rule give unpacked limits so.
    """
    attributes, encoding = variable.attrs, variable.encoding
    ends = [*_numbers(attributes.get("valid_range", ()))]
    if len(ends) != 2:
        ends = [
            *_numbers(attributes.get("valid_min", -np.inf)),
            *_numbers(attributes.get("valid_max", np.inf)),
        ]
    if len(ends) != 2:
        return -np.inf, np.inf
    whole = any(isinstance(end, np.integer) for end in ends)
    if whole and ends[1] < 0 <= ends[0]:  # NetCDF 3 has no unsigned integers.
        ends[1] = int(ends[1]) + 256 ** ends[1].itemsize
    limits = np.array(ends, float)
    stored_whole = np.dtype(encoding.get("dtype", float)).kind in "iu"
    # In a file read through GDAL, the limits' type is lost, and they are always the stored ones.
    if whole or not stored_whole or "rasterio_dtype" in encoding:
        limits += np.array([-0.5, 0.5]) * stored_whole  # Unpacking rounds.
        limits = np.sort(limits * encoding.get("scale_factor", 1) + encoding.get("add_offset", 0))
    low, high = limits + 1e-7 * np.abs(limits) * (-1, 1)  # The values may have single precision.
    return float(low), float(high)


def _numbers(attribute: Any) -> Array:
    if isinstance(attribute, str):
        return np.array(re.findall(_NUMBER, attribute), float)
    return np.ravel(attribute)


def is_packed(attributes: dict[Hashable, Any]) -> bool:
    """Whether values are stored in NetCDF's packed form, which has yet to be scaled and shifted."""
    return bool(attributes.get("scale_factor", 1) != 1 or attributes.get("add_offset", 0) != 0)


def with_own_packing(band: Any, number: Any, name: Hashable) -> Any:
    """Give a band its own scale and offset, where those of a file's bands differ.

    rioxarray lists them in the encoding if it has applied them, and else in the attributes.
    """
    applied = not band.attrs.keys() & _BY_BAND.keys()
    band = band.copy(deep=False)
    listed = band.encoding if applied else band.attrs
    lists = {one: listed.pop(every) for every, one in _BY_BAND.items() if every in listed}
    known = all(number in range(1, np.size(each) + 1) for each in lists.values())
    # Arithmetic drops the encoding, and may have been the user's own unpacking.
    if not applied and not (known and "source" in band.encoding):
        raise ValueError(
            f"The bands of {name!r} have scales or offsets of their own, and it is unclear whether "
            "those were applied. Open the file with mask_and_scale=True."
        )
    listed |= {one: each[number - 1] for one, each in lists.items() if known}
    if not applied:
        band.encoding[_OWN_PACKING] = listed.pop("scale_factor", 1), listed.pop("add_offset", 0)
    return band


def unpacked(values: Array, variable: Any) -> Array:
    if _OWN_PACKING not in variable.encoding:
        return values
    scale, offset = variable.encoding[_OWN_PACKING]
    return values.astype(float) * scale + offset
