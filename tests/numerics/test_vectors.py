import torch

from torchsperm.numerics.vectors import Matrix, even_frame


def stacked(matrix):
    return torch.stack(matrix.entries(), dim=-1).unflatten(-1, (3, 3))


def test_matrices_of_components_do_as_torchs_own():
    first, second = torch.randn(2, 200, 3, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    one, other = (Matrix.of(each.flatten(1).unbind(1)) for each in (first, second))
    torch.testing.assert_close(stacked(one.product(other).plus(one, 2.0)), first @ second + 2 * first)
    torch.testing.assert_close(stacked(one.inverse()), first.inverse())
    torch.testing.assert_close(one.determinant(), first.det())
    torch.testing.assert_close(stacked(one.gram().whitening()), torch.linalg.cholesky(first @ first.mT).inverse())


def test_even_frames_have_the_moments_of_uniform_rotations():
    count = 100_000
    frame = torch.stack(even_frame(*torch.rand(3, count, generator=torch.Generator().manual_seed(0))))
    # On the unit sphere in four dimensions, a product of two components has a variance of at most 1/16.
    torch.testing.assert_close(frame @ frame.T / count, torch.eye(4) / 4, rtol=0, atol=4 * (16 * count) ** -0.5)
    # A fourth power has the mean 1/8, and a variance below the eighth power's mean of 7/128.
    assert ((frame**4).mean(1) - 1 / 8).abs().max() < 4 * (7 / 128 / count) ** 0.5
