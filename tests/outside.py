"""Plain Python simulators, in a module that worker processes can import without JAX."""

import os
import signal
import time
from contextlib import suppress
from pathlib import Path

import numpy as np

BOX = {"a": (-2, 2), "b": (-2, 2)}
X = np.linspace(0.1, 2, 30)


def growth(x, p):
    return np.exp(p["a"] + p["b"] * x)


def counts(rng, p):
    return rng.poisson(growth(X, p))


def logged(log, rng, p):
    """Notes each finished call. A file `<log>.kill` names the call that kills its own process."""
    trigger = Path(f"{log}.kill")
    with suppress(FileNotFoundError):  # no kill is wanted, or another worker has just taken it
        if len(calls(log)) >= int(trigger.read_text()):
            trigger.unlink()
            os.kill(os.getpid(), signal.SIGKILL)
    time.sleep(0.01)
    with open(log, "a") as file:
        file.write(f"{p['a']} {rng.bit_generator.state['state']['state']}\n")
    return counts(rng, p)


def calls(log):
    return Path(log).read_text().splitlines() if Path(log).exists() else []
