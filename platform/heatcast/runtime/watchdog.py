"""Run as a program: reads `pid start-time` lines, and ends those processes when its input closes.

That happens when the run that started them is gone, even if it was killed with no chance to clean up.
"""

import sys
from contextlib import suppress

import psutil


def main() -> None:
    for line in sys.stdin.readlines():
        with suppress(psutil.Error, ValueError):
            pid, started = line.split()
            process = psutil.Process(int(pid))
            if process.create_time() == float(started):  # the number may have been given to another
                process.kill()


if __name__ == "__main__":
    main()
