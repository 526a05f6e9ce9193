import math

import numpy as np
import pytest
import torch
from scipy import stats

from torchsperm.compiler.processor import ProcessorFormula
from torchsperm.compiler.tracing import trace_formula
from torchsperm.numerics.counter_random import Key, poisson, three_point, threefry, unit_interval

DRAWS = 400_000


def uniforms(counter=0):
    words = Key.drawn(DRAWS, torch.Generator().manual_seed(0)).words(torch.full((DRAWS,), counter), torch.zeros(DRAWS))
    return [unit_interval(word, torch.zeros(())) for word in words]


@pytest.mark.parametrize(
    "words",
    [
        (0, 0, 0, 0, 0x6B200159, 0x99BA4EFE),
        (*[0xFFFFFFFF] * 4, 0x1CB996FC, 0xBB002BE7),
        (0x13198A2E, 0x03707344, 0x243F6A88, 0x85A308D3, 0xC4923A9C, 0x483DF7A0),
    ],
)
def test_threefry_gives_the_known_answers_of_random123(words):
    values = torch.from_numpy(np.array(words, dtype=np.uint32).view(np.int32))
    assert torch.equal(torch.stack(threefry(values[:2], values[2:4])), values[4:])


def test_the_compiled_generator_gives_the_same_bits():
    def draws(rows, _):
        return [unit_interval(word, rows[0]) for word in Key(*rows[:2]).words(*rows[2:])]

    rows = list(torch.randint(2**24, (4, 500), generator=torch.Generator().manual_seed(0)).float())
    found = ProcessorFormula(trace_formula(draws, rows, []))(rows, [], 500)
    assert torch.equal(torch.stack(found), torch.stack(draws(rows, [])))


@pytest.mark.parametrize("mean", [0.002, 0.3, 1.6, 4.9])
def test_few_molecules_are_counted_by_poissons_law(mean):
    counts = poisson(torch.full((DRAWS,), mean), *uniforms())
    assert torch.equal(counts, counts.round())
    top = int(stats.poisson.isf(20 / DRAWS, mean))
    expected = np.r_[stats.poisson.pmf(np.arange(top), mean), stats.poisson.sf(top - 1, mean)]
    assert stats.chisquare(counts.long().clamp(max=top).bincount(), DRAWS * expected).pvalue > 1e-3


@pytest.mark.parametrize("mean", [5.0, 30.0, 1e4])
def test_many_molecules_have_poissons_first_three_cumulants(mean):
    scores = (poisson(torch.full((DRAWS,), mean), *uniforms()).double() - mean) / math.sqrt(mean)
    for power, expected in ((1, 0), (2, 1), (3, mean**-0.5)):
        assert (scores**power).mean() == pytest.approx(
            expected, abs=4 * float((scores**power).std()) / math.sqrt(DRAWS)
        )


def test_where_there_is_nothing_nothing_is_counted():
    extremes = torch.tensor([2.0**-24, 1 - 2.0**-24])
    assert poisson(torch.full((2,), 1e-12), extremes, extremes).tolist() == [0, 0]


def test_kicks_are_independent_within_and_between_steps_and_have_a_normal_kurtosis():
    kicks = torch.stack([kick for step in (0, 1) for kick in three_point(uniforms(step)[0], 6)]).double()
    assert (kicks @ kicks.T / DRAWS - torch.eye(12)).abs().max() < 4 * math.sqrt(2 / DRAWS)
    assert ((kicks**4).mean(1) - 3).abs().max() < 4 * math.sqrt(18 / DRAWS)
