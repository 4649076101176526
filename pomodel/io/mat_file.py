"""The case in a MAT-file of level 5, as MATLAB's `save -v6` and `-v7` write it.

`scipy.io.loadmat` reads the values. It trusts the file's tags, so that one wrong byte can crash the
interpreter, and it unpacks without a limit. The tags are therefore checked first.
"""

import io
import math
import struct
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from pomodel.errors import InputError, listing
from pomodel.io.case import MAX_CELLS, Case, Unknown, Value

MAX_UNPACKED_MB = 200

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\x00\x01IM": "<", b"\x01\x00MI": ">"}
"""By the end of the header, which also has the version."""

_ARRAY = 14
_COMPRESSED = 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CONTAINER_CLASSES = (1, 2, 3)
_SPARSE_CLASS = 5
_DATA_CLASSES = range(4, 16)
_COMPLEX_FLAG = 0x800


def load_mat(data: bytes) -> Case:
    """Return the struct that has a field `bus`, or else the file's own variables."""
    variables = _load_variables(data)
    cases = [name for name, value in variables.items() if _is_case(value)]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds several cases: {listing(cases)}. Save one, or name it mpc.")
    if cases:
        case = variables["mpc" if "mpc" in cases else cases[0]]
        variables = {name: case[name].item() for name in case.dtype.names}
    return Case({name: _to_matrix(value) for name, value in variables.items()})


def _load_variables(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    order = _BYTE_ORDERS.get(data[_HEADER_BYTES - 4 : _HEADER_BYTES])
    if order is None:
        raise InputError(
            "it is no MAT-file of version 5 to 7. In MATLAB or Octave, write one with "
            "save('case.mat', 'mpc', '-v7')."
        )
    try:
        _check_variables(memoryview(data)[_HEADER_BYTES:], order)
        with warnings.catch_warnings(action="ignore"):  # Of variables that no case needs.
            return loadmat(io.BytesIO(data), chars_as_strings=False)
    except InputError:
        raise
    except Exception as error:  # The loader has no error type of its own.
        raise InputError("it is damaged or cut short. Copy or save it again.") from error


def _is_case(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.size == 1 and "bus" in (value.dtype.names or ())


def _to_matrix(value: Any) -> Value:
    is_matrix = isinstance(value, np.ndarray) and value.ndim == 2 and value.dtype.kind in "iufc"
    if not is_matrix or np.iscomplex(value).any():
        return Unknown("a table of the case is no full matrix of real numbers. Save it as one.")
    if value.size > MAX_CELLS:
        return Unknown(f"a table exceeds the limit of {MAX_CELLS:,} numbers.")
    return value.real if value.size else np.zeros((0, 0))


def _check_variables(data: memoryview, order: str) -> None:
    room = MAX_UNPACKED_MB * 10**6
    for kind, body in _split_elements(data, order):
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            unpacked = unpacker.decompress(body, room + 1)
            room -= len(unpacked)
            if room < 0:
                raise InputError(
                    f"unpacked, it is larger than the limit of {MAX_UNPACKED_MB} MB. "
                    "Save the case alone."
                )
            if not unpacker.eof:
                raise ValueError("A packed variable ends before its checksum.")
            kind, body = next(_split_elements(memoryview(unpacked), order))
        _check_array(body, order)


def _check_array(body: memoryview, order: str) -> None:
    """Check that an array has the parts that its class needs: flags, shape, name and content."""
    parts = list(_split_elements(body, order))
    if not parts:
        return
    flags, _ = struct.unpack(order + "II", parts[0][1])
    array_class = flags & 0xFF
    members = [part for kind, part in parts if kind == _ARRAY]
    if array_class in _DATA_CLASSES:
        count = 6 if array_class == _SPARSE_CLASS else 4
        count += bool(flags & _COMPLEX_FLAG)
        if len(parts) != count or any(kind not in _DATA_TYPES for kind, _ in parts):
            raise ValueError("An array lacks its data.")
    elif array_class in _CONTAINER_CLASSES:
        # A struct without fields has no members, whatever its shape.
        size = math.prod(np.frombuffer(parts[1][1], order + "u4").tolist())
        if size > (len(members) or MAX_CELLS):
            raise ValueError("A cell array or a struct lacks its members.")
    for member in members:
        _check_array(member, order)


def _split_elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element, whose tag gives its type and its length."""
    position = 0
    while position < len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        start = position + 8
        if kind >> 16:  # Up to 4 bytes fit into the tag itself.
            size, kind = divmod(kind, 1 << 16)
            start = position + 4
            position += 8
        elif kind == _COMPRESSED:
            position = start + size
        else:
            position = start + 8 * math.ceil(size / 8)
        if start + size > min(position, len(data)):
            raise ValueError("An element is longer than what holds it.")
        yield kind, data[start : start + size]
