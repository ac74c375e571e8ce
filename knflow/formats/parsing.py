"""Read numbers out of text, in bulk: the lines of an ARPA file, and arrays in JSON."""

from collections.abc import Sequence

import numpy as np

from knflow.runtime.arrays import Bytes, Floats, Integers, as_bytes
from knflow.runtime.kernels import inlined, kernel

_POWERS = np.array([10.0**power for power in range(309)] + [np.inf])
_INFINITY = tuple(b"infinity")


@inlined
def _number(data: Bytes, at: int, stop: int) -> float:
    """The number that data[at:stop] spells, or NaN."""
    sign = -1.0 if data[at] == 45 else 1.0
    at += data[at] == 45 or data[at] == 43
    if stop - at in (3, 8) and data[at] | 32 == 105:
        for letter in range(stop - at):
            if data[at + letter] | 32 != _INFINITY[letter]:
                return np.nan
        return sign * np.inf
    value, digits, exponent, fraction = 0.0, 0, 0, False
    while at < stop and (48 <= data[at] <= 57 or (data[at] == 46 and not fraction)):
        if data[at] == 46:
            fraction = True
        else:
            value, digits, exponent = value * 10 + (data[at] - 48), digits + 1, exponent - fraction
        at += 1
    if at + 1 < stop and data[at] | 32 == 101:
        negative, power = data[at + 1] == 45, 0
        at += 1 + (at + 2 < stop and (negative or data[at + 1] == 43))
        while at < stop and 48 <= data[at] <= 57:
            power, at = min(power * 10 + (data[at] - 48), 999), at + 1
        exponent += -power if negative else power
    if at < stop or not digits:
        return np.nan
    scale = _POWERS[min(abs(exponent), len(_POWERS) - 1)]
    return sign * (value / scale if exponent < 0 else value * scale)


@kernel
def split_arpa_lines(
    data: Bytes, n: int, numbers: Floats, words: Bytes, lines: Integers
) -> tuple[int, int, int]:
    """Split lines of `log10 probability, n words, optional back-off`, passing over blank ones.

    Writes the two numbers and the line's index per row, and all words with a space after each.
    Returns the rows, the bytes of words, and the index of the first malformed line or -1.
    """
    at = rows = size = line = field = 0
    while at < len(data):
        start = at
        while data[at] != 32 and data[at] != 9 and data[at] != 10:
            at += 1
        if at > start:
            if 0 < field <= n:
                for byte in range(start, at):
                    words[size + byte - start] = data[byte]
                size += at - start + 1
                words[size - 1] = 32
            else:
                value = _number(data, start, at)
                if field > n + 1 or not value < np.inf:
                    return rows, size, line
                numbers[rows, 1] = 0
                numbers[rows, min(field, 1)] = value
            field += 1
        if data[at] == 10:
            if 0 < field <= n:
                return rows, size, line
            lines[rows] = line
            rows, line, field = rows + (field > 0), line + 1, 0
        at += 1
    return rows, size, -1


@kernel
def split_json_numbers(data: Bytes, numbers: Floats, line_ends: Integers) -> int:
    """Write every value in lines of nested JSON arrays; null becomes NaN. Returns how many."""
    start = size = lines = 0
    for at in range(len(data)):
        byte = data[at]
        if byte == 44 or byte == 91 or byte == 93 or byte <= 32:
            if at > start:
                numbers[size] = _number(data, start, at)
                size += 1
            start = at + 1
            if byte == 10:
                line_ends[lines] = size
                lines += 1
    return size


def json_numbers(texts: Sequence[bytes]) -> tuple[Floats, Integers]:
    """Return all the values in some nested JSON arrays, and where those of each text start."""
    data = b"\n".join([*texts, b""])
    if data.count(b"\n") != len(texts):
        raise ValueError("a row has a line break")
    numbers, offsets = np.empty(len(data) // 2 + 1), np.zeros(len(texts) + 1, np.int64)
    return numbers[: split_json_numbers(as_bytes(data), numbers, offsets[1:])], offsets
