"""Users' models and operators, as functions on `[..., state]` tensors.

A function is tried once, before any work, on a few states. That tells whether it wants NumPy arrays, whether autograd
sees through it, whether it keeps the states of a batch apart, and whether it keeps a state of its own.
"""

import inspect
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from torchdarn.errors import InputError
from torchdarn.inspection.bytecode import only_uses_operators
from torchdarn.inspection.reach import Walk
from torchdarn.numerics import either_library, host, networks
from torchdarn.numerics.clock import Clock
from torchdarn.numerics.inputs import StateFunction
from torchdarn.numerics.kept_state import check_kept_state
from torchdarn.numerics.per_member import Errors, PerMember, map_members
from torchdarn.process.torch_settings import borrow_generator
from torchdarn.process.warning_filters import catch_warnings

_TIMES = ("t", "time")
_EXTRAS = (*_TIMES, "parameters")
_BY_STEP = ("step", "inputs", "locations")  # a function may have these names for its own ends, with defaults
_ONE_VECTOR = "If it takes one state vector at a time, wrap it in torchdarn.PerMember"


def _arguments(function: StateFunction) -> dict[str, bool]:
    """Their names, and whether each has a default."""
    try:
        found = inspect.signature(function.forward if isinstance(function, nn.Module) else function).parameters
    except (TypeError, ValueError):  # built-in functions have no signature
        return {}
    return {name: own.default is not own.empty or own.kind == own.VAR_KEYWORD for name, own in found.items()}


def _extras(arguments: dict[str, bool], has_inputs: bool) -> list[str]:
    """The arguments that we fill in, beside the state."""
    others = [name for name in arguments if name not in _EXTRAS]
    plain = [name for name in others if name not in _BY_STEP and not arguments[name]]
    state = others[0] if others and (others[0] not in _BY_STEP or not plain) else None
    ours = [name for name in _BY_STEP if name in others and name != state]
    ours = [name for name in ours if not arguments[name] or (has_inputs and name != "locations")]
    return [name for name in arguments if (name in _EXTRAS and len(arguments) > 1) or name in ours]


class UserFunction:
    """`function(state)`, also given `t` (or `time`), `step`, `inputs`, `locations` and `parameters` if it takes them.

    The last `parameter_count` variables of a state are its parameters.
    """

    def __init__(
        self,
        function: StateFunction,
        name: str,
        sample: Tensor,
        parameter_count: int = 0,
        clock: Clock | None = None,
    ) -> None:
        if not callable(function):
            raise InputError(f"{name} must be callable, got {type(function).__name__}")
        arguments, self.clock = _arguments(function), clock or Clock()
        self.name, self.parameter_count, names = name, parameter_count, list(arguments)
        takes_interval = self.clock.model_times is not None and "dt" in names[1:]
        arguments = {name: own for name, own in arguments.items() if name != "dt" or not takes_interval}
        self.extras = _extras(arguments, self.clock.inputs is not None) + ["dt"] * takes_interval
        # A right-hand side in SciPy's order, f(t, y), takes its state by name.
        by_name = names[:1] == self.extras[:1]
        self.state_name = next((n for n in names if n not in (*_EXTRAS, *self.extras)), None) if by_name else None
        if not parameter_count and "parameters" in self.extras:
            self.extras.remove("parameters")
        for extra, given in (("inputs", self.clock.inputs), ("locations", self.clock.track)):
            if extra in self.extras and given is None:
                raise InputError(f"{name} has an argument {extra}, and the run was given none")
        self.has_own_inputs = "inputs" in self.extras and self.clock.inputs_differ
        self.function = networks.match_dtype_and_device(function, sample)
        self._written = function
        self._cannot_write = only_uses_operators(function)
        reach = self._look_around()
        self._uncalled: Walk | None = reach
        self._training_watch = networks.TrainingWatch(name, reach.networks.values()) if reach.networks else None
        if self._training_watch is not None:
            self._training_watch.check()
        self._may_be_for_numpy = not reach.uses_torch
        self._acts_as_numpy = self._may_be_for_numpy and (reach.compares or reach.writes)
        self._precision = sample.dtype
        self.native = True
        self.takes_numpy = False
        self.draws_noise = False
        self.keeps_state = False
        self.errors: Errors = {}  # of a `PerMember`, since they were last read
        self.size = 0
        self._takes_flat = False
        self._states_only = not (self.extras or parameter_count or isinstance(function, PerMember))
        if isinstance(function, PerMember):
            self._try_members(sample[:1, :8].detach())
        else:
            self.size = self._try_out(torch.stack([sample[0, :3], sample[0, :3].roll(1, 0)]).detach())
        if self.takes_tensors and self._may_be_for_numpy:
            either_library.warn_of_other_meanings(name, reach.methods)
        self.differentiable = self.native and self._autograd_sees(sample[0, :2].detach())

    @property
    def depends_on_time(self) -> bool:
        return any(extra != "parameters" for extra in self.extras)

    @property
    def takes_tensors(self) -> bool:
        return self._member_tensors if isinstance(self.function, PerMember) else not self.takes_numpy

    def own_inputs(
        self, states: Tensor, time: float, step: int | None, rows: Tensor | None, are_members: bool = False
    ) -> Tensor | None:
        """[..., input], if it takes inputs that differ between experiments or members."""
        if not self.has_own_inputs:
            return None
        return self.clock.inputs_of(
            states, self.clock.step_at(time) if step is None else step, self.name, rows, are_members
        )

    def __call__(
        self,
        states: Tensor,
        time: float = 0.0,
        step: int | None = None,
        scratch: bool = False,
        inputs: Tensor | None = None,
    ) -> Tensor:
        """`step` is by default that of the time. With `scratch` neither the states nor the result are copied."""
        if self._training_watch is not None:  # at each call, since the user may train between two
            self._training_watch.check()
        if self.has_own_inputs and inputs is None:
            inputs = self.own_inputs(states, time, step, None)
        if self.native:
            result = self._in_torch(states, time, step, scratch, inputs)
        else:
            result = self._on_the_host(states, time, step, scratch, inputs)
        if self.size and result.shape[-1:] != (self.size,):
            raise InputError(
                f"{self.name} gave shape {list(result.shape)} at time {time}, but {self.size} values a state before. "
                "Their number must not change"
            )
        return result

    def _in_torch(self, states: Tensor, time: float, step: int | None, scratch: bool, inputs: Tensor | None) -> Tensor:
        """On copies: at any step the function may write to its argument, or to the result that it gave last."""
        scratch = scratch or self._cannot_write
        given = states if scratch else states.clone()
        try:
            with self.meaning_of_tensors():
                result = self.function(given) if self._states_only else self._call(given, time, step, inputs)
        except Exception as error:
            if self._may_be_for_numpy and self.size:
                error.add_note(
                    f"{self.name} is given tensors, since it worked on those at first. {either_library.ADVICE}"
                )
            raise
        if isinstance(result, Tensor):
            return result if scratch else result.clone()
        if self.size:  # it has been tried out, and only now takes a branch that calls NumPy
            return torch.tensor(np.asarray(result), dtype=states.dtype, device=states.device)
        return result

    def meaning_of_tensors(self) -> AbstractContextManager[object]:
        return either_library.AsInNumpy(self._precision) if self._acts_as_numpy else nullcontext()

    def _on_the_host(
        self, states: Tensor, time: float, step: int | None, scratch: bool, inputs: Tensor | None
    ) -> Tensor:
        given: Tensor | np.ndarray
        if self.takes_numpy and (array := host.array_behind(states)) is not None:
            given = array.copy("K")
        else:
            given = states.detach().cpu() if scratch else states.detach().cpu().clone()
            given = given.numpy() if self.takes_numpy else given
        if flat := self._takes_flat and given.ndim == 3 and len(given) == 1:
            given, inputs = given[0], None if inputs is None else inputs[0]
        with np.errstate(all="ignore"):  # overflow is reported as divergence
            result = self.function(given) if self._states_only else self._call(given, time, step, inputs)
        if type(result) is not np.ndarray and isinstance(result, Tensor):
            return (result[None] if flat else result).to(states)
        # A copy, as the function may write to it again.
        array = np.require(result, np.float64, ["C", "W", "E"]) if scratch else np.array(result, np.float64)
        result = host.tensor_of(array[None] if flat else array)
        return result if states.dtype is torch.float64 and states.is_cpu else result.to(states)

    def named_arguments(
        self, like: Tensor | np.ndarray, time: float, step: int | None = None, inputs: Tensor | None = None
    ) -> dict[str, object]:
        """The extras but for the parameters, as arrays of the kind of `like`. Each call gets copies of its own."""
        named: dict[str, object] = {}
        for extra in self.extras:
            if extra in _TIMES:
                named[extra] = self.clock.model_time(time)
            elif extra == "dt":
                named[extra] = self.clock.interval(self.clock.step_at(time) if step is None else step)
            elif extra != "parameters":
                named[extra] = step = self.clock.step_at(time) if step is None else step
                if extra == "locations" and self.clock.track is not None:
                    named[extra] = torch.from_numpy(self.clock.track.at(step))
                elif extra == "inputs":
                    named[extra] = self.clock.inputs_at(step, self.name) if inputs is None else inputs
        for extra, value in named.items():
            if extra in _BY_STEP and isinstance(value, Tensor):
                named[extra] = (
                    value.to(like, copy=True) if isinstance(like, Tensor) else value.detach().cpu().numpy().copy()
                )
        return named

    def _call(self, states: Any, time: float, step: int | None, inputs: Tensor | None) -> Any:
        named = self.named_arguments(states, time, step, inputs) if self.extras else {}
        if self.parameter_count:
            states, parameters = states[..., : -self.parameter_count], states[..., -self.parameter_count :]
            named |= {"parameters": parameters} if "parameters" in self.extras else {}
        if isinstance(self.function, PerMember):
            values, errors = map_members(
                self.function, states, (self.state_name, self._member_tensors), named, self.size
            )
            self.errors |= errors
            return np.empty((*states.shape[:-1], 0)) if values is None else values
        return self.call_with(self.function, states, named)

    def call_with(self, function: Callable[..., Any], states: Any, named: dict[str, Any]) -> Any:
        """Call a function that has this one's arguments."""
        return function(**{self.state_name: states}, **named) if self.state_name else function(states, **named)

    def _look_around(self) -> Walk:
        return Walk({self.name: self._written}, quick=True)

    def _call_again(self, sample: Tensor, result: Tensor) -> None:
        """On the same states, to find whether it draws noise or keeps a state."""
        before = self._look_around().found
        results_differ = not torch.equal(self(sample).nan_to_num(), result.nan_to_num())
        assert self._uncalled is not None
        self.keeps_state = check_kept_state(self.name, self._uncalled, before, self._look_around(), results_differ)
        self._uncalled = None  # it holds modules, which cannot be copied
        self.draws_noise = results_differ

    def _try_members(self, sample: Tensor) -> None:
        """On as few as will do, since such a function is often slow. The first ones may be ones that fail."""
        self.native, self.takes_numpy, first_error = False, True, None
        for self._member_tensors in (False, True):
            for member in sample.split(1, dim=1):
                result = self(member)
                if not self.errors:
                    self.size = result.shape[-1]
                    self._call_again(member, result)
                    return
                first_error = first_error or self.errors.popitem()[1]
                self.errors.clear()
        raise InputError(f"{self.name} failed on each of the first members ({first_error}). It must give one vector")

    def _first_result(self, sample: Tensor) -> Tensor:
        """Find out how the function wants to be called: as torch code, with NumPy arrays, or opaquely with tensors."""
        errors = []
        for way in ((True, False), (False, True), (False, False)):
            self.native, self.takes_numpy = way
            try:
                with catch_warnings(record=True) as caught:
                    warnings.simplefilter("always")
                    result = self(sample)
            except InputError:  # ours, such as a sensor off the grid
                raise
            except Exception as error:
                errors.append(error)
                continue
            through_numpy = any("__array_wrap__" in str(warning.message) for warning in caught)
            if not self.native and not sample.is_cpu:
                warnings.warn(
                    f"{self.name} does not run on {sample.device}"
                    + "".join(f" ({type(error).__name__}: {error})" for error in errors[:1])
                    + ", so each call copies the states to the CPU, and derivatives are taken by differences. Write it "
                    "in torch, and move the tensors that it uses with .to(x.device), or make it an nn.Module",
                    stacklevel=2,
                )
            if not self.native or (isinstance(result, Tensor) and not through_numpy):
                return result
        shape = [*sample.shape[:-1], sample.shape[-1] - self.parameter_count]
        apart = "Parameters are not in the state, but in an argument `parameters`. " * bool(self.parameter_count)
        raise InputError(
            f"{self.name} failed on states of shape {shape}, as a tensor and as a NumPy array "
            f"({type(errors[0]).__name__}: {errors[0]}). {apart}It must take any leading axes: [..., state]. "
            f"{_ONE_VECTOR}"
        ) from errors[0]

    def _try_out(self, sample: Tensor) -> int:
        result = self._first_result(sample)
        if result.ndim != 3 or result.shape[:2] != sample.shape[:2]:
            raise InputError(
                f"{self.name} must map [..., state] to [..., size], but gave shape {list(result.shape)} for "
                f"{list(sample.shape)}. Index the last axis, as in x[..., :1]. {_ONE_VECTOR}"
            )
        if result.dtype != sample.dtype:
            raise InputError(f"{self.name} returned {result.dtype} for states of {sample.dtype}; keep the dtype")
        self._check_independence(sample, result.detach())
        if self.has_own_inputs and not self.draws_noise:
            self._check_inputs_kept_apart(sample, result.detach())
        if self.takes_numpy and not self.draws_noise:
            self._try_flat(sample[:1], result[:1])
        return result.shape[-1]

    def _check_independence(self, sample: Tensor, result: Tensor) -> None:
        generator_state = torch.default_generator.get_state()
        self._call_again(sample, result)
        draws_in_torch = not torch.equal(torch.default_generator.get_state(), generator_state)
        if draws_in_torch and self._mixes_under_the_same_draws(sample):
            self._refuse_mixing()
        if self.draws_noise or draws_in_torch:  # two calls with dropout may agree by chance
            return
        try:
            alone, together = self(sample[:1, 1:2]).detach(), result[:1, 1:2]
        except Exception as error:
            raise InputError(
                f"{self.name} failed on one member, of shape [1, 1, state] ({error!r}). {_ONE_VECTOR}"
            ) from error
        scale = result.nan_to_num(0, 0, 0).abs().max().item()
        if alone.shape != together.shape or not torch.allclose(alone, together, 1e-3, 1e-3 * scale, True):
            self._refuse_mixing()

    def _mixes_under_the_same_draws(self, sample: Tensor) -> bool:
        def first_state_of(states: Tensor) -> Tensor:
            with borrow_generator():  # which is then as it was
                return self(states).detach()[0, 0]

        beside_others = sample[:1, 1:2].expand_as(sample).clone()
        beside_others[0, 0] = sample[0, 0]
        usual = first_state_of(sample)
        if not torch.equal(first_state_of(sample).nan_to_num(), usual.nan_to_num()):
            return False  # it has draws of another kind too
        scale = usual.nan_to_num(0, 0, 0).abs().max().item()
        return not torch.allclose(first_state_of(beside_others), usual, 1e-3, 1e-3 * scale, equal_nan=True)

    def _refuse_mixing(self) -> NoReturn:
        raise InputError(
            f"{self.name} mixes the members of an ensemble. It gets [..., state]: roll, sum and index along the "
            f"last axis only (axis=-1), and put a network in eval() mode. {_ONE_VECTOR}"
        )

    def _check_inputs_kept_apart(self, sample: Tensor, result: Tensor) -> None:
        """`inputs[0]` is an input as long as all share them, and an experiment once they do not."""
        changed = self.clock.inputs_of(sample, 0, self.name, None, False).detach().clone()
        changed[1, 1] += 1 + changed[1, 1].abs()
        alone = self(sample[1:, 1:2], inputs=changed[1:, 1:2])
        wanted = result.clone()
        wanted[1, 1] = alone.detach()[0, 0]
        if not torch.allclose(
            self(sample, inputs=changed), wanted, 1e-3, 1e-3 * result.nan_to_num(0, 0, 0).abs().max().item(), True
        ):
            raise InputError(
                f"{self.name} mixes the inputs of different experiments or members. It gets them as [..., input], "
                "like the state: write inputs[..., 0], not inputs[0]"
            )

    def _try_flat(self, sample: Tensor, result: Tensor) -> None:
        """A lone experiment goes without its batch axis if that changes no bit: NumPy is quicker on 1-D columns."""
        self._takes_flat = True
        try:
            with catch_warnings(action="error"):
                self._takes_flat = torch.equal(self(sample).nan_to_num(), result.nan_to_num())
        except Exception:
            self._takes_flat = False

    def _autograd_sees(self, sample: Tensor) -> bool:
        with torch.enable_grad():
            states = sample.clone().requires_grad_()
            try:
                torch.autograd.grad(self(states).sum(), states)
            except (RuntimeError, TypeError):
                return False
        return True
