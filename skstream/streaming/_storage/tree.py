"""A model as a tree of JSON values and a list of flat arrays, and back."""

import math
import re
from collections import UserList
from collections.abc import Callable
from enum import Enum
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator

from ..._compat.paths import current_fields
from .allowed import AllowList, is_named_tuple
from .frames import FRAME_KINDS
from .values import VALUE_KINDS, Kind

KINDS = VALUE_KINDS | FRAME_KINDS
_COLLECTIONS = {cls.__name__: cls for cls in (tuple, list, set, frozenset)}
# Dtypes whose bytes hold no pointers.
_FLAT_DTYPE = re.compile(r"[<>|][biufcmMSU]\d+(\[\w+\])?")

Node = dict[str, Any]


class UnknownNameError(ValueError):
    """A sound file names something that this program may not or cannot build."""


class Encoder:
    """Takes a model apart. The flat arrays gather in `arrays`."""

    def __init__(self, allowed: AllowList) -> None:
        self.arrays: list[NDArray[Any]] = []
        self._allowed = allowed
        # Holding each value keeps its address from being used again.
        self._seen: dict[int, tuple[Any, Node]] = {}
        self._n_shared = 0

    def encode(self, value: Any, where: str) -> Any:
        """Return the tree of a value; `where` is its place in the model."""
        cls = type(value)
        if value is None or cls in (bool, int, str):
            return value
        if cls is float and math.isfinite(value):
            return value
        # Two steps that draw from one RandomState must do so after loading too.
        if id(value) in self._seen:
            first = self._seen[id(value)][1]
            if "id" not in first:
                first["id"], self._n_shared = self._n_shared, self._n_shared + 1
            return {"type": "ref", "to": first["id"]}
        node: Node = {}
        if not isinstance(value, tuple | frozenset | float):
            self._seen[id(value)] = value, node
        described = self._describe(value, where)
        if "id" in node and described["type"] != "object":
            raise TypeError(f"Cannot save {where}: it contains itself. Use pickle.")
        node.update(described)
        return node

    def _items(self, values: Any, where: str) -> list[Any]:
        return [self.encode(item, f"{where}[{i}]") for i, item in enumerate(values)]

    def _fields(self, fields: dict[str, Any], where: str) -> Node:
        return {name: self.encode(v, f"{where}.{name}") for name, v in fields.items()}

    def _describe(self, value: Any, where: str) -> Node:
        cls = type(value)
        if cls in _COLLECTIONS.values():
            return {"type": cls.__name__, "items": self._items(value, where)}
        if cls is dict:
            pairs = [
                [self.encode(key, where), self.encode(item, f"{where}[{key!r}]")]
                for key, item in value.items()
            ]
            return {"type": "dict", "items": pairs}
        if cls in (np.ndarray, np.memmap):
            return self._array(value, where)
        for name, kind in KINDS.items():
            if kind.matches(value):
                return {
                    "type": name,
                    "parts": self._items(_split(kind, value, where), where),
                }
        if isinstance(value, UserList) and cls.__module__.startswith("sklearn."):
            # ColumnTransformer 1.6 wraps a list of columns to warn when it is read.
            return self._describe(value.data, where)
        if callable(value) and (label := self._allowed.name(value)):
            return {"type": "name", "name": label}
        return self._instance(value, where)

    def _array(self, array: NDArray[Any], where: str) -> Node:
        node = {"type": "array", "shape": array.shape}
        if array.dtype.kind in "OT":
            items = self._items(array.flat, where)
            return node | {"dtype": array.dtype.kind, "items": items}
        if not _FLAT_DTYPE.fullmatch(array.dtype.str):
            raise TypeError(
                f"Cannot save {where}, an array of dtype {array.dtype}. Use pickle."
            )
        # The layout decides the order of BLAS's sums, and so their last bits.
        array = array if array.flags.forc else array.copy("K")
        order: Any = "F" if np.isfortran(array) else "C"
        self.arrays.append(np.asarray(array).ravel(order))
        member = len(self.arrays) - 1
        return node | {"dtype": array.dtype.str, "order": order, "member": member}

    def _instance(self, value: Any, where: str) -> Node:
        cls: Any = type(value)
        name = self._allowed.name(cls)
        if name is None or self._allowed.find_class(name) is None:
            raise TypeError(f"Cannot save {where}: {_way_out(value)}")
        if isinstance(value, Enum):
            return {"type": "enum", "class": name, "name": value.name}
        if is_named_tuple(cls):
            fields = self._fields(value._asdict(), where)
            return {"type": "record", "class": name, "fields": fields}
        state = cls.__getstate__(value) or {}
        if not (_is_plain_class(cls) and type(state) is dict):
            raise TypeError(
                f"Cannot save {where}: a {cls.__name__} holds more than a dict of "
                "attributes. Use pickle."
            )
        return {"type": "object", "class": name, "fields": self._fields(state, where)}


def _split(kind: Kind, value: Any, where: str) -> tuple[Any, ...]:
    """Take a value apart, having seen that the parts would give it back."""
    try:
        twin = kind.build(*(parts := kind.split(value)))
        if kind is KINDS["pandas.array"] and str(twin.dtype) != str(value.dtype):
            raise ValueError(f"it would come back as {twin.dtype}")
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own
        what = getattr(value, "dtype", type(value).__name__)
        raise TypeError(
            f"Cannot save {where}, which holds {what} ({error}). Convert or drop it, "
            "or use pickle."
        ) from None
    return parts


def _is_plain_class(cls: Any) -> bool:
    """Tell whether an empty object and its attributes make the whole object."""
    return issubclass(cls, BaseEstimator) or (
        cls.__new__ is object.__new__
        and cls.__reduce__ is object.__reduce__
        and cls.__reduce_ex__ is object.__reduce_ex__
    )


def _way_out(value: Any) -> str:
    is_code = callable(value) and hasattr(value, "__name__")
    name = value.__name__ if is_code else type(value).__name__
    if name == "<lambda>":
        return (
            "it is a lambda, and a file holds no code. Define the function with def "
            "and pass it to save and load in trusted=[...]."
        )
    what = f"it is the callable {name}" if is_code else f"it is a {name}"
    return (
        f"{what}, which is not on the allow-list. Pass trusted=[{name}] to save and "
        "load, or use pickle."
    )


class Decoder:
    """Builds a model from its tree; `read` gives the bytes of a flat array."""

    def __init__(self, allowed: AllowList, read: Callable[[int], bytes]) -> None:
        self._allowed, self._read = allowed, read
        self._shared: dict[int, Any] = {}
        self.estimators: list[BaseEstimator] = []  # all that have been built

    def decode(self, node: Any) -> Any:
        """Return the value that a tree describes."""
        if node is None or type(node) in (bool, int, float, str):
            return node
        return self._keep(node, self._build(node))

    def _keep(self, node: Node, value: Any) -> Any:
        if "id" in node:
            self._shared[node["id"]] = value
        return value

    def _build(self, node: Node) -> Any:
        match node["type"]:
            case "ref":
                return self._shared[node["to"]]
            case "dict":
                return {self.decode(k): self.decode(v) for k, v in node["items"]}
            case "array":
                return self._array(node)
            case "name":
                return _known(self._allowed.find(node["name"]), node["name"])
            case "enum" | "record" | "object":
                return self._instance(node)
            case kind if kind in _COLLECTIONS:
                return _COLLECTIONS[kind](map(self.decode, node["items"]))
            case kind if kind in KINDS:
                return KINDS[kind].build(*map(self.decode, node["parts"]))
        raise ValueError(f"unknown type {node['type']!r}")

    def _array(self, node: Node) -> NDArray[Any]:
        dtype, shape = node["dtype"], node["shape"]
        if dtype in ("O", "T"):
            cells = np.fromiter(map(self.decode, node["items"]), object)
            return cells.astype(dtype).reshape(shape)
        if not _FLAT_DTYPE.fullmatch(dtype):
            raise ValueError(f"an array has the dtype {dtype!r}")
        # Memory is taken for the bytes that are there, never for the shape claimed.
        flat = np.frombuffer(self._read(node["member"]), dtype)
        return flat.reshape(shape, order=node["order"]).copy(node["order"])

    def _instance(self, node: Node) -> Any:
        cls = _known(self._allowed.find_class(node["class"]), node["class"])
        if issubclass(cls, Enum):
            return cls[node["name"]]
        if is_named_tuple(cls):
            return cls(**current_fields(node["class"], self._fields(node)))
        # Kept before its attributes are read, since they may refer back to it.
        instance = self._keep(node, object.__new__(cls))
        if hasattr(cls, "__setstate__"):
            cls.__setstate__(instance, self._fields(node))
        else:
            vars(instance).update(self._fields(node))
        if isinstance(instance, BaseEstimator):
            self.estimators.append(instance)
        return instance

    def _fields(self, node: Node) -> dict[str, Any]:
        return {name: self.decode(value) for name, value in node["fields"].items()}


def _known(found: Any, name: str) -> Any:
    if found is not None:
        return found
    if name.isidentifier():
        raise UnknownNameError(
            f"it needs your function or class {name}. Pass trusted=[{name}]."
        )
    raise UnknownNameError(f"it names {name!r}, which is not on the allow-list.")
