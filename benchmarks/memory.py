"""The memory of several processes together, as the sum of their proportional set sizes. Linux only.

A page that n processes share counts 1/n for each. A process of its own takes the samples, since a thread
would get none while a library holds Python's lock.
"""

import select
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

INTERVAL = 0.05


def used_by(processes: Iterable[int]) -> int:
    """Return the bytes that these processes use now."""
    texts = (Path(f"/proc/{process}/smaps_rollup").read_text() for process in processes)
    return 1024 * sum(int(text.split("Pss:")[1].split()[0]) for text in texts)


@contextmanager
def watching(processes: list[int]) -> Iterator[dict[str, int]]:
    """Yield a dict that holds the bytes in use before the block as "idle", and after it their "peak"."""
    found = {"idle": used_by(processes)}
    command = [sys.executable, __file__, *map(str, processes)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as watcher:
        yield found
        found["peak"] = int(watcher.communicate()[0])


if __name__ == "__main__":
    peak = 0
    while not select.select([sys.stdin], [], [], INTERVAL)[0]:
        peak = max(peak, used_by(map(int, sys.argv[1:])))
    print(peak)
