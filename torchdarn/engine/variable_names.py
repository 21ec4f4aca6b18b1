"""The arguments that have an entry for each variable, matched to the variables by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torchdarn.errors import InputError
from torchdarn.numerics import correlated, labels
from torchdarn.numerics.correlated import Correlated
from torchdarn.numerics.labels import Labelled, Names


@dataclass(frozen=True)
class VariableNames:
    size: int  # of the state, without the parameters
    parameters: Sequence[str] = ()
    given: Sequence[str] | None = None  # by the ensemble or by `variables`, with or without the parameters' own

    def _given_for(self, first: int, end: int) -> list[str]:
        given = [str(name) for name in (self.given or ())[first:end]]
        return given if len(given) == end - first else []

    def of_state(self) -> Names:
        return Names("variables", self._given_for(0, self.size) or [f"x{place}" for place in range(self.size)])

    def of_parameters(self) -> Names:
        """They are known by the names in `parameters`, and by those of their columns in the ensemble."""
        columns = self._given_for(self.size, self.size + len(self.parameters))
        if columns and labels.are_made_up(self.parameters):
            return Names("parameters", columns, self.parameters)
        return Names("parameters", self.parameters, columns)

    def of_all(self) -> Names:
        state = self.of_state().names
        parameters = self.of_parameters()
        former = [*state, *parameters.former] if parameters.former else []
        return Names("variables", [*state, *parameters.names], former)

    def check_parameters_are_last(self) -> None:
        given = list(self.given or ())
        for place, name in enumerate(self.parameters, self.size):
            if name in given and given[place : place + 1] != [name] and len(given) > self.size:
                raise InputError(
                    f"the parameters are {labels.listed(self.parameters)}, and the variables end with "
                    f"{labels.listed(given[self.size :])}; list the parameters in that order"
                )

    def _covered_by(self, value: Any, what: str) -> Names:
        """The state's variables, with the parameters if the labelled value is for them too."""
        if not self.parameters:
            return self.of_state()
        parameters = self.of_parameters()
        found = {str(label) for axis in Labelled.of(value, what).axes if axis is not None for label in axis}
        return self.of_state() if found.isdisjoint([*parameters.names, *parameters.former]) else self.of_all()

    def model_noise(self, noise: Any) -> Any:
        if isinstance(noise, Correlated) and correlated.has_labels(noise):
            return correlated.by_name(noise, self.of_state(), "model_noise")
        if not labels.is_labelled(noise):
            return noise
        return self._covered_by(noise, "model_noise").covariance(noise, "model_noise")

    def truth(self, truth: Any) -> Any:
        if not labels.is_labelled(truth):
            return truth
        labelled = Labelled.of(truth, "truth")
        return labelled.values if len(labelled.axes) < 2 else self._covered_by(truth, "truth").vector(truth, "truth")
