"""Problems with a planted solution, and just too many variables for anything but the gap to judge them."""

import numpy as np
import scipy.sparse as sp
import torch
import torch.nn.functional as F

import torchfp as fp

SIDE, SIZE = 16, 256
random = np.random.default_rng(0)
IMAGE = np.kron(random.integers(0, 3, (4, 4)), np.ones((4, 4))) / 2  # flat patches, a third of them 0
DENSE, SIGNS = random.normal(size=(40, SIZE)) / SIDE, np.sign(random.normal(size=(SIDE, SIDE)))
SPARSE = sp.random_array((180, SIZE), density=0.05, format="csr", random_state=random)
SPARSE.data = np.sign(SPARSE.data - 0.5)
BLUR = np.outer([1, 2, 1], [1, 2, 1])[None, None] / 16
PRICES = random.uniform(0.2, 1, SIZE) * (np.arange(SIZE) % 3 == 0)
CONSTRAINTS = ("rows", "equations", "ball", "simplices", "unstored", "mapped ball")


def differences(x):
    return torch.stack([x.diff(dim=0, append=x[-1:]), x.diff(dim=1, append=x[:, -1:])])


def blurred(x):
    return F.conv2d(x[None, None], x.new_tensor(BLUR))[0, 0]


def objectives(T):
    """Convex functions of an image. Most have kinks at IMAGE, where autograd's subgradient will do."""
    A, signs, b = T(DENSE), T(SIGNS), T(DENSE @ IMAGE.ravel() + (np.arange(40) % 2))
    return {
        "lasso": lambda x: (A @ x.flatten() - b).square().sum() + 0.3 * x.abs().sum(),
        "variation": lambda x: 0.2 * differences(x).norm(dim=0).sum(),
        "blur": lambda x: 2 * (blurred(x) - 1).square().sum() + 0.1 * differences(x).abs().sum(),
        "spectrum": lambda x: torch.view_as_real(torch.fft.fft2(x, norm="ortho")[:5]).square().sum(),
        "hinge": lambda x: (0.5 - signs * x).relu().sum(),
        "huber": lambda x: F.huber_loss(A @ x.flatten(), b, reduction="sum", delta=0.5),
        "maxima": lambda x: x.amax(1).sum(),
        "largest": lambda x: x.flatten().topk(5).values.sum(),
        "nuclear": lambda x: torch.linalg.matrix_norm(x + 3 * signs, "nuc"),
        "logistic": lambda x: F.softplus(3 * A @ x.flatten()).sum(),
        "softmax": lambda x: (A @ x.flatten()).logsumexp(0),
    }


def with_objective(name, T=torch.tensor):
    leaf = torch.tensor(IMAGE, requires_grad=True)
    slope = torch.autograd.grad(objectives(torch.tensor)[name](leaf), leaf)[0].numpy()
    h, point = objectives(T)[name], T(IMAGE + slope - PRICES.reshape(SIDE, SIDE) * (IMAGE == 0))
    return fp.Minimize(lambda x: h(x) + (x - point).square().sum() / 2, fp.Box(0)), T(np.ones_like(IMAGE))


def rows(part=slice(None)):
    """Half-spaces of which every third is tight, and the force that they exert."""
    y = PRICES[: SPARSE.shape[0]]
    return fp.HalfSpaces(SPARSE[part], (SPARSE @ IMAGE.ravel() + (y == 0))[part]), SPARSE.T @ y


def constraints(T=torch.tensor):
    """Each with a normal at IMAGE."""
    image, prices = torch.tensor(IMAGE, requires_grad=True), PRICES.reshape(SIDE, SIDE)
    smooth, pressed = blurred(image), torch.tensor(prices[1:-1, 1:-1])
    tops = T((smooth.detach() + (pressed == 0)).numpy())
    return {
        "rows": (rows()[0], rows()[1].reshape(SIDE, SIDE)),
        "equations": (fp.Hyperplanes(DENSE, DENSE @ IMAGE.ravel()), (PRICES[:40] @ DENSE).reshape(SIDE, SIDE)),
        "ball": (fp.Ball(0.0, np.linalg.norm(IMAGE)), IMAGE / 2),
        "simplices": (fp.Each(fp.Simplex(T(IMAGE.sum(1)))), 1 - prices * (IMAGE == 0)),
        "unstored": (fp.On(blurred, fp.Box(upper=tops)), torch.autograd.grad(smooth, image, pressed)[0].numpy()),
        "mapped ball": (
            fp.On(lambda x: 2 * x[1:], fp.Ball(0.0, 2 * np.linalg.norm(IMAGE[1:]))),
            np.r_[0 * IMAGE[:1], IMAGE[1:]],
        ),
    }


def with_constraint(name, T=torch.tensor):
    constraint, normal = constraints(T)[name]
    point = T(IMAGE + normal)
    return fp.Minimize(lambda x: (x - point).square().sum() / 2, constraint), T(np.ones_like(IMAGE))


def matrix_game(size):
    """Payoffs with a unique equilibrium in which half of each player's strategies are played."""
    random, half = np.random.default_rng(1), np.arange(size) < size // 2
    x, y = (each / each.sum() for each in random.uniform(0.5, 1, (2, size)) * half)
    A = random.normal(size=(size, size))
    A = A - (A @ x)[:, None] - y @ A + y @ A @ x
    return A + 0.1 * np.subtract.outer(1.0 * half, 1.0 * half) + 0.25, x, y
