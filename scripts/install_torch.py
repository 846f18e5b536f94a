"""Install PyTorch into the running Python: the CPU build, unless there is an NVIDIA driver.

On Linux the default build brings several gigabytes of CUDA libraries.
"""

import importlib.util
import shutil
import subprocess
import sys

VERSION = "2.13.0"
CPU_BUILDS = "https://download.pytorch.org/whl/cpu"


def succeeds(*command: str) -> bool:
    return subprocess.run(command, capture_output=True, check=False).returncode == 0


def main() -> int:
    if importlib.util.find_spec("torch"):
        return 0
    pip = (sys.executable, "-m", "pip", "install", "--quiet")
    has_driver = shutil.which("nvidia-smi") and succeeds("nvidia-smi", "-L")
    if sys.platform == "linux" and not has_driver:
        print("No NVIDIA driver: installing the CPU build of PyTorch.", flush=True)
        # First wherever pip is set up to look, then at PyTorch's own site.
        for source in ((), ("--index-url", CPU_BUILDS)):
            if succeeds(*pip, f"torch=={VERSION}+cpu", *source):
                return 0
        print("It is not to be had; installing the default build instead.", flush=True)
    return subprocess.run([*pip, f"torch=={VERSION}"], check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
