"""Thrift's compact protocol, in which a Parquet footer is written. It needs no schema.

Arrow cannot write a footer for column chunks that it is given. `passthrough` says what this saves.
"""

from typing import Any, NamedTuple

_TRUE, _FALSE, _BYTE, _I16, _I32, I64, _DOUBLE, _BINARY, LIST, _SET, _MAP, STRUCT = range(1, 13)
_WIDTHS = {_TRUE: 1, _FALSE: 1, _BYTE: 1, _DOUBLE: 8}  # kept as bytes
_MANY = 15  # a list of so many items gives its length apart


class Value(NamedTuple):
    """A field of a struct. A list's content is its items' kind, and the items."""

    kind: int
    content: Any


Struct = dict[int, Value]  # by the fields' numbers


def decode(data: bytes) -> Struct:
    """Raise ValueError if it is no struct, or holds a map, which Parquet has no use for."""
    try:
        return _Reader(data).struct()
    except IndexError:
        raise ValueError("The struct has no end.") from None


def encode(struct: Struct) -> bytes:
    out = bytearray()
    _write(out, STRUCT, struct)
    return bytes(out)


class _Reader:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def struct(self) -> Struct:
        fields, number = {}, 0
        while header := self._byte():
            number = number + (header >> 4) if header >> 4 else self._signed()
            kind = header & 15
            fields[number] = Value(kind, None if kind in (_TRUE, _FALSE) else self._content(kind))
        return fields

    def _content(self, kind: int) -> Any:
        if _I16 <= kind <= I64:
            return self._signed()
        if kind == STRUCT:
            return self.struct()
        if kind in (LIST, _SET):
            count, item = divmod(self._byte(), 16)
            count = self._unsigned() if count == _MANY else count
            return item, [self._content(item) for _ in range(count)]
        if kind != _BINARY and kind not in _WIDTHS:
            raise ValueError(f"A field is of the unknown kind {kind}.")
        size = _WIDTHS.get(kind) or self._unsigned()
        self._at += size
        return self._data[self._at - size : self._at]

    def _byte(self) -> int:
        self._at += 1
        return self._data[self._at - 1]

    def _unsigned(self) -> int:
        number = shift = 0
        while (byte := self._byte()) & 128:
            number, shift = number | (byte & 127) << shift, shift + 7
        return number | byte << shift

    def _signed(self) -> int:
        number = self._unsigned()
        return (number >> 1) ^ -(number & 1)


def _write(out: bytearray, kind: int, content: Any) -> None:
    if _I16 <= kind <= I64:
        _write_unsigned(out, (content << 1) ^ (content >> 63))
    elif kind == STRUCT:
        last = 0
        for number, field in sorted(content.items()):
            if 0 < number - last < 16:
                out.append((number - last) << 4 | field.kind)
            else:
                out.append(field.kind)
                _write(out, _I16, number)
            if field.kind not in (_TRUE, _FALSE):
                _write(out, *field)
            last = number
        out.append(0)
    elif kind in (LIST, _SET):
        item_kind, items = content
        out.append(min(len(items), _MANY) << 4 | item_kind)
        if len(items) >= _MANY:
            _write_unsigned(out, len(items))
        for item in items:
            _write(out, item_kind, item)
    else:
        if kind == _BINARY:
            _write_unsigned(out, len(content))
        out += content


def _write_unsigned(out: bytearray, number: int) -> None:
    while number > 127:
        out.append(number & 127 | 128)
        number >>= 7
    out.append(number)
