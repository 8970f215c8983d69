"""Stale or damaged machine code is never run."""

import resource
import subprocess
import sys
from pathlib import Path

import pytest

HEAD = "from massive_mimo_env.compiling import compiled, inner\n"
CALLER = "from callee import step\nfrom constants import SCALE\n@compiled\ndef run(x):\n    return SCALE * step(x)\n"


@pytest.fixture(autouse=True)
def kernels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    Path("caller.py").write_text(HEAD + CALLER)
    write(amount=1)


def write(amount, scale=1):
    Path("callee.py").write_text(HEAD + f"@inner\ndef step(x):\n    return x + {amount}\n")
    Path("constants.py").write_text(f"SCALE = {scale}\n")


def run(argument=1, first="pass", **options):
    """The result in a new process, and whether its code came from the cache."""
    script = f"from caller import run; {first}; print(run({argument}), sum(run.stats.cache_hits.values()))"
    result, hits = subprocess.check_output([sys.executable, "-c", script], text=True, **options).split()
    return float(result), hits == "1"


@pytest.mark.slow
def test_machine_code_is_kept_until_anything_in_it_changes():
    assert [run(), run()] == [(2, False), (2, True)]
    write(amount=20)
    assert run() == (21, False)
    write(amount=20, scale=2)
    assert run(first="open('callee.py', 'a').write('    # edited after the import')") == (42, False)
    assert run() == (42, False) and len(list(Path().rglob("*.nbc"))) == 1


@pytest.mark.slow
def test_a_full_disk_leaves_no_old_code_behind():
    run()
    write(amount=20)
    assert run(preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (4000, 4000))) == (21, False)
    assert run() == (21, False)


@pytest.mark.slow
def test_swapped_or_damaged_entries_are_compiled_again():
    run(first="run(0.5)")
    one, other = Path().rglob("*.nbc")
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1])
    other.write_bytes(contents[0])
    assert run(0.5, first="assert run(1) == 2") == (1.5, False)
    for entry in (one, other):
        content = bytearray(entry.read_bytes())
        content[len(content) // 4] ^= 1
        entry.write_bytes(content)
    assert run() == (2, False)
