import dataclasses
import math

import numpy as np
import pytest
import torch
from scipy import stats

import torchsperm as ts
from torchsperm.dynamics.batch import Engine
from torchsperm.dynamics.events import Status
from torchsperm.fields.plume import recent_plume
from torchsperm.sampling import pasts, plan
from torchsperm.sampling.arena import Arena, Starts
from torchsperm.sampling.choice import choose_estimator
from torchsperm.sampling.chunks import Task, run_tasks
from torchsperm.sampling.guide import Guide, lessons_of
from torchsperm.sampling.legs import Guidance

SIGMAS = 3.5
RARE = ts.preset("arbacia", shear_rate=0.5, exposure_time=40, field="point-source", corotation=False)


def flux_of(scenario):
    plume = recent_plume(scenario)
    return choose_estimator(Arena.of(scenario, plume.field), plume, "flux")


def tally_of(flux, cells, guidance=Guidance(), seed=0):  # noqa: B008
    return run_tasks([Task(dataclasses.replace(flux, guidance=guidance), cells, seed, "")], Engine())[0]


def assert_agree(flux, *tallies):
    first, second = map(flux.curve, tallies)
    assert abs(first.p[-1] - second.p[-1]) < SIGMAS * math.sqrt(first.variance[-1] + second.variance[-1])


def test_the_guide_finds_a_known_chance_from_thinned_lessons():
    generator = torch.Generator().manual_seed(0)
    seen = 3 + 2 * torch.randn(40_000, 3, generator=generator)
    chance = (-1 + 0.5 * seen[:, 0] - 0.1 * seen[:, 1] ** 2 - 0.1 * seen[:, 0] * seen[:, 2]).sigmoid()
    hit = (torch.rand(len(seen), generator=generator) < chance).float()
    guide = Guide.learned([lessons_of(seen, hit, torch.ones_like(hit))], int(hit.sum()), 1e4)
    # Ten coefficients from 4096 lessons, each with a variance of at most 1/4.
    assert (guide.chance(seen) - chance).square().mean().sqrt() < 2 * math.sqrt(10 / 4096 / 4)
    least, most = guide.window(guide.chance(seen), torch.tensor(1.0), 0, False)
    assert least[hit > 0].median() == pytest.approx(1, abs=0.02) and (most >= 2 * least).all()
    torch.testing.assert_close(guide.window(guide.chance(seen), torch.tensor(1 / 16), 0, False)[0], least / 2)
    assert least.max() <= math.sqrt(1e4 / 2) + 1e-3


def test_too_few_hits_give_no_guide():
    seen, hit = torch.rand(500, 3), (torch.arange(500) < 5).float()
    assert Guide.learned([lessons_of(seen, hit, torch.ones(500))], 5, 400) is None


def swum(guidance, scenario, launch, weight, generator):
    """The result of the legs, and their number."""
    legs, ends, count = guidance.swim(scenario, launch, weight, generator), None, 0
    with pytest.raises(StopIteration) as finished:
        while True:
            ends, count = Engine().swim([leg.keyed(generator) for leg in legs.send(ends)]), count + 1
    return finished.value.value, count


def test_legs_without_a_guide_are_the_unbroken_paths():
    flux, generator = flux_of(RARE), torch.Generator().manual_seed(0)
    starts = Starts.joined([starts for starts, _ in flux.draw(500, generator)])
    launch = flux.onward(starts, generator)
    found, count = swum(Guidance(learns=True), RARE, launch, starts.weight, generator)
    ((_, whole),) = Engine().swim([launch])
    hits, order = found.hits.launch.sort()
    assert count > 2 and len(hits) > 20 and torch.equal(hits, (whole.status == Status.HIT).nonzero()[:, 0])
    assert found.steps == pytest.approx(int(whole.steps.ceil().sum()), abs=2)  # float32 may round a fraction away
    torch.testing.assert_close(found.hits.time[order], (starts.time + whole.steps * launch.course.dt)[hits])
    torch.testing.assert_close(found.hits.reach[order], whole.reach[hits])


def test_copies_keep_their_launchs_weight_and_teach_its_chance():
    scenario = RARE.replace(rotational_diffusion=0.05)
    flux, generator = flux_of(scenario), torch.Generator().manual_seed(0)
    starts = Starts.joined([starts for starts, _ in flux.draw(300, generator)])
    launch, weight = flux.onward(starts, generator), torch.ones_like(starts.time)
    # It gives every cell an even chance, and asks for a weight of at most 2·√2/10. So each becomes four copies.
    guide = Guide(torch.zeros(10), torch.ones(10), torch.zeros(11, 11), usual=0.5, weight=0.1)
    found, _ = swum(Guidance(guide, learns=True), scenario, launch, weight, generator)
    copies = found.hits.launch.bincount()
    assert (found.hits.weight == 0.25).all() and set(copies.tolist()) == {0, 1, 2, 3, 4}
    lessons = found.lessons(found.hits.weight)
    assert lessons[lessons[:, -1] > 0, -3].sum() == pytest.approx(len(found.hits.launch))


@pytest.mark.parametrize("changes", [{}, {"corotation": True, "binding_rate": 6000}], ids=["plain", "noisy"])
def test_even_a_guide_that_has_it_backwards_leaves_p_unbiased(changes):
    flux = flux_of(RARE.replace(**changes))
    plain = tally_of(flux, 12_000, Guidance(learns=True))
    guide = Guide.learned([plain.lessons], plain.hits, 1e4)
    backwards = dataclasses.replace(guide, form=-guide.form, usual=0.99, lowest_rate=0.3)
    good, bad = (tally_of(flux, 20_000, Guidance(one), seed=1) for one in (guide, backwards))
    assert bad.hits < 0.85 * good.hits
    assert_agree(flux, plain, good)
    assert_agree(flux, plain, bad)


def test_the_control_variate_keeps_p_and_its_errors_at_every_time_and_saves_steps():
    flux = flux_of(RARE.replace(shear_rate=0.1))
    first = tally_of(flux, 4000, Guidance(learns=True))
    guide = Guide.learned([first.lessons], first.hits, 1e4)
    plain = tally_of(flux, 40_000, Guidance(guide), seed=1)
    tallies = [tally_of(flux, 1500, Guidance(guide, is_control=True), seed) for seed in range(2, 62)]
    total = sum(tallies[1:], tallies[0])
    for time in (20, 40, -1):
        found, expected = (flux.curve(tally) for tally in (total, plain))
        error = math.sqrt(found.variance[time] + expected.variance[time])
        assert found.p[time] == pytest.approx(expected.p[time], abs=SIGMAS * error)
        p, variance = np.array([(curve.p[time], curve.variance[time]) for curve in map(flux.curve, tallies)]).T
        assert stats.chi2.ppf(0.001, 59) < 59 * p.var(ddof=1) / variance.mean() < stats.chi2.ppf(0.999, 59)
    assert total.steps * found.variance[-1] < 0.7 * plain.steps * expected.variance[-1]
    # A guide that promises too much is corrected by the cells that are followed.
    boastful = dataclasses.replace(guide, form=guide.form + torch.diag(torch.eye(11)[0] * 3))
    assert_agree(flux, plain, tally_of(flux, 40_000, Guidance(boastful, is_control=True), seed=62))


def test_the_guide_saves_steps_on_a_long_filament():
    scenario = RARE.replace(shear_rate=1, exposure_time=360)
    guided = ts.simulate([scenario], ts.Sampling(rel_error=0.05))[0]
    plain = ts.simulate([scenario], ts.Sampling(cells=6000, common_random_numbers=True))[0]
    assert guided.steps * (guided.se / guided.p) ** 2 < 0.7 * plain.steps * (plain.se / plain.p) ** 2


def test_the_share_that_is_traced_back_corrects_the_others(monkeypatch):
    flux, generator = flux_of(RARE.replace(exposure_time=10)), torch.Generator().manual_seed(0)
    back = flux.backward(flux.draw(100_000, generator)[2][0])
    exact = pasts.crowding(flux.arena, Engine().swim([back])[0])
    # With no brief trace at all, the others take every crossing for a first one.
    monkeypatch.setattr(pasts, "_LAST_TURNS", 0)
    monkeypatch.setattr(pasts, "_SHARE_TRACED", 0.25)
    tracing = pasts.traced_back(flux.arena, back, torch.ones(len(exact), dtype=torch.long), generator)
    with pytest.raises(StopIteration) as finished:
        tracing.send(Engine().swim(next(tracing)))
    past, error = finished.value.value, math.sqrt(float(1 - exact.mean()) * (1 / 0.25 - 1) / len(exact))
    assert exact.mean() < 1 - 20 * error
    assert float(past.crowding.mean()) == pytest.approx(float(exact.mean()), abs=SIGMAS * error)
    assert float((past.dated * past.crowding).mean()) == pytest.approx(
        float(exact.mean()), abs=SIGMAS * math.sqrt(3 / len(exact))
    )


def test_p_never_falls_with_time_although_corrections_are_negative(monkeypatch):
    monkeypatch.setattr(pasts, "_LAST_TURNS", 0)
    flux = flux_of(RARE.replace(exposure_time=10))
    monkeypatch.setattr(pasts, "crowding", lambda _, traced: 1.0 * (traced.cells.x > 0))  # half were there before
    tally = tally_of(flux, 1000)
    assert (np.diff(tally.sums[0]) < 0).any() and (np.diff(flux.curve(tally).p) >= 0).all()


def test_with_cells_only_a_pilot_is_spent_on_finding_that_hits_are_common(monkeypatch):
    spent, next_round = {"flux": 0, "renewal": 0}, plan.SamplingPlan.next_round

    def counted(self):
        tasks = next_round(self)
        spent[self.estimator.name] += sum(task.cells for task in tasks)
        return tasks

    monkeypatch.setattr(plan.SamplingPlan, "next_round", counted)
    # P is above 0.03, which the pilot can tell from the limit of 0.02.
    result = ts.simulate([RARE.replace(egg_density=8, exposure_time=30)], ts.Sampling(cells=16_000))[0]
    assert (result.method, result.cells, spent["renewal"]) == ("renewal", 16_000, 16_000)
    assert 0 < spent["flux"] <= 16_000 / 10
