"""Join two new virtual network devices, and hold each packet for some seconds: slow_link.py ONE OTHER SECONDS.

Unlike tc's netem, this needs no module that a kernel may lack.
"""

import fcntl
import os
import select
import struct
import sys
import time
from collections import deque
from contextlib import suppress

SET_INTERFACE, ETHERNET_FRAMES = 0x400454CA, 0x1002


def device(name):
    handle = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(handle, SET_INTERFACE, struct.pack("16sH22x", name.encode(), ETHERNET_FRAMES))
    return handle


one, other, delay = device(sys.argv[1]), device(sys.argv[2]), float(sys.argv[3])
far_end, under_way = {one: other, other: one}, deque()
while True:
    wait = max(0.0, under_way[0][0] - time.monotonic()) if under_way else None
    for handle in select.select(far_end, [], [], wait)[0]:
        under_way.append((time.monotonic() + delay, far_end[handle], os.read(handle, 2**16)))
    while under_way and under_way[0][0] <= time.monotonic():
        with suppress(OSError):  # the far end may not be up yet
            os.write(*under_way.popleft()[1:])
