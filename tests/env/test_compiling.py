import subprocess
import sys
from pathlib import Path

HEAD = "from massive_mimo_env.compiling import compiled, inner\n"


def test_machine_code_is_kept_until_a_file_that_it_calls_changes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("caller.py").write_text(HEAD + "from callee import step\n@compiled\ndef run(x):\n    return step(x)\n")
    script = "from caller import run; print(run(1), sum(run.stats.cache_hits.values()))"
    answers = []
    for amount in (1, 1, 20):
        Path("callee.py").write_text(HEAD + f"@inner\ndef step(x):\n    return x + {amount}\n")
        answers.append(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert answers == [["2", "0"], ["2", "1"], ["21", "0"]]
