"""Jitter buffers that exit, crash, hang or print. The variables FAULT and FAULT_PLACE choose how and where."""

import ctypes
import os
import sys
import threading
import time

import numpy as np
from faulty_buffers import Sound


def throw(error):
    raise error


def spin():
    while True:
        pass


def wait_for_own_lock():
    lock = threading.Lock()
    lock.acquire()
    lock.acquire()


def lock_twice_in_c(library):
    mutex = ctypes.create_string_buffer(64)
    library.pthread_mutex_lock(mutex)
    library.pthread_mutex_lock(mutex)


def chatter():
    print("from Python")
    ctypes.CDLL(None).printf(b"from C\n")
    os.write(1, b"from the descriptor\n")


FAULTS = {
    "exit": lambda: sys.exit(0),
    "_exit": lambda: os._exit(0),
    "c-exit": lambda: ctypes.CDLL(None).exit(0),
    "interrupt": lambda: throw(KeyboardInterrupt()),
    "lines": lambda: throw(BaseException("two\nlines")),
    "segfault": lambda: ctypes.string_at(0),
    "spin": spin,
    "sleep": lambda: time.sleep(3600),
    "lock": wait_for_own_lock,
    "c-lock": lambda: lock_twice_in_c(ctypes.CDLL(None)),
    "gil": lambda: lock_twice_in_c(ctypes.PyDLL(None)),
    "slow": lambda: time.sleep(0.3),
    "chatter": chatter,
    "debugger": lambda: breakpoint(),
    "no samples": lambda: np.zeros(0, np.int16),
    "endless samples": lambda: np.broadcast_to(np.int16(0), 10**12),
    "huge payload": lambda: bytes(10**7),
    "text": lambda: "audio",
}


def misbehave(place):
    return FAULTS[os.environ["FAULT"]]() if os.environ.get("FAULT_PLACE") == place else None


class Unruly(Sound):
    """In `push` and `pull`, it behaves until a packet is lost, and then misbehaves once."""

    last = trouble = None

    def __init__(self, codec):
        misbehave("__init__")
        super().__init__(codec)

    def push(self, packet, now_s):
        if self.trouble is None and self.last is not None and (packet.sequence - self.last) % 65536 > 1:
            self.trouble = True
            misbehave("push")
        self.last = packet.sequence
        super().push(packet, now_s)

    def pull(self, now_s):
        if self.trouble:
            self.trouble = False
            if (given := misbehave("pull")) is not None:
                return given
        return super().pull(now_s)


misbehave("import")
