"""Sobol indices against closed forms: their accuracy, and whether their errors are honest."""

import jax
import jax.numpy as jnp
import numpy as np
from measuring import size, some

import jaxcal as jc

ANGLES = dict.fromkeys("abc", (-np.pi, np.pi))
WEIGHTS = np.array([0, 1, 4.5, 9, 99, 99, 99, 99])


def ishigami(x, p):
    return jnp.sin(p["a"]) * (1 + 0.1 * p["c"] ** 4) + 7 * jnp.sin(p["b"]) ** 2


def noisy_ishigami(key, x, p):
    """Its mean is the Ishigami function, and its noise grows with b."""
    return ishigami(x, p) + (3 + p["b"]) * jax.random.normal(key)


def g_function(x, p):
    return jnp.prod((jnp.abs(4 * p["u"] - 2) + WEIGHTS) / (1 + WEIGHTS))


def ishigami_indices():
    alone = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0])
    joint = 0.01 * np.pi**8 * 8 / 225
    return np.array([alone, alone + joint * np.array([1, 0, 1])]) / (alone.sum() + joint)


def g_indices():
    alone = 1 / (3 * (1 + WEIGHTS) ** 2)
    product = np.prod(1 + alone)
    return np.array([alone, alone * product / (1 + alone)]) / (product - 1)


CASES = {
    "Ishigami": (ishigami, ANGLES, ishigami_indices()),
    "Sobol g": (g_function, {"u": jc.Parameter(0, 1, shape=8)}, g_indices()),
    "Ishigami with noise": (noisy_ishigami, ANGLES, ishigami_indices()),
}


def closed_forms():
    """Each seed is a fresh set of scramblings. The larger budget is the default."""
    for name, (simulator, parameters, truth) in some(CASES.items()):
        cost = (truth.shape[1] + 2) * (2 if simulator is noisy_ishigami else 1)
        for budget in some([512 * cost, 8192 * cost]):
            tables = [
                jc.sensitivity(simulator, parameters, x=0, max_simulations=budget, seed=seed)
                for seed in range(size(400, 2))
            ]
            errors = np.array([t[["first_order", "total"]].T for t in tables]) - truth
            stated = np.array([t[["first_order_stderr", "total_stderr"]].T for t in tables])
            coverage = np.mean(np.abs(errors) <= 2 * stated, axis=0)
            yield {
                "function": name,
                "runs": f"{budget:,}",
                "RMS error": f"{np.sqrt(np.mean(errors**2)):.2g}",
                "RMS stated error": f"{np.sqrt(np.mean(stated**2)):.2g}",
                "coverage, first order": f"{coverage[0].mean():.3f}",
                "coverage, total": f"{coverage[1].mean():.3f}",
                "lowest of any index": f"{coverage.min():.3f}",
            }
