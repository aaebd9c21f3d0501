"""How many CPUs this process is really granted, by its affinity, its container and its batch scheduler."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

SCHEDULER_VARIABLES = (
    "SLURM_CPUS_PER_TASK",
    "SLURM_CPUS_ON_NODE",
    "NSLOTS",
    "NCPUS",
    "PBS_NUM_PPN",
    "LSB_DJOB_NUMPROC",
)


def granted_cpus(cgroups: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int:
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1]
    limits += [int(value) for name in SCHEDULER_VARIABLES if (value := os.environ.get(name, "")).isdecimal()]
    return max(1, min([*limits, *_quotas(cgroups, membership)]))


def _quotas(cgroups: Path, membership: Path) -> Iterator[int]:
    """The quota of our control group and of each one above it, under either version of cgroups."""
    groups = [Path()]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "cpu" in controllers.split(","):
                groups += [Path(group.lstrip("/")), *Path(group.lstrip("/")).parents]
    for group_path in groups:
        version_1 = cgroups / "cpu" / group_path
        for files in (
            [cgroups / group_path / "cpu.max"],
            [version_1 / "cpu.cfs_quota_us", version_1 / "cpu.cfs_period_us"],
        ):
            with suppress(OSError, ValueError):
                quota, period = map(int, " ".join(file.read_text() for file in files).split())
                if quota > 0:
                    yield math.ceil(quota / period)
