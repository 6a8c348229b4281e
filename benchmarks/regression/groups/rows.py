"""Many constraints of which few are active, against the optimality conditions or a dual bound in NumPy."""

from functools import partial

import cones
import numpy as np
from works import dense, matrices, svm

import torchfp as fp
from regression.work import Work, beyond

ACCURACY = 1e-6


def solver_of(build):
    return lambda data, limit: fp.solve(build(data), time_limit=limit)


def dense_rows(build, kind, size=(20_000, 200)):
    def fault(data, exact, result):
        return beyond(x=(dense.error(data, exact, result.x), ACCURACY))

    return Work(partial(dense.instance, *size, kind, 0), solver_of(build), fault, dense.truth)


def warm_started():
    cold, contender = dense_rows(dense.projection, "projection"), dense.warm_started()
    return Work(
        lambda: contender.convert(cold.instance()),
        lambda pair, limit: fp.solve(dense.projection(pair[0]), warm_start=pair[1], time_limit=limit),
        cold.fault,
        lambda pair: dense.truth(pair[0]),
    )


def metric():
    def fault(matrix, least, result):
        return beyond(answer=(matrices.metric_error(matrix, least, result.x.numpy()[matrices.UPPER]), ACCURACY))

    return Work(partial(matrices.distances, 0), solver_of(matrices.metric_problem), fault, matrices.least_distance)


def correlation():
    def fault(_, exact, result):
        return beyond(x=(np.abs(result.x.numpy() - exact).max(), ACCURACY))

    instance = partial(matrices.almost_correlations, 0, order=200)
    return Work(instance, solver_of(matrices.correlation_problem), fault, matrices.exact_correlation)


def second_order_cones():
    def fault(data, _, result):
        return beyond(residual=(cones.residual(*data, result), 10 * ACCURACY))

    return Work(partial(cones.instance, 10_000), solver_of(lambda data: cones.problem(*data)), fault)


def classifier(samples=20_000, features=100):
    def instance():
        random = np.random.default_rng(0)
        X = random.normal(size=(samples, features))
        return svm.Case("random", X, np.sign(X @ random.normal(size=features) + random.normal(size=samples)))

    def fault(case, least, result):
        weights = svm.problem(case).weights(result.x).numpy()
        return beyond(objective=(svm.objective(case, weights) / least - 1, ACCURACY))

    return Work(
        instance, solver_of(svm.problem), fault, lambda case: svm.lower_bound(case, svm.train(case, None, 1e-10))
    )


def works():
    return {
        "projection": dense_rows(dense.projection, "projection"),
        "projection-tiny": dense_rows(dense.projection, "projection", (100, 10)),
        "projection-wide": dense_rows(dense.projection, "projection", (5_000, 500)),
        "quadratic": dense_rows(dense.quadratic, "quadratic"),
        "autograd": dense_rows(dense.autograd, "quadratic"),
        "variational": dense_rows(dense.variational_inequality, "skew"),
        "warm": warm_started(),
        "metric": metric(),
        "correlation": correlation(),
        "cones": second_order_cones(),
        "classifier": classifier(),
    }
