import math

import pytest
import torch

import torchsperm as ts
from torchsperm.flows.choice import flow_of
from torchsperm.flows.custom import CustomFlow
from torchsperm.flows.unsteady import UnsteadyShear, core_radius, eddy_lifetime
from torchsperm.numerics.vectors import Vector, random_directions

STEADY = ts.preset("arbacia", shear_rate=3.0)
UNSTEADY = ts.preset("arbacia", shear_rate=2.0, flow="unsteady", exposure_time=30)


def directions(count, seed=0):
    vectors = random_directions(count, torch.Generator().manual_seed(seed)).stack().double()
    return vectors / vectors.norm(dim=1, keepdim=True)


def jacobian(flow, points, time):
    points = points.clone().requires_grad_()
    velocity = flow.velocity(Vector.unstack(points), time).stack()
    return torch.stack([torch.autograd.grad(u.sum(), points, retain_graph=True)[0] for u in velocity.T], dim=1)


def test_water_does_not_slip_on_the_rotating_egg():
    points = 100 * directions(200)
    rotation = torch.linalg.cross(torch.tensor([0, 0, -1.5]).double().expand(200, 3), points)
    torch.testing.assert_close(ts.velocity(STEADY, points), rotation)


def test_far_from_the_egg_the_flow_is_plain_shear():
    torch.testing.assert_close(
        ts.velocity(STEADY, [[3e5, 1e5, 2e5]]), torch.tensor([[3e5, 0, 0.0]]).double(), atol=1e-3, rtol=0
    )


def test_the_steady_flow_has_no_divergence():
    gradient = jacobian(flow_of(STEADY), directions(200) * torch.linspace(100, 900, 200)[:, None], torch.zeros(()))
    assert gradient.diagonal(dim1=1, dim2=2).sum(1).abs().max() < 1e-12


def swirl(x, y, z, t, rate):
    return rate * y * torch.cos(z / 900), rate * x * z / 700, t * x


@pytest.mark.parametrize(
    ("flow", "reach", "tolerance"),
    [(flow_of(STEADY), 600, 1e-10), (flow_of(UNSTEADY), 9000, 1e-5), (CustomFlow(swirl, torch.tensor(2.0)), 900, 1e-4)],
    ids=["steady", "unsteady", "custom"],
)
def test_vorticity_and_strain_match_autograd(flow, reach, tolerance):
    points, axes = directions(200) * torch.linspace(100, reach, 200)[:, None], directions(200, seed=1)
    time = torch.tensor(2.3).double()
    gradient, local = jacobian(flow, points, time), flow.local(Vector.unstack(points), time, Vector.unstack(axes))
    twist = gradient - gradient.mT
    close = {"atol": tolerance * 10, "rtol": 0}
    torch.testing.assert_close(local.vorticity.stack(), twist[:, [2, 0, 1], [1, 2, 0]], **close)
    torch.testing.assert_close(local.strain.stack(), ((gradient + gradient.mT) @ axes[..., None])[..., 0] / 2, **close)
    torch.testing.assert_close(local.divergence + torch.zeros(200).double(), torch.einsum("nii->n", gradient), **close)
    torch.testing.assert_close(local.velocity.stack(), flow.velocity(Vector.unstack(points), time).stack())


def test_unsteady_rate_has_the_nominal_rms_and_decays_like_a_lamb_oseen_vortex():
    flow = UnsteadyShear.realise(UNSTEADY)
    along, across = flow.axes(torch.linspace(0, eddy_lifetime(2.0), 1001).double()[:-1])
    assert along.dot(along).mean().sqrt() == pytest.approx(2.0, rel=1e-6)
    assert along.dot(across).abs().max() < 1e-12

    time, core = torch.tensor(3.0).double(), core_radius(2.0, 1e-6)
    along, across = flow.axes(time)
    assert core == pytest.approx(7.1 * math.sqrt(1e6 / 2))
    assert flow.velocity(across * core, time).x == pytest.approx(along.x * core * (1 - math.exp(-1)))


def test_unsteady_axes_diffuse_at_the_stated_rate():
    flow = UnsteadyShear.realise(UNSTEADY.replace(exposure_time=400))
    lag = 16 / flow.nodes_per_second
    times = torch.arange(8000) * lag
    overlap = flow.axes(times)[1].dot(flow.axes(times + lag)[1])
    assert overlap.mean() == pytest.approx(
        math.exp(-2 * math.pi * 2.0 * lag), abs=4 * overlap.std().item() / math.sqrt(8000)
    )


def test_dissipation_gives_the_shear_rate():
    assert ts.shear_from_dissipation(1e-8, 0.5, 1e-6) == pytest.approx(0.05)
