"""A watchdog script that kills a geoinv process's model runs if that process is killed outright.

geoinv starts this script once, and writes lines to its standard input: the number of a process
group to watch when a run starts, and the negative of that number when the run is over. However
geoinv ends, the input then closes, and every group that is still watched is killed.
"""

import contextlib
import os
import signal
import sys

if __name__ == "__main__":
    watched_groups: set[int] = set()
    for number in map(int, sys.stdin):
        if number > 0:
            watched_groups.add(number)
        else:
            watched_groups.discard(-number)
    for group in watched_groups:
        with contextlib.suppress(OSError):
            os.killpg(group, signal.SIGKILL)
