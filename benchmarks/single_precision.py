"""The frequentist methods in float32, against float64, on their papers' examples."""

import json

import own_jobs
from measuring import python, some

JOBS = {
    "`L2`": ("l2", 50),
    "`LeastSquares`": ("least_squares", 14),
    "`MaximumLikelihood`": ("maximum_likelihood", 14),
    "`DiscrepancyGP`": ("discrepancy_gp", 8),
    "`QuasiLikelihood`": ("quasi_likelihood", 1100),
}


def fits():
    each = {label: getattr(own_jobs, JOBS[label][0])(JOBS[label][1])[0]() for label in some(JOBS)}
    return {label: [fit.estimate, fit.stderr, fit.warnings] for label, fit in each.items()}


def against_float64():
    code = "import json, single_precision as s, jax; assert not jax.config.jax_enable_x64; "
    code += "print(json.dumps(s.fits()))"
    single = json.loads(python(code, JAX_ENABLE_X64="0"))
    for label, (estimate, stderr, warnings) in fits().items():
        rough, rough_stderr, rough_warnings = single[label]
        shift = max(abs(rough[name] - estimate[name]) / stderr[name] for name in stderr)
        yield {
            "method": label,
            "shift, in standard errors": f"{shift:.2g}",
            "change in stderr": f"{max(abs(rough_stderr[n] / stderr[n] - 1) for n in stderr):.1%}",
            "further warnings": max(len(rough_warnings) - len(warnings), 0),
        }
