"""Reading a function, and all that it reaches, into a copy that is cut off from the user's objects.

Each kind of value that is known has a stand-in. Any other makes the function `Untraceable`. Whatever is read is
watched, so that a kernel is never used after one of its constants has changed.
"""

import builtins
import functools
import operator
import sys
import types
from collections import OrderedDict, namedtuple
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor, nn

from torchdarn.inspection.bytecode import mentions
from torchdarn.inspection.libraries import is_library_class, is_library_function, is_made_in_python
from torchdarn.numerics import inputs
from torchdarn.numerics.networks import Converted
from torchdarn.tracing import listed, python
from torchdarn.tracing.arrays import Array, kind_and_numbers
from torchdarn.tracing.calls import Trace
from torchdarn.tracing.graph import Untraceable
from torchdarn.tracing.stand_ins import StandIn, Token, refuse_text

_MISSING: Any = object()
_PLAIN_TYPES = (type(None), type(Ellipsis), bool, int, float, str, range)
_TOKENS = (np.dtype, torch.dtype, torch.device)
_MOST_ITEMS = 10_000  # of a list or a dict
# Other code of the libraries could be read as safely, but would be refused in less helpful words.
_READABLE_LIBRARIES = ("torch.nn.modules.", "torchdarn.")
_STORED_IN_THE_OBJECT = (types.MemberDescriptorType, type(namedtuple("Pair", "first").first))  # type: ignore[attr-defined]
_NO_GRAD_WRAPPER = torch.no_grad()(lambda: None).__code__
_LAYER_TABLES = ("_parameters", "_buffers", "_modules")
_HOOKS = ("_forward_hooks", "_forward_pre_hooks")


def _in_classes(classes: tuple[type, ...], name: str) -> Any:
    for kind in classes:
        if name in kind.__dict__:
            return kind.__dict__[name]
    return _MISSING


def _look_up(holder: Any, name: str) -> tuple[Any, bool]:
    """The attribute as it is stored, found without running any code; and whether it is the class's."""
    if isinstance(holder, type):
        return _in_classes(holder.__mro__, name), True
    of_class = _in_classes(type(holder).__mro__, name)
    if isinstance(of_class, _STORED_IN_THE_OBJECT):
        return getattr(holder, name, _MISSING), False
    stored = getattr(holder, "__dict__", {})
    if name in stored and not hasattr(type(of_class), "__set__"):
        return stored[name], False
    if of_class is _MISSING and isinstance(holder, nn.Module):
        for table in _LAYER_TABLES:
            if name in stored[table]:
                return stored[table][name], False
    return of_class, True


def _has_hooks(layer: nn.Module) -> bool:
    everywhere = vars(torch.nn.modules.module)
    return any(vars(layer)[name] or everywhere[f"_global{name}"] for name in _HOOKS)


def _are_the_same(now: tuple[Any, ...], before: tuple[Any, ...]) -> bool:
    return len(now) == len(before) and all(map(operator.is_, now, before))


class Reader:
    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._copies: dict[int, tuple[object, Any]] = {}  # with the original, so that its id is not used again
        self._watches: dict[object, tuple[str, Callable[[], bool]]] = {}
        self._methods_read: set[tuple[int, int]] = set()  # by the ids of the holder and the function
        self._converted: dict[int, torch.dtype] = {}  # by the id of a network's tensor

    def changed(self) -> str | None:
        """The name of something that was read, and is no longer as it was."""
        return next((name for name, is_unchanged in self._watches.values() if not is_unchanged()), None)

    def _watched(self, key: object, name: str, fetch: Callable[[], Any]) -> Any:
        found = fetch()
        self._watches[key] = name, lambda: fetch() is found
        return found

    def _watched_parts(self, holder: object, name: str, fetch: Callable[[], tuple[Any, ...]]) -> None:
        parts = fetch()
        self._watches[id(holder)] = name, lambda: _are_the_same(fetch(), parts)

    def read(self, value: Any, name: str) -> Any:
        """The stand-in for a value, which the code knows by this name."""
        if type(value) in _PLAIN_TYPES:
            return value
        if id(value) not in self._copies:
            self._copies[id(value)] = value, self._stand_in(value, name)
        return self._copies[id(value)][1]

    def _stand_in(self, value: Any, name: str) -> Any:
        kind = type(value)
        if isinstance(value, np.ndarray | np.generic | Tensor):
            return self._array(value, name)
        if kind in (tuple, list, dict, OrderedDict, slice):
            return self._container(value, name)
        if isinstance(value, _TOKENS) or listed.find_operation(value) is not None or _is_only_named(value):
            return Token(self._trace, value, name)
        if (builtin := python.find_builtin(self._trace, value)) is not None:
            return builtin
        if value is super:
            return self._super
        if kind is types.FunctionType:
            return self._function(value, name)
        if kind is types.MethodType:
            return self._method(value.__func__, value.__self__, name.rpartition(".")[0] or name)
        if kind is functools.partial:
            return self._partial(value, name)
        if kind is Converted:
            self._converted |= {id(tensor): value.dtype for tensor in value.floating_tensors().values()}
            return self.read(value.network, name)
        if not (isinstance(value, types.ModuleType) or _is_plain_object(value)):
            raise Untraceable(f"it uses {name}, which is not listed")
        return ObjectStandIn(self, value, name)

    def _array(self, value: Any, name: str) -> StandIn:
        array = Array.constant(value)
        if id(value) in self._converted:
            array = Array.constant(value.detach().to(self._converted[id(value)]))
        array.storage.why_sealed = f"it writes to {name}, which is not its own"

        def content() -> tuple[object, ...]:
            numbers = kind_and_numbers(value)[1]
            return numbers.shape, numbers.dtype, numbers.tobytes()

        if array.is_mutable:
            before = content()
            self._watches[id(value)] = name, lambda: content() == before
        return StandIn(self._trace, array)

    def _container(self, value: Any, name: str) -> Any:
        if type(value) is slice:
            return slice(*(self.read(part, name) for part in (value.start, value.stop, value.step)))
        if len(value) > _MOST_ITEMS:
            raise Untraceable(f"it uses {name}, which has {len(value):,} entries")
        if isinstance(value, dict):
            self._watched_parts(value, name, lambda: (*value, *value.values()))
            entries = {self.read(key, name): self.read(entry, f"{name}[{key!r}]") for key, entry in value.items()}
            return python.FrozenDict(entries)
        items = [self.read(entry, f"{name}[{place}]") for place, entry in enumerate(value)]
        if type(value) is tuple:
            return tuple(items)
        self._watched_parts(value, name, lambda: tuple(value))
        return python.FrozenList(items)

    def _partial(self, value: functools.partial, name: str) -> Callable[..., Any]:
        function, first, named = (self.read(part, name) for part in (value.func, value.args, value.keywords))
        return lambda *arguments, **more: function(*first, *arguments, **(dict(named) | more))

    def _function(self, function: types.FunctionType, name: str) -> Any:
        code = function.__code__
        if code is _NO_GRAD_WRAPPER and _only_switches_gradients_off(function):
            self._trace.hides_gradients = True
            return self.read(vars(function)["__wrapped__"], name)
        if is_library_function(function) and not function.__globals__["__name__"].startswith(_READABLE_LIBRARIES):
            raise Untraceable(f"it uses {name}, which is not listed")
        python.check_code(code)
        self._watched_parts(function, name, lambda: (function.__code__, function.__defaults__, function.__kwdefaults__))
        scope: dict[str, Any] = {"__builtins__": {"__import__": self._import}}
        cells = tuple(types.CellType() for _ in code.co_freevars)
        copy = types.FunctionType(code, scope, function.__name__, None, cells)
        self._copies[id(function)] = function, copy  # before its variables are read, since it may call itself
        copy.__defaults__ = self.read(function.__defaults__, f"a default of {name}")
        copy.__kwdefaults__ = self.read(function.__kwdefaults__, f"a default of {name}")
        outer = {}
        for variable, cell, original in zip(code.co_freevars, cells, function.__closure__ or (), strict=True):
            found = self._watched(id(original), variable, lambda original=original: original.cell_contents)  # type: ignore[misc]
            cell.cell_contents = outer[variable] = self.read(found, variable)
        for mention in mentions(code):
            if mention.is_global:
                scope[mention.name] = self.read(self._global(function, mention.name), mention.name)
                functools.reduce(getattr, mention.attributes, scope[mention.name])
        _read_attributes(code, outer)
        return copy

    def _global(self, function: types.FunctionType, name: str) -> Any:
        scope = function.__globals__
        found = self._watched((id(scope), name), name, lambda: scope.get(name, vars(builtins).get(name, _MISSING)))
        if found is _MISSING:
            raise Untraceable(f"it uses {name}, which is not defined")
        return found

    def _method(self, function: Any, holder: Any, name: str) -> Any:
        """`name` is the holder's."""
        stand_in = self.read(holder, name)
        copy = self.read(function, f"{name}.{getattr(function, '__name__', '')}")
        key = id(holder), id(function)
        if key not in self._methods_read and isinstance(copy, types.FunctionType) and copy.__code__.co_argcount:
            self._methods_read.add(key)
            _read_attributes(copy.__code__, {copy.__code__.co_varnames[0]: stand_in})
        return types.MethodType(copy, stand_in)

    def _import(self, name: str, _globals: Any, _locals: Any, wanted: Any, level: int) -> Any:
        if level or name not in sys.modules:
            raise Untraceable(f"it imports {name}")
        name = name if wanted else name.partition(".")[0]
        return self.read(sys.modules[name], name)

    def _super(self) -> "SuperStandIn":
        caller = sys._getframe(1)
        variables = caller.f_locals
        return SuperStandIn(self, variables["__class__"], variables[caller.f_code.co_varnames[0]])

    def attribute(self, holder: Any, holder_name: str, name: str, after: type | None = None) -> Any:
        """The stand-in for an attribute. With `after` it is that of the classes after this one, as `super` finds it."""
        full_name = f"{holder_name}.{name}"
        kind = holder if isinstance(holder, type) else type(holder)
        if after is None:
            found = self._watched((id(holder), name), full_name, lambda: _look_up(holder, name)[0])
        else:
            later = kind.__mro__[kind.__mro__.index(after) + 1 :]
            found = self._watched((id(holder), name, after), full_name, lambda: _in_classes(later, name))
        if found is _MISSING:
            raise Untraceable(f"it uses {full_name}, which is not stored there")
        is_of_class = after is not None or _look_up(holder, name)[1]
        if not is_of_class or not hasattr(type(found), "__get__"):
            return self.read(found, full_name)
        if type(found) is classmethod:
            return self._method(found.__func__, kind, holder_name)
        if type(found) is staticmethod:
            return self.read(found.__func__, full_name)
        if type(found) is types.FunctionType:
            return self.read(found, full_name) if holder is kind else self._method(found, holder, holder_name)
        if type(found) is property and holder is not kind:
            return self._method(found.fget, holder, holder_name)()
        raise Untraceable(f"it uses {full_name}, which is not listed")

    def special_method(self, holder: Any, holder_name: str, name: str) -> Any:
        """The stand-in for a method that Python calls itself, such as `__call__`."""
        if isinstance(holder, type):
            raise Untraceable(f"it makes or indexes a {holder.__name__}")
        found = self._watched((id(type(holder)), name), holder_name, lambda: _in_classes(type(holder).__mro__, name))
        if found is nn.Module.__call__:
            if self._watched((id(holder), "hooks"), holder_name, lambda: _has_hooks(holder)):
                raise Untraceable(f"{holder_name} has hooks")
            return self.attribute(holder, holder_name, "forward")
        if found in (nn.Sequential.__getitem__, nn.ModuleList.__getitem__):
            layers = list(self.attribute(holder, holder_name, "_modules").values())
            return lambda place: layers[operator.index(place)]
        if found is vars(tuple).get(name):  # of a named tuple
            return getattr(tuple(self.read(entry, holder_name) for entry in tuple.__iter__(holder)), name)
        if type(found) is not types.FunctionType:
            raise Untraceable(f"it uses {holder_name}.{name}, which is not listed")
        return self._method(found, holder, holder_name)


def _read_attributes(code: types.CodeType, variables: dict[str, Any]) -> None:
    """Those that the code takes of these variables, so that one which is not known is found before anything runs."""
    for mention in mentions(code):
        if not mention.is_global and mention.name in variables:
            functools.reduce(getattr, mention.attributes, variables[mention.name])


def _only_switches_gradients_off(wrapper: types.FunctionType) -> bool:
    cells = dict(zip(wrapper.__code__.co_freevars, wrapper.__closure__ or (), strict=True))
    return type(getattr(cells["ctx_factory"].cell_contents, "__self__", None)) is torch.no_grad


def _is_only_named(value: object) -> bool:
    """Such as a dtype's class, or an error on a way that is never taken."""
    if isinstance(value, type):
        return value in (np.ndarray, Tensor) or issubclass(value, np.generic | BaseException)
    return value is inputs.as_tensor  # a built-in model calls it on what is no tensor


def _is_plain_object(value: object) -> bool:
    """An object or a class whose attributes are found in the usual way, and which is nothing but those."""
    if type(value) is types.SimpleNamespace:
        return True
    kind = value if isinstance(value, type) else type(value)
    are_classes_plain = all(is_made_in_python(base) or base in (object, tuple) for base in kind.__mro__)
    finds_as_usual = not isinstance(_in_classes(type(value).__mro__, "__getattribute__"), types.FunctionType)
    is_readable = not is_library_class(kind) or kind.__module__.startswith(_READABLE_LIBRARIES)
    return are_classes_plain and finds_as_usual and is_readable


class ObjectStandIn:
    """For an object, a class or a module. An attribute is read when it is asked for, and none can be set."""

    __repr__ = __format__ = refuse_text

    def __init__(self, reader: Reader, holder: object, name: str) -> None:
        self.__holder__ = holder  # plain code uses no such name, so it cannot reach the object
        self.__name__ = name
        self.__reader = reader

    def __getattr__(self, name: str) -> Any:
        return self.__reader.attribute(self.__holder__, self.__name__, name)

    def __special(self, name: str) -> Any:
        return self.__reader.special_method(self.__holder__, self.__name__, name)

    def __call__(self, /, *arguments: Any, **named: Any) -> Any:
        return self.__special("__call__")(*arguments, **named)

    def __getitem__(self, key: Any) -> Any:
        return self.__special("__getitem__")(key)

    def __iter__(self) -> Iterator[Any]:
        return self.__special("__iter__")()

    def __len__(self) -> int:
        return self.__special("__len__")()

    def __refuse_comparing(self, *_: object) -> NoReturn:
        raise Untraceable(f"it compares or tests the object {self.__name__}")

    __eq__ = __ne__ = __hash__ = __bool__ = __contains__ = __reversed__ = __refuse_comparing


class SuperStandIn:
    def __init__(self, reader: Reader, kind: ObjectStandIn, holder: ObjectStandIn) -> None:
        self.__find = functools.partial(reader.attribute, holder.__holder__, holder.__name__, after=kind.__holder__)  # type: ignore[arg-type]

    def __getattr__(self, name: str) -> Any:
        return self.__find(name)
