"""A serial port for a scripted device."""

import asyncio
import os

import pytest


class Terminal:
    """The far end of a pseudo-terminal at `path`, which can be unplugged and plugged in again."""

    def __init__(self, path, hear):
        if not hasattr(os, "openpty"):
            pytest.skip("needs pseudo-terminals")
        self.path, self._hear, self._ends = path, hear, ()
        self.plug()

    def plug(self):
        import tty

        self._ends = near, far = os.openpty()
        self.client_end = far
        tty.setraw(far)
        self.path.symlink_to(os.ttyname(far))
        asyncio.get_running_loop().add_reader(near, lambda: self._hear(os.read(near, 4096)))

    def send(self, data):
        if self._ends:
            os.write(self._ends[0], data)

    def unplug(self):
        ends, self._ends = self._ends, ()
        if ends:
            asyncio.get_running_loop().remove_reader(ends[0])
            self.path.unlink()
        for end in ends:
            os.close(end)
