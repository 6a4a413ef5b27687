"""Finding a plant among the variables of a file."""

import re
import warnings
from collections.abc import Collection, Mapping

import numpy as np

from sqjax._errors import InputError, SqjaxWarning
from sqjax._files.variables import EXPORT_OBJECT, Matrix, Unreadable, Variables

ROLES = ("A", "B", "x0", "M", "R")

DISCRETE_TIME = (
    "is a discrete-time system, and sqjax needs the continuous-time ẋ = Ax + Bu. Convert it first (d2c in "
    "MATLAB); to sample the controller, set simulation.sample_time"
)
_STATE_SPACE_NAME = re.compile(
    r"[a-d]\d*|[eqrmx]|x_?0|ts|dt|n[a-z]?|(state|input|output)_?names?", re.IGNORECASE
)


class PlantFile:
    """The variables of one file, looked up in any letter case, loose or in a struct."""

    def __init__(self, variables: Variables, label: str) -> None:
        self.variables = variables
        self.label = label

    def only_matrix(self, name: str) -> Matrix:
        """The matrix of a file that holds one, or else the variable with this name."""
        if len(self.variables) == 1:
            return self._value(next(iter(self.variables)))
        found = self._find(name) or (self._find("Q") if name == "M" else None)
        return self._value(found or self._missing(name, "a file named for one key should hold one matrix"))

    def plant(self, picked: Mapping[str, str], given: Collection[str]) -> dict[str, str]:
        """The variable for each role that the file can fill and the scenario has not `given`."""
        if "" in self.variables:
            self._value("")
            raise InputError(
                f"{self.label} holds one matrix, and a plant needs two; "
                'name a file for each: A = "A.csv", B = "B.csv"'
            )
        names: dict[str, str] = {}
        for role in ROLES:
            if role in given or (role not in picked and role not in ("A", "B")):
                continue
            name = picked.get(role, role)
            found = self._find(name, beside=names.get("A"))
            names[role] = found or self._missing(name, self._how_to_pick(role))
            self._value(names[role])
        if anchor := names.get("A") or names.get("B"):
            self._check_is_continuous(anchor)
        else:
            anchor = self._find(picked.get("A", "A"))
        self._add_optional(names, given, anchor or "A")
        return names

    def values(self, names: Mapping[str, str]) -> dict[str, Matrix]:
        return {role: self._value(name) for role, name in names.items()}

    def _find(self, name: str, beside: str | None = None, anywhere: bool = True) -> str | None:
        """Look beside another variable, then among the loose ones, then in any struct."""
        struct = beside[: beside.rfind(".") + 1] if beside else ""
        patterns = [re.escape(struct + name), re.escape(name)] + [rf".*\.{re.escape(name)}"] * anywhere
        # Beside a loose A, a loose b is a likelier B than a field. Otherwise the right case comes first.
        searches = [(pattern, flag) for pattern in patterns for flag in (re.NOFLAG, re.IGNORECASE)]
        for pattern, flag in searches if beside else sorted(searches, key=lambda search: search[1]):
            found = [known for known in self.variables if re.fullmatch(pattern, known, flag)]
            if len(found) > 1:
                raise InputError(
                    f"{self.label} has several candidates for {name} ({', '.join(found[:10])}); "
                    f'pick one, as in variables = {{{name.rpartition(".")[2]} = "{found[0]}"}}'
                )
            if found:
                return found[0]
        return None

    def _value(self, name: str) -> Matrix:
        value = self.variables[name]
        if isinstance(value, Unreadable):
            raise InputError(f"{self.label}: {name or 'it'} {value.reason}")
        return value

    def _square(self, name: str) -> tuple[int, ...]:
        """n×n, where n is the height of this variable."""
        return getattr(self.variables.get(name), "shape", ())[:1] * 2

    def _missing(self, name: str, advice: str) -> str:
        for known, value in self.variables.items():
            if isinstance(value, Unreadable) and (value.reason == EXPORT_OBJECT or "ss(" in value.reason):
                self._value(known)
        held = [
            name if isinstance(value, Unreadable) else f"{name} ({'×'.join(map(str, value.shape or (1,)))})"
            for name, value in list(self.variables.items())[:30]
        ]
        raise InputError(
            f"{self.label} has no variable {name}; it holds {', '.join(held) or 'none'}; {advice}"
        )

    def _how_to_pick(self, role: str) -> str:
        similar = sorted(name for name in self.variables if name.lower().startswith(role.lower()))
        choice = "B2" if role == "B" and "B2" in similar else similar[0] if similar else "NAME"
        return (
            f'pick one with variables = {{{role} = "{choice}"}} in [plant], '
            f"or --set plant.variables.{role}={choice}"
        )

    def _is_workspace(self, chosen: Collection[str]) -> bool:
        """Whether the file holds other things too, among which M may be a mass and R a resistance."""
        others = (name.rpartition(".")[2] for name in self.variables if name not in chosen)
        return not all(map(_STATE_SPACE_NAME.fullmatch, others))

    def _check_is_continuous(self, A: str) -> None:
        for name in filter(None, (self._find(word, A, anywhere=False) for word in (f"{A}.Ts", "Ts", "dt"))):
            value = self.variables[name]
            if isinstance(value, Unreadable) or value.size != 1 or value.item() == 0:
                continue
            if "." in name or not self._is_workspace([A]):
                raise InputError(f"{self.label} has {name} = {value.item():g}, so it {DISCRETE_TIME}")
            self._warn(f"has {name} = {value.item():g}; {A} is read as a continuous-time matrix all the same")
        name = self._find("E", A, anywhere=False)
        E, shape = self.variables.get(name or ""), self._square(A)
        if (
            isinstance(E, np.ndarray)
            and E.shape == shape
            and E.size > 1
            and not np.array_equal(E, np.eye(len(E)))
        ):
            self._warn(
                f"has a square {name}, which is not used; if the model is Eẋ = Ax + Bu, give E⁻¹A and E⁻¹B"
            )

    def _add_optional(self, names: dict[str, str], given: Collection[str], A: str) -> None:
        def find(*words: str) -> str | None:
            found = filter(None, (self._find(word, A, anywhere=False) for word in words))
            return next((name for name in found if name not in names.values()), None)

        found = {"x0": find("x0", "x_0"), "M": names.get("M") or find("Q", "M"), "R": find("R")}
        workspace = self.label.lower().endswith(".m") or self._is_workspace(names.values())
        weight = self.variables.get(found["M"] or "")
        has_weights = isinstance(weight, np.ndarray) and weight.shape == self._square(A)
        for role, name in found.items():
            if name is None or role in given or role in names:
                continue
            value = self.variables[name]
            if isinstance(value, Unreadable):
                self._warn(f"has {name}, which is not used: it {value.reason}")
            elif workspace and role != "x0" and name[-1].isupper() != A.rpartition(".")[2][0].isupper():
                continue
            elif workspace and role != "x0" and not has_weights:
                self._warn(
                    f"has {name}, which may be a physical constant and is not used as cost.{role}; "
                    f'give cost.{role}, or use it with variables = {{{role} = "{name}"}}'
                )
            elif value.size:
                names[role] = name

    def _warn(self, message: str) -> None:
        warnings.warn(f"plant.file: {self.label} {message}", SqjaxWarning, stacklevel=2)
