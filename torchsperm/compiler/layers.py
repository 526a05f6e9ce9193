"""The product of a cell's numbers with a matrix of weights, as in a layer of a network.

Written out, it would be two operations for each weight, and even a small network would take minutes to compile. So it
is one node, which calls a loop that reads the weights from a table.
"""

import functools
from string import Template

import torch
from torch import Tensor

from torchsperm.compiler.llvm_text import SCALARS, Module
from torchsperm.compiler.program import Node
from torchsperm.compiler.stand_in import StandIn

_MOST_WRITTEN_OUT = 16  # weights; a product with so few, such as a rotation, is quicker without a loop
_GROUP = 8  # outputs that are summed side by side; that keeps the multipliers busy, and fits in 16 registers
_ONE_TERM = Template("""
  %weight$K.at = getelementptr $SCALAR, ptr %own.weights, i64 $K
  %weight$K = load $SCALAR, ptr %weight$K.at
  %lane$K = insertelement $VECTOR poison, $SCALAR %weight$K, i32 0
  %spread$K = shufflevector $VECTOR %lane$K, $VECTOR poison, <$LANES x i32> zeroinitializer""")


def is_layer(left: Tensor, right: Tensor) -> bool:
    """Whether `left @ right` has a large matrix of real weights on one side."""
    weights = right if isinstance(left, StandIn) else left
    if isinstance(weights, StandIn) or left.dtype != right.dtype or not weights.is_floating_point():
        return False
    return weights.ndim == 2 and weights.numel() > _MOST_WRITTEN_OUT


def layer_product(left: Tensor, right: Tensor) -> Tensor:
    """`left @ right`, for which `is_layer` holds."""
    if not isinstance(left, StandIn):
        return right @ left.T if right.ndim == 1 else (right.mT @ left.T).mT
    inputs, outputs = right.shape
    if left.shape[-1] != inputs:
        raise RuntimeError(f"shapes {list(left.shape)} and {list(right.shape)} cannot be multiplied")
    program = left.program
    padded = torch.nn.functional.pad(right.detach().cpu(), (0, -outputs % _GROUP))
    table = program.constant(padded.reshape(inputs, -1, _GROUP).transpose(0, 1))  # [group, input, output]
    nodes = []
    for arguments in left.nodes.reshape(-1, inputs).tolist():
        layer = program.add("layer", left.dtype, *arguments, detail=(table, outputs))
        nodes += [program.add("output", left.dtype, layer, detail=(output,)) for output in range(outputs)]
    return StandIn.of(program, torch.tensor(nodes).reshape(*left.shape[:-1], outputs), left.dtype)


def write_layer(module: Module, node: Node, arguments: list[str]) -> list[str]:
    """Emit a call of the loop, and give its outputs."""
    table, outputs = map(int, node.detail)
    dtype = node.dtype
    groups = -(-outputs // _GROUP)
    function = f"void @layer.{SCALARS[dtype]}"
    heading = f"internal {function}(ptr %from, ptr %to, ptr %weights, i64 %inputs, i64 %groups) #0"
    module.define(heading, functools.partial(_write_loop, module, dtype))

    room = module.on_the_stack(len(arguments) + groups * _GROUP, dtype)

    def place(vector: int) -> str:
        return module.address(room, vector * module.lanes, dtype)

    for position, argument in enumerate(arguments):
        module.store(argument, place(position), dtype)
    results = place(len(arguments))
    weights = module.pointer("%tables", table)
    module.do(f"call {function}(ptr {room}, ptr {results}, ptr {weights}, i64 {len(arguments)}, i64 {groups})")
    return [module.load(place(len(arguments) + output), dtype) for output in range(outputs)]


def _write_loop(module: Module, dtype: torch.dtype) -> None:
    """For each group of outputs, add up each input times its weights."""
    vector = module.vector(dtype)
    before = module.block
    module.do("br label %each.group")

    module.begin("each.group")
    module.do(f"%group = phi i64 [0, %{before}], [%group.next, %summed]")
    module.do("%first.row = mul i64 %group, %inputs")
    module.do("br label %each.input")

    module.begin("each.input")
    module.do("%input = phi i64 [0, %each.group], [%input.next, %each.input]")
    for k in range(_GROUP):
        module.do(f"%sum{k} = phi {vector} [zeroinitializer, %each.group], [%sum{k}.next, %each.input]")
    value = module.load(module.address("%from", module.let(f"mul i64 %input, {module.lanes}"), dtype), dtype)
    module.do("%row = add i64 %first.row, %input")
    module.do(f"%own.weights = getelementptr [{_GROUP} x {SCALARS[dtype]}], ptr %weights, i64 %row")
    for k in range(_GROUP):
        module.do(_ONE_TERM.substitute(K=k, SCALAR=SCALARS[dtype], VECTOR=vector, LANES=module.lanes))
        module.named(f"%sum{k}.next", module.intrinsic("fmuladd", dtype, value, f"%spread{k}", f"%sum{k}"), dtype)
    module.do("%input.next = add i64 %input, 1")
    module.do("%more.inputs = icmp ult i64 %input.next, %inputs")
    module.do("br i1 %more.inputs, label %each.input, label %summed")

    module.begin("summed")
    outputs = module.address("%to", module.let(f"mul i64 %group, {_GROUP * module.lanes}"), dtype)
    for k in range(_GROUP):
        module.store(f"%sum{k}.next", module.address(outputs, k * module.lanes, dtype), dtype)
    module.do("%group.next = add i64 %group, 1")
    module.do("%more.groups = icmp ult i64 %group.next, %groups")
    module.do("br i1 %more.groups, label %each.group, label %done")
    module.begin("done")
