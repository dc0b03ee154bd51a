"""Ptys, and null-modem cables between them, driven a line at a time.

A line is the name of a public method of Cables, then its arguments. Each gets one line in answer.
A pty is a symbolic link in the folder that is this program's argument.
"""

import os
import select
import sys
import time
import tty
from pathlib import Path


class Cables:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.masters: dict[str, int] = {}
        # Held open, so that a pty keeps its settings while no program has it.
        self.slaves: dict[str, int] = {}
        self.joined: dict[str, str] = {}
        self.heard: dict[str, bytes] = {}

    def plug(self, name: str) -> None:
        master, slave = os.openpty()
        tty.setraw(slave)
        os.fchmod(slave, 0o666)
        self.masters[name], self.slaves[name], self.heard[name] = master, slave, b""
        (self.folder / name).symlink_to(os.ttyname(slave))

    def unplug(self, name: str) -> None:
        (self.folder / name).unlink()
        os.close(self.masters.pop(name))
        os.close(self.slaves.pop(name))

    def join(self, one: str, other: str) -> None:
        self.joined |= {one: other, other: one}

    def part(self, name: str) -> None:
        del self.joined[self.joined.pop(name)]

    def write(self, name: str, digits: str, gap_ms: str = "0") -> None:
        """Gives bytes to the program on a pty: at once, or one at a time."""
        data, gap = bytes.fromhex(digits), float(gap_ms) / 1000
        for part in [bytes([byte]) for byte in data] if gap else [data]:
            os.write(self.masters[name], part)
            end = time.monotonic() + gap
            while (left := end - time.monotonic()) > 0:
                self._relay([], left)

    def take(self, name: str) -> str:
        """What the program on a pty has written since the last call."""
        heard, self.heard[name] = self.heard[name], b""
        return heard.hex()

    def _relay(self, others: list[int], timeout: float | None) -> list[int]:
        ready, _, _ = select.select([*self.masters.values(), *others], [], [], timeout)
        for name, master in self.masters.items():
            if master in ready:
                data = os.read(master, 4096)
                self.heard[name] += data
                if self.joined.get(name) in self.masters:
                    os.write(self.masters[self.joined[name]], data)
        return ready

    def _serve(self) -> None:
        while True:
            if 0 in self._relay([0], None):
                if not (line := sys.stdin.readline()):
                    return
                name, *arguments = line.split()
                print(getattr(self, name)(*arguments) or "", flush=True)


if __name__ == "__main__":
    Cables(Path(sys.argv[1]))._serve()
