"""Measures of effort that need no timing and no look into the package."""

import tracemalloc

import torch


def peak_bytes(work):
    """Its result, and the most memory that NumPy and Python took for it. Run it once before, for the imports."""
    tracemalloc.start()
    try:
        return work(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def batch_size(x):
    """How many points x stands for: one, except under `vmap`."""
    return torch.func.debug_unwrap(x).numel() // x.numel()


class CountedProduct:
    """A matrix that is known only by its products. `count` is that of the vectors, from either side."""

    def __init__(self, matrix):
        self.matrix, self.count = matrix, 0

    def __call__(self, x):
        return _Product.apply(x, self, False)


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(x, owner, is_transposed):
        vectors = x.detach().double().numpy().reshape(-1, x.shape[-1])
        owner.count += len(vectors)
        images = ((owner.matrix.T if is_transposed else owner.matrix) @ vectors.T).T
        return torch.from_numpy(images).reshape(*x.shape[:-1], -1).to(x)

    @staticmethod
    def setup_context(ctx, inputs, output):
        _, ctx.owner, ctx.is_transposed = inputs

    @staticmethod
    def backward(ctx, slope):
        return _Product.apply(slope, ctx.owner, not ctx.is_transposed), None, None

    @staticmethod
    def vmap(info, dims, x, owner, is_transposed):
        return _Product.apply(x.movedim(dims[0], 0), owner, is_transposed), 0
