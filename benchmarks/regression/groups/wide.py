"""Images, a game and a road network, by the default solver and by `PrimalDual`, against Clarabel, HiGHS or Dijkstra."""

from functools import partial

import wide

import torchfp as fp
from regression.work import Work, beyond

MARGIN = 10  # over `tol`, since the peer's answer has an error too


def against_peer(peer, setting):
    def optimum(data):
        return data.value(data.peers[peer][0](setting))

    return optimum, lambda value, optimum: abs(value / optimum - 1)


PROBLEMS = {  # each with its optimal value, and the error of a value
    "tomography": (partial(wide.tomography, 48, 12, has_peers=True), *against_peer("Clarabel", 1e-8)),
    "denoising": (partial(wide.denoising, 4), *against_peer("Clarabel", 1e-8)),
    "game": (partial(wide.game, 600), *against_peer("HiGHS, ipm", None)),
    "traffic": (partial(wide.traffic, 20, 300), lambda data: None, lambda gap, _: abs(gap)),
}


def work(instance, optimum, error, make_solver):
    def solve(data, limit):
        return fp.solve(data.problem, data.x0, solver=make_solver(), tol=data.tol, time_limit=limit)

    def fault(data, best, result):
        x, most = result.x.numpy(), MARGIN * data.tol
        return beyond(objective=(error(data.value(x), best), most), constraints=(data.violation(x), most))

    return Work(instance, solve, fault, optimum)


def works():
    solvers = {"": lambda: fp.Auto(), ":primal-dual": lambda: fp.PrimalDual()}
    return {name + suffix: work(*parts, make) for name, parts in PROBLEMS.items() for suffix, make in solvers.items()}
