"""The paper's algorithms in plain NumPy, as printed: real and imaginary parts apart, and ranks that adapt.

It is the yardstick for the compiled quadrature. The misprints that docs/method.md lists are corrected.
"""

from collections.abc import Callable

import numpy as np
import scipy.fft
import scipy.linalg
import scipy.special

# U, the singular values, and V.
Svd = tuple[np.ndarray, np.ndarray, np.ndarray]
Entries = Callable[[np.ndarray, np.ndarray], np.ndarray]


def truncated(u: np.ndarray, s: np.ndarray, v: np.ndarray, tolerance: float) -> Svd:
    rank = max(int(np.sum(np.cumsum(s[::-1] ** 2) >= tolerance**2)), 1)
    return u[:, :rank], s[:rank], v[:, :rank]


def pivoted_qr(a: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    return scipy.linalg.qr(a, mode="economic", pivoting=True, check_finite=False)


def truncsum(terms: list[Svd], tolerance: float) -> Svd:
    u, s, v = (np.hstack(part) for part in zip(*terms, strict=True))
    (q_u, r_u, p_u), (q_v, r_v, p_v) = pivoted_qr(u), pivoted_qr(v)
    a, values, bt = np.linalg.svd(r_u[:, np.argsort(p_u)] * s @ r_v[:, np.argsort(p_v)].T)
    a, values, b = truncated(a, values, bt.T, tolerance)
    return q_u @ a, values, q_v @ b


def qdeim(u: np.ndarray) -> list[int]:
    return pivoted_qr(u.T)[2][: u.shape[1]].tolist()


def scross(
    entries: Entries, n: int, rows: list[int], columns: list[int]
) -> tuple[Svd, np.ndarray, np.ndarray]:
    c, r = entries(np.arange(n), np.array(columns)), entries(np.array(rows), np.arange(n))
    (q, r_c, p_c), (z, r_r, p_r) = pivoted_qr(c), pivoted_qr(r.T)
    if len(columns) <= len(rows):
        u, s, vt = np.linalg.svd(np.linalg.lstsq(q[rows], r)[0], full_matrices=False)
        result = q @ u, s, vt.T
    else:
        u, s, vt = np.linalg.svd(np.linalg.lstsq(z[columns], c.T)[0].T, full_matrices=False)
        result = u, s, z @ vt.T
    return result, np.diag(r_r)[np.argsort(p_r)], np.diag(r_c)[np.argsort(p_c)]


def cross_deim(entries: Entries, start: Svd, tolerance: float, rng: np.random.Generator) -> Svd:
    n, current, sets = len(start[0]), start, [[], []]
    for sweep in range(20):
        for side, basis in enumerate(current[::2]):
            merged = list(dict.fromkeys(qdeim(basis) + sets[side]))
            if (sweep == 0 or len(merged) == len(sets[side])) and len(merged) < n:
                merged.append(int(rng.choice(np.setdiff1d(np.arange(n), merged))))
            sets[side] = merged
        previous, (current, *diagonals) = current, scross(entries, n, *sets)
        (u, s, v), (u0, s0, v0) = current, previous
        eta = [
            1 / max(np.linalg.svd(basis[indices], compute_uv=False)[-1], 1e-100)
            for basis, indices in zip((u, v), sets, strict=True)
        ]
        r_u, r_v = np.linalg.qr(np.hstack([u, u0]), mode="r"), np.linalg.qr(np.hstack([v, v0]), mode="r")
        change = np.linalg.norm(r_u * np.r_[s, -s0] @ r_v.T)
        sets = [
            [i for i, d in zip(indices, diagonal, strict=True) if abs(d) >= 1e-12]
            for indices, diagonal in zip(sets, diagonals, strict=True)
        ]
        if max(change, min(eta[0] * (1 + eta[1]), eta[1] * (1 + eta[0])) * s[-1]) < tolerance:
            break
    return truncated(*current, tolerance)


def dst(x: Svd) -> Svd:
    return scipy.fft.dst(x[0], 1, axis=0, norm="ortho"), x[1], scipy.fft.dst(x[2], 1, axis=0, norm="ortho")


def time_step(
    v: Svd, w: Svd, eigenvalues: np.ndarray, dt: float, m: complex, rng: np.random.Generator
) -> tuple[Svd, Svd]:
    v, w = dst(v), dst(w)

    def rotated(i: np.ndarray, j: np.ndarray, imaginary: bool) -> np.ndarray:
        a, b = (x[0][i] * x[1] @ x[2][j].T for x in (v, w))
        c, d = 1 + m.imag * dt / 2, dt / 2 * (m.real - 1 - eigenvalues[i, None] - eigenvalues[j])
        p, q = c * (2 - c) - d**2, 2 * d
        theta, phi = np.arctan2(q, p), np.hypot(p, q) / (c**2 + d**2)
        return phi * (
            np.sin(theta) * a + np.cos(theta) * b if imaginary else np.cos(theta) * a - np.sin(theta) * b
        )

    new_w = cross_deim(lambda i, j: rotated(i, j, True), v, dt**3, rng)
    return dst(cross_deim(lambda i, j: rotated(i, j, False), v, dt**3, rng)), dst(new_w)


def fresnel_weights(t: np.ndarray) -> np.ndarray:
    sine, cosine = scipy.special.fresnel(np.sqrt(2 * t / np.pi))
    integral, boundary = (
        np.diff(np.sqrt(np.pi / 2) * (cosine + 1j * sine)),
        np.diff(np.sqrt(t) * np.exp(1j * t)),
    )
    scale = (1 + 1j) / (np.sqrt(2 * np.pi) * np.diff(t))
    first, second = boundary - (1 + 2j * t[1:]) * integral, (1 + 2j * t[:-1]) * integral - boundary
    return np.r_[scale * first, 0] + np.r_[0, scale * second]


def solve(line: np.ndarray, m: complex, kappa_h: float, dt0: float, dtf: float, t_final: float) -> np.ndarray:
    """The two passes for `g = line·lineᵀ`, with the second-order Laplacian."""
    n, rng, ratio = len(line), np.random.default_rng(0), dtf / dt0 - 1
    base = 1 + ratio * dt0 / t_final
    times = t_final / ratio * (base ** np.arange(np.ceil(np.log(1 + ratio) / np.log(base)) + 1) - 1)
    eigenvalues, weights = (
        (2 * np.sin(np.arange(1, n + 1) * np.pi / (2 * n + 2)) / kappa_h) ** 2,
        fresnel_weights(times),
    )
    unit = line[:, None] / np.linalg.norm(line)
    v, w = (unit, np.array([line @ line]), unit), (unit, np.zeros(1), unit)
    for _ in range(2):
        real, imaginary = [], []
        for index, weight in enumerate(weights):
            if index:
                v, w = time_step(v, w, eigenvalues, times[index] - times[index - 1], m, rng)
            real = [
                truncsum([*real, (v[0], weight.real * v[1], v[2]), (w[0], -weight.imag * w[1], w[2])], 1e-12)
            ]
            imaginary = [
                truncsum(
                    [*imaginary, (v[0], weight.imag * v[1], v[2]), (w[0], weight.real * w[1], w[2])], 1e-12
                )
            ]
        v, w = real[0], imaginary[0]
    return v[0] * v[1] @ v[2].T + 1j * (w[0] * w[1] @ w[2].T)
