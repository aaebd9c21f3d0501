from pathlib import Path
from types import SimpleNamespace

import pytest

from rfpca_cli.parallel import budget

G = 1 << 30


@pytest.mark.parametrize(
    ("cores", "own", "limits", "expected"),
    [
        (1, None, {}, G),
        (32, None, {}, 16 * G),
        (256, "0::/", {"memory.max": "max"}, 32 * G),
        (32, "0::/", {"memory.max": G}, G // 2),
        (32, "0::/job/step", {"job/memory.max": 6 * G, "job/step/memory.max": "max"}, 3 * G),
        (32, "5:cpu:/\n4:memory:/docker/1", {"memory/memory.limit_in_bytes": 4 * G}, 2 * G),
    ],
)
def test_the_default_follows_the_cores_within_the_machine_and_the_container(monkeypatch, cores, own, limits, expected):
    for name, text in ({"own": own, **limits} if own else {}).items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(f"{text}\n")
    monkeypatch.setattr(budget, "OWN_CGROUPS", Path("own"))
    monkeypatch.setattr(budget, "CGROUPS", Path.cwd())
    monkeypatch.setattr(budget, "cpu_count", lambda: cores)
    monkeypatch.setattr(budget.psutil, "virtual_memory", lambda: SimpleNamespace(total=64 * G))
    assert budget.default_memory.__wrapped__() == expected
