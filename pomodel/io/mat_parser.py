"""The matrices of a MAT-file of level 5, as MATLAB's `save -v6` and `-v7` write it.

A reader of our own checks every length, and stops unpacking at the size limit.
"""

import struct
import zlib
from collections.abc import Iterator
from itertools import islice

import numpy as np

from pomodel.errors import InputError, listing
from pomodel.io.case import MAX_CELLS, Case, Unknown, Value

MAX_UNPACKED_MB = 200
MAX_VARIABLES = 100_000

_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS, _NUMERIC_CLASSES, _COMPLEX_FLAG = 2, range(6, 16), 0x800
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_DAMAGED = "it is damaged or cut short. Copy or save it again."

Element = tuple[int, memoryview]


def parse_mat(data: bytes) -> Case:
    order = {b"IM": "<", b"MI": ">"}.get(data[126:128])
    if order is None or struct.unpack(order + "H", data[124:126]) != (0x100,):
        raise InputError(
            "it is no MAT-file of version 5 to 7. In MATLAB or Octave, write one with "
            "save('case.mat', 'mpc', '-v7')."
        )
    variables: dict[str, Value] = {}
    structs: dict[str, dict[str, Value]] = {}
    for body in _variables(memoryview(data)[128:], order):
        name, value = _array(body, order, top=True)
        if isinstance(value, dict):
            structs[name] = value
        else:
            variables[name] = value
    cases = [name for name, fields in structs.items() if "bus" in fields]
    if len(cases) > 1 and "mpc" not in cases:
        raise InputError(f"it holds several cases: {listing(cases)}. Save one, or name it mpc.")
    return Case(structs["mpc" if "mpc" in cases else cases[0]] if cases else variables)


def _variables(data: memoryview, order: str) -> Iterator[memoryview]:
    room = MAX_UNPACKED_MB * 10**6
    for count, (kind, body) in enumerate(_elements(data, order)):
        if count == MAX_VARIABLES:
            raise InputError(f"it exceeds the limit of {MAX_VARIABLES:,} variables.")
        if kind == _COMPRESSED:
            unpacker = zlib.decompressobj()
            try:
                unpacked = unpacker.decompress(body, room + 1)
            except zlib.error:
                raise InputError(_DAMAGED) from None
            if (room := room - len(unpacked)) < 0:
                raise InputError(
                    f"unpacked, it is larger than the limit of {MAX_UNPACKED_MB} MB. "
                    "Save the case alone."
                )
            if not unpacker.eof:
                raise InputError(_DAMAGED)
            kind, body = _next(_elements(memoryview(unpacked), order))
        if kind != _MATRIX:
            raise InputError(_DAMAGED)
        yield body


def _elements(data: memoryview, order: str) -> Iterator[Element]:
    """Each is a type, a length, and that many bytes. Up to 4 bytes fit into the tag itself."""
    at = 0
    while at < len(data):
        if at + 8 > len(data):
            raise InputError(_DAMAGED)
        kind, size = struct.unpack_from(order + "II", data, at)
        if kind >> 16:
            kind, size, start, end = kind & 0xFFFF, kind >> 16, at + 4, at + 8
        else:
            start, end = at + 8, at + 8 + size + (0 if kind == _COMPRESSED else -size % 8)
        if start + size > min(end, len(data)):
            raise InputError(_DAMAGED)
        yield kind, data[start : start + size]
        at = end


def _next(elements: Iterator[Element]) -> Element:
    if (element := next(elements, None)) is None:
        raise InputError(_DAMAGED)
    return element


def _numbers(elements: Iterator[Element], order: str, whole: bool = False) -> np.ndarray:
    kind, body = _next(elements)
    code = _TYPES.get(kind)
    if code is None or len(body) % int(code[1]) or (whole and (code[0] == "f" or not body)):
        raise InputError(_DAMAGED)
    return np.frombuffer(body, order + code)


def _array(body: memoryview, order: str, top: bool) -> tuple[str, Value | dict[str, Value]]:
    """The name and the value of a variable; a struct is opened only at the `top` level."""
    if not body:
        return "", np.zeros((0, 0))
    other = Unknown("a table of the case is no full matrix of real numbers. Save it as one.")
    parts = _elements(body, order)
    flags = int(_numbers(parts, order, whole=True)[0])
    if flags & 0xFF > max(_NUMERIC_CLASSES):  # Objects and function handles have no shape.
        return "", other
    shape = _numbers(parts, order, whole=True)[:3].tolist()
    name = bytes(_next(parts)[1]).decode("latin-1")
    if flags & 0xFF == _STRUCT_CLASS and top and shape == [1, 1]:
        return name, _fields(parts, order)
    if flags & 0xFF not in _NUMERIC_CLASSES or len(shape) != 2:
        return name, other
    cells = _numbers(parts, order)
    if min(shape) < 0 or len(cells) != shape[0] * shape[1]:
        raise InputError(_DAMAGED)
    if len(cells) > MAX_CELLS:
        return name, Unknown(f"a table exceeds the limit of {MAX_CELLS:,} numbers.")
    if flags & _COMPLEX_FLAG and _numbers(parts, order).any():
        return name, other
    return name, cells.reshape(shape if len(cells) else (0, 0), order="F")


def _fields(parts: Iterator[Element], order: str) -> dict[str, Value]:
    width = int(_numbers(parts, order, whole=True)[0])
    names = bytes(_next(parts)[1])
    fields: dict[str, Value] = {}
    for start in islice(range(0, len(names), max(width, 1)), MAX_VARIABLES):
        value = _array(_next(parts)[1], order, top=False)[1]
        assert not isinstance(value, dict)
        fields[names[start : start + width].partition(b"\0")[0].decode("latin-1")] = value
    return fields
