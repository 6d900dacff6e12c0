"""Answers that owe nothing to jax_oft: analytic fields, series, sparse LU and finite differences."""

import numpy as np
import scipy.fft
import scipy.sparse as sparse
import scipy.sparse.linalg
from scipy import special


def relative(x, reference):
    x, reference = np.asarray(x, complex), np.asarray(reference, complex)
    assert x.shape == reference.shape
    return np.linalg.norm(x - reference) / np.linalg.norm(reference)


def green(r, kappa, ndim, m=1.0):
    """The field of g = δ in a uniform medium."""
    k = kappa * np.sqrt(m + 0j)
    if ndim == 2:
        return -0.25j * kappa**2 * special.hankel1(0, k * r)
    return -(kappa**2) * np.exp(1j * k * r) * (0.5j / k if ndim == 1 else 1 / (4 * np.pi * r))


def second_difference(n, h, ends=("dirichlet", "dirichlet")):
    matrix = sparse.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n)).tolil()
    for end, corner in zip(ends, (0, n - 1), strict=True):
        if end == "neumann":
            matrix[corner, corner] += 1
        if end == "periodic":
            matrix[corner, n - 1 - corner] += 1
    return matrix.tocsc() / h**2


def fd2_matrix(m, kappa, spacing, ends=None):
    ends = ends or [("dirichlet", "dirichlet")] * m.ndim
    laplacian = second_difference(m.shape[0], spacing[0], ends[0])
    for axis in range(1, m.ndim):
        laplacian = sparse.kronsum(second_difference(m.shape[axis], spacing[axis], ends[axis]), laplacian)
    return (sparse.diags(np.ravel(m).astype(complex)) + laplacian / kappa**2).tocsc()


def sparse_lu(m, kappa, spacing, g, ends=None):
    factors = scipy.sparse.linalg.splu(fd2_matrix(np.asarray(m), kappa, spacing, ends))
    return factors.solve(np.ravel(g).astype(complex)).reshape(np.shape(m))


def sine_solve(g, m, kappa, h, laplacian="spectral", function=np.reciprocal):
    """function(A)·g in a square Dirichlet box with constant m."""
    angles = np.pi * np.arange(1, len(g) + 1) / (len(g) + 1)
    values = (angles if laplacian == "spectral" else 2 * np.sin(angles / 2)) ** 2 / (kappa * h) ** 2
    return scipy.fft.idstn(scipy.fft.dstn(g, 1) * function(m + 0j - np.add.outer(values, values)), 1)


def mie_disc(points, kappa, radius, m, density=1.0, host=1.0):
    """The field that a disc at the origin scatters from exp(iκx), outside it."""
    kappa, index = kappa * np.sqrt(host), np.sqrt(m / host + 0j)
    x = kappa * radius
    n = np.arange(-int(abs(x)) - 25, int(abs(x)) + 26)[:, None]
    inner, slope = special.jv(n, index * x), index / density * special.jvp(n, index * x)
    a = (slope * special.jv(n, x) - inner * special.jvp(n, x)) / (
        inner * special.h1vp(n, x) - slope * special.hankel1(n, x)
    )
    r, angle = np.hypot(*points.T), np.arctan2(points[:, 1], points[:, 0])
    return (1j**n * a * special.hankel1(n, kappa * r) * np.exp(1j * n * angle)).sum(0)


def mie_ball(points, kappa, radius, m, density=1.0):
    """The field that a ball at the origin scatters from exp(iκx), outside it."""
    x, index = kappa * radius, np.sqrt(m + 0j)
    n = np.arange(int(x) + 20)[:, None]

    def h(z, derivative=False):
        return special.spherical_jn(n, z, derivative) + 1j * special.spherical_yn(n, z, derivative)

    inner, slope = (
        special.spherical_jn(n, index * x),
        index / density * special.spherical_jn(n, index * x, True),
    )
    a = (slope * special.spherical_jn(n, x) - inner * special.spherical_jn(n, x, True)) / (
        inner * h(x, True) - slope * h(x)
    )
    r = np.linalg.norm(points, axis=1)
    return (1j**n * (2 * n + 1) * a * h(kappa * r) * special.eval_legendre(n, points[:, 0] / r)).sum(0)


def central(f, x, direction, step=1e-5):
    return (np.asarray(f(x + step * direction)) - np.asarray(f(x - step * direction))) / (2 * step)
