"""Fields around obstacles and sharp edges that owe nothing to jax_oft."""

import numpy as np
from scipy import special


def disc_series(points, kappa, radius, *, z=None, m=None, density=1.0, center=(0, 0)):
    """The field that a disc scatters from exp(iκx), outside it. It has an impedance z, or else a medium."""
    x = kappa * radius
    n = np.arange(-int(abs(x)) - 25, int(abs(x)) + 26)[:, None]
    if z is None:
        index = np.sqrt(m + 0j)
        inner = special.jve(n, index * x)
        slope = index / density * (special.jve(n - 1, index * x) - special.jve(n + 1, index * x)) / 2
    else:
        inner, slope = (1, 0) if np.isinf(z) else (z, -1j)
    a = (slope * special.jv(n, x) - inner * special.jvp(n, x)) / (
        inner * special.h1vp(n, x) - slope * special.hankel1(n, x)
    )
    offset = (points - np.asarray(center)) @ [1, 1j]
    waves = special.hankel1(n, kappa * abs(offset)) * np.exp(1j * n * np.angle(offset))
    return (1j**n * a * waves).sum(0) * np.exp(1j * kappa * center[0])


def _layer_potentials(k, targets, starts, ends):
    """The integrals of Green's function, and of its outward slope, along each panel."""
    nodes, weights = np.polynomial.legendre.leggauss(4)
    lengths = abs(ends - starts)
    along = (ends - starts) / lengths
    offsets = (targets[:, None] - (starts + ends) / 2) / along
    single = double = 0
    for node, weight in zip(nodes, weights, strict=True):
        r = abs(offsets - node * lengths / 2)
        # Laplace's kernels are taken out here, and are integrated exactly below.
        single += weight * lengths / 2 * (0.25j * special.hankel1(0, k * r) + np.log(r) / (2 * np.pi))
        slope = 0.25j * k * special.hankel1(1, k * r) - 1 / (2 * np.pi * r)
        double -= weight * lengths / 2 * slope * offsets.imag / r
    first, last = offsets + lengths / 2, offsets - lengths / 2
    angle = np.where(abs(offsets.imag) < 1e-12, 0, np.angle(first / last))
    logarithm = (
        first.real * np.log(abs(first)) - last.real * np.log(abs(last)) - lengths - offsets.imag * angle
    )
    return single - logarithm / (2 * np.pi), double + angle / (2 * np.pi)


def boundary_elements(points, kappa, vertices, *, z=None, m=None, density=1.0, panels=400):
    """As `disc_series`, for a polygon whose vertices run counterclockwise."""
    corners = np.asarray(vertices) @ [1, 1j]
    sides = np.roll(corners, -1) - corners
    counts = np.ceil(panels * abs(sides) / abs(sides).sum()).astype(int)
    graded = [(1 - np.cos(np.pi * np.arange(n) / n)) / 2 for n in counts]
    starts = np.concatenate([a + side * t for a, side, t in zip(corners, sides, graded, strict=True)])
    ends = np.roll(starts, -1)
    middles, half = (starts + ends) / 2, np.eye(len(starts)) / 2
    single, double = _layer_potentials(kappa, middles, starts, ends)
    if z is None:
        inner_single, inner_double = _layer_potentials(kappa * np.sqrt(m + 0j), middles, starts, ends)
        condition = [half + inner_double, -density * inner_single]
    else:
        condition = [0 * half, half] if np.isinf(z) else [1j * kappa * half, z * half]
    incident = np.exp(1j * kappa * middles.real)
    solved = np.linalg.solve(np.block([[half - double, single], condition]), np.r_[incident, 0 * incident])
    values, slopes = np.split(solved, 2)
    single, double = _layer_potentials(kappa, points @ [1, 1j], starts, ends)
    return double @ values - single @ slopes


def lined_chamber(kappa, duct, chamber, length, z, modes=60):
    """The transmitted amplitude of a rigid duct with a wider chamber, whose top has the impedance z."""
    roots = np.arange(modes) * np.pi + 0j
    roots[0] = np.sqrt(-1j * kappa * chamber / z / 50)
    for share in np.linspace(0, 1, 51)[1:]:
        load = 1j * kappa * chamber / z * share
        for _ in range(8):
            slope = (1 - load) * np.sin(roots) + roots * np.cos(roots)
            roots -= (roots * np.sin(roots) + load * np.cos(roots)) / slope
    wide, narrow = roots / chamber, np.arange(int(modes * duct / chamber)) * np.pi / duct
    inside, outside = (1j * np.sqrt(q**2 - kappa**2 + 1e-14 * -1j) for q in (wide, narrow + 0j))
    overlap = duct / 2 * sum(np.sinc((wide + sign * narrow[:, None]) * duct / np.pi) for sign in (1, -1))
    wide_norms, narrow_norms = chamber / 2 * (1 + np.sinc(2 * roots / np.pi)), duct / 2 * (1 + (narrow == 0))
    amplitudes = []
    for ratio in (1 / np.tan(inside * length / 2), -np.tan(inside * length / 2)):
        # The even and the odd field, by the pressure that each velocity in the opening causes.
        impedance = (
            (overlap * ratio / (inside * wide_norms)) @ overlap.T * (1j * outside) / narrow_norms[:, None]
        )
        incident = 1.0 * (narrow == 0)
        amplitudes.append(
            np.linalg.solve(impedance + np.eye(len(narrow)), impedance @ incident - incident)[0]
        )
    return (amplitudes[0] - amplitudes[1]) / 2


def over_a_seabed(offsets, source, receiver, k, speed_ratio, density):
    """The field of g = δ/κ² at these heights in 2D water, above a flat fluid bottom."""
    t, weights = special.roots_legendre(4000)
    # A path below the real axis passes the branch points.
    x = (t + 1) * 20 * k
    dip = 0.02 * k
    q = x - 1j * dip * np.tanh(x / dip)
    dq = weights * 20 * k * (1 - 1j * (1 - np.tanh(x / dip) ** 2))
    water, bottom = (1j * np.sqrt(q**2 - own**2) for own in (k, k / speed_ratio))
    limit = (density - 1) / (density + 1)
    excess = (density * water - bottom) / (density * water + bottom) - limit
    spectrum = excess * np.exp(1j * water * (source + receiver)) / water * dq
    direct, image = (special.hankel1(0, k * np.hypot(offsets, receiver + s * source)) for s in (-1, 1))
    return -0.25j * (direct + limit * image + 2 / np.pi * np.cos(np.outer(offsets, q)) @ spectrum)
