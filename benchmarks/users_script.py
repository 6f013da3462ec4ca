"""What a new user writes. The daily cases are synthetic, from β = 0.6, γ = 0.2 and five cases."""

import numpy as np

import jaxcal as jc

CASES = """
0 0 0 0 7 1 4 1 7 6 10 7 6 6 11 14 19 33 31 32 36 35 63 62 67 84 103 124 144 178 192 195 215 276
257 310 348 340 390 435 396 420 388 381 339 342 373 334 281 261 250 203 209 161 165 151 128 88
94 73 68 50 50 40 41 34 42 24 16 11
"""

cases = np.array(CASES.split(), float)
free = {"beta": (0.1, 2), "gamma": (0.05, 1), "I_init": (0.5, 50)}
problem = jc.Problem(
    jc.models.seir().ode(observe="E->I"),
    x=np.arange(1, len(cases) + 1),
    y=cases,
    parameters=free | {"kappa": 0.3, "N": 10_000, "E_init": 0},
    noise="poisson",
)
if __name__ == "__main__":
    print(jc.calibrate(problem))
