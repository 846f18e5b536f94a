import os
import subprocess
import sys

PROGRAM = """
from geoinv.runtime.kernels import kernel

@kernel()
def double(x):
    return 2 * x

print(double(21), len(double.stats.cache_hits))
"""


def run_read_only(folder, home):
    """A file in the place of `__pycache__` keeps even root from writing there."""
    if not (folder / "program.py").exists():
        (folder / "program.py").write_text(PROGRAM)
        (folder / "__pycache__").touch()
    variables = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    variables |= {"HOME": str(home), "XDG_CACHE_HOME": str(home / "cache")}
    command = [sys.executable, folder / "program.py"]
    return subprocess.run(command, env=variables, capture_output=True, text=True, check=True)


def test_a_read_only_install_keeps_its_kernels_in_the_users_cache(tmp_path):
    outputs = [run_read_only(tmp_path, tmp_path / "home").stdout.split() for _ in range(2)]
    assert outputs == [["42", "0"], ["42", "1"]]


def test_with_nowhere_to_write_kernels_still_run_and_say_so(tmp_path):
    result = run_read_only(tmp_path, tmp_path / "__pycache__")
    assert result.stdout.split() == ["42", "0"] and "NUMBA_CACHE_DIR" in result.stderr
