"""A prior on one output's setting, out of one on all of them. Importing numpyro is slow."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import distributions

from jaxcal.numerics.arrays import Array


class Member(distributions.Distribution):
    """One of a batch of independent distributions."""

    pytree_data_fields = ("batch",)
    pytree_aux_fields = ("index",)

    def __init__(self, batch: Any, index: int) -> None:
        self.batch, self.index = batch, index
        super().__init__(validate_args=False)

    @property
    def support(self) -> Any:  # type: ignore[override]
        def own(bound: Array) -> Array:
            return bound if np.ndim(bound) == 0 else bound[self.index % len(bound)]

        return jax.tree.map(own, self.batch.support)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self.batch.sample(key, sample_shape)[..., self.index]

    def log_prob(self, value: Array, intermediates: Any = None) -> Array:
        return self.batch.log_prob(jnp.expand_dims(value, -1))[..., self.index]
