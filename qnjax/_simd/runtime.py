"""Compile kernels, and let XLA call them on all cores.

XLA calls one handler, which is native code, so that no call waits for Python's lock. The first
operand names the kernel by a hash, and the second holds its object file. A kernel is
unloaded once JAX has let go of it. JAX may still have the executable then, and if that is called,
the handler has the kernel loaded again from the operand.

The calling thread takes blocks of lanes until none are left, and so do the helpers that it starts.
They inherit its treatment of subnormal numbers. A helper leaves as soon as the threads of all calls
outnumber the cores, so calls from several threads share the machine.
"""

import ctypes
import dataclasses
import functools
import hashlib
import threading
import weakref
from typing import Any, NamedTuple

import jax

from qnjax._simd.machine import Machine, this_machine
from qnjax._simd.memory import ALIGNMENT

TARGET = "qnjax_vector_lanes"
# The first operand is a vector of uint32. The size of each level of the batch follows these.
HEADER = ("key", "key", "code_bytes", "work_bytes", "blocks", "threads", "cores", "lanes")
_MOST_HELPERS = 1024

# The frame is XLA_FFI_CallFrame of jaxlib's xla/ffi/api/c_api.h, whose layout is stable.
_HANDLER = f"""
%Entry = type {{ ptr, i64, ptr, i64 }}  ; as `_Slot`
%Job = type {{ ptr, ptr, ptr, ptr, i32 }}    ; entry, header, operands, results, next block
@entries = global ptr null
@busy = global i32 0
@reload = global ptr null
@failure = private constant [42 x i8] c"qnjax could not load or run vector lanes.\\00"

declare ptr @calloc(i64, i64)
declare void @free(ptr)
declare i32 @pthread_create(ptr, ptr, ptr, ptr)
declare i32 @pthread_join(ptr, ptr)
declare i32 @pthread_attr_init(ptr)
declare i32 @pthread_attr_setstacksize(ptr, i64)
declare i32 @pthread_attr_destroy(ptr)

define private ptr @word(ptr %structure, i64 %number) {{
  %address = getelementptr ptr, ptr %structure, i64 %number
  %word = load ptr, ptr %address
  ret ptr %word
}}

define private i32 @field(ptr %header, i64 %number) {{
  %address = getelementptr i32, ptr %header, i64 %number
  %field = load i32, ptr %address
  ret i32 %field
}}

define private void @work(ptr %job, i1 %is_helper) {{
  %entry = call ptr @word(ptr %job, i64 0)
  %header = call ptr @word(ptr %job, i64 1)
  %operands = call ptr @word(ptr %job, i64 2)
  %results = call ptr @word(ptr %job, i64 3)
  %next = getelementptr %Job, ptr %job, i64 0, i32 4
  %kernel = call ptr @word(ptr %entry, i64 2)
  %blocks = call i32 @field(ptr %header, i64 {HEADER.index("blocks")})
  %cores = call i32 @field(ptr %header, i64 {HEADER.index("cores")})
  %wanted = call i32 @field(ptr %header, i64 {HEADER.index("work_bytes")})
  %padded = add i32 %wanted, {ALIGNMENT}
  %bytes = zext i32 %padded to i64
  %memory = call ptr @calloc(i64 %bytes, i64 1)
  %end = getelementptr i8, ptr %memory, i64 {ALIGNMENT - 1}
  %work = call ptr @llvm.ptrmask.p0.i64(ptr %end, i64 -{ALIGNMENT})
  %has_none = icmp eq ptr %memory, null
  br i1 %has_none, label %done, label %ask
ask:
  %busy = load atomic i32, ptr @busy monotonic, align 4
  %is_crowded = icmp sgt i32 %busy, %cores
  %leaves = and i1 %is_helper, %is_crowded
  br i1 %leaves, label %done, label %take
take:
  %block = atomicrmw add ptr %next, i32 1 monotonic
  %is_left = icmp ult i32 %block, %blocks
  br i1 %is_left, label %run, label %done
run:
  call void %kernel(ptr %work, ptr %operands, ptr %results, ptr %header, i32 %block)
  br label %ask
done:
  atomicrmw sub ptr @busy, i32 1 monotonic
  call void @free(ptr %memory)
  ret void
}}

define private ptr @help(ptr %job) {{
  call void @work(ptr %job, i1 true)
  ret ptr null
}}

; Returns whether every block was taken.
define private i1 @share(ptr %entry, ptr %header, ptr %operands, ptr %results) {{
start:
  %job = alloca %Job
  %helpers = alloca [{_MOST_HELPERS} x ptr]
  %settings = alloca [32 x i64]  ; more than any pthread_attr_t
  %with.0 = insertvalue %Job zeroinitializer, ptr %entry, 0
  %with.1 = insertvalue %Job %with.0, ptr %header, 1
  %with.2 = insertvalue %Job %with.1, ptr %operands, 2
  %with.3 = insertvalue %Job %with.2, ptr %results, 3
  store %Job %with.3, ptr %job
  call i32 @pthread_attr_init(ptr %settings)
  call i32 @pthread_attr_setstacksize(ptr %settings, i64 {2**23})
  %threads = call i32 @field(ptr %header, i64 {HEADER.index("threads")})
  %cores = call i32 @field(ptr %header, i64 {HEADER.index("cores")})
  %most = call i32 @llvm.umin.i32(i32 %threads, i32 {_MOST_HELPERS})
  atomicrmw add ptr @busy, i32 1 monotonic
  br label %count
count:
  %started = phi i32 [0, %start], [%more, %create]
  %more = add i32 %started, 1
  %busy = atomicrmw add ptr @busy, i32 1 monotonic
  %has_core = icmp slt i32 %busy, %cores
  %is_wanted = icmp ult i32 %more, %most
  %starts = and i1 %has_core, %is_wanted
  br i1 %starts, label %create, label %own
create:
  %helper = getelementptr ptr, ptr %helpers, i32 %started
  %error = call i32 @pthread_create(ptr %helper, ptr %settings, ptr @help, ptr %job)
  %runs = icmp eq i32 %error, 0
  br i1 %runs, label %count, label %own
own:
  atomicrmw sub ptr @busy, i32 1 monotonic
  call i32 @pthread_attr_destroy(ptr %settings)
  call void @work(ptr %job, i1 false)
  br label %wait
wait:
  %joined = phi i32 [0, %own], [%following, %join]
  %are_all = icmp eq i32 %joined, %started
  br i1 %are_all, label %done, label %join
join:
  %thread.at = getelementptr ptr, ptr %helpers, i32 %joined
  %thread = load ptr, ptr %thread.at
  call i32 @pthread_join(ptr %thread, ptr null)
  %following = add i32 %joined, 1
  br label %wait
done:
  %next = getelementptr %Job, ptr %job, i64 0, i32 4
  %taken = load i32, ptr %next
  %blocks = call i32 @field(ptr %header, i64 {HEADER.index("blocks")})
  %is_whole = icmp uge i32 %taken, %blocks
  ret i1 %is_whole
}}

define ptr @handler(ptr %frame) {{
start:
  %report = alloca {{ i64, ptr, ptr, i32 }}
  %extension = call ptr @word(ptr %frame, i64 1)
  %is_plain = icmp eq ptr %extension, null
  br i1 %is_plain, label %call, label %extended
extended:
  %type = call i32 @field(ptr %extension, i64 2)
  %asks_version = icmp eq i32 %type, 1
  br i1 %asks_version, label %version, label %call
version:  ; version 0.1 of the interface, and no traits
  %metadata = call ptr @word(ptr %extension, i64 3)
  %numbers = getelementptr i32, ptr %metadata, i64 6
  store [3 x i32] [i32 0, i32 1, i32 0], ptr %numbers
  ret ptr null
call:
  %operands = call ptr @word(ptr %frame, i64 9)
  %results = call ptr @word(ptr %frame, i64 14)
  %first = call ptr @word(ptr %operands, i64 0)
  %header = call ptr @word(ptr %first, i64 3)
  %key = load i64, ptr %header, align 4
  br label %search
search:
  %link = phi ptr [@entries, %call], [%entry, %compare], [@entries, %load], [@entries, %back]
  %entry = load atomic ptr, ptr %link acquire, align 8
  %is_last = icmp eq ptr %entry, null
  br i1 %is_last, label %load, label %compare
load:
  %second = call ptr @word(ptr %operands, i64 1)
  %code = call ptr @word(ptr %second, i64 3)
  %reload = load ptr, ptr @reload
  %is_loaded = call zeroext i1 %reload(ptr %header, ptr %code)
  br i1 %is_loaded, label %search, label %fail
compare:
  %key.at = getelementptr %Entry, ptr %entry, i64 0, i32 1
  %own = load atomic i64, ptr %key.at acquire, align 8
  %matches = icmp eq i64 %own, %key
  br i1 %matches, label %enter, label %search
enter:  ; `set_key` may have come in between, so the key is read again
  %users = getelementptr %Entry, ptr %entry, i64 0, i32 3
  atomicrmw add ptr %users, i64 1 seq_cst
  %still = load atomic i64, ptr %key.at seq_cst, align 8
  %is_alive = icmp eq i64 %still, %key
  br i1 %is_alive, label %run, label %back
back:
  atomicrmw sub ptr %users, i64 1 seq_cst
  br label %search
run:
  %has_run = call i1 @share(ptr %entry, ptr %header, ptr %operands, ptr %results)
  atomicrmw sub ptr %users, i64 1 seq_cst
  br i1 %has_run, label %succeed, label %fail
succeed:
  ret ptr null
fail:  ; XLA_FFI_Error_Create, with the code INTERNAL
  store {{ i64, ptr, ptr, i32 }} {{ i64 28, ptr null, ptr @failure, i32 13 }}, ptr %report
  %api = call ptr @word(ptr %frame, i64 2)
  %create = call ptr @word(ptr %api, i64 6)
  %error = call ptr %create(ptr %report)
  ret ptr %error
}}

; Sets the key of an entry, and returns how many calls are using it.
define i64 @set_key(ptr %entry, i64 %key) {{
  %key.at = getelementptr %Entry, ptr %entry, i64 0, i32 1
  store atomic i64 %key, ptr %key.at seq_cst, align 8
  %users.at = getelementptr %Entry, ptr %entry, i64 0, i32 3
  %users = load atomic i64, ptr %users.at seq_cst, align 8
  ret i64 %users
}}

; Adds an entry to the list. None is ever freed, since a call may be searching it.
define ptr @extend() {{
  %entry = call ptr @calloc(i64 4, i64 8)
  %first = load ptr, ptr @entries
  store ptr %first, ptr %entry
  store atomic ptr %entry, ptr @entries release, align 8
  ret ptr %entry
}}
"""


class _Slot(ctypes.Structure):
    _fields_ = (
        ("following", ctypes.c_void_p),
        ("key", ctypes.c_uint64),  # 0 if it is not in use
        ("kernel", ctypes.c_void_p),
        ("users", ctypes.c_int64),
    )


class KernelText(NamedTuple):
    module: str  # LLVM's text, with the function `kernel`
    work_bytes: int
    machine: Machine


@dataclasses.dataclass(frozen=True)
class Kernel:
    """The code stays loaded while this object lives."""

    key: int
    code: bytes


def _key_of(code: bytes) -> int:
    return int.from_bytes(hashlib.sha256(code).digest()[:8]) | 1


def native_code(text: str, machine: Machine) -> bytes:
    """An object file of an LLVM module."""
    import llvmlite.binding as llvm  # slow to import

    target, module = _target(machine), llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = machine.triple, str(target.target_data)
    module.verify()
    # The emitter has fused and hoisted already, so LLVM's optimiser would add only time.
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options()))
    return target.emit_object(module)


def _target(machine: Machine) -> Any:
    import llvmlite.binding as llvm

    target = llvm.Target.from_triple(machine.triple)
    return target.create_target_machine(machine.cpu, machine.features, opt=2, jit=True)


def linked(code: bytes) -> Any:
    import llvmlite.binding as llvm

    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _target(this_machine()))
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    return engine


class _Registry:
    def __init__(self) -> None:
        self._handler = linked(native_code(_HANDLER, this_machine()))
        address, entry = self._handler.get_function_address, ctypes.POINTER(_Slot)
        self._set_key = ctypes.CFUNCTYPE(ctypes.c_int64, entry, ctypes.c_uint64)(address("set_key"))
        self._extend = ctypes.CFUNCTYPE(entry)(address("extend"))
        header = ctypes.POINTER(ctypes.c_uint32)
        self._callback = ctypes.CFUNCTYPE(ctypes.c_bool, header, ctypes.c_void_p)(self._reload)
        slot = ctypes.c_void_p.from_address(self._handler.get_global_value_address("reload"))
        slot.value = ctypes.cast(self._callback, ctypes.c_void_p).value
        capsule = jax.ffi.pycapsule(ctypes.CFUNCTYPE(None)(address("handler")))
        jax.ffi.register_ffi_target(TARGET, capsule, platform="cpu")
        self.loaded: dict[int, tuple[Any, Any]] = {}  # by key: the entry and the engine
        self._kernels = weakref.WeakValueDictionary[bytes, Kernel]()  # by the hash of their text
        self._spare: list[Any] = []

    def kernel(self, text: KernelText) -> Kernel:
        name = hashlib.sha256(repr(text).encode()).digest()
        if (kernel := self._kernels.get(name)) is None:
            code = native_code(text.module, text.machine)
            kernel = self._kernels[name] = Kernel(_key_of(code), code)
        for key in self.loaded.keys() - {each.key for each in self._kernels.values()}:
            self._unload(key)
        self._load(kernel)
        return kernel

    def _load(self, kernel: Kernel) -> None:
        if kernel.key not in self.loaded:
            engine, entry = (
                linked(kernel.code),
                self._spare.pop() if self._spare else self._extend(),
            )
            entry[0].kernel = engine.get_function_address("kernel")
            self._set_key(entry, kernel.key)
            self.loaded[kernel.key] = entry, engine

    def _unload(self, key: int) -> None:
        entry, engine = self.loaded[key]
        if self._set_key(entry, 0):  # a call is running it
            self._set_key(entry, key)
        else:
            engine.close()
            self._spare.append(self.loaded.pop(key)[0])

    def _reload(self, header: Any, address: int) -> bool:
        """On a thread of XLA's. The hash shows that the operand is whole."""
        code = ctypes.string_at(address, header[HEADER.index("code_bytes")])
        if (key := header[0] | header[1] << 32) != _key_of(code):
            return False
        with _LOCK:
            self._load(Kernel(key, code))
        return True


_LOCK, _registry = threading.Lock(), functools.cache(_Registry)


def load_kernel(text: KernelText) -> Kernel:
    with _LOCK:
        return _registry().kernel(text)
