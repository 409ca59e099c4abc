"""Compiled functions as C callbacks, which a sampler's threads can call without ever taking the GIL.

Numba's `cfunc` fixes its types in advance, and would compile a solver all over again. These are specialised and
cached like any compiled function, and reach the solver by its address.
"""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from gp_ppl.native.interrupts import uninterrupted

_WORD = ir.IntType(64)
FAILED = -1  # what a callback returns if its function raises


def address_of(function: Any, arguments: tuple[Any, ...], like: Any) -> int:
    """Of the compiled `function`, for `call`. It must return the type of `like`."""
    kinds = tuple(numba.typeof(argument) for argument in arguments)
    uninterrupted(function.compile, kinds)
    result = function.overloads[kinds]
    if result.signature.return_type != numba.typeof(like):
        raise TypeError(f"{function.__name__} returns {result.signature.return_type}, not {numba.typeof(like)}.")
    return int(result.library.get_pointer_to_function(result.fndesc.llvm_func_name))


@intrinsic
def call(typing_context: Any, address: Any, arguments: Any, like: Any) -> Any:
    """Call what `address_of` gave for arguments, and a result, of these very types."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        convention = context.call_conv
        kinds = tuple(arguments)
        function = builder.inttoptr(values[0], convention.get_function_type(like, kinds).as_pointer())
        status, result = convention.call_function(
            builder, function, like, kinds, cgutils.unpack_tuple(builder, values[1])
        )
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return like(address, arguments, like), generate


@intrinsic
def doubles_at(typing_context: Any, address: Any) -> Any:
    pointer = types.CPointer(types.float64)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(pointer))

    return pointer(address), generate


@intrinsic
def size_of(typing_context: Any, state: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _WORD(context.get_abi_sizeof(context.get_value_type(state)))

    return types.int64(state), generate


def _borrowed(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    """With no owner for its arrays, so that threads do not compete to count references to them."""
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    for i, part in enumerate(kind if isinstance(kind, types.BaseTuple) else ()):
        value = builder.insert_value(value, _borrowed(context, builder, part, builder.extract_value(value, i)), i)
    return value


@intrinsic
def callback(typing_context: Any, function: Any, state: Any, room: Any) -> Any:
    """The address of a C function of four words and `room`, which returns `function(state, *words)`.

    `state` is copied into the `size_of(state)` bytes of `room`. The caller keeps `room` and the arrays alive.
    """
    inner = typing_context.resolve_function_type(function, (state, *[types.int64] * 4), {})

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        stored = context.get_value_type(state).as_pointer()
        place = context.make_array(room)(context, builder, values[2]).data
        builder.store(_borrowed(context, builder, state, values[1]), builder.bitcast(place, stored))

        target = function.dispatcher.overloads[inner.args]
        context.add_linking_libs([target.library])
        prototype = ir.FunctionType(_WORD, [*[_WORD] * 4, stored])
        entry = ir.Function(builder.module, prototype, builder.module.get_unique_name("callback"))
        entry.linkage = "internal"
        body = ir.IRBuilder(entry.append_basic_block())
        *words, pointer = entry.args
        status, result = context.call_internal_no_propagate(body, target.fndesc, inner, [body.load(pointer), *words])
        body.ret(body.select(status.is_error, _WORD(FAILED), result))
        return builder.ptrtoint(entry, _WORD)

    return types.int64(function, state, room), generate
