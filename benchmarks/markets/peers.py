"""Each takes a case, and gives its ways to solve that, if any. They return x and the multipliers."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg as sla

from markets.published import on_cones

STEPS, ACCURACY = 5000, 1e-7


def semismooth_newton(case):
    """De Luca, Facchinei and Kanzow's method on Fischer and Burmeister's function, with the Jacobian given by hand."""
    return [lambda: _newton(*(_over_cones if case.friction else _over_rows)(case), len(case.x0))]


def lemke(case):
    """quantecon's compiled Lemke, and for bimatrix games its Lemke-Howson with and without restarts."""
    if case.payoffs is None and (case.linear is None or len(case.x0) > 2000):
        return []
    from quantecon.game_theory import NormalFormGame, Player, lemke_howson
    from quantecon.optimize import lcp_lemke

    def of_game(A, B, capping):
        return np.concatenate(lemke_howson(NormalFormGame([Player(A), Player(B.T)]), capping=capping)), None

    if case.payoffs is not None:
        of_game(np.eye(2), np.eye(2), 10)  # compiles
        return [lambda capping=capping: of_game(*case.payoffs, capping) for capping in (None, 10)]
    lcp_lemke(np.eye(2), -np.ones(2))
    M, q = case.linear
    M = M.toarray() if sp.issparse(M) else M
    return [lambda: (case.lower + lcp_lemke(M, q).z, None)]


def nashopt(case):
    """Its variational equilibrium, by each of its two ways to solve the players' conditions. JAX's tracing counts."""
    if case.costs is None:
        return []
    import jax.numpy as jnp
    from nashopt import GNEP

    def solve(method):
        lower, upper = (np.broadcast_to(bound, case.x0.shape) for bound in (case.lower, case.upper))
        rows = {} if case.G is None else {"g": lambda x: case.G @ x - case.h, "ng": len(case.h)}
        rows |= {} if case.E is None else {"Aeq": sp.csr_array(case.E).toarray(), "beq": case.d}
        game = GNEP(case.sizes, case.costs(jnp), lb=lower, ub=upper, variational=True, **rows)
        x = np.asarray(game.solve(case.x0, solver=method, verbose=0).x)
        return x, _fitted_multipliers(case, x)

    return [lambda method=method: solve(method) for method in ("trf", "lm")]


def _fitted_multipliers(case, x):
    from scipy.optimize import linprog

    rows = [sp.csr_array(each) for each in (case.G, case.E) if each is not None]
    if case.residual or not rows:
        return None
    given = {"A_ub": case.G, "b_ub": case.h, "A_eq": case.E, "b_eq": case.d}
    box = np.c_[np.maximum(case.lower, x - 1), np.minimum(case.upper, x + 1)]
    found = linprog(case.F(x), bounds=box, **given)
    return (
        -np.r_[found.ineqlin.marginals, found.eqlin.marginals] if found.success else np.zeros(sp.vstack(rows).shape[0])
    )


def _newton(equations, z, size):
    value, derivative = equations(z)
    for _ in range(STEPS):
        if not np.abs(value).max() > ACCURACY:
            break
        matrix = derivative()
        slope = matrix.T @ value
        try:
            step = -(
                sla.splu(sp.csc_array(matrix), "MMD_AT_PLUS_A").solve(value)
                if sp.issparse(matrix)
                else np.linalg.solve(matrix, value)
            )
        except (RuntimeError, np.linalg.LinAlgError):
            step = -slope
        step = step if slope @ step <= -1e-10 * np.linalg.norm(step) ** 2.1 else -slope
        for length in 0.5 ** np.arange(30):
            reached, there = equations(z + length * step)
            if reached @ reached <= value @ value + 2e-4 * length * (slope @ step):
                break
        else:
            break
        z, value, derivative = z + length * step, reached, there
    return z[:size], z[size:]


def _over_rows(case):
    size = len(case.x0)
    A = sp.vstack([sp.csr_array((0, size)), *(sp.csr_array(each) for each in (case.G, case.E) if each is not None)])
    A, b = sp.csr_array(A), np.concatenate([[], *(each for each in (case.h, case.d) if each is not None)])
    signed = 0 if case.G is None else len(case.h)
    lower = np.r_[np.broadcast_to(case.lower, size), np.zeros(signed), np.full(len(b) - signed, -np.inf)]
    upper = np.r_[np.broadcast_to(case.upper, size), np.full(len(b), np.inf)]

    def jacobian(x):
        J = case.J(x) if case.J else np.array([case.F(x + 1e-30j * unit).imag * 1e30 for unit in np.eye(size)]).T
        if len(b) == 0:
            return J
        if sp.issparse(J):
            return sp.block_array([[J, A.T], [-A, None]], format="csr")
        return np.block([[J, A.T.toarray()], [-A.toarray(), np.zeros((len(b), len(b)))]])

    def equations(z):
        x, y = z[:size], z[size:]
        inner, in_room, in_field = _fischer(upper - z, -np.r_[case.F(x) + A.T @ y, b - A @ x])
        value, in_z, in_inner = _fischer(z - lower, inner)

        def derivative():
            own, weights, J = in_z - in_inner * in_room, -in_inner * in_field, jacobian(x)
            return (
                sp.diags_array(own) + sp.diags_array(weights) @ J
                if sp.issparse(J)
                else np.diag(own) + weights[:, None] * J
            )

        return value, derivative

    return equations, np.r_[case.x0, np.zeros(len(b))]


def _fischer(a, b):
    """√(a² + b²) - a - b and its slopes; -b where a is infinite."""
    is_finite = np.isfinite(a)
    a = np.where(is_finite, a, 0.0)
    root = np.maximum(np.hypot(a, b), 1e-300)
    return np.where(is_finite, root - a - b, -b), is_finite * (a / root - 1), np.where(is_finite, b / root - 1, -1.0)


def _over_cones(case):
    M = case.J(case.x0)
    step = 1 / M.diagonal().mean()

    def equations(x):
        pushed = x - step * case.F(x)
        point = on_cones(pushed, case.friction)

        def derivative():
            moved = [on_cones(pushed + 1e-8 * np.tile(unit, len(x) // 3), case.friction) - point for unit in np.eye(3)]
            blocks = 1e8 * np.array(moved).T.reshape(-1, 3, 3)
            return np.eye(len(x)) / step - (blocks @ (np.eye(len(x)) / step - M).reshape(-1, 3, len(x))).reshape(
                M.shape
            )

        return (x - point) / step, derivative

    return equations, case.x0
