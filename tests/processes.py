"""Running code in a new process, as a user would."""

import os
import subprocess
import sys

from tests.shared_data import ROOT


def python(code, *, cwd=ROOT, package=ROOT, **variables):
    """The finished process, which must succeed. `package` is the folder that holds gpuipm."""
    environment = {k: v for k, v in os.environ.items() if k != "GPUIPM_QUIET"}
    environment |= {"PYTHONPATH": str(package)} | {k: str(v) for k, v in variables.items()}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stderr
    return done
