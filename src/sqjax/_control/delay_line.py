"""A sampled controller's memory of the last window, in a fixed number of slots."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from sqjax._numerics.algebra import divide, select
from sqjax._numerics.ties import reaches

# 32 records of a window, and one beyond each end. The number is part of a saved controller's format.
_SLOTS = 34


class DelayLine(NamedTuple):
    """Newest first. A window of more than 32 samples keeps only every few, and reads between them."""

    ages: Float[Array, " slots"]  # in samples; negative while the slot is empty
    records: Float[Array, "slots size"]

    @classmethod
    def empty(cls, record: Array) -> "DelayLine":
        return cls(jnp.full(_SLOTS, -1, record.dtype), jnp.zeros((_SLOTS, len(record)), record.dtype))

    def advance(self) -> "DelayLine":
        return self._replace(ages=jnp.where(self.ages >= 0, self.ages + 1, -1))

    def store(self, record: Array, lag: Array) -> "DelayLine":
        shifted = DelayLine(jnp.append(jnp.zeros(1), self.ages[:-1]), jnp.vstack([record, self.records[:-1]]))
        due = (self.ages[0] < 0) | reaches(self.ages[0], lag / (_SLOTS - 2))
        return select(due, shifted, self)

    def read(self, now: Array, lag: Array) -> tuple[Array, Array]:
        """The record `lag` samples ago, and whether the line reaches back so far."""
        newer, older = jnp.append(jnp.zeros(1), self.ages[:-1]), self.ages
        between = ~reaches(newer, lag) & reaches(older, lag)
        share = divide(lag - newer, older - newer)[:, None]
        blend = share * self.records + (1 - share) * jnp.vstack([now, self.records[:-1]])
        return jnp.sum(jnp.where(between[:, None], blend, 0), axis=0), jnp.any(between)
