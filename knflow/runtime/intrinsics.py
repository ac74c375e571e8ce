"""Machine instructions for kernels, which Numba has no name for. None of them checks its bounds.

Each takes an llvmlite builder first, which a kernel leaves out when it calls one.
"""

from typing import Any

from llvmlite import ir

from knflow.runtime.kernels import instruction


@instruction
def load(builder: Any, address: Any) -> Any:
    """Return the 64 bits at an address, which need not be aligned."""
    word = ir.IntType(64)
    return builder.load(builder.inttoptr(address, word.as_pointer()), align=1, typ=word)


@instruction
def store(builder: Any, address: Any, word: Any) -> None:
    """Write 64 bits to an address."""
    builder.store(word, builder.inttoptr(address, word.type.as_pointer()), align=1)


@instruction
def copy(builder: Any, target: Any, source: Any, size: Any) -> None:
    """Copy `size` bytes from the address `source` to `target`. The two ranges must not overlap."""
    pointer = ir.IntType(8).as_pointer()
    call = builder.module.declare_intrinsic("llvm.memcpy", [pointer, pointer, size.type])
    places = [builder.inttoptr(address, pointer) for address in (target, source)]
    builder.call(call, [*places, size, ir.IntType(1)(0)])


@instruction
def prefetch(builder: Any, address: Any) -> None:
    """Start fetching an address into the cache."""
    pointer, flag = ir.IntType(8).as_pointer(), ir.IntType(32)
    prototype = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
    call = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
    builder.call(call, [builder.inttoptr(address, pointer), flag(0), flag(3), flag(1)])


@instruction
def lowest_bit(builder: Any, word: Any) -> Any:
    """Return the position of a word's lowest set bit, or 64 if the word is zero."""
    return builder.cttz(word, ir.IntType(1)(0))


@instruction
def bit_length(builder: Any, word: Any) -> Any:
    """Return the position of a word's highest set bit plus one, or 0 if the word is zero."""
    return builder.sub(word.type(64), builder.ctlz(word, ir.IntType(1)(0)))


@instruction
def swap_bytes(builder: Any, word: Any) -> Any:
    """Return a word with its bytes in reverse order."""
    return builder.bswap(word)


@instruction
def folded_product(builder: Any, first: Any, second: Any) -> Any:
    """Return the XOR of the upper and lower halves of the unsigned 128-bit product."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(first, wide), builder.zext(second, wide))
    return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), first.type)


@instruction
def high_product(builder: Any, first: Any, second: Any) -> Any:
    """Return the upper 64 bits of the unsigned 128-bit product."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(first, wide), builder.zext(second, wide))
    return builder.trunc(builder.lshr(product, wide(64)), first.type)


def _equal_lanes(builder: Any, address: Any, value: Any, bits: int) -> Any:
    lane, index, lanes = ir.IntType(bits), ir.IntType(32), 512 // bits
    vector = ir.VectorType(lane, lanes)
    held = builder.load(builder.inttoptr(address, vector.as_pointer()), align=1, typ=vector)
    first = builder.insert_element(vector(None), builder.trunc(value, lane), index(0))
    wanted = builder.shuffle_vector(first, first, ir.VectorType(index, lanes)(None))
    equal = builder.bitcast(builder.icmp_unsigned("==", held, wanted), ir.IntType(lanes))
    return equal if lanes == 64 else builder.zext(equal, value.type)


@instruction
def match_mask_8(builder: Any, address: Any, value: Any) -> Any:
    """Return a mask whose bit i is set if byte i of the 64 at `address` equals `value`."""
    return _equal_lanes(builder, address, value, 8)


@instruction
def match_mask_16(builder: Any, address: Any, value: Any) -> Any:
    """Return a mask whose bit i is set if number i of the 32 at `address` equals `value`."""
    return _equal_lanes(builder, address, value, 16)


@instruction
def match_mask_32(builder: Any, address: Any, value: Any) -> Any:
    """Return a mask whose bit i is set if number i of the 16 at `address` equals `value`."""
    return _equal_lanes(builder, address, value, 32)
