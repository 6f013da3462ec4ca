"""Random epidemics beside rebop's compiled core, and count samplers beside NumPy's."""

import jax
import numpy as np
import rebop
from timing import seconds, side_by_side

import jaxcal as jc

DAYS = np.arange(1.0, 108.0)


def seir(size):
    first = 5 if size <= 1000 else 100
    return {"beta": 0.5, "kappa": 0.2, "gamma": 0.2, "N": size, "E_init": first, "I_init": first}


def paths(method, p, count):
    simulate = jc.models.seir().stochastic(DAYS, observe="I", method=method)
    many, keys = jax.jit(jax.vmap(simulate, (0, None))), jax.random.split(jax.random.key(0), count)
    return lambda: np.asarray(many(keys, p))


def rebop_paths(p, count):
    """Through its core, without the xarray wrapper, which would dominate a small epidemic."""
    model = rebop.Gillespie()
    model.add_reaction(p["beta"] / p["N"], ["S", "I"], ["E", "I"])
    model.add_reaction(p["kappa"], ["E"], ["I"])
    model.add_reaction(p["gamma"], ["I"], ["R"])
    core, first = model.gillespie, p["I_init"]
    core.set_init({"S": p["N"] - 2 * first, "E": first, "I": first})
    return lambda: [core.run(107, 107, {}, seed=k, var_names=["I"]) for k in range(count)]


def epidemics():
    for method, size, ours, theirs in (
        ("gillespie", 1000, 2000, 2000),
        ("binomial", 10**6, 1000, 4),
        ("diffusion", 10**6, 1000, 4),
    ):
        pair = paths(method, seir(size), ours), rebop_paths(seir(size), theirs)
        first = seconds(pair[0])
        rates = np.array([ours, theirs]) / side_by_side(pair, 7)
        print(
            f"{method} at N = {size:,}: first call {first:.1f} s; {rates[0]:,.0f} paths a second "
            f"against {rates[1]:,.1f}, {rates[0] / rates[1]:.1f} times as many"
        )


def accuracy():
    exact = paths("gillespie", seir(10**6), 400)()
    for method in ("binomial", "diffusion"):
        gap = np.max(np.abs(paths(method, seir(10**6), 4000)().mean(axis=0) - exact.mean(axis=0)))
        print(f"{method}: mean prevalence within {gap / exact.mean(axis=0).max():.2%} of the peak")


def samplers(count=10**6):
    key, rng = jax.random.key(0), np.random.default_rng(0)
    for mean in (1e-3, 0.5, 5, 30, 1e4, 1e9):
        trials, ratios = int(10 * mean) + 5, []
        for name, law in (("poisson", (mean,)), ("binomial", (trials, mean / trials))):
            ours, theirs = getattr(jc.random, name), getattr(rng, name)
            columns = [np.full(count, part) for part in law]
            for given, on_device in ((law, law), (columns, jax.device_put(columns))):
                pair = (
                    lambda f=ours, a=on_device: f(key, *a, count).block_until_ready(),
                    lambda f=theirs, a=given: f(*a, count),
                )
                pair[0]()
                ratios.append(np.divide(*side_by_side(pair, 9)))
        print(f"mean {mean:g}: time over NumPy's", *(f"{ratio:.2f}" for ratio in ratios))
    print("(Poisson with one rate, and a rate per draw; then binomial likewise)")


if __name__ == "__main__":
    epidemics()
    samplers()
    accuracy()
