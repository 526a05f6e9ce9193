"""What ordinary users write is compiled and right. Anything else runs eagerly, and the warning names it."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchsperm as ts
from torchsperm.compiler import choice, program
from torchsperm.compiler.choice import compiled
from torchsperm.compiler.formulas import WIDEST_VECTOR, Formula
from torchsperm.compiler.program import Unsupported
from torchsperm.dynamics.batch import Engine
from torchsperm.numerics.lookup import Lookup

from .models import compiled_values, ends, launch_of

GRID = torch.arange(4 * 5 * 12.0).reshape(4, 5, 12).sin()
LINE = GRID[1, :, 2]
EDGES = torch.tensor([-2.0, -1.0, 0.0, 0.0, 1.0, 3.0])


def assert_same(functions, *inputs):
    for number, (function, found) in enumerate(zip(functions, compiled_values(functions, *inputs), strict=True)):
        expected = function(*(x.clone() for x in inputs))
        torch.testing.assert_close(found, expected, rtol=0, atol=0, equal_nan=True, msg=f"function {number}")


def test_look_ups_in_tables():
    i, j = torch.cartesian_prod(torch.arange(-4, 4), torch.arange(-5, 5)).T
    functions = [
        lambda i, j: LINE[j],
        lambda i, j: LINE[j.int()] - LINE[i + 1],
        lambda i, j: GRID[i, j, 3],
        lambda i, j: GRID[i, j][:, 11],
        lambda i, j: GRID[i][:, 4, 7],
        lambda i, j: GRID[:, j][2, :, 1],
        lambda i, j: GRID[..., j][3, 2],
        lambda i, j: GRID[i, :, j][:, 2],
        lambda i, j: GRID[2, 1:, j][1],
        lambda i, j: GRID.permute(2, 1, 0)[j, j, i],
        lambda i, j: GRID[i, j, :2][:, 1],
        lambda i, j: GRID[torch.stack([i, -1 - i], -1), j[:, None], 0][:, 1],
        lambda i, j: GRID.double()[i, j, j],
        lambda i, j: (GRID > 0)[i, j][:, 9],
        lambda i, j: LINE[(GRID * 4).long()[i, j, 0]],
        lambda i, j: GRID.take(i * j) + LINE.gather(0, i + 4 - (i > 0) * 3) + GRID.index_select(1, j % 5)[1, :, 1],
        lambda i, j: torch.bucketize(j / 2 + 0 / i, EDGES) + 9 * torch.searchsorted(EDGES, j / 2, side="right"),
    ]
    assert_same(functions, i, j)


@pytest.mark.parametrize(
    ("look_up", "index"),
    [*((LINE.__getitem__, index) for index in (5, -6, 2**40, -(2**63))), (lambda i: LINE.gather(0, i), -1)],
)
def test_a_look_up_outside_a_table_gives_no_number(look_up, index):
    with pytest.raises(IndexError):
        compiled_values([look_up], torch.tensor([0, index, 1]))


def test_a_path_that_leaves_a_users_table_ends_the_run(fresh_compiler):
    def flow(x, y, z, t, shear_rate):
        return LINE[(3 * t).long()], 0, 0

    launch = launch_of(flow=flow, chemotaxis=False, corotation=False, exposure_time=1, duration=2)
    with pytest.raises(ts.SimulationError, match="no index leaves its table"):
        ends(launch)
    assert not choice.fallbacks()


def test_views_masks_and_changes_in_place():
    def through_a_view(x, y):
        both = torch.stack([x, y], -1)
        first = both[:, 0]
        first -= 100
        both.T[1].mul_(2).clamp_(max=1)
        return both.sum(-1) + first

    def on_copies(x, y):
        for copy in (x.clone(), x.to(torch.float32, copy=True), x[:, None].sum(-1), x[:, None].max(1).values, x**1):
            copy += y
        return x

    def on_the_same(x, y):
        for same in (x.float(), x.reshape(-1), x.detach(), x.unsqueeze(0)):
            same += y
        return x

    def filled(x, y):
        u = x.new_zeros(len(x), 3)
        u[:, 0] = y
        u[:, 1].fill_(value=4)
        u[:, 2].copy_(x)
        u[u < -1] = 2
        return u.sum(-1) * torch.empty_like(x).fill_(2) + x.zero_()

    def masked(x, y):
        inside = x * x + y * y < 9
        u = torch.zeros_like(x)
        u[inside] = -y[inside] * x[inside]
        u[~inside] += 3
        x[y > 1] = math.nan
        return u + x

    def masked_rows(x, y):
        u = torch.stack([x, y], -1)
        u[x > 0] = u[x > 0].flip(-1)
        u[y < 0, 1] = 5
        u.T[:, x == 1] *= 2
        return u[:, 0] - 9 * u[:, 1]

    x, y = torch.cartesian_prod(torch.arange(-4.0, 5), torch.arange(-4.0, 5)).T
    assert_same([through_a_view, on_copies, on_the_same, filled, masked, masked_rows], x, y)


def network(*widths):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        layers = [part for pair in itertools.pairwise(widths) for part in (nn.Linear(*pair), nn.Tanh())]
    return nn.Sequential(*layers[:-1])


class NetworkFlow(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = network(3, 16, 16, 3)

    def forward(self, x, y, z, t, shear_rate):
        return (100 * self.layers(torch.stack([x, y, z], -1) / 300)).unbind(-1)


def test_networks_serve_as_a_flow_with_corotation_and_as_a_field(fresh_compiler):
    layers = network(4, 12, 1).double()

    def field(x, y, z, t):
        return layers(torch.stack([x / 99, y / 99, z / 99, t], -1)).squeeze().exp()

    launch = launch_of(cells=50, duration=0.2, flow=NetworkFlow(), field=field, corotation=True)
    found = ends(launch)
    assert Engine().kernel(launch).way == "native" and not choice.fallbacks()
    # In µm. The central differences of the flow are right to 10⁻⁴, and a cell swims 10 µm.
    torch.testing.assert_close(found[:3], ends(launch, compiled=False)[:3], rtol=0, atol=1e-3)


def as_a_step(function):
    """The kernel of a step that applies the function once, and what it makes of two numbers."""

    def step(state, rows, tables):
        return torch.stack([function(state[0].clone()).to(state.dtype), torch.ones_like(state[1])])

    state = torch.tensor([[1.0, 4.0], [0.0, 0.0]])
    rows = torch.zeros(1, 2)
    kernel = compiled(step, 1, function, "cpu", lambda: (state.clone(), rows, []))
    kernel.advance(state, rows, [])
    return kernel, state[0]


def under_a_mask(x):
    x[x < 2] = LINE[x[x < 2].long() * 3]
    return x


def by_autograd(x):
    with torch.enable_grad():
        return torch.autograd.grad(x.requires_grad_().square().sum(), x)[0]


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (torch.lgamma, "lgamma"),
        (torch.special.bessel_j0, "bessel_j0"),
        (lambda x: x.round(decimals=1), "round with decimals"),
        (lambda x: x.double() % 3, "a remainder in float64"),
        (lambda x: 2 ** x.long(), "a power of whole numbers"),
        (lambda x: x.half(), "half"),
        (lambda x: (x * 1j).imag, "complex"),
        (lambda x: torch.from_numpy(np.sqrt(x.numpy())), "NumPy"),
        (lambda x: x if (x > 0).all() else -x, "Python's `if`"),
        (lambda x: x + 0 * torch.rand_like(x), "rand_like"),
        (lambda x: torch.zeros(len(x)).add_(x), "use zeros_like"),
        (lambda x: torch.where(x > 2, x, -x, out=torch.empty_like(x)), "where with out"),
        (lambda x: x[:, None].sum(-1, dtype=torch.float64), "sum with these arguments"),
        (lambda x: x.type("torch.LongTensor") / 3, "type without a dtype"),
        (under_a_mask, "for the cells of a mask"),
        (by_autograd, "autograd"),
    ],
)
def test_anything_else_runs_eagerly_and_one_line_names_it(fresh_compiler, caplog, function, named):
    kernel, found = as_a_step(function)
    (line,) = choice.fallbacks()
    assert kernel.way == "eager" and choice.has_eager_steps() and named in line and "\n" not in line
    assert caplog.text.count(line) == 1
    torch.testing.assert_close(found, function(torch.tensor([1.0, 4.0])).float())


@pytest.mark.parametrize("function", [lambda x: x.cumsum(0), lambda x: x * len(x), lambda x: x - x.mean()])
def test_code_that_looks_across_cells_is_not_taken_for_that_of_one_cell(fresh_compiler, function):
    assert as_a_step(function)[0].way == "eager"


def test_a_program_that_is_too_long_runs_eagerly(fresh_compiler, monkeypatch):
    monkeypatch.setattr(program, "MOST_NODES", 50)
    assert "more than 50 operations" in as_a_step(lambda x: sum(x * k for k in range(99)))[0].why


def test_a_users_mistake_is_raised_and_is_no_reason_to_fall_back(fresh_compiler):
    with pytest.raises(NameError):
        as_a_step(lambda x: misspelt)  # noqa: F821
    assert not choice.fallbacks()


def test_a_tensor_from_an_earlier_trace_is_refused():
    kept = []
    compiled_values([lambda x: kept.append(x) or x], torch.ones(1))
    with pytest.raises(Unsupported, match="kept from an earlier call"):
        compiled_values([lambda x: x + kept[0]], torch.ones(1))


@pytest.mark.parametrize("cells", [1, 3, 16, 17, 1001])
def test_a_formula_takes_any_number_of_cells(fresh_compiler, cells):
    formula = Formula(lambda x, scale: (x * scale, x > 2, x.long()))
    x = torch.arange(2.0 * cells)[::2]
    found = formula(x, torch.tensor(3.0))
    assert all(map(torch.equal, found, (3 * x, x > 2, x.long()))) and not choice.fallbacks()


def test_an_iterated_formula_reads_what_the_time_before_has_written(fresh_compiler):
    formula = Formula(lambda state, varying: (state[0] + varying[0],))
    varying = torch.arange(5.0 * WIDEST_VECTOR).reshape(5, -1)
    (states,) = formula.iterated([torch.zeros(WIDEST_VECTOR)], [varying])
    assert torch.equal(states[1:], varying.cumsum(0)) and not choice.fallbacks()


def test_a_formula_keeps_the_gradient_of_a_table():
    values = torch.arange(4.0, requires_grad=True)
    table = Lookup(values, 4, torch.zeros(()))
    Formula(lambda table, index: table[index])(table, torch.tensor([1, 1, 3])).sum().backward()
    assert values.grad.tolist() == [0, 2, 0, 1]
