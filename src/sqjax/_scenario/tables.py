"""Every key of a scenario. A number that is None gets its default when the closed loop is built."""

from typing import Annotated, Any, ClassVar, Literal

from pydantic import PlainValidator

from sqjax._scenario import kinds, plant_keys
from sqjax._scenario.numeric import Array, Numeric, to_array
from sqjax._scenario.plant_keys import FAMILIES, NamedNumbers, PlantFunction
from sqjax._scenario.table import Table, plain


def _parse_names(value: Any) -> tuple[str, ...]:
    names = [value] if isinstance(value, str) else plain(value)
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise ValueError('expected a list of names, such as ["position", "speed"]')
    for position, name in enumerate(names):
        if not name.strip() or not name.isprintable():
            raise ValueError(f"{name!r} is blank, or holds a character that cannot be printed")
        if name in names[:position]:
            raise ValueError(f"{name!r} appears twice")
    return tuple(names)


_NAMES = PlainValidator(_parse_names)
_FORMULAS = PlainValidator(plant_keys.parse_formulas)
_POSITIVE = Numeric(sign="positive")
_NOT_NEGATIVE = Numeric(sign="zero or more")
_SQUARE = Numeric(("n n",))
_STATES = Numeric(("n",), spread=True)
_INPUT_BOUND = Numeric(("", "m"), infinite=True)
_AN_INPUT = Numeric(("", "m"), "zero or more")
_OR_RANGES = ("", "m", "ends", "m ends")
_SIDES = Numeric(("n",), infinite=True, spread=True)


class ChangeTable(Table):
    """From `time` on, the plant has another A."""

    PREFIX = "plant.change."

    time: Annotated[float, _NOT_NEGATIVE]
    A: Annotated[Array, _SQUARE]


class PlantTable(Table):
    """ẋ = Ax + Bu + offset from x0, with x and u taken from the operating point; or ẋ = f(t, x, u)."""

    PREFIX = "plant."
    READ_EARLIER = ("file", "variables", "system")

    # A, and with prior.B also B, is None in a scenario that has no true plant, such as a controller's.
    A: Annotated[Array, _SQUARE] = None  # pyright: ignore[reportAssignmentType]
    B: Annotated[Array, Numeric(("n m",))] = None  # pyright: ignore[reportAssignmentType]
    offset: Annotated[Array | None, _STATES] = None
    equations: Annotated[tuple[str, ...] | None, PlainValidator(plant_keys.parse_equations)] = None
    function: Annotated[PlantFunction | None, PlainValidator(plant_keys.parse_function)] = None
    parameters: Annotated[NamedNumbers | None, PlainValidator(plant_keys.parse_parameters)] = None
    # The scenario fills x0 in, because its default depends on the safe set.
    x0: Annotated[Array, Numeric(("n",))] = None  # pyright: ignore[reportAssignmentType]
    input_limit: Annotated[Array | None, Numeric(("", "m"), "positive", infinite=True)] = None
    input_lower: Annotated[Array | None, _INPUT_BOUND] = None
    input_upper: Annotated[Array | None, _INPUT_BOUND] = None
    state_names: Annotated[tuple[str, ...] | None, _NAMES] = None
    input_names: Annotated[tuple[str, ...] | None, _NAMES] = None
    change: ChangeTable | None = None


class ActuatorTable(Table):
    """What happens to each input after its saturation, in this order."""

    PREFIX = "actuator."

    rate_limit: Annotated[Array | None, Numeric(("", "m"), "positive", infinite=True)] = None
    delay: Annotated[Array | None, _AN_INPUT] = None
    dead_zone: Annotated[Array | None, _AN_INPUT] = None
    lag: Annotated[Array | None, _AN_INPUT] = None


class ToldActuatorTable(Table):
    """What the controller is told of those keys. A list of two is a range."""

    PREFIX = "prior.actuator."

    rate_limit: Annotated[Array | None, Numeric(_OR_RANGES, "positive", infinite=True)] = None
    delay: Annotated[Array | None, Numeric(_OR_RANGES, "zero or more")] = None
    dead_zone: Annotated[Array | None, Numeric(_OR_RANGES, "zero or more")] = None
    lag: Annotated[Array | None, Numeric(_OR_RANGES, "zero or more")] = None


class PriorTable(Table):
    """What is known of the plant beforehand. Without `A_error`, A is a guess with no bound."""

    PREFIX = "prior."

    A: Annotated[Array | None, _SQUARE] = None
    A_error: Annotated[Array | None, Numeric(("", "n n"), "zero or more")] = None
    B: Annotated[Array | None, Numeric(("n m",))] = None
    B_error: Annotated[Array | None, Numeric(("", "n m"), "zero or more")] = None
    offset: Annotated[Array | None, _STATES] = None
    offset_error: Annotated[Array | None, Numeric(("", "n"), "zero or more")] = None
    parameters: Annotated[NamedNumbers | None, PlainValidator(plant_keys.parse_ranges)] = None
    actuator: ToldActuatorTable | None = None


class SensorsTable(Table):
    """The controller measures y = Cx + bias, rounded. With no C, it measures the state."""

    PREFIX = "sensors."

    C: Annotated[Array | None, Numeric(("p n",))] = None
    names: Annotated[tuple[str, ...] | None, _NAMES] = None
    bias: Annotated[Array | None, Numeric(("", "p"))] = None
    resolution: Annotated[Array | None, Numeric(("", "p"), "zero or more")] = None


class OperatingPointTable(Table):
    """Where the linear model is taken, and the centre of the safe set."""

    PREFIX = "operating_point."

    x: Annotated[Array | None, _STATES] = None
    u: Annotated[Array | None, Numeric(("m",), spread=True)] = None


class ReferenceTable(Table):
    """From `times[k]` on, `output` x should settle at `values[k]`."""

    PREFIX = "reference."

    output: Annotated[Array, Numeric(("outputs n",))]
    times: Annotated[Array, Numeric(("steps",), "zero or more")] = to_array([0])
    values: Annotated[Array, Numeric(("steps outputs",))]
    rate: Annotated[float | None, _NOT_NEGATIVE] = None


class CostTable(Table):
    """½∫(xᵀMx + uᵀRu) dt. Each weight keeps the form it was given in: a number, a diagonal or a matrix."""

    PREFIX = "cost."
    READ_EARLIER = ("Q",)

    M: Annotated[Array, Numeric(("", "n", "n n"), symmetric=True)] = to_array(1)
    R: Annotated[Array, Numeric(("", "m", "m m"), symmetric=True)] = to_array(1)


class SafeSetTable(Table):
    """Where the state must stay."""

    PREFIX = "safe_set."
    KINDS = kinds.SETS

    kind: str
    radius: Annotated[float | None, _POSITIVE] = None
    S: Annotated[Array | None, Numeric(("n n",), symmetric=True)] = None
    lower: Annotated[Array | None, _SIDES] = None
    upper: Annotated[Array | None, _SIDES] = None
    F: Annotated[Array | None, Numeric(("faces n",))] = None
    g: Annotated[Array | None, Numeric(("faces",), spread=True)] = None
    h: Annotated[tuple[str, ...] | None, _FORMULAS] = None


class SafetyTable(Table):
    """The filter between the learner and the plant."""

    PREFIX = "safety."
    KINDS = kinds.FILTERS
    OPTIONS: ClassVar = {"barrier": kinds.BARRIERS}

    kind: str = "safeguard"
    barrier: str | None = None
    gain: Annotated[float | None, _NOT_NEGATIVE] = None
    class_k: Literal["linear", "cubic", "sqrt"] | None = None
    rate: Annotated[float | None, _POSITIVE] = None
    horizon: Annotated[float | None, _POSITIVE] = None

    @property
    def traits(self) -> kinds.FilterKind:
        return kinds.FILTERS[self.kind]

    @property
    def looks_ahead(self) -> bool:
        return self.traits.looks_ahead


class LearnerTable(Table):
    """What chooses the gain."""

    PREFIX = "learner."
    KINDS = kinds.LEARNERS
    SHARED = ("kind", "target")

    kind: str = "identify"
    target: Literal["held", "continuous"] | None = None
    critic_gain: Annotated[float | None, _NOT_NEGATIVE] = None
    actor_gain: Annotated[float | None, _NOT_NEGATIVE] = None
    window: Annotated[float | None, _POSITIVE] = None
    first_window: Annotated[float | None, _POSITIVE] = None
    forgetting: Annotated[float | None, _NOT_NEGATIVE] = None
    quu: Literal["known", "estimated"] | None = None
    critic0: Annotated[Array | None, Numeric(("weights",))] = None
    actor0: Annotated[Array | None, Numeric(("n m",))] = None
    actor_bound: Annotated[float | None, _POSITIVE] = None
    gain: Annotated[Array | None, Numeric(("m n",))] = None
    basis: Annotated[tuple[str, ...] | None, _FORMULAS] = None
    weights0: Annotated[Array | None, Numeric(("functions",))] = None
    reach: Annotated[Array | None, Numeric(("n",), "positive", spread=True)] = None

    @property
    def traits(self) -> kinds.LearnerKind:
        return kinds.LEARNERS[self.kind]


class ExplorationTable(Table):
    """amplitude·Σ sin(ωt), while t < until."""

    PREFIX = "exploration."

    amplitude: Annotated[Array | None, Numeric(("", "m"), "zero or more")] = None
    frequencies: Annotated[Array | None, Numeric(("m sines",), "zero or more")] = None
    until: Annotated[float | None, Numeric(sign="zero or more", infinite=True)] = None
    tolerance: Annotated[float | None, _NOT_NEGATIVE] = None
    budget: Annotated[float | None, Numeric(sign="positive", infinite=True)] = None
    boost: Annotated[float | None, _POSITIVE] = None
    allowance: Annotated[float | None, Numeric(sign="positive", infinite=True)] = None


class DisturbanceTable(Table):
    """A bounded signal added to ẋ."""

    PREFIX = "disturbance."
    KINDS = kinds.DISTURBANCES

    kind: str
    amplitude: Annotated[Array, Numeric(("", "n"))]
    start: Annotated[float | None, _NOT_NEGATIVE] = None
    frequency: Annotated[float | None, _POSITIVE] = None
    hold: Annotated[float | None, _POSITIVE] = None


class NoiseTable(Table):
    """Gaussian error in each sample of each sensor."""

    PREFIX = "noise."

    std: Annotated[Array, Numeric(("", "p"), "zero or more")]


class SimulationTable(Table):
    """The length, the accuracy and the clock of a run."""

    PREFIX = "simulation."

    duration: Annotated[float, _POSITIVE] = 30.0
    rtol: Annotated[float | None, Numeric(sign="positive", below=1.0)] = None
    atol: Annotated[float | None, _POSITIVE] = None
    sample_time: Annotated[float | None, _POSITIVE] = None
    seed: Annotated[int, Numeric(sign="zero or more", below=2.0**31, integer=True)] = 0
    max_steps: Annotated[int | None, Numeric(sign="positive", below=2.0**31, integer=True)] = None
    time_scale: Annotated[float | None, _POSITIVE] = None


TABLES: dict[str, type[Table]] = {table.PREFIX.rstrip("."): table for table in Table.__subclasses__()}


# What each key of the hardware is when it is left out.
IDEAL = {"actuator.rate_limit": float("inf")} | dict.fromkeys(
    ("actuator.delay", "actuator.dead_zone", "actuator.lag", "sensors.bias", "sensors.resolution"), 0.0
)


class NumericKeys(dict[str, Numeric]):
    """It lists the fixed keys, and also holds every key of the `FAMILIES`."""

    def __contains__(self, key: object) -> bool:
        return super().__contains__(key) or str(key).rpartition(".")[0] + "." in FAMILIES

    def __missing__(self, key: str) -> Numeric:
        return FAMILIES[key.rpartition(".")[0] + "."]


NUMERIC_KEYS = NumericKeys(
    (table.PREFIX + name, numeric)
    for table in TABLES.values()
    for name, numeric in table.numeric_fields().items()
)
