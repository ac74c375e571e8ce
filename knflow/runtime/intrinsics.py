"""Machine instructions for kernels, which Numba has no name for. None of them checks its bounds.

Each takes an llvmlite builder first, which a kernel leaves out when it calls one. The decorator's
argument says the same in Python.
"""

import ctypes
from functools import partial
from operator import xor
from typing import Any

import numpy as np
from llvmlite import ir

from knflow.runtime.kernels import instruction


@instruction(lambda address: ctypes.c_uint64.from_address(address).value)
def load(builder: Any, address: Any) -> Any:
    """Return the 64 bits at an address, which need not be aligned."""
    word = ir.IntType(64)
    return builder.load(builder.inttoptr(address, word.as_pointer()), align=1, typ=word)


@instruction(lambda address, word: setattr(ctypes.c_uint64.from_address(address), "value", word))
def store(builder: Any, address: Any, word: Any) -> None:
    """Write 64 bits to an address."""
    builder.store(word, builder.inttoptr(address, word.type.as_pointer()), align=1)


def _call_on_ranges(builder: Any, name: str, target: Any, source: Any, size: Any) -> None:
    pointer = ir.IntType(8).as_pointer()
    call = builder.module.declare_intrinsic(name, [pointer, pointer, size.type])
    places = [builder.inttoptr(address, pointer) for address in (target, source)]
    builder.call(call, [*places, size, ir.IntType(1)(0)])


@instruction(ctypes.memmove)
def copy(builder: Any, target: Any, source: Any, size: Any) -> None:
    """Copy `size` bytes from the address `source` to `target`. The two ranges must not overlap."""
    _call_on_ranges(builder, "llvm.memcpy", target, source, size)


@instruction(ctypes.memmove)
def move(builder: Any, target: Any, source: Any, size: Any) -> None:
    """Do as `copy` does, for ranges that may overlap."""
    _call_on_ranges(builder, "llvm.memmove", target, source, size)


@instruction(lambda address: None)
def prefetch(builder: Any, address: Any) -> None:
    """Start fetching an address into the cache."""
    pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    prototype = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    call = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
    builder.call(call, [builder.inttoptr(address, pointer), flag(0), flag(3), flag(1)])


@instruction(lambda word: (word & -word).bit_length() - 1 if word else 64)
def lowest_bit(builder: Any, word: Any) -> Any:
    """Return the position of a word's lowest set bit, or 64 if the word is zero."""
    return builder.cttz(word, ir.IntType(1)(0))


@instruction(int.bit_length)
def bit_length(builder: Any, word: Any) -> Any:
    """Return the position of a word's highest set bit plus one, or 0 if the word is zero."""
    return builder.sub(word.type(64), builder.ctlz(word, ir.IntType(1)(0)))


@instruction(lambda word: int.from_bytes(word.to_bytes(8, "big"), "little"))
def swap_bytes(builder: Any, word: Any) -> Any:
    """Return a word with its bytes in reverse order."""
    return builder.bswap(word)


@instruction(lambda first, second: xor(*divmod(first * second, 1 << 64)))
def folded_product(builder: Any, first: Any, second: Any) -> Any:
    """Return the XOR of the upper and lower halves of the unsigned 128-bit product."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(first, wide), builder.zext(second, wide))
    return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), first.type)


@instruction(lambda first, second: first * second >> 64)
def high_product(builder: Any, first: Any, second: Any) -> Any:
    """Return the upper 64 bits of the unsigned 128-bit product."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(first, wide), builder.zext(second, wide))
    return builder.trunc(builder.lshr(product, wide(64)), first.type)


def _equal_lanes_in_python(address: int, value: int, bits: int) -> int:
    lanes = np.frombuffer(ctypes.string_at(address, 64), f"u{bits // 8}")
    return sum(1 << lane for lane in np.flatnonzero(lanes == value % (1 << bits)).tolist())


def _equal_lanes(builder: Any, address: Any, value: Any, bits: int) -> Any:
    lane, index, lanes = ir.IntType(bits), ir.IntType(32), 512 // bits
    vector = ir.VectorType(lane, lanes)
    held = builder.load(builder.inttoptr(address, vector.as_pointer()), align=1, typ=vector)
    first = builder.insert_element(vector(None), builder.trunc(value, lane), index(0))
    wanted = builder.shuffle_vector(first, first, ir.VectorType(index, lanes)(None))
    equal = builder.bitcast(builder.icmp_unsigned("==", held, wanted), ir.IntType(lanes))
    return equal if lanes == 64 else builder.zext(equal, value.type)


@instruction(partial(_equal_lanes_in_python, bits=8))
def match_mask_8(builder: Any, address: Any, value: Any) -> Any:
    """Return a mask whose bit i is set if byte i of the 64 at `address` equals `value`."""
    return _equal_lanes(builder, address, value, 8)


@instruction(partial(_equal_lanes_in_python, bits=16))
def match_mask_16(builder: Any, address: Any, value: Any) -> Any:
    """Return a mask whose bit i is set if number i of the 32 at `address` equals `value`."""
    return _equal_lanes(builder, address, value, 16)


@instruction(partial(_equal_lanes_in_python, bits=32))
def match_mask_32(builder: Any, address: Any, value: Any) -> Any:
    """Return a mask whose bit i is set if number i of the 16 at `address` equals `value`."""
    return _equal_lanes(builder, address, value, 32)
