"""The few instructions between Python and a compiled kernel.

An entry point is a function of Python's C interface. It reads its arguments in place, lets go of
the GIL, calls the kernel as Numba's own code would, and returns the result as Python objects.
"""

from typing import Any

import llvmlite.binding as llvm
from llvmlite import ir

from knflow.runtime.native_target import ENTRY, target_machine
from knflow.runtime.numba_compat import Compiled
from knflow.runtime.steps import ArgumentType

_BYTE, _INT, _WORD, _DOUBLE = ir.IntType(8), ir.IntType(32), ir.IntType(64), ir.DoubleType()
_POINTER = _BYTE.as_pointer()
# Offsets in Python's objects and NumPy's arrays, whose layouts are part of their binary interfaces.
_TYPE, _DATA, _SHAPE, _STRIDES = (object.__basicsize__ + at for at in (-8, 0, 16, 24))
_BUFFER_WORDS, _BUFFER_SIZE = 10, 16  # Of a Py_buffer.
_RETURNED = (0, -2)  # Numba's statuses for a function that has returned a value, or None.
_IS_STR = 1 << 28  # Py_TPFLAGS_UNICODE_SUBCLASS


class _Builder(ir.IRBuilder):
    """This builder emits the code that converts between Python objects and machine values."""

    def call_named(self, name: str, returns: Any, *arguments: Any) -> Any:
        """Emit a call of an external function, declaring it first if that is needed."""
        prototype = ir.FunctionType(returns, [argument.type for argument in arguments])
        function = self.module.globals.get(name) or ir.Function(self.module, prototype, name)
        return self.call(function, arguments)

    def room(self, words: int) -> Any:
        """Reserve this many 64-bit words on the stack, and return their address."""
        return self.bitcast(self.alloca(_WORD, words), _POINTER)

    def place(self, address: Any, offset: int, kind: Any) -> Any:
        """Return a pointer to the LLVM type `kind`, `offset` bytes after `address`."""
        return self.bitcast(self.gep(address, [_WORD(offset)]), kind.as_pointer())

    def field(self, address: Any, offset: int, kind: Any = _WORD) -> Any:
        """Load a value of the LLVM type `kind` from `offset` bytes after `address`."""
        return self.load(self.place(address, offset, kind))

    def array(self, data: Any, item_size: int, shape: list[Any], strides: list[Any]) -> list[Any]:
        """Return the values by which Numba passes an array. Its two owner pointers are null."""
        items = _WORD(1)
        for extent in shape:
            items = self.mul(items, extent)
        return [_POINTER(None), _POINTER(None), items, _WORD(item_size), data, *shape, *strides]

    def text(self, value: Any) -> list[Any]:
        """Return a str or a bytes object as an array of bytes, in UTF-8 for a str."""
        data, size = self.room(1), self.room(1)
        flags = self.call_named("PyType_GetFlags", _WORD, self.field(value, _TYPE, _POINTER))
        is_str = self.icmp_unsigned("!=", self.and_(flags, _WORD(_IS_STR)), _WORD(0))
        with self.if_else(is_str) as (then, otherwise):
            with then:
                found = self.call_named("PyUnicode_AsUTF8AndSize", _POINTER, value, size)
                self.store(found, self.place(data, 0, _POINTER))
            with otherwise:
                self.call_named("PyBytes_AsStringAndSize", _INT, value, data, size)
        return self.array(self.field(data, 0, _POINTER), 1, [self.field(size, 0)], [_WORD(1)])

    def words(self, value: Any) -> list[Any]:
        """Return an `array.array` of 64-bit integers as an array over the same memory."""
        view = self.room(_BUFFER_WORDS)
        failed = self.call_named("PyObject_GetBuffer", _INT, value, view, _INT(0))
        with self.if_then(self.icmp_signed("!=", failed, _INT(0)), likely=False):
            self.ret(_POINTER(None))
        data, size = self.field(view, 0, _POINTER), self.field(view, _BUFFER_SIZE)
        self.call_named("PyBuffer_Release", ir.VoidType(), view)
        return self.array(data, 8, [self.lshr(size, _WORD(3))], [_WORD(8)])

    def native(self, value: Any, kind: ArgumentType) -> list[Any]:
        """Return the machine values that stand for a Python object in a call of a kernel."""
        if kind == "int":
            return [self.call_named("PyLong_AsLongLong", _WORD, value)]
        if kind == "float":
            return [self.call_named("PyFloat_AsDouble", _DOUBLE, value)]
        if kind == "bool":
            return [self.trunc(self.call_named("PyObject_IsTrue", _INT, value), _BYTE)]
        if kind in ("text", "words"):
            return self.text(value) if kind == "text" else self.words(value)
        if kind[0] == "tuple":
            return [
                each
                for at, inner in enumerate(kind[1:])
                for each in self.native(
                    self.call_named("PyTuple_GetItem", _POINTER, value, _WORD(at)), inner
                )
            ]
        _, dtype, dimensions, _ = kind
        shape, strides = (
            [self.field(self.field(value, offset, _POINTER), 8 * at) for at in range(dimensions)]
            for offset in (_SHAPE, _STRIDES)
        )
        return self.array(self.field(value, _DATA, _POINTER), dtype.itemsize, shape, strides)

    def boxed(self, result: Any, offset: int, kind: ArgumentType) -> Any:
        """Return a Python object for the value that a kernel left `offset` bytes into `result`."""
        if kind == "int":
            return self.call_named("PyLong_FromLongLong", _POINTER, self.field(result, offset))
        if kind == "float":
            value = self.field(result, offset, _DOUBLE)
            return self.call_named("PyFloat_FromDouble", _POINTER, value)
        if kind is None:  # The empty format gives None.
            self.store(_WORD(0), self.place(result, 0, _WORD))
            return self.call_named("Py_BuildValue", _POINTER, result)
        made = self.call_named("PyTuple_New", _POINTER, _WORD(len(kind) - 1))
        for at, inner in enumerate(kind[1:]):
            self.call_named(
                "PyTuple_SetItem", _INT, made, _WORD(at), self.boxed(result, 8 * at, inner)
            )
        return made


def entry_point(compiled: Compiled, kinds: tuple[ArgumentType, ...], holds_gil: bool) -> bytes:
    """Return an object file whose function ENTRY calls a kernel with arguments of these kinds."""
    module = ir.Module()
    module.triple = llvm.get_process_triple()
    function = ir.Function(module, ir.FunctionType(_POINTER, [_POINTER, _POINTER, _WORD]), ENTRY)
    builder = _Builder(function.append_basic_block())
    values = [
        value
        for at, kind in enumerate(kinds)
        for value in builder.native(builder.field(function.args[1], 8 * at, _POINTER), kind)
    ]
    error = builder.call_named("PyErr_Occurred", _POINTER)
    with builder.if_then(builder.icmp_unsigned("!=", error, _POINTER(None)), likely=False):
        builder.ret(_POINTER(None))
    result = builder.room(len(compiled.result) if isinstance(compiled.result, tuple) else 1)
    thread = None if holds_gil else builder.call_named("PyEval_SaveThread", _POINTER)
    status = builder.call_named(compiled.symbol, _INT, result, builder.room(1), *values)
    if thread:
        builder.call_named("PyEval_RestoreThread", ir.VoidType(), thread)
    has_raised = builder.and_(*(builder.icmp_signed("!=", status, _INT(s)) for s in _RETURNED))
    with builder.if_then(has_raised, likely=False):
        builder.call_named("PyErr_BadArgument", _INT)
        builder.ret(_POINTER(None))
    builder.ret(builder.boxed(result, 0, compiled.result))
    return bytes(target_machine().emit_object(llvm.parse_assembly(str(module))))
