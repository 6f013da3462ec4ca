"""Three ODE models of the PEtab collection, fitted from their bounds alone.

The data and bounds are read from $JAXCAL_DATA/petab. The equations are those of Boehm et al.
(2014), Bruno et al. (2016) and Crauste et al. (2017).
"""

import os
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from measuring import duration, size, timed

import jaxcal as jc


def table(model, name):
    (path,) = (Path(os.environ["JAXCAL_DATA"]) / "petab").glob(f"{model}*/{name}_*.tsv")
    return pd.read_csv(path, sep="\t")


def published(model):
    return dict(table(model, "parameters")[["parameterId", "nominalValue"]].to_numpy())


def problem(model, simulator, outputs):
    """`outputs` are pairs of a condition and an observable. An unknown sd is the noise model's."""
    parameters = {
        row.parameterId: jc.Parameter(row.lowerBound, row.upperBound, log=True)
        if row.estimate
        else row.nominalValue
        for row in table(model, "parameters").itertuples()
        if not row.parameterId.startswith("sd_")
    }
    data = table(model, "measurementData")
    y, sd = (
        data.pivot(index="time", columns=["simulationConditionId", "observableId"], values=name)
        for name in ("measurement", "noiseParameters")
    )
    is_known = data["noiseParameters"].dtype.kind in "if"
    noise = jc.noise.Gaussian(sd[outputs].to_numpy(float) if is_known else None)
    return jc.Problem(simulator, y.index, y[outputs].to_numpy(), parameters, noise=noise)


def boehm(**options):
    def change(t, s, p):
        a, b, cytoplasm, nucleus = s[0], s[1], s[2:5], s[5:]  # the dimers are AA, AB and BB
        epo = 1.25e-7 * jnp.exp(-p["Epo_degradation_BaF3"] * t)
        made = epo * p["k_phos"] * jnp.stack([a * a, a * b, b * b])
        entering = cytoplasm * jnp.stack([p["k_imp_homo"], p["k_imp_hetero"], p["k_imp_homo"]])
        leaving = nucleus * jnp.stack([p["k_exp_homo"], p["k_exp_hetero"], p["k_exp_homo"]])
        freed = leaving * 0.45 / 1.4 - made
        monomers = jnp.stack([2 * freed[0] + freed[1], 2 * freed[2] + freed[1]])
        return jnp.concatenate([monomers, made - entering, entering * 1.4 / 0.45 - leaving])

    def observe(s, p):
        share, (a, b, aa, ab, bb) = p["specC17"], s[:5]
        active_a, active_b = ab + 2 * aa * share, ab + 2 * bb * (1 - share)
        all_a, all_b = active_a + a * share, active_b + b * (1 - share)
        return 100 * jnp.stack([active_a / all_a, active_b / all_b, all_a / (all_a + all_b)])

    def initial(p):
        return 207.6 * jnp.array([p["ratio"], 1 - p["ratio"], 0, 0, 0, 0, 0, 0])

    names = ["pSTAT5A_rel", "pSTAT5B_rel", "rSTAT5A_rel"]
    simulator = jc.ODE(change, initial, observe=observe, **{"solver": "stiff"} | options)
    return problem("Boehm", simulator, [("model1_data1", name) for name in names])


def bruno(**options):
    species, rates = (
        ["bcar", "bcry", "b10", "ohb10", "zea"],
        ["kb1", "kb2", "kc1", "kc2", "kc4", "k5"],
    )
    conditions = table("Bruno", "experimentalCondition").set_index("conditionId")
    data = table("Bruno", "measurementData")
    outputs = sorted(set(zip(data["simulationConditionId"], data["observableId"], strict=True)))

    def by_condition(columns, p):
        def value(cell):
            return p[cell] if cell in p else float(cell)

        return jnp.array([[value(cell) for cell in row] for row in conditions[columns].to_numpy()])

    def change(t, s, p):
        bcar, bcry, b10, ohb10, zea = s
        kb1, kb2, kc1, kc2, kc4, k5 = (p[name] * p[f"{name}_multiplier"] for name in rates)
        to_b10, to_ohb10 = kb1 * bcar + kc1 * bcry, kc2 * bcry + k5 * zea
        losses = [kb1 * bcar, (kc1 + kc2) * bcry, kb2 * b10, kc4 * ohb10, k5 * zea]
        return jnp.stack([0 * t, 0 * t, to_b10, to_ohb10, 0 * t]) - jnp.stack(losses)

    ode = jc.ODE(change, lambda p: p["start"], **{"solver": "stiff"} | options)

    def simulator(x, p):
        def one(condition):
            names = [f"{name}_multiplier" for name in rates]
            return ode(x, p | dict(zip(names, condition[1], strict=True)) | {"start": condition[0]})

        starts = by_condition([f"init_{name}" for name in species], p)
        paths = jax.lax.map(one, (starts, by_condition([f"{k}_multiplier" for k in rates], p)))
        places = [(conditions.index.get_loc(c), species.index(name[1:])) for c, name in outputs]
        return jnp.stack([paths[row, :, column] for row, column in places], axis=1)

    return problem("Bruno", simulator, outputs)


def crauste(**options):
    def change(t, s, p):
        naive, early, late, _, pathogen = s
        primed = p["delta_NE"] * naive * pathogen
        killing = p["mu_PE"] * early + p["mu_PL"] * late + p["mu_P"]
        return jnp.stack(
            [
                -p["mu_N"] * naive - primed,
                primed + early * (p["rho_E"] * pathogen - p["mu_EE"] * early - p["delta_EL"]),
                p["delta_EL"] * early
                - late * (p["mu_LL"] * late + p["mu_LE"] * early + p["delta_LM"]),
                p["delta_LM"] * late,
                pathogen * (p["rho_P"] * pathogen - killing),
            ]
        )

    start, options = np.array([8090.0, 0, 0, 0, 1]), {"solver": "stiff"} | options
    simulator = jc.ODE(change, lambda p: start, observe=lambda s, p: s[:4], **options)
    names = ["Naive", "EarlyEffector", "LateEffector", "Memory"]
    return problem("Crauste", simulator, [("model1_data1", f"observable_{n}") for n in names])


def negative_log_likelihood(stated, p):
    """With all its constants, and an unknown sd at its best value."""
    gaps = stated.y - np.asarray(stated.simulator(stated.x, {**stated.parameters, **p}))
    sd = np.sqrt(np.mean(gaps**2, axis=0)) if stated.noise.sd is None else stated.noise.sd
    return float(np.nansum((gaps / sd) ** 2 / 2 + np.log(sd * np.sqrt(2 * np.pi))))


MODELS = {"Boehm": (boehm, 12), "Bruno": (bruno, 3), "Crauste": (crauste, 1)}


def optima():
    method = jc.MaximumLikelihood(**size({}, {"starts": 1, "max_steps": 3}))
    for name, (model, seeds) in list(MODELS.items())[: size(None, 1)]:
        stated = model()
        with warnings.catch_warnings(action="ignore"):
            runs = [
                timed(lambda s=s, p=stated: jc.calibrate(p, method, seed=s))
                for s in range(size(seeds, 1))
            ]
        fits, times = zip(*runs, strict=True)
        target = negative_log_likelihood(stated, published(name))
        reached = np.array([negative_log_likelihood(stated, fit.estimate) for fit in fits])
        doubted = sum(not fit.diagnostics["converged"] for fit in fits)
        yield {
            "model": name,
            "parameters": sum(isinstance(one, jc.Parameter) for one in stated.parameters.values()),
            "published": f"{target:.2f}",
            "best and worst seed": f"{reached.min():.2f}, {reached.max():.2f}",
            "seeds within 0.01, or better": f"{np.sum(reached < target + 0.01)} of {len(fits)}",
            "that say they may have missed it": doubted,
            "starts": f"{np.median([fit.diagnostics['search']['starts'] for fit in fits]):.0f}",
            "first call": duration(times[0]),
            "warm": duration(np.median(times[1:])) if times[1:] else "",
        }
