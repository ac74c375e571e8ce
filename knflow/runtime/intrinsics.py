"""Machine instructions for kernels, which Numba has no name for. None of them checks its bounds.

Each takes an llvmlite builder first, which a kernel leaves out when it calls one.
"""

from typing import Any

from llvmlite import ir

from knflow.runtime.kernels import instruction


@instruction
def load(builder: Any, address: Any) -> Any:
    """The 64 bits at an address."""
    word = ir.IntType(64)
    return builder.load(builder.inttoptr(address, word.as_pointer()), align=1, typ=word)


@instruction
def store(builder: Any, address: Any, word: Any) -> None:
    """Write 64 bits to an address."""
    builder.store(word, builder.inttoptr(address, word.type.as_pointer()), align=1)


@instruction
def copy(builder: Any, target: Any, source: Any, size: Any) -> None:
    """Copy so many bytes to one address from another."""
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
    """The place of a word's lowest 1, or 64 if it has none."""
    return builder.cttz(word, ir.IntType(1)(0))


@instruction
def bit_length(builder: Any, word: Any) -> Any:
    """How many bits a word has up to its highest 1."""
    return builder.sub(word.type(64), builder.ctlz(word, ir.IntType(1)(0)))


@instruction
def swap_bytes(builder: Any, word: Any) -> Any:
    """A word with its bytes in reverse order."""
    return builder.bswap(word)


@instruction
def folded_product(builder: Any, first: Any, second: Any) -> Any:
    """The two halves of an unsigned 128-bit product, joined by XOR."""
    wide = ir.IntType(128)
    product = builder.mul(builder.zext(first, wide), builder.zext(second, wide))
    return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), first.type)


@instruction
def high_product(builder: Any, first: Any, second: Any) -> Any:
    """The upper half of an unsigned 128-bit product."""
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
def equal_among_8_bits(builder: Any, address: Any, value: Any) -> Any:
    """A bit for each of the 64 bytes at an address that equals `value`."""
    return _equal_lanes(builder, address, value, 8)


@instruction
def equal_among_16_bits(builder: Any, address: Any, value: Any) -> Any:
    """A bit for each of the 32 16-bit numbers at an address that equals `value`."""
    return _equal_lanes(builder, address, value, 16)


@instruction
def equal_among_32_bits(builder: Any, address: Any, value: Any) -> Any:
    """A bit for each of the 16 32-bit numbers at an address that equals `value`."""
    return _equal_lanes(builder, address, value, 32)
