"""The plant, its cost, and what is known of it beforehand."""

import equinox as eqx
from jaxtyping import Array, Float

from sqjax._numerics import as_float, as_optional_float, quadratic


class PlantChange(eqx.Module):
    """From `time` on, the plant's matrix is `A`."""

    time: Float[Array, ""] = eqx.field(converter=as_float)
    A: Float[Array, "n n"] = eqx.field(converter=as_float)


class Plant(eqx.Module):
    """dx/dt = Ax + Bu from x(0) = x0, with each |u_i| saturated at `input_limit` if there is one."""

    A: Float[Array, "n n"] = eqx.field(converter=as_float)
    B: Float[Array, "n m"] = eqx.field(converter=as_float)
    x0: Float[Array, " n"] = eqx.field(converter=as_float)
    input_limit: Array | None = eqx.field(converter=as_optional_float, default=None, kw_only=True)
    change: PlantChange | None = eqx.field(default=None, kw_only=True)


class Cost(eqx.Module):
    """The running cost (x'Mx + u'Ru) / 2."""

    M: Float[Array, "n n"] = eqx.field(converter=as_float)
    R: Float[Array, "m m"] = eqx.field(converter=as_float)

    def __call__(self, x: Float[Array, " n"], u: Float[Array, " m"]) -> Float[Array, ""]:
        return (quadratic(self.M, x) + quadratic(self.R, u)) / 2


class Prior(eqx.Module):
    """A guess at A. If `A_error` is given, no entry is wrong by more."""

    A: Float[Array, "n n"] = eqx.field(converter=as_float)
    A_error: Array | None = eqx.field(converter=as_optional_float, default=None)
