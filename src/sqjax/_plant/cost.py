"""The running cost."""

import equinox as eqx
from jaxtyping import Array, Float

from sqjax._numerics.algebra import as_float, quadratic


class Cost(eqx.Module):
    """(x'Mx + u'Ru) / 2."""

    M: Float[Array, "n n"] = eqx.field(converter=as_float)
    R: Float[Array, "m m"] = eqx.field(converter=as_float)

    def __call__(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, ""]:
        return (quadratic(self.M, x) + quadratic(self.R, u)) / 2
