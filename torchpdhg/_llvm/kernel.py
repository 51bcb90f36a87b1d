"""Turns a Python function into machine code for the kinds of arguments that it is given."""

import ctypes
import gc
import hashlib
import inspect
import struct
from array import array
from collections.abc import Callable, Hashable, Iterator
from functools import cache, partial
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import llvmlite
import numpy as np
from llvmlite import binding, ir

from torchpdhg._llvm.arrays import Array
from torchpdhg._llvm.target import Target, target
from torchpdhg._llvm.values import INT, TYPES, Value, builder, tracing
from torchpdhg._numba.cache import cached_bytes, compiler_lock, source_checksum
from torchpdhg._tracing.arguments import Dense, Encoded, Known, Nested, dense, flatten, unflatten

T = TypeVar("T")

# A kernel takes the address of its arguments, and then a `Turn`.
ENTRY = ir.FunctionType(ir.VoidType(), [INT] * 4)
_NATIVE = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 4)


class Turn(NamedTuple):
    """The first parameter of every kernel: the part of the work to do, and in which round."""

    part: Any
    parts: Any
    round: Any


class Stage(NamedTuple):
    """A kernel with its arguments."""

    code: Any  # It releases the GIL.
    address: int
    words: int  # the address of the arguments
    owners: tuple[Any, ...]  # keep that memory alive


class Packed(Encoded[T]):
    def __init__(self, value: T) -> None:
        super().__init__(_encode, value)


def kernel(function: Callable[..., None]) -> Callable[..., Stage]:
    """Make a function that binds the arguments after the `Turn`, and compiles at first use.

    The cache tells apart the sources in the folders of the kernel and of its arguments' classes,
    so a kernel may use only helpers from those, from here and from `_tracing`.
    """

    def bind(*arguments: Any) -> Stage:
        words: list[int] = []
        # If two threads load at once, the cache keeps the engine of only one.
        code, address, engine = _load(function, flatten(arguments, words, _encode), target())
        memory = array("q", words)
        return Stage(code, address, memory.buffer_info()[0], (memory, arguments, engine))

    return bind


def _encode(argument: Any, words: list[int]) -> Hashable:
    if isinstance(argument, np.ndarray):
        size, shape, strides = argument.itemsize, argument.shape, argument.strides
        assert strides[-1] == size or shape[-1] == 1 or not argument.size, (
            "a kernel's rows are contiguous"
        )
        words += argument.ctypes.data, *shape
        if len(shape) > 1:
            words += [strides[k] // size if shape[k] > 1 else 0 for k in range(len(shape) - 1)]
        return dense(argument.dtype.type, len(shape))
    if isinstance(argument, float):
        words += struct.unpack("q", struct.pack("d", argument))
        return float
    if isinstance(argument, int | np.integer) and not isinstance(argument, bool):
        words.append(int(argument))
        return int
    assert not isinstance(argument, np.generic), "each value would be compiled anew"
    return argument


def _decode(words: Iterator[Value], kind: Any) -> Any:
    if isinstance(kind, Dense):
        pointer = builder().inttoptr(next(words).ir, TYPES[kind.dtype].as_pointer())
        shape, strides = ([next(words) for _ in range(n)] for n in (kind.ndim, kind.ndim - 1))
        return Array(pointer, kind.dtype, shape, [*strides, 1])
    if kind is float:
        return Value(builder().bitcast(next(words).ir, ir.DoubleType()))
    return next(words) if kind is int else kind


def _trace(function: Callable[..., None], kinds: Hashable) -> ir.Module:
    module = ir.Module()
    entry = ir.Function(module, ENTRY, "kernel")
    entry.attributes.add("nounwind")
    b = ir.IRBuilder(entry.append_basic_block())
    body = entry.append_basic_block()
    b.branch(body)
    b.position_at_end(body)
    token = tracing.set(b)
    try:
        words = Array(b.inttoptr(entry.args[0], INT.as_pointer()), np.int64, [None], [1])
        arguments = unflatten(kinds, partial(_decode, (words[k] for k in count())))
        function(Turn(*map(Value, entry.args[1:])), *arguments)
    finally:
        tracing.reset(token)
    b.ret_void()
    return module


def _machine(cpu: Target) -> Any:
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    family = binding.Target.from_triple(cpu.triple)
    return family.create_target_machine(cpu.cpu, cpu.features, codemodel="jitdefault", jit=True)


def optimised(function: Callable[..., None], kinds: Hashable, cpu: Target) -> tuple[Any, Any]:
    """Return the module, and the machine that can emit it."""
    module, machine = binding.parse_assembly(str(_trace(function, kinds))), _machine(cpu)
    module.triple, module.data_layout = cpu.triple, str(machine.target_data)
    module.verify()
    options = binding.create_pipeline_tuning_options(speed_level=2)
    # The kernels choose their own vectors.
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    passes = binding.create_pass_builder(machine, options)
    passes.getModulePassManager().run(module, passes)
    return module, machine


def _compile(function: Callable[..., None], kinds: Hashable, cpu: Target) -> bytes:
    # Tracing makes so many objects that the collector's searches would double its time.
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        module, machine = optimised(function, kinds, cpu)
    finally:
        if was_collecting:
            gc.enable()
    return machine.emit_object(module)


def _folders(kind: Any) -> set[Path]:
    """Find the code that comes into a kernel with its arguments."""
    if not isinstance(kind, Nested):
        return _folders(kind.kind) if isinstance(kind, Known) else set()
    own = set() if kind.kind is tuple else {Path(inspect.getfile(kind.kind)).parent}
    return own.union(*map(_folders, kind.members))


@cache
def _load(function: Callable[..., None], kinds: Hashable, cpu: Target) -> tuple[Any, int, Any]:
    """Return the callable machine code, its address, and the engine that holds it."""
    folders = {Path(inspect.getfile(code)).parent for code in (function, kernel, flatten)}
    folders |= _folders(kinds)
    sources = sorted(map(source_checksum, folders))
    identity = repr((function.__module__, kinds, cpu, llvmlite.__version__, sources))
    name = f"{function.__name__.strip('_')}-{hashlib.sha256(identity.encode()).hexdigest()[:24]}"
    code = cached_bytes(name, partial(_compile, function, kinds, cpu))
    with compiler_lock:
        engine = binding.create_mcjit_compiler(binding.parse_assembly(""), _machine(cpu))
        engine.add_object_file(binding.ObjectFileRef.from_data(code))
        engine.finalize_object()
        address = engine.get_function_address("kernel")
    return _NATIVE(address), address, engine
