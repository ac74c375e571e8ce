"""Machine instructions for kernels, which Numba has no name for. None of them checks its bounds."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

_WORD, _BYTE = ir.IntType(64), ir.IntType(8)


def _define_load(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(builder.inttoptr(arguments[0], _WORD.as_pointer()), align=1, typ=_WORD)

    return types.int64(types.int64), generate


def _define_store(context: Any, address: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[1], builder.inttoptr(arguments[0], _WORD.as_pointer()), align=1)

    return types.void(types.int64, types.int64), generate


def _define_copy(context: Any, target: Any, source: Any, size: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = _BYTE.as_pointer()
        call = builder.module.declare_intrinsic("llvm.memcpy", [pointer, pointer, _WORD])
        places = [builder.inttoptr(address, pointer) for address in arguments[:2]]
        builder.call(call, [*places, arguments[2], ir.IntType(1)(0)])

    return types.void(types.int64, types.int64, types.int64), generate


def _define_prefetch(context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, flag = _BYTE.as_pointer(), ir.IntType(32)
        prototype = ir.FunctionType(ir.VoidType(), [pointer, flag, flag, flag])
        call = builder.module.declare_intrinsic("llvm.prefetch", [pointer], prototype)
        builder.call(call, [builder.inttoptr(arguments[0], pointer), flag(0), flag(3), flag(1)])

    return types.void(types.int64), generate


def _define_lowest_bit(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(0))

    return word(word), generate


def _define_swap_bytes(context: Any, word: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.bswap(arguments[0])

    return word(word), generate


def _define_folded_product(context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), _WORD)

    return types.int64(types.int64, types.int64), generate


load: Any = intrinsic(_define_load)  # The 64 bits at an address.
store: Any = intrinsic(_define_store)  # Write 64 bits to an address.
copy: Any = intrinsic(_define_copy)  # Copy so many bytes to one address from another.
prefetch: Any = intrinsic(_define_prefetch)  # Start fetching an address into the cache.
lowest_bit: Any = intrinsic(_define_lowest_bit)  # The place of a word's lowest 1.
swap_bytes: Any = intrinsic(_define_swap_bytes)  # A word with its bytes in reverse order.
folded_product: Any = intrinsic(_define_folded_product)  # The XOR of a product's two halves.
