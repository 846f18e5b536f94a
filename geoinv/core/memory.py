"""How much memory this process may use, and refusing work that needs more.

A container, a job under Slurm or `ulimit` may allow far less than the computer has. The first two
kill a process that passes their limit, without a message, so the need is checked beforehand.
Sizes are in bytes.
"""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import psutil

from geoinv.core.exceptions import InputError

# How PyTorch, in a plain `RuntimeError`, and C++ libraries say that an allocation has failed.
_ALLOCATION_FAILURES = ("DefaultCPUAllocator", "bad_alloc", "bad allocation", "out of memory")
_runs_elsewhere = ContextVar("runs_elsewhere", default=False)


class MemoryLimit(NamedTuple):
    """A limit on this process's memory.

    Attributes:
        source: what sets it, as the subject of a sentence.
        counts: the attribute of psutil's `memory_info` that it limits.
    """

    size: int
    source: str
    counts: str = "rss"

    def __str__(self) -> str:
        return f"{self.source} allows {gigabytes(self.size)}"


def gigabytes(size: float) -> str:
    """Return a number of bytes as text, such as `4.3 GB`."""
    return f"{size / 1e9:,.{1 if size < 1e11 else 0}f} GB"


def _lines(path: Path) -> list[str]:
    """Return the lines of one of the kernel's files, or none if this system lacks it."""
    try:
        return path.read_text(encoding="utf-8", errors="surrogateescape").splitlines()
    except OSError:
        return []


def _cgroup_limits(root: Path) -> Iterator[MemoryLimit]:
    """Yield the limits of this process's Linux control group and of the groups above it.

    Containers and Slurm both set these. `root` is the folder that holds `proc` and `sys`.
    """
    groups = {}  # By the type of the file system, which is `cgroup` in version 1.
    for line in _lines(root / "proc/self/cgroup"):
        _, controllers, group = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(group)
    for line in _lines(root / "proc/self/mountinfo"):
        mount, _, file_system = line.partition(" - ")
        kind = file_system.partition(" ")[0]
        if kind not in groups:
            continue
        # A container often sees only its part of the tree, from `top_group` down.
        top_group, mount_point = mount.split()[3:5]
        is_below = groups[kind].is_relative_to(top_group)
        below_top = groups[kind].relative_to(top_group) if is_below else PurePosixPath()
        file_name = "memory.max" if kind == "cgroup2" else "memory.limit_in_bytes"
        for folder in (below_top, *below_top.parents):
            for text in _lines(root / mount_point.lstrip("/") / folder / file_name):
                if text.isdecimal():  # No limit is `max`, or in version 1 a huge number.
                    yield MemoryLimit(int(text), "the container or job (its cgroup)")


def _slurm_limits() -> Iterator[MemoryLimit]:
    """Yield the memory that a Slurm job was given, which a cluster may enforce without cgroups."""

    def number(name: str) -> int:
        text = os.environ.get(name, "")
        return int(text) if text.isdecimal() else 0

    per_cpu = number("SLURM_MEM_PER_CPU") * number("SLURM_CPUS_ON_NODE")
    if mebibytes := number("SLURM_MEM_PER_NODE") or per_cpu:  # Zero means the whole node.
        yield MemoryLimit(mebibytes * 2**20, "the Slurm job")


def _resource_limits() -> Iterator[MemoryLimit]:
    """Yield the limits of `ulimit -v` and `ulimit -d`, which only Linux applies to arrays."""
    if sys.platform == "linux":
        import resource

        for kind, option, counts in (
            (resource.RLIMIT_AS, "-v", "vms"),
            (resource.RLIMIT_DATA, "-d", "data"),
        ):
            size, _ = resource.getrlimit(kind)
            if size != resource.RLIM_INFINITY:
                yield MemoryLimit(size, f"ulimit {option}", counts)


@cache
def memory_limits(root: Path = Path("/")) -> tuple[MemoryLimit, ...]:
    """Return every limit on this process's memory, the smallest first."""
    computer = MemoryLimit(psutil.virtual_memory().total, "this computer")
    limits = [computer, *_slurm_limits(), *_resource_limits()]
    with suppress(ValueError):  # A system that only imitates Linux may have other formats.
        limits += _cgroup_limits(root)
    return tuple(sorted(limits))


@contextmanager
def planning_for_another_machine() -> Iterator[None]:
    """Let `require_memory` pass, since a login node's limits say nothing of a cluster's nodes."""
    token = _runs_elsewhere.set(True)
    try:
        yield
    finally:
        _runs_elsewhere.reset(token)


def require_memory(needed: float, what: str, cure: str) -> None:
    """Raise an `InputError` unless `needed` bytes fit, beside what the process holds already.

    Args:
        needed: a lower bound, so that nothing is refused that would fit.
        what: the subject of "would take at least 5 GB".
        cure: a sentence that says what to change.
    """
    if _runs_elsewhere.get():
        return
    usage = psutil.Process().memory_info()._asdict()
    for limit in memory_limits():
        in_use = usage[limit.counts]
        if needed + in_use > limit.size:
            share_in_use = f", of which {gigabytes(in_use)} are in use" * (needed < limit.size)
            raise InputError(
                f"{what} would take at least {gigabytes(needed)} of memory, but "
                f"{limit}{share_in_use}. {cure}"
            )


def is_out_of_memory(error: BaseException) -> bool:
    """Return whether an exception, of Python, NumPy or PyTorch, says that memory ran out."""
    if isinstance(error, MemoryError) or type(error).__name__ == "OutOfMemoryError":
        return True
    return type(error) is RuntimeError and any(text in str(error) for text in _ALLOCATION_FAILURES)


def out_of_memory_message() -> str:
    """Return what to tell a user whose run has run out of memory."""
    return (
        f"The run is out of memory: {memory_limits()[0]}. Use fewer members, cells or "
        "observations, or run it with more memory."
    )
