"""The `struct mmsghdr` array through which one `recvmmsg` call fills many buffers."""

import ctypes
import mmap


class _Iovec(ctypes.Structure):
    _fields_ = (("base", ctypes.c_void_p), ("length", ctypes.c_size_t))


class _Msghdr(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_void_p),
        ("name_length", ctypes.c_uint),
        ("iov", ctypes.c_void_p),
        ("iov_length", ctypes.c_size_t),
        ("control", ctypes.c_void_p),
        ("control_length", ctypes.c_size_t),
        ("flags", ctypes.c_int),
    )


class _Mmsghdr(ctypes.Structure):
    _fields_ = (("header", _Msghdr), ("length", ctypes.c_uint))


class ReceiveVector:
    """Cuts `memory` into equal slots, one for each message."""

    def __init__(self, memory: mmap.mmap, slot_bytes: int) -> None:
        count = len(memory) // slot_bytes
        base = ctypes.addressof(ctypes.c_char.from_buffer(memory))
        self._iovecs = (_Iovec * count)(
            *(_Iovec(base + i * slot_bytes, slot_bytes) for i in range(count))
        )
        self.headers = (_Mmsghdr * count)()
        for header, iovec in zip(self.headers, self._iovecs, strict=True):
            header.header.iov = ctypes.addressof(iovec)
            header.header.iov_length = 1
        words = memoryview(self.headers).cast("B").cast("I")
        # Each slot's message length, as the last call left it.
        self.lengths = words[_Mmsghdr.length.offset // 4 :: ctypes.sizeof(_Mmsghdr) // 4]
