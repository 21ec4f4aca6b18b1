"""A walk through all that a user's functions can reach.

Only what is of a known kind counts as seen. Anything else is noted as unknown, and the walk goes on past it.
"""

import builtins
import io
import itertools
import math
import random
import re
import sys
import types
from collections import ChainMap
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import fields, is_dataclass, replace
from pathlib import PurePath
from typing import Any

import numpy as np
import torch
from torch import nn

from torchdarn.inspection import digests, labelled
from torchdarn.inspection.bytecode import (
    instructions,
    is_special,
    loads_method,
    mentions,
    nested_codes,
    writes_in_place,
)
from torchdarn.inspection.digests import OF_VERSION_2, digest, is_plain, is_plain_data
from torchdarn.inspection.fingerprint import Fingerprint
from torchdarn.inspection.libraries import (
    is_library,
    is_library_class,
    is_library_function,
    is_self_contained,
    may_read,
)

_MOST_PARTS = 5000
_DEEPEST = 80
_MOST_ENTRIES = 32  # of a list or a dict, for each to be a part with a name
_MOST_FROM_A_FILE = 2**25  # numbers of an xarray object, which may have to be read
_QUICK_NUMBERS = 2**22

_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random, torch.Generator)
_DRAWS_IN_TORCH = re.compile(r"rand\w*|normal|bernoulli|poisson|multinomial|\w*dropout\w*")
_METHODS_THAT_DRAW_IN_TORCH = {"normal_", "uniform_", "bernoulli", "bernoulli_", "exponential_", "sample", "rsample"}
_LOOKS_UP_BY_TEXT = {"getattr", "hasattr", "attrgetter", "methodcaller", "__dict__", "__getattribute__"}
_HARMLESS_SPECIALS = re.compile(r"__(init|new|call|class|name|qualname|dict|eq|len|iter|[gs]et(attr|item|attribute))__")
_NO_CODE = {"__module__", "__doc__", "__dict__", "__weakref__", "__annotations__", "_abc_impl", "__firstlineno__"}
_NO_CODE |= {"__slotnames__", "__dataclass_fields__", "__dataclass_params__", "__orig_bases__", "__parameters__"}
_WRAPS_IN = {"staticmethod": "__func__", "classmethod": "__func__", "cached_property": "func"}
_WRAPS_IN |= {"_lru_cache_wrapper": "__wrapped__", "CPUDispatcher": "py_func"}
_OF_THE_LAYOUT = (types.MemberDescriptorType, types.GetSetDescriptorType)


def _state_of(generator: Any) -> object:
    if isinstance(generator, torch.Generator):
        return generator.get_state().numpy().tobytes()
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, np.random.RandomState):
        return [np.asarray(part).tolist() for part in generator.get_state()]
    return getattr(generator, "bit_generator", generator).state


class Walk:
    """A `quick` one leaves out large arrays. It serves to notice changes, and proves nothing."""

    def __init__(self, roots: Mapping[str, object], quick: bool = False) -> None:
        self.found = Fingerprint()
        self.networks: dict[str, nn.Module] = {}  # by their names
        self.methods: set[str] = set()  # the names of those that the code calls
        self.lengths: dict[str, int] = {}  # of the lists and dicts
        self.is_cut_short = False
        self.uses_torch = False
        self.compares = False
        self.writes = False
        self._iterators: list[str] = []  # the names of those that could not be looked into
        self._is_quick = quick
        self._library_classes: dict[type, str] = {}  # with their names
        self._seen: dict[int, tuple[str, object]] = {}  # with the value, so that its id is not used again
        self._words: set[str] = set()  # every name and attribute in the code
        self._loose_modules: dict[str, types.ModuleType] = {}  # used as values, so any attribute may be taken
        self._depth = 0
        for name, value in roots.items():
            self.visit(name, value)
        self._visit_loose_modules()
        self._check_library_classes()
        if self.uses_torch:
            self.visit("torch's default dtype", torch.get_default_dtype())

    def give_up(self, name: str, reason: str) -> None:
        self.found.unknown = self.found.unknown or f"{name} {reason}"

    def _cut_short(self, name: str) -> None:
        self.is_cut_short = True
        self.give_up(name, "reaches too many values to compare")

    def _note_if_iterator(self, name: str, value: object) -> None:
        if hasattr(type(value), "__next__"):
            self._iterators.append(name)

    def hidden_clock(self) -> str | None:
        """The name of an iterator that the code may advance, though that cannot be seen."""
        return self._iterators[0] if self._iterators and "next" in self._words else None

    def visit(self, name: str, value: Any) -> None:
        parts = self.found.parts
        if len(parts) > _MOST_PARTS or self._depth > _DEEPEST:
            self._cut_short(name.partition(".")[0])
            return
        while name in parts:  # a global and an attribute may have one name
            name += "'"
        if is_plain(value):
            parts[name] = digest(value)
            return
        if id(value) in self._seen:
            parts[name] = OF_VERSION_2 + digest(self._seen[id(value)][0])
            return
        self._seen[id(value)] = name, value
        parts[name] = ""
        self._depth += 1
        try:
            parts[name] = self._digest_of(name, value)
        except Exception:
            self.give_up(name, f"is a {type(value).__name__}, whose content cannot be compared")
            self._note_if_iterator(name, value)
        self._depth -= 1

    def _digest_of(self, name: str, value: Any) -> str:
        if type(value) in (torch.Tensor, nn.Parameter) or (type(value) is np.ndarray and not value.dtype.hasobject):
            if isinstance(value, torch.Tensor):
                self._visit_named(name, vars(value))
            return self._digest_of_numbers(value)
        if type(value) is types.FunctionType and not is_library_function(value):
            self._enter_function(name, value)
            return digests.digest_of_code(value.__code__)
        return OF_VERSION_2 + digest(self._enter(name, value))

    def _digest_of_numbers(self, numbers: np.ndarray | torch.Tensor) -> str:
        self.uses_torch |= isinstance(numbers, torch.Tensor)
        if self._is_quick and math.prod(numbers.shape) > _QUICK_NUMBERS:
            self.is_cut_short = True
            return ""
        of_bytes = digests.checksum if self._is_quick else digest
        if isinstance(numbers, torch.Tensor):
            return digests.digest_of_tensor(numbers, of_bytes)
        return digests.digest_of_array(numbers, of_bytes)

    def _enter(self, name: str, value: Any) -> object:
        """Visit what it holds, and return what else there is to say of it."""
        kind = type(value)
        if isinstance(value, types.ModuleType):
            self._loose_modules[name] = value
            return value.__name__
        if isinstance(value, type):
            return self._enter_class(name, value)
        if kind is types.MethodType:
            return self._visit_entries(name, [("self", value.__self__), ("function", value.__func__)])
        if kind in (list, tuple):
            return kind.__name__, self._visit_entries(name, enumerate(value))
        if kind in (set, frozenset):
            return kind.__name__, self._visit_entries(name, enumerate(sorted(value, key=repr)))
        if kind in (dict, types.MappingProxyType):
            return self._visit_entries(name, value.items())
        if kind is property:
            return self._visit_entries(name, enumerate([value.fget, value.fset]))
        if isinstance(value, _GENERATORS) and is_library_class(kind):
            return self._enter_generator(name, value)
        if kind is types.GeneratorType and value.gi_frame is not None:
            self.give_up(name, "is a generator, whose next values cannot be known")
            return value.gi_frame.f_lasti, self._visit_entries(name, dict(value.gi_frame.f_locals).items())
        if hasattr(kind, "__get__") or isinstance(value, types.BuiltinFunctionType | np.ufunc):
            return self._enter_callable(name, value)
        return self._enter_instance(name, value)

    def _visit_entries(self, name: str, entries: Iterable[tuple[Any, Any]]) -> object:
        """In a long record the plain entries get no parts of their own, or it would use up the whole walk."""
        pairs = list(entries)
        self.lengths[name] = len(pairs)
        is_long = len(pairs) > _MOST_ENTRIES
        summary: list[object] = []
        for place, (key, entry) in enumerate(pairs):
            if is_long and is_plain_data(key) and is_plain_data(entry):
                summary.append((key, entry))
                continue
            if not is_plain(key):
                self.visit(f"{name}.keys[{place}]", key)
            label = key if is_plain(key) else place
            self.visit(f"{name}[{label!r}]", entry)
            summary.append(label)
        return summary

    def _visit_named(self, name: str, values: Mapping[str, Any]) -> None:
        for key, value in list(values.items()):
            self.visit(f"{name}.{key}", value)

    def _enter_generator(self, name: str, generator: Any) -> object:
        """A seed that the user chose is a part like any other. The state moves on with every call."""
        self.found.may_draw = True
        self.found.generators[name] = digest(_state_of(generator))
        seeds = getattr(getattr(generator, "bit_generator", generator), "seed_seq", None)
        is_chosen = isinstance(seeds, np.random.SeedSequence) and np.max(seeds.entropy) < 2**64  # type: ignore[arg-type]
        return type(generator).__name__, seeds if is_chosen else None

    def _note_draws_in_torch(self) -> None:
        self._enter_generator("torch's random generator", torch.default_generator)

    def _check_library(self, name: str, module_name: object, title: str) -> None:
        self.uses_torch |= str(module_name).partition(".")[0] == "torch"
        if not (is_library(module_name) and is_self_contained(str(module_name), title)):
            self.give_up(name, f"is {module_name}.{title}, which may depend on more than its arguments")
        elif str(module_name).startswith(("numpy.random", "random", "_random")):
            self.found.may_draw = True
        elif str(module_name).startswith("torch") and _DRAWS_IN_TORCH.fullmatch(title):
            self._note_draws_in_torch()

    def _enter_callable(self, name: str, value: Any) -> object:
        """A function that is a library's or compiled, or something that wraps a user's."""
        kind = type(value)
        if not is_library_class(kind) and not kind.__name__.startswith(("cython_function", "fused_cython")):
            return self._enter_instance(name, value)
        if kind is types.FunctionType:
            self._visit_closure(name, value)
            self._check_library(name, value.__globals__["__name__"], value.__code__.co_name)
            return value.__globals__["__name__"], value.__code__.co_qualname
        if kind.__module__.startswith("numba."):
            self.give_up(name, "is compiled by Numba, with the values and the overloads of that time")
        if (attribute := _WRAPS_IN.get(kind.__name__)) is not None:
            self.visit(f"{name}.wrapped", getattr(value, attribute))
            return kind.__name__
        owner = getattr(value, "__objclass__", getattr(value, "__self__", None))
        title = getattr(value, "__name__", None)
        if title is None:
            return self._enter_instance(name, value)
        if owner is not None and not isinstance(owner, types.ModuleType):
            self.visit(f"{name}.self", owner)
        elif isinstance(value, np.ufunc):
            if not any(getattr(sys.modules.get(module), title, None) is value for module in ("numpy", "scipy.special")):
                self.give_up(name, "is a ufunc that neither NumPy nor SciPy has made")
        else:
            self._check_library(name, getattr(value, "__module__", None), title)
        return title

    def _enter_class(self, name: str, kind: type) -> object:
        if is_library_class(kind):
            self._check_library(name, kind.__module__, kind.__name__)
            self._library_classes[kind] = name
            return kind.__module__, kind.__qualname__
        named: set[str] = set()
        for place, base in enumerate(kind.__mro__):
            if is_library_class(base):
                self.visit(f"{name}.bases[{place}]", base)
                continue
            for key, member in list(vars(base).items()):
                if key in _NO_CODE or isinstance(member, _OF_THE_LAYOUT):
                    continue
                if isinstance(member, types.MethodDescriptorType | types.WrapperDescriptorType):
                    if not is_library_class(member.__objclass__):
                        self.give_up(name, f"is the class {base.__name__}, whose code is compiled")
                    continue
                # What a subclass overrides can still be reached, through `super`.
                self.visit(f"{name}.{base.__name__}.{key}" if key in named else f"{name}.{key}", member)
                named.add(key)
        for field in fields(kind) if is_dataclass(kind) else ():
            self._visit_entries(f"{name}.{field.name}.metadata", field.metadata.items())
        self.visit(f"{name}.metaclass", type(kind))
        return [base.__name__ for base in kind.__mro__]

    def _visit_closure(self, name: str, function: types.FunctionType, skipped: Iterable[str] = ()) -> None:
        for variable, value in _closure_of(function).items():
            if variable not in skipped:
                self.visit(f"{name}.{variable}", value)

    def _enter_function(self, name: str, function: types.FunctionType) -> None:
        code = function.__code__
        closure = _closure_of(function)
        modules = {variable: value for variable, value in closure.items() if isinstance(value, types.ModuleType)}
        self._visit_closure(name, function, skipped=modules)
        for key, defaults in (("defaults", function.__defaults__), ("keywords", function.__kwdefaults__)):
            if defaults is not None:
                self.visit(f"{name}.{key}", defaults)
        attributes = vars(function) | {"__name__": function.__name__}
        if "__signature__" in attributes:  # a wrapper may have one, which tells us only the arguments' names
            attributes["__signature__"] = list(getattr(attributes["__signature__"], "parameters", ()))
        self._visit_named(name, attributes)
        reached: dict[str, Any] = {}
        scope = ChainMap(function.__globals__, vars(builtins))
        for mention in mentions(code):
            if mention.is_global and mention.name in scope:
                value = scope[mention.name]
            elif not mention.is_global and mention.name in modules:
                value = modules[mention.name]
            else:
                continue
            path, value = _through_modules(mention.name, value, mention.attributes)
            reached[path] = value
        self._visit_named(name, reached)
        for inner in nested_codes(code):
            self._check_words(name, inner, {path.partition(".")[0] for path in reached if "." in path})

    def _check_words(self, name: str, code: types.CodeType, modules: set[str]) -> None:
        self._words.update(code.co_names)
        for before, step in itertools.pairwise(instructions(code)):
            word = step.argval
            self.compares |= step.opname == "COMPARE_OP"
            self.writes |= writes_in_place(step)
            if loads_method(step) and str(before.argval) not in modules:
                self.methods.add(word)
            if step.opname == "IMPORT_NAME":
                self._visit_import(name, word)
            elif step.opname not in ("LOAD_ATTR", "LOAD_METHOD"):
                continue
            elif may_read(word) or (is_special(word) and not _HARMLESS_SPECIALS.fullmatch(word)):
                self.give_up(name, f"uses {word}, which may bring in values from outside")
            elif word in _METHODS_THAT_DRAW_IN_TORCH:
                self._note_draws_in_torch()
            elif word == "rvs":
                self._enter_generator("NumPy's random generator", np.random.random.__self__)  # type: ignore[attr-defined]

    def _visit_import(self, name: str, module_name: str) -> None:
        for imported in dict.fromkeys([module_name, module_name.partition(".")[0]]):
            module = sys.modules.get(imported)
            # Whether a user's module has been imported yet depends on what ran before.
            if module is not None and is_library(imported):
                self.visit(f"{name}.{imported}", module)
            else:
                self.give_up(name, f"imports {module_name} while it runs")

    def _enter_instance(self, name: str, value: Any) -> object:
        kind = type(value)
        self.visit(f"{name}.type", kind)
        if isinstance(value, nn.Module):
            self.networks[name] = value
            if isinstance(value, nn.modules.dropout._DropoutNd) and value.training:
                self._note_draws_in_torch()
        if labelled.is_labelled(value):
            self._enter_labelled(name, value)
            return None
        if is_library_class(kind) and not is_self_contained(kind.__module__, kind.__name__):
            self._note_if_iterator(name, value)
            return _glance_at(value)
        attributes = _attributes_of(value)
        self._visit_named(name, attributes)
        return sorted(attributes), self._enter_library_part(name, value)

    def _enter_library_part(self, name: str, value: Any) -> object:
        """What a library's class keeps beside the attributes, as pickling would find it. Nothing is pickled."""
        base = next(kind for kind in type(value).__mro__ if is_library_class(kind))
        if (
            base.__module__.startswith(("abc", "typing", "torchdarn."))
            or base is object
            or isinstance(value, nn.Module)
        ):
            return None
        if isinstance(value, np.ndarray) and value.dtype.hasobject:
            return value.shape, self._visit_entries(name, enumerate(np.asarray(value).ravel().tolist()))
        if isinstance(value, np.ndarray | torch.Tensor):
            return self._digest_of_numbers(value)
        if not is_self_contained(base.__module__, base.__name__):
            return None
        if base.__module__.partition(".")[0] in ("pandas", "xarray"):
            self.give_up(name, f"is a {base.__name__}, which is not known")
        reduced = base.__reduce_ex__(value, 2)  # type: ignore[call-arg]
        if isinstance(reduced, str):  # the name of something of which there is only one
            return reduced
        _, arguments, *rest = reduced
        state = rest[0] if rest else None
        is_attributes = isinstance(state, dict) and state.keys() <= getattr(value, "__dict__", {}).keys()
        if not is_attributes:
            self.visit(f"{name}.state", state)
        items = [item for part in rest[1:] if isinstance(part, Iterator) for item in part]
        return self._visit_entries(f"{name}.content", enumerate([*arguments, *items]))

    def _enter_labelled(self, name: str, value: Any) -> None:
        if labelled.count_values(value) > (_QUICK_NUMBERS if self._is_quick else _MOST_FROM_A_FILE):
            self._cut_short(name)
        else:
            self._visit_named(name, labelled.parts_of(value))

    def _check_library_classes(self) -> None:
        """A user may have added to one, as by registering an accessor with pandas or xarray."""
        for kind, name in self._library_classes.items():
            for base in kind.__mro__:
                for word in self._words & vars(base).keys():
                    member = vars(base)[word]
                    accessor = getattr(member, "__dict__", {}).get("_accessor")
                    is_added = isinstance(member, types.FunctionType) and not is_library_function(member)
                    if (is_added and not is_special(word)) or (accessor and not is_library(accessor.__module__)):
                        self.give_up(name, f"has {word}, which has been added to the class {base.__name__}")

    def _visit_loose_modules(self) -> None:
        """Of each, every attribute that any of the code names."""
        done: set[tuple[str, str]] = set()
        while waiting := [
            (name, word)
            for name, module in self._loose_modules.items()
            for word in sorted(self._words & vars(module).keys())
            if (name, word) not in done and not is_special(word)
        ]:
            for name, word in waiting:
                done.add((name, word))
                self.visit(f"{name}.{word}", vars(self._loose_modules[name])[word])
        for name, module in self._loose_modules.items():
            if is_library(module.__name__):
                self._check_library(name, module.__name__, "")
            if self._words & _LOOKS_UP_BY_TEXT or ("__getattr__" in vars(module) and not is_library(module.__name__)):
                self.give_up(name, "is a module whose attributes may be chosen while the code runs")


def _glance_at(value: Any) -> object:
    """At an object such as a logger, whose insides differ in each process and prove nothing."""
    if isinstance(value, io.IOBase) and not value.closed and value.readable() and value.seekable():
        return value.tell()  # a model may take its forcing from a file, line by line
    if hasattr(type(value), "qsize"):
        return value.qsize()
    return str(value) if isinstance(value, PurePath) else None


def _closure_of(function: types.FunctionType) -> dict[str, Any]:
    found = {}
    for variable, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        try:
            found[variable] = cell.cell_contents
        except ValueError:  # it has no value yet
            continue
    return found


def _through_modules(path: str, value: Any, attributes: tuple[str, ...]) -> tuple[str, Any]:
    """From `np` to `np.linalg.norm`: as far as the attributes are those of modules."""
    for attribute in attributes:
        if not isinstance(value, types.ModuleType) or is_special(attribute):
            break
        # A library may import a part only when it is asked for. A module that is not self-contained stays whole.
        if is_library(value.__name__) and not (is_self_contained(value.__name__) and hasattr(value, attribute)):
            break
        if attribute not in vars(value) and not is_library(value.__name__):
            break
        path = f"{path}.{attribute}"
        value = getattr(value, attribute)
    return path, value


def _attributes_of(value: Any) -> dict[str, Any]:
    """Those in its dict and in its slots. A class of ours may name some that change no number."""
    found = dict(getattr(value, "__dict__", {}))
    for kind in type(value).__mro__:
        for key, member in vars(kind).items():
            if isinstance(member, types.MemberDescriptorType) and "__slots__" in vars(kind) and hasattr(value, key):
                found[key] = member.__get__(value)
    if isinstance(value, nn.Module):  # each layer has a dozen empty tables of hooks
        found = {key: entry for key, entry in found.items() if not (isinstance(entry, dict | set) and not entry)}
    return {key: entry for key, entry in found.items() if key not in getattr(type(value), "not_compared", ())}


def take_fingerprint(functions: Mapping[str, object]) -> Fingerprint:
    """Of these, by name."""
    return Walk(functions).found


def with_own_state(uncalled: Fingerprint, functions: Mapping[str, object]) -> Fingerprint:
    """The fingerprint from before the functions were called, which now knows what those calls have changed."""
    return replace(uncalled, own_state=uncalled.changed_parts(take_fingerprint(functions)))
