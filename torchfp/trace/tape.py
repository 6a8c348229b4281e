"""Recording a function's ATen calls as a graph without writes in place.

A call that the graph cannot express, such as `.item()` or a random draw, is noted as an *escape*.
"""

from __future__ import annotations

import contextlib
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch._C import DispatchKey, _functorch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves, tree_map_only

from torchfp.structure.domain import excusing
from torchfp.trace import autodiff
from torchfp.trace.aliases import Buffer, Layout, layout_of, storage_key
from torchfp.trace.graph import Graph, Node
from torchfp.trace.modes import Mode
from torchfp.trace.operations import FILLING, GATHERING, PRODUCTS, names
from torchfp.utils.limits import check_limits

aten = torch.ops.aten

# These hand a tensor's values to Python without an ATen call.
_LEAVING = names("numpy tolist __array__ __dlpack__ data_ptr untyped_storage storage __reduce_ex__ apply_ map_")
_FROM_LISTS = names("tensor as_tensor asarray new_tensor")
_RESHAPES = (aten.view.default, aten._unsafe_view.default, aten._reshape_alias.default)
_BY_STRIDES = names("as_strided")  # their arguments hold only for this layout in memory
_BOUND = PRODUCTS | names("sum select unsqueeze permute t transpose cat stack")
_IN_PYTHON = {"_local_scalar_dense": "item, or a branch on a value"}


def record(
    function: Callable[..., Any], *points: Tensor, is_differentiated: bool = True, widens: bool = False
) -> Graph:
    """The graph of a user's function at these points, of which the last is x and the others are held fixed.

    Args:
        is_differentiated: Whether autograd will differentiate it in x. What is hidden from autograd is then opaque.
        widens: Whether constants that the function computes in float32 are also computed in float64.
    """
    with autodiff.recording(points[-1]) as leaf:
        arguments = [*(each.detach().clone() for each in points[:-1]), leaf.clone()]
        arguments[-1] = arguments[-1] if is_differentiated else arguments[-1].detach()
        inputs = [*map(Node.given, points[:-1]), Node("input", leaf)]
        tape = Tape(inputs, arguments, inputs[-1] if is_differentiated else None)
        tape.wide = {} if widens else None
        with Guard(tape), tape:
            value = autodiff.call(function, *arguments)
    if not isinstance(value, Tensor):
        raise TypeError(f"the function returns a {type(value).__name__}")
    graph = Graph(inputs, [tape.node_of(value)])
    hidden = (node.spelling for node in graph.nodes if node.name == "opaque")
    return Graph(inputs, graph.outputs, [*tape.escapes, *hidden])


def is_same_at(function: Callable[..., Any], graph: Graph, x: Tensor) -> bool:
    """Whether a function and its recorded graph agree up to rounding, with x for each argument."""
    values: list[Tensor | None] = [None, None]
    both: list[Callable[..., Any]] = [function, graph]
    for position, own in enumerate(both):
        with excusing(RuntimeError), autodiff.recording(x) as leaf:
            given = [x.clone() for _ in graph.inputs[1:]]
            values[position] = torch.as_tensor(autodiff.call(own, *given, leaf.clone())).detach()
    true, replayed = values
    if true is None or replayed is None or true.shape != replayed.shape:
        return true is replayed
    largest = true.nan_to_num(0, 0, 0).abs().max().item() if true.numel() else 0.0
    return torch.allclose(true, replayed.to(true), 0.0, torch.finfo(x.dtype).eps ** 0.75 * largest, equal_nan=True)


def call(function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
    """The node of `function(*args, **kwargs)`, a torch function of ours whose `args` may be nodes; None if it gives
    None.
    """
    nodes = list({each: None for each in args if isinstance(each, Node) and each.varies})
    with torch.inference_mode(False), torch.enable_grad():  # constants keep their gradients
        tensors = {node: node.zeros() for node in nodes}
        given = [tensors.get(each, getattr(each, "value", None)) if isinstance(each, Node) else each for each in args]
        with Tape(nodes, list(tensors.values())) as tape:
            value = function(*given, **kwargs)
    return None if value is None else tape.node_of(value)


class _Schema(NamedTuple):
    name: str
    pure: Any  # the same operation without a write
    written: tuple[str, ...]
    is_in_place: bool


@cache
def _schema_of(func: Any) -> _Schema:
    name, arguments = func.overloadpacket.__name__, func._schema.arguments
    written = tuple(each.name for each in arguments if each.alias_info is not None and each.alias_info.is_write)
    is_in_place = written[:1] == (arguments[0].name,) if arguments else False
    if torch.Tag.view_copy in func.tags and not written:  # without writes in a graph, a copy is as good as a view
        name = name.removesuffix("_copy")
    if func in _RESHAPES or name == "view":  # a replay may meet other strides
        return _Schema("reshape", lambda tensor, shape, *_: tensor.reshape(shape), (), False)
    name = name.removesuffix("_") if is_in_place else name
    pure = getattr(aten, name, None) if written else func
    if not written and (torch.Tag.pointwise in func.tags or name in _BOUND):  # torch's own binding is called faster
        pure = getattr(torch._C._VariableFunctions, name, pure)
    return _Schema(name, pure, () if torch.Tag.inplace_view in func.tags else written, is_in_place)


class Tape(TorchDispatchMode):
    """A dispatch mode under which each call on a tensor that depends on the inputs adds a node."""

    def __init__(
        self,
        inputs: Sequence[Node],
        tensors: Sequence[Tensor],
        differentiated: Node | None = None,
        observe: Callable[[str, Any, Any], None] | None = None,
    ) -> None:
        """`tensors` hold the values of `inputs`, and autograd is to follow the input `differentiated`.

        `observe` gets the name, the arguments and the result of every call.
        """
        super().__init__()
        self.observe = observe
        self.escapes: list[str] = []
        self.buffers = {storage_key(each): Buffer(each, node) for node, each in zip(inputs, tensors, strict=True)}
        self.wide: dict[int, dict[Layout, tuple[Tensor, Tensor]]] | None = None  # by storage: a constant, and widened
        self._constants = defaultdict[int, list[Node]](list)
        self._tracked = {differentiated}  # the nodes that autograd must follow

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        """Keeps torch from importing its compiler at first use, which takes seconds."""
        return False

    def give(self, tensor: Tensor) -> Node:
        """Add an input besides x, which has its own storage. If it requires a gradient, detaching it is an escape."""
        node = Node.given(tensor)
        self.buffers[storage_key(tensor)] = Buffer(tensor, node)
        if tensor.requires_grad:
            self._tracked.add(node)
        return node

    def node_of(self, tensor: Tensor) -> Node:
        key = storage_key(tensor)
        if (buffer := self.buffers.get(key)) is None or not tensor.numel():
            self._constants[key].append(node := Node.constant(tensor))
            node.wide = None if tensor.requires_grad else self._wide_of(tensor)
            return node
        if (found := buffer.read(tensor)) is None:
            return _opaque(tensor, "a view of memory as another type")
        if found.name in ("pieces", "reshape") and not self._tracked.isdisjoint(found.operands):
            self._tracked.add(found)
        if found in self._tracked and not tensor.requires_grad and torch.is_grad_enabled() and not _is_resolved(found):
            return _opaque(tensor, "detach")
        return found

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = self._record(func, schema := _schema_of(func), args, kwargs or {})
        if self.observe:
            self.observe(schema.name, args, result)
        return result

    def _record(self, func: Any, schema: _Schema, args: Any, kwargs: dict[str, Any]) -> Any:
        if schema.name == "detach":  # the result is the same memory
            return func(*args, **kwargs)
        check_limits()
        if torch.Tag.nondeterministic_seeded in func.tags:
            self.escapes.append(f"{schema.name}, which is random")
            self.wide = None
        if schema.written:
            return self._write(func, schema, args, kwargs)
        if schema.name in FILLING or not any(map(self.varies, (*args, *kwargs.values()))):
            return func(*args, **kwargs) if self.wide is None else self._with_wide(func, args, kwargs)
        if func.is_view and self._is_read_later(schema.name, args[0]):
            return func(*args, **kwargs)
        operands = self._nodes(args)
        options = {name: self._nodes(each) for name, each in kwargs.items()}
        result = func(*args, **kwargs)
        if schema.name == "_linalg_check_errors":  # outside the domain a replay must raise as well
            operands[0].kwargs["check_errors"] = True
        elif isinstance(result, Tensor):
            self._bind(result, self._node(func, schema, result, operands, options))
        elif isinstance(result, list | tuple):
            for part, each in enumerate(result):
                if isinstance(each, Tensor):
                    self._bind(each, self._node(func, schema, each, operands, options, part))
        elif result is not None:
            self.escapes.append(_IN_PYTHON.get(schema.name, schema.name))
        return result

    def _with_wide(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Run a call on constants, and keep a float64 twin of a float32 result that may have been rounded."""
        result = func(*args, **kwargs)
        tensors = [each for each in tree_leaves(args) if isinstance(each, Tensor)]
        is_single = isinstance(result, Tensor) and result.dtype == torch.float32 and result.layout == torch.strided
        may_round = not (func.is_view or kwargs or _schema_of(func).name in GATHERING | FILLING)
        if is_single and tensors and (may_round or (not kwargs and any(self._wide_of(t) is not None for t in tensors))):
            with contextlib.suppress(RuntimeError):  # not every call has a kernel for float64
                wide = func(*tree_map_only(Tensor, self._widened, args))
                self.wide.setdefault(storage_key(result), {})[layout_of(result)] = result, wide  # type: ignore[union-attr]
        return result

    def _wide_of(self, tensor: Tensor) -> Tensor | None:
        known = self.wide and self.wide.get(storage_key(tensor))
        return known[layout_of(tensor)][1] if known and layout_of(tensor) in known else None

    def _widened(self, tensor: Tensor) -> Tensor:
        wide = self._wide_of(tensor)
        return wide if wide is not None else tensor.double() if tensor.dtype == torch.float32 else tensor

    def varies(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return storage_key(value) in self.buffers
        return type(value) in (list, tuple) and any(map(self.varies, value))

    def _nodes(self, value: Any) -> Any:
        if isinstance(value, Tensor):
            return self.node_of(value)
        return [self._nodes(each) for each in value] if type(value) in (list, tuple) else value

    def _is_read_later(self, name: str, tensor: Tensor) -> bool:
        """Whether a view's node is left until it is read. One that is only written to must not cost a
        read of its base.
        """
        is_current = layout_of(tensor) in self.buffers[storage_key(tensor)].views
        return name in _BY_STRIDES or not (is_current or tensor.is_complex() or name == "view_as_complex")

    def _node(self, func: Any, schema: _Schema, like: Tensor, args: Any, kwargs: Any, part: int | None = None) -> Node:
        node = Node(schema.name, like, schema.pure, args, kwargs, part=part)
        is_tracked = not self._tracked.isdisjoint(node.operands)
        has_mask = any(each.varies and each.dtype == torch.bool for each in node.operands)
        if torch.Tag.dynamic_output_shape in func.tags and (has_mask or schema.name not in ("index", "masked_select")):
            self.escapes.append(f"{schema.name}, whose shape depends on x")
            return _opaque(like, self.escapes[-1])
        if schema.pure is None:
            return _opaque(like, schema.name)
        if is_tracked and not torch.is_grad_enabled():
            return _opaque(like, "a torch.autograd.Function, or no_grad")
        if is_tracked and node.is_numeric:
            self._tracked.add(node)
        return node

    def _bind(self, tensor: Tensor, node: Node) -> None:
        if tensor.layout != torch.strided:
            self.escapes.append(f"{node.spelling}, which is sparse")
        elif (buffer := self.buffers.get(key := storage_key(tensor))) is not None:
            buffer.views.setdefault(layout_of(tensor), node)
        elif tensor.numel():
            self.buffers[key] = Buffer(tensor, node)

    def _write(self, func: Any, schema: _Schema, args: Any, kwargs: dict[str, Any]) -> Any:
        options = {name: each for name, each in kwargs.items() if name not in schema.written}
        targets = [args[0]] if schema.is_in_place else [kwargs[name] for name in schema.written if name in kwargs]
        is_overwritten = schema.name in ("copy", "fill", "zero")
        read = args[1:] if is_overwritten else args
        varies = any(map(self.varies, (*read, *options.values())))
        if len(targets) != 1 or not isinstance(target := targets[0], Tensor) or target.layout != torch.strided:
            if varies or self.varies(targets):
                self.escapes.append(f"{schema.name}, which writes to several tensors")
            return func(*args, **kwargs)
        operands = self._nodes(read) if varies else []
        options = {name: self._nodes(each) for name, each in options.items()} if varies else {}
        key, base = storage_key(target), target if target._base is None else target._base
        if self.wide:
            self.wide.pop(key, None)
        for constant in self._constants.pop(key, ()):
            constant.value = _copy_of(constant.value)
        before = Node.constant(_copy_of(base)) if varies and key not in self.buffers else None
        result = func(*args, **kwargs)
        if not target.numel() or not (varies or key in self.buffers):
            return result
        if not varies and not any(each.requires_grad for each in args[1:] if isinstance(each, Tensor)):
            node = Node.constant(target.clone())
        elif is_overwritten:
            source = operands[0] if varies else Node.constant(_copy_of(args[1]))
            moved = partial(Tensor.to, device=target.device)
            cast = Node("_to_copy", target, moved, (source,), {"dtype": target.dtype}, shape=source.shape)
            node = Node("expand", target, aten.expand.default, (cast, list(target.shape)))
            if source in self._tracked and node.is_numeric:
                self._tracked.add(node)
        else:
            node = self._node(func, schema, target, operands, options)
        if before is not None:
            self.buffers[key] = Buffer(base, before) if before.shape == base.shape else Buffer(target, node)
        self.buffers[key].write(target, node)
        return result


class Guard(Mode):
    """Notes as escapes the calls that read a tensor without the dispatcher, whose results would pass for constants."""

    def __init__(self, tape: Tape) -> None:
        super().__init__()
        self.tape = tape

    def handle(self, func: Any, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        name = getattr(func, "__name__", "")
        if name in _LEAVING and self.tape.varies(_unwrapped(args[0])):
            self.tape.escapes.append(name)
        if name in _FROM_LISTS and any(self.tape.varies(each) for each in args if type(each) in (list, tuple)):
            self.tape.escapes.append(f"{name} of a list of tensors")
        return func(*args, **kwargs)


def _is_resolved(node: Node) -> bool:
    """Whether it is the copy of a conjugated view, which torch makes below autograd before most calls."""
    return node.name == "clone" and node.args[0].name in ("_conj", "_neg_view")


def _unwrapped(tensor: Tensor) -> Tensor:
    while _functorch.is_functorch_wrapped_tensor(tensor):
        tensor = _functorch.get_unwrapped(tensor)
    return tensor


def _opaque(tensor: Tensor, reason: str) -> Node:
    node = Node.constant(tensor.detach().clone(), "opaque")
    node.spelling = reason
    return node


def _copy_of(tensor: Tensor) -> Tensor:
    """A clone that autograd follows, although a dispatch mode runs below autograd."""
    if not tensor.requires_grad:
        return tensor.clone()
    with torch._C._SetExcludeDispatchKeyGuard(DispatchKey.AutogradFunctionality, False):
        return tensor.clone()
