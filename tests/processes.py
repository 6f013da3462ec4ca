"""Programs that need a Python of their own."""

import os
import subprocess
import sys
from pathlib import Path

SETTINGS = ("JAX_ENABLE_X64", "XLA_FLAGS", "JAXCAL_XLA_FLAGS", "JAXCAL_CACHE")


def fresh_python(program, **settings):
    """What it prints. It can import the tests' modules."""
    environment = {k: v for k, v in os.environ.items() if k not in SETTINGS} | settings
    done = subprocess.run(
        [sys.executable, "-c", program],
        env=environment,
        cwd=Path(__file__).parent,
        capture_output=True,
        text=True,
        timeout=1500,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()
