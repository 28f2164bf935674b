"""Run Python code as on a file system that lacks a system call: python refusing.py CALL ERRNO CODE.

A seccomp filter makes the kernel itself answer with that error, so glibc and HDF5 react as they would there.
"""

import ctypes
import platform
import struct
import sys

CALLS = {"x86_64": {"flock": 73, "fallocate": 285}, "aarch64": {"flock": 32, "fallocate": 47}}
IS_POSSIBLE = sys.platform == "linux" and platform.machine() in CALLS
LOAD, JUMP_IF_EQUAL, RETURN = 0x20, 0x15, 0x06
FAIL, ALLOW = 0x50000, 0x7FFF0000
SET_NO_NEW_PRIVILEGES, SET_SECCOMP, FILTER = 38, 22, 2


def refuse(call, error):
    number = CALLS[platform.machine()][call]
    steps = [(LOAD, 0, 0, 0), (JUMP_IF_EQUAL, 0, 1, number), (RETURN, 0, 0, FAIL | error), (RETURN, 0, 0, ALLOW)]
    code = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *step) for step in steps))
    program, prctl = struct.pack("HP", len(steps), ctypes.addressof(code)), ctypes.CDLL(None).prctl
    assert prctl(SET_NO_NEW_PRIVILEGES, 1, 0, 0, 0) == 0
    assert prctl(SET_SECCOMP, FILTER, program) == 0


if __name__ == "__main__":
    refuse(sys.argv[1], int(sys.argv[2]))
    exec(sys.argv[3])
