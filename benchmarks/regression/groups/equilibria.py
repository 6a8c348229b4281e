"""Published games and complementarity problems, against their natural residual and their published digits."""

from equilibria import primal_and_dual
from markets.published import ALL

import torchfp as fp
from regression.work import Work, beyond


def solve(case, limit):
    return fp.solve(*case.state(), time_limit=limit)


def fault(case, _, result):
    x, y = primal_and_dual(case, result)
    return "" if case.is_answer(x, y) else beyond(residual=(case.error(x, y), 1e-5)) or "not the published answer"


def works():
    return {name: Work(make, solve, fault) for name, make in ALL.items()}
