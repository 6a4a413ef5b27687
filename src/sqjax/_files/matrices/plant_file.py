"""Finding a plant among the variables of a file."""

import re
import warnings
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from sqjax._errors import InputError, SqjaxWarning
from sqjax._files.matlab.design import DesignCall, Term, without_descriptor
from sqjax._files.matlab.findings import ScriptVariables
from sqjax._files.matlab.model import is_discrete, is_zero
from sqjax._files.matrices.plant_design import check_cost, choose_design
from sqjax._files.matrices.weight_names import likely_weights
from sqjax._files.variables import DISCRETE_TIME, EXPORT_OBJECT, Matrix, Unreadable, Variables, same_matrix

ROLES = ("A", "B", "x0", "M", "R")

_STATE_SPACE_NAME = re.compile(
    r"[a-d]\d*|[eqrmx]|x_?0|ts|dt|delay|n[a-z]?|(state|input|output)_?names?", re.IGNORECASE
)


class FoundPlant(NamedTuple):
    matrices: dict[str, Matrix]
    sources: dict[str, str]
    """For each role, the variable or the expression that served."""
    left_out: list[str]
    """The variables that look like weights, and did not serve."""


class PlantFile:
    """The variables of one file, looked up in any letter case, loose or in a struct."""

    def __init__(self, variables: Variables, label: str, key: str = "plant.file") -> None:
        self.key = key
        self.variables = variables
        self.script = variables if isinstance(variables, ScriptVariables) else ScriptVariables()
        self.label = label
        self.explained: set[str] = set()
        """The variables that a warning has named as unused."""

    def only_matrix(self, name: str) -> Matrix:
        """The matrix of a file that holds one, or else the variable with this name."""
        for doubt in list(self.script.doubts)[:3]:
            self._warn(doubt)
        if len(self.variables) == 1:
            return self._value(next(iter(self.variables)))
        found = self._find(name) or (self._find("Q") if name == "M" else None)
        found = found or self._missing(name, "a file named for one key should hold one matrix")
        value = self._value(found)
        if name in ("A", "B") and "." in found and self._is_model(model := found.rpartition(".")[0]):
            self._check_is_continuous(f"{model}.A")
            return self._matrix(self._term(found))
        for call in self.script.designs:
            if name == "A" and call.kind == "discrete" and same_matrix(call.terms["A"].value, value):
                self._warn(
                    f"gives {found} to {call}, and it is read as a continuous-time matrix all the same"
                )
        if name == "A":
            self._check_models({"A": Term(found, value)}, None)
        calls = [call for call in self.script.designs if call.kind == "regulator" and name in call.terms]
        if calls and not any(same_matrix(call.terms[name].value, value) for call in calls):
            self._warn(f"gives {calls[-1]} {calls[-1].terms[name].source} for {name}, but {found} is read")
        return value

    def plant(self, picked: Mapping[str, str], given: Collection[str]) -> FoundPlant:
        """Fill each role that the scenario has not `given`: by a pick, by the script's design, or by name."""
        if "" in self.variables:
            self._value("")
            raise InputError(
                f"{self.label} holds one matrix, and a plant needs two; "
                'name a file for each: A = "A.csv", B = "B.csv"'
            )
        terms: dict[str, Term] = {}
        for role in ROLES:
            if role in picked and role not in given:
                terms[role] = self._require(role, picked[role], terms)
        call = self._design(terms, given)
        sources = {role: term.source for role, term in terms.items()}
        if call:
            # A plant that was picked apart from the call keeps the B that lies beside it.
            own_plant = "A" in terms and not (
                terms["A"].source == call.terms["A"].source
                or same_matrix(terms["A"].value, call.terms["A"].value)
            )
            for role in "AB"[: 2 - own_plant]:
                if role not in terms and role not in given:
                    self._matrix(call.terms[role], f" (the {role} of {call})")
                    terms[role] = call.terms[role]
        for role in "AB":
            if role not in terms and role not in given:
                terms[role] = self._require(role, role, terms)
                sources[role] = terms[role].source
        anchor = self._anchor(terms, picked)
        if "A" in sources or (not call and "B" in terms):
            self._check_is_continuous(anchor)
        self._check_models(terms, call)
        if call:
            self._add_call_weights(terms, given, call)
        else:
            self._add_named_weights(terms, given, anchor)
        self._add_start(terms, given, anchor, call)
        for role, term in terms.items():
            from_call = call and term is call.terms.get(role)
            sources[role] = f"{term.source} ({call})" if from_call else term.source
        return FoundPlant(
            {role: self._matrix(term) for role, term in terms.items()},
            {role: sources[role] for role in ROLES if role in sources},
            self._left_out(terms, {*given, *picked}, anchor, call),
        )

    def _design(self, picked: dict[str, Term], given: Collection[str]) -> DesignCall | None:
        try:
            call, remarks = choose_design(self.script, picked, given)
            remarks += check_cost(call, picked, given) if call else []
        except InputError as error:
            raise InputError(f"{self.label} {error}") from None
        for remark in remarks:
            self._warn(remark)
        return call

    def _require(self, role: str, name: str, terms: Mapping[str, Term]) -> Term:
        beside = _variable(terms["A"]) if "A" in terms else None
        found = self._find(name, beside) or self._missing(name, self._how_to_pick(role))
        self._matrix(term := self._term(found))
        return term

    def _term(self, name: str) -> Term:
        """A variable. The A and B of a model with a descriptor matrix are divided by it."""
        term, (model, _, field) = Term(name, self.variables[name]), name.rpartition(".")
        if field in ("A", "B") and self._is_model(model) and f"{model}.E" in self.variables:
            return without_descriptor(Term(f"{model}.E", self.variables[f"{model}.E"]), term)
        return term

    def _is_model(self, name: str) -> bool:
        return all(f"{name}.{field}" in self.variables for field in ("A", "B", "C", "D", "Ts"))

    def _anchor(self, terms: Mapping[str, Term], picked: Mapping[str, str]) -> str:
        """The variable beside which the others are sought."""
        if term := terms.get("A") or terms.get("B"):
            return _variable(term) if _variable(term) in self.variables else "A"
        return self._find(picked.get("A", "A")) or "A"

    def _matrix(self, term: Term, use: str = "") -> Matrix:
        if isinstance(term.value, Unreadable):
            raise InputError(f"{self.label}: {term.source}{use} {term.value.reason}")
        return term.value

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

    def _missing(self, name: str, advice: str) -> str:
        for known, value in self.variables.items():
            if isinstance(value, Unreadable) and (value.reason == EXPORT_OBJECT or "ss(" in value.reason):
                self._value(known)
        held = [
            name if isinstance(value, Unreadable) else f"{name} ({'×'.join(map(str, value.shape or (1,)))})"
            for name, value in list(self.variables.items())[:30]
        ]
        advice = self.script.unfollowed or advice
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
        for name in filter(None, (self._find(word, A, anywhere=False) for word in ("Ts", "dt"))):
            value, owner = self.variables[name], name.rpartition(".")[0]
            if self._is_model(owner) and is_discrete({"Ts": value}) and getattr(value, "size", 0) != 1:
                raise InputError(f"{self.label}: {owner} has a sample time, so it {DISCRETE_TIME}")
            if isinstance(value, Unreadable) or value.size != 1 or value.item() == 0:
                continue
            if "." in name or not self._is_workspace([A]):
                raise InputError(f"{self.label} has {name} = {value.item():g}, so it {DISCRETE_TIME}")
            self._warn(f"has {name} = {value.item():g}; {A} is read as a continuous-time matrix all the same")
        name = self._find("E", A, anywhere=False)
        E, shape = self.variables.get(name or ""), getattr(self.variables.get(A), "shape", ())[:1] * 2
        if (
            isinstance(E, np.ndarray)
            and E.shape == shape
            and E.size > 1
            and not np.array_equal(E, np.eye(len(E)))
            and not self._is_model(str(name).rpartition(".")[0])
        ):
            self._warn(
                f"has a square {name}, which is not used; if the model is Eẋ = Ax + Bu, give E⁻¹A and E⁻¹B"
            )

    def _check_models(self, terms: Mapping[str, Term], call: DesignCall | None) -> None:
        """What the models that are made of this A say about it."""
        if "A" not in terms:
            return
        A = terms["A"]
        names = [name[:-2] for name in self.variables if name.endswith(".A") and self._is_model(name[:-2])]
        models = [
            name
            for name in names
            if name + ".A" == _variable(A) or same_matrix(self.variables[f"{name}.A"], A.value)
        ]
        discrete = [place for place, value in self.script.discrete_models if same_matrix(value, A.value)]
        discrete += [name for name in models if is_discrete({"Ts": self.variables[f"{name}.Ts"]})]
        if discrete:
            raise InputError(
                f"{self.label}: {A.source} is the A of {discrete[0]}, which has a sample time, "
                f"so it {DISCRETE_TIME}"
            )
        delays = [self.variables.get(f"{name}.Delay") for name in models]
        delays += [call.terms["Delay"].value] if call and "Delay" in call.terms else []
        if not all(map(is_zero, delays)):
            self._warn("has a model with a time delay, which is left out")
        for name in models if not call else ():
            if (own := self._term(f"{name}.A")).source != f"{name}.A" and not same_matrix(own.value, A.value):
                self._warn(f'has {A.source} in the descriptor model {name}; for that, pick A = "{name}.A"')
        if not call and not models and names and self.script is not self.variables:
            self._warn(f'is read from {A.source}; for the model {names[0]}, pick A = "{names[0]}.A"')

    def _add_call_weights(self, terms: dict[str, Term], given: Collection[str], call: DesignCall) -> None:
        for role in ("M", "R"):
            if role in given or role in terms:
                continue
            source, value = call.terms[role]
            size = _sizes(terms)[role]
            if isinstance(value, Unreadable):
                self._warn(
                    f"gives {call} the weight {source}, which is not used as cost.{role}: it {value.reason}"
                )
            elif size and value.size != 1 and value.shape != (size, size):
                self._warn(
                    f"gives {call} the weight {source}, which is not {size}×{size} as this plant needs, "
                    f"and is not used as cost.{role}"
                )
            else:
                terms[role] = call.terms[role]

    def _optional(self, terms: Mapping[str, Term], A: str, *words: str) -> str | None:
        taken = {term.source for term in terms.values()}
        found = filter(None, (self._find(word, A, anywhere=False) for word in words))
        return next((name for name in found if name not in taken), None)

    def _other_weights(self) -> set[str]:
        """The variables that the script gives to the design of an observer."""
        return {name for call in self.script.designs if call.kind == "estimator" for name in call.arguments}

    def _add_named_weights(self, terms: dict[str, Term], given: Collection[str], A: str) -> None:
        M = terms["M"].source if "M" in terms else self._optional(terms, A, "Q", "M")
        workspace = self.label.lower().endswith(".m") or self._is_workspace(
            [t.source for t in terms.values()]
        )
        weight = self.variables.get(M or "")
        has_weights = isinstance(weight, np.ndarray) and M not in self._other_weights()
        has_weights &= getattr(weight, "shape", None) == getattr(self.variables.get(A), "shape", ())[:1] * 2
        for role, name in {"M": M, "R": self._optional(terms, A, "R")}.items():
            if name is None or role in given or role in terms or name in self._other_weights():
                continue
            value = self.variables[name]
            if isinstance(value, Unreadable):
                self._warn(f"has {name}, which is not used: it {value.reason}")
            elif workspace and name[-1].isupper() != A.rpartition(".")[2][0].isupper():
                continue
            elif workspace and not has_weights:
                doubt = "is not n×n" if name[-1] in "Qq" else "may be a physical constant"
                self._warn(
                    f"has {name}, which {doubt} and is not used as cost.{role}; "
                    f'give cost.{role}, or use it with variables = {{{role} = "{name}"}}'
                )
            elif value.size:
                terms[role] = Term(name, value)
                continue
            self.explained.add(name)

    def _add_start(
        self, terms: dict[str, Term], given: Collection[str], A: str, call: DesignCall | None
    ) -> None:
        if "x0" in given or "x0" in terms or not (name := self._optional(terms, A, "x0", "x_0")):
            return
        value, states = self.variables[name], _sizes(terms)["M"]
        if isinstance(value, Unreadable):
            self._warn(f"has {name}, which is not used: it {value.reason}")
        elif call and states and value.size not in (0, states):
            self._warn(
                f"has {name}, which is not used: the plant of {call} has {states} states, not {value.size}"
            )
        elif value.size:
            terms["x0"] = Term(name, value)

    def _left_out(
        self, terms: Mapping[str, Term], chosen: Collection[str], A: str, call: DesignCall | None
    ) -> list[str]:
        """The likely weights that did not serve. Where only names told the weights, they get a warning."""
        sizes = _sizes(terms)
        states = sizes["M"] or (getattr(self.variables.get(A), "shape", ()) or (0,))[0]
        shapes = {"M": (states, states), "R": (sizes["R"],) * 2, "N": (states, sizes["R"])}
        used = {word for term in terms.values() for word in re.findall(r"[\w.]+", term.source)}
        used |= self._other_weights()
        left_out: list[str] = []
        for role, shape in shapes.items():
            likely = likely_weights(self.variables, role, shape)
            likely = [name for name in likely if name not in used and name not in left_out][:10]
            # A script with no state weight is a bare model, in which r is a radius and rho a density.
            is_bare = self.script is self.variables and "M" not in terms and not left_out and role != "M"
            left_out += likely
            likely = [name for name in likely if name not in self.explained]
            if call or is_bare or not likely or role in chosen or {"M", "R"} <= set(chosen):
                continue
            if role == "N":
                if "M" in terms:
                    self._warn(f"has {', '.join(likely)}, which may be a cross term; sqjax's cost has none")
                continue
            self._warn(
                f"has {', '.join(likely)}, which may be meant as cost.{role} and is left out; "
                f'give cost.{role}, or pick it, as in variables = {{{role} = "{likely[0]}"}}'
            )
        return left_out

    def _warn(self, message: str) -> None:
        warnings.warn(f"{self.key}: {self.label} {message}", SqjaxWarning, stacklevel=2)


def _variable(term: Term) -> str:
    """The name of the variable itself, where it was divided by a descriptor matrix."""
    return term.source.rpartition("\\")[2]


def _sizes(terms: Mapping[str, Term]) -> dict[str, int]:
    """The size of each weight, or 0 where the file's matrices do not tell it."""
    A, B = (terms[role].value if role in terms else None for role in "AB")
    plant = next((matrix for matrix in (A, B) if isinstance(matrix, np.ndarray)), np.zeros(0))
    states = len(np.atleast_1d(plant))
    return {"M": states, "R": B.size // states if isinstance(B, np.ndarray) and states else 0}
