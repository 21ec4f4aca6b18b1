"""An operator and its Jacobian as one compiled program, for the kernels that iterate."""

from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchdarn import kernels
from torchdarn.numerics import kernel_registry
from torchdarn.numerics.backend import Backend
from torchdarn.observations.observed import Observed
from torchdarn.observations.operators import BoundPointwise, CustomOperator, Operator
from torchdarn.solvers import jacobians
from torchdarn.tracing import derivatives
from torchdarn.tracing.checks import Checks, agree
from torchdarn.tracing.derivatives import Slopes
from torchdarn.tracing.functions import SCALARS, Tracer, count_inputs, trace_function, trace_jacobian, trace_torch
from torchdarn.tracing.graph import Symbol, Untraceable, Value
from torchdarn.tracing.reading import Reader

if TYPE_CHECKING:
    from torchdarn.kernels.jit.programs import Compiled


class OperatorProgram(NamedTuple):
    """Its outputs are the sensors' values, and then the slopes that are not always zero, sensor by sensor."""

    code: "Compiled"
    starts: np.ndarray  # [sensor + 1]: where each one's slopes start
    variables: np.ndarray  # [slope]
    is_exact: bool
    # Set for each cycle.
    columns: np.ndarray = np.empty((1, 0))  # [batch or 1, column], which follow the state
    scalars: np.ndarray = np.zeros(len(SCALARS))


def _written_slopes(operator: CustomOperator, tracer: Tracer, columns: list[Value], size: int) -> list[Slopes]:
    assert operator.own_jacobian is not None
    rows = trace_jacobian(tracer, operator.function, operator.own_jacobian, columns, size)
    return [{at: slope for at, slope in enumerate(row) if type(slope) is Symbol or slope != 0} for row in rows]


def _compile(operator: Operator, method: str, size: int, tracer: Tracer) -> OperatorProgram:
    graph = tracer.graph
    columns = tracer.columns(size + count_inputs(operator.function))
    if operator.function is None:
        values = trace_torch(tracer, partial(operator, time=0.0), columns)
    else:
        values = trace_function(tracer, operator.function, columns, size)
    slopes: list[Slopes] = [{} for _ in values]
    if method == "differences":
        scales = tracer.columns(size, first=len(columns))
        steps = trace_torch(tracer, partial(jacobians.difference_steps, operator=operator), columns[:size], scales)
        slopes = derivatives.central_differences(graph, values, steps)
        columns += scales
    elif method == "analytic" and isinstance(operator, CustomOperator):
        slopes = _written_slopes(operator, tracer, columns, size)
    elif method == "jacrev" and tracer.trace.hides_gradients:
        raise Untraceable("it hides a part of its derivative from torch")
    elif method != "spsa":
        slopes = derivatives.exact_slopes(graph, values, size)
    outputs = [*tracer.doubted(values), *(slope for row in slopes for slope in row.values())]
    program = graph.program(outputs, len(columns))
    variables = np.array([at for row in slopes for at in row], np.int64)
    starts = np.cumsum([0, *map(len, slopes)])
    return OperatorProgram(kernels.jit.programs.compile_program(program), starts, variables, program.is_exact)


class TracedOperator:
    """With the Jacobian of the `method`: one of `jacobians.EXACT_METHODS`, "spsa" for none, or "derivative" for the
    exact one of any traced function."""

    def __init__(self, method: str, backend: Backend) -> None:
        self.method = method
        self.backend = backend
        self.refusal: str | None = None
        self.program: OperatorProgram | None = None
        self.checks = Checks("the operator")
        self._reader: Reader | None = None

    def __reduce__(self) -> tuple[type, tuple[str, Backend]]:
        """Machine code cannot be copied, so a copy traces again."""
        return TracedOperator, (self.method, self.backend)

    def has_changed(self) -> bool:
        """Whether the operator is no longer the one that was traced."""
        return self._reader is not None and self._reader.changed() is not None

    def checked_program(self, observed: Observed, step: int, states: Tensor, scales: Tensor) -> OperatorProgram | None:
        """Traced again if the operator has changed, and compared with it at these `states`.

        None if there can be none, and `refusal` then says why. `scales` are the states' standard deviations.
        """
        operator = observed.operator
        if not observed.uncorrelated:
            self.refusal = "R is not diagonal"
        elif type(operator) not in (BoundPointwise, CustomOperator):
            self.refusal = "the sensors move or wrap, or the state is transformed"
        elif self.method in ("differences", "derivative") and operator.least_steps is not None:
            self.refusal = "the operator has steps or rounding"
        try:
            return None if self.refusal is not None else self._checked_program(observed, step, states, scales)
        except Untraceable as error:
            self.refusal = f"the operator cannot be compiled, as {error}"
        except kernel_registry.KernelError as error:
            kernel_registry.give_up(error.__cause__ or error)
            self.refusal = "Numba cannot be used"
        return None

    def _checked_program(self, observed: Observed, step: int, states: Tensor, scales: Tensor) -> OperatorProgram:
        if self.program is None or self.has_changed():
            tracer = Tracer(self.backend.compile, states.dtype)
            self.program = _compile(observed.operator, self.method, states.shape[-1], tracer)
            self._reader = tracer.reader
        program = self.for_cycle(observed, states, scales)
        if observed.operator.function is not None:
            self._compare(program, observed, step, states, scales)
        self.checks.succeed(step)
        return program

    def for_cycle(self, observed: Observed, states: Tensor, scales: Tensor | None = None) -> OperatorProgram:
        """The `program`, with the time and the inputs of these observations."""
        assert self.program is not None
        operator, time, columns, named = observed.operator, observed.time, [], {}
        if isinstance(operator, CustomOperator) and operator.function.depends_on_time:
            own = operator.function.own_inputs(states, time, None, operator.rows)
            named = operator.function.named_arguments(states, time, None, own)
            columns += [torch.as_tensor(named["inputs"]).expand(len(states), -1)] if "inputs" in named else []
        if self.method == "differences" and scales is not None:
            columns.append(scales.expand_as(states))
        if not (named or columns):
            return self.program
        scalars = np.array([named.get(name, named.get("time", 0.0)) for name in SCALARS], np.float64)
        given = kernels.jit.bridge.to_array(torch.cat(columns, -1)) if columns else self.program.columns
        return self.program._replace(columns=given, scalars=scalars)

    def _compare(self, program: OperatorProgram, observed: Observed, step: int, states: Tensor, scales: Tensor) -> None:
        found = torch.from_numpy(kernels.ensemble.operators.evaluate(program, states)).to(states.dtype)
        values, slopes = found.split([observed.operator.size, len(program.variables)], -1)
        predicted = observed.predict(states)
        if not agree(values, predicted):
            raise Untraceable(self.checks.fail(step))
        if (predicted.isfinite().all(-1) & ~values.isfinite().all(-1)).any():
            raise Untraceable("it meets NaN or infinity on the way to its result")
        if self.method not in jacobians.EXACT_METHODS:
            return
        jacobian = states.new_zeros(*values.shape, states.shape[-1])
        jacobian[:, np.repeat(np.arange(values.shape[1]), np.diff(program.starts)), program.variables] = slopes
        compiled = observed.whiten(jacobian.mT).flatten(1)
        plain = jacobians.whitened_jacobian(observed, states, self.method, scales).mT.flatten(1)
        if (compiled.isfinite() != plain.isfinite()).any():
            raise Untraceable("some of its slopes are not finite")
        if not agree(compiled[..., None], plain[..., None], 1 / 3):
            raise Untraceable(self.checks.fail(step, "slopes"))
