"""Standard epidemic models. Their rates are shared functions, so equal models compile once."""

from jaxcal.numerics.arrays import Array
from jaxcal.simulators.compartments import Compartments

_Named = dict[str, Array]


def sir() -> Compartments:
    """S → I → R, with parameters `beta`, `gamma`, `N` and `I_init`."""
    return Compartments([("S", "I", _infection), ("I", "R", _recovery)], _sir_initial)


def seir() -> Compartments:
    """S → E → I → R, with parameters `beta`, `kappa`, `gamma`, `N`, `E_init` and `I_init`."""
    flows = [("S", "E", _infection), ("E", "I", _onset), ("I", "R", _recovery)]
    return Compartments(flows, _seir_initial)


def _infection(t: Array, s: _Named, p: _Named) -> Array:
    return p["beta"] * s["I"] / p["N"]


def _onset(t: Array, s: _Named, p: _Named) -> Array:
    return p["kappa"]


def _recovery(t: Array, s: _Named, p: _Named) -> Array:
    return p["gamma"]


def _sir_initial(p: _Named) -> _Named:
    return {"S": p["N"] - p["I_init"], "I": p["I_init"], "R": 0.0}


def _seir_initial(p: _Named) -> _Named:
    return {"S": p["N"] - p["E_init"] - p["I_init"], "E": p["E_init"], "I": p["I_init"], "R": 0.0}
