"""Answers that owe nothing to jax_oft: analytic fields, series, sparse LU and finite differences."""

import numpy as np
import scipy.fft
import scipy.ndimage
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


def ricker(t, peak):
    phase = (np.pi * (peak * t - 1.3)) ** 2
    return (1 - 2 * phase) * np.exp(-phase)


def shot_records(speed, h, sources, receivers, peak, dt, count, pad=110, q=np.inf):
    """Traces (source, receiver, time) by fourth-order differences in a sponge. Antennas stand on samples.

    A standard linear solid gives the quality factor q, and the speeds, at the peak frequency.
    """
    c, edge = np.pad(speed, pad, "edge"), np.pad(np.zeros(speed.shape), pad, "linear_ramp", end_values=1)
    loss, (s, r) = (
        14 * c / (pad * h) * edge**2 * dt,
        (np.rint(x / h).astype(int).T + pad for x in (sources, receivers)),
    )
    (now, before, memory), share = np.zeros((3, len(sources), *c.shape), "f4"), 1 / (q + 1)
    gain, keep, traces = ((c * dt / h) ** 2 / (1 - share)).astype("f4"), (1 / (1 + loss)).astype("f4"), []
    for step in range(count):
        traces.append(now[:, r[0], r[1]])
        curve = sum(scipy.ndimage.correlate1d(now, np.array([-1, 16, -30, 16, -1]) / 12, a) for a in (1, 2))
        if share:
            half = (curve - memory) * np.float32(np.pi * peak * dt / (1 + np.pi * peak * dt))
            curve -= np.float32(2 * share) * (memory + half)
            memory += 2 * half
        curve[np.arange(len(sources)), s[0], s[1]] += ricker(step * dt, peak)
        now, before = before + keep * (2 * (now - before) + gain * curve), now
    return np.moveaxis(traces, 0, -1)


def refocused_disc(across, distance, kappa, radius, m, host):
    """u/u_incident of a disc's forward waves, on a line across the beam that may cut the disc."""
    k, (nodes, weights) = kappa * np.sqrt(host), np.polynomial.legendre.leggauss(400)
    angles, far = nodes * np.pi / 2, 1e7 / k
    pattern = mie_disc(far * np.c_[np.cos(angles), np.sin(angles)], kappa, radius, m, host=host)
    waves = np.exp(1j * k * (np.outer(across, np.sin(angles)) + distance * (np.cos(angles) - 1)))
    return 1 + waves @ (weights * pattern) / (2 * special.hankel1(0, k * far))


def circle(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.c_[np.cos(angles), np.sin(angles)]


def ring_data(count, stride, frequency, speed, radius=0.025):
    """The arrays of a ring of radius 40 mm around a disc in water, where one transducer in `stride` fires."""
    ring, k, n = 0.04 * circle(count), 2 * np.pi * frequency / 1500, np.arange(-70, 71)
    x, index = k * radius, 1500 / speed
    inner, slope = special.jv(n, index * x), index * special.jvp(n, index * x)
    a = (slope * special.jv(n, x) - inner * special.jvp(n, x)) / (
        inner * special.h1vp(n, x) - slope * special.hankel1(n, x)
    )
    angles = 2 * np.pi * np.arange(count) / count
    turns, distances = angles[::stride, None] - angles, np.linalg.norm(ring[::stride, None] - ring, axis=-1)
    scattered = -0.25j * k**2 * np.exp(1j * turns[..., None] * n) @ (a * special.hankel1(n, k * 0.04) ** 2)
    data = green(distances + 1e-12, k, 2) + scattered
    return dict(
        data=data,
        sources=ring[::stride],
        receivers=ring,
        frequency=frequency,
        speed=1500,
        mask=distances > 0.02,
    )


def disc_between_points(sources, receivers, kappa, radius, m, center):
    """The field that a disc scatters from each point source to each receiver."""
    x, index = kappa * radius, np.sqrt(m + 0j)
    n = np.arange(-int(x) - 15, int(x) + 16)
    inner, slope = special.jv(n, index * x), index * special.jvp(n, index * x)
    a = (slope * special.jv(n, x) - inner * special.jvp(n, x)) / (
        inner * special.h1vp(n, x) - slope * special.hankel1(n, x)
    )
    start, end = (((points - center) @ [1, 1j])[:, None] for points in (sources, receivers))
    out = special.hankel1(n, kappa * abs(start)) * np.exp(-1j * n * np.angle(start))
    back = special.hankel1(n, kappa * abs(end)) * np.exp(1j * n * np.angle(end))
    return -0.25j * kappa**2 * (out * a) @ back.T


def scattered_by_disc(kappa, sources, receivers, m, center, density=1.0):
    """The arrays of plane waves on a disc of radius 1, recorded on a circle of radius 40."""
    directions, points = circle(sources), 40 * circle(receivers)
    data = [
        [
            mie_disc((points - center) @ [[c, -s], [s, c]], k, 1.0, m, density)
            * np.exp(1j * k * np.dot(center, [c, s]))
            for c, s in directions
        ]
        for k in kappa
    ]
    return dict(
        data=np.array(data), directions=directions, receivers=points, kappa=np.array(kappa), scattered=True
    )


def bead_images(index, radius, center, directions, points, aperture, host=1.333):
    """u/u_incident of a disc or a ball, at a wavelength of 1, for a camera that looks along the last axis."""
    k, ndim, m = 2 * np.pi * host, len(center), (index / host) ** 2
    (nodes, weights), widest, far = np.polynomial.legendre.leggauss(600), np.arcsin(aperture), 1e7
    cosines = np.cos(np.linspace(np.pi, 0, 4001))
    around = far * np.c_[cosines, np.sqrt(1 - cosines**2), 0 * cosines][:, :ndim]
    if ndim == 2:
        pattern = mie_disc(around, k, radius, m) / (np.pi * special.hankel1(0, k * far))
        rays, weights = np.c_[np.sin(widest * nodes), np.cos(widest * nodes)], widest * weights
    else:
        pattern = mie_ball(around, k, radius, m) * far * np.exp(-1j * k * far) * 0.5j * k / np.pi
        nodes, weights = np.polynomial.legendre.leggauss(64)
        polar, turn = np.repeat(widest * (nodes + 1) / 2, 160), np.tile(circle(160), (64, 1))
        rays = np.c_[np.sin(polar)[:, None] * turn, np.cos(polar)]
        weights = np.repeat(weights, 160) * widest / 2 * np.sin(polar) * 2 * np.pi / 160
    amplitudes = np.interp(rays @ directions.T, cosines, pattern) * weights[:, None]
    parts = np.array_split(points - center, 1 + len(points) // 256)
    scattered = np.concatenate([np.exp(1j * k * part @ rays.T) @ amplitudes for part in parts])
    return 1 + (scattered * np.exp(-1j * k * (points - center) @ directions.T)).T


def scanned_bead(index, radius, center, views=24, pixels=64, pixel=0.25, aperture=0.85):
    """The arrays of a fixed camera, with the light scanned up to a sine of 0.7."""
    sines = np.linspace(-0.7, 0.7, views)[:, None]
    if len(center) == 3:
        turns = 2.39996 * np.arange(views)
        sines = 0.7 * np.sqrt(np.linspace(0, 1, views))[:, None] * np.c_[np.cos(turns), np.sin(turns)]
    axes = [pixel * (np.arange(pixels) - (pixels - 1) / 2)] * sines.shape[1]
    points = np.stack(np.meshgrid(*axes, [0.0], indexing="ij"), -1)
    directions = np.c_[sines, np.sqrt(1 - np.sum(sines**2, 1))]
    images = bead_images(
        index, radius, np.array(center), directions, points.reshape(-1, len(center)), aperture
    )
    optics = dict(pixel=pixel, distance=0.0, wavelength=1.0, medium_index=1.333, aperture=aperture)
    return dict(sinogram=images.reshape(views, *points.shape[:-2]), illumination=sines, **optics)


def turning_cylinder(index, radius, center, angles, pixels=96, pixel=0.25, offset=0.0, distance=0.0):
    """The arrays of a sinogram at a wavelength of 1. The axis is `offset` pixels off the images' centre."""
    across = pixel * (np.arange(pixels) - (pixels - 1) / 2 - offset)
    places = [
        (np.dot(center, [np.cos(a), np.sin(a)]), np.dot(center, [-np.sin(a), np.cos(a)])) for a in angles
    ]
    views = [
        refocused_disc(across - t, distance - s, 2 * np.pi, radius, index**2, 1.333**2) for t, s in places
    ]
    optics = dict(pixel=pixel, distance=distance, wavelength=1.0, medium_index=1.333)
    return dict(sinogram=np.array(views), angles=np.array(angles), **optics)


def through_layers(offsets, depths, frequency, layers, diameter, curvature):
    """The field of a bowl of unit pressure, or with no curvature a piston, in the last of some flat layers.

    Each layer is (top, speed, density, nepers per length), and the first holds the transducer's apex at 0.
    The result has the axes (offsets from the beam, depths).
    """
    tops, speeds, densities, losses = np.transpose(layers)
    k, (nodes, weights) = 2 * np.pi * frequency / speeds + 1j * losses, special.roots_legendre(1500)
    t, dt = (nodes + 1) / 2, weights / 2
    # Sommerfeld's integral, over the waves that travel and then over those that fade.
    q = k[0].real * np.r_[np.sin(np.pi / 2 * t), np.cosh(t)]
    measure = k[0].real * np.r_[np.pi / 2 * np.sin(np.pi / 2 * t) * dt, -1j * np.cosh(t) * dt]
    normal, radii = np.sqrt(k[:, None] ** 2 - q**2 + 0j), diameter / 2 * t
    cosines = np.sqrt(1 - (curvature * radii) ** 2)
    heights, areas = curvature * radii**2 / (1 + cosines), np.pi * diameter * radii * dt / cosines
    rings = special.j0(np.outer(q, radii)) * np.exp(1j * np.outer(normal[0], tops[1] - heights))
    pressure, velocity = np.ones(len(q)), normal[-1] / densities[-1]
    for n in range(len(layers) - 2, 0, -1):
        phase, admittance = normal[n] * (tops[n + 1] - tops[n]), normal[n] / densities[n]
        pressure, velocity = (
            pressure * np.cos(phase) - 1j * velocity / admittance * np.sin(phase),
            velocity * np.cos(phase) - 1j * pressure * admittance * np.sin(phase),
        )
    spectrum = k[0] / np.pi * measure * (rings @ areas) / (pressure + velocity * densities[0] / normal[0])
    return special.j0(np.outer(offsets, q)) * spectrum @ np.exp(1j * np.outer(normal[-1], depths - tops[-1]))


def stack(thicknesses, m, kappa, along, density=None):
    """r and t of layers between two half-spaces, by transfer matrices, at the first and the last interface.

    The third result is the transmitted share of the power.
    """
    normal = np.sqrt(kappa**2 * np.asarray(m, complex) - along**2)
    admittance = normal / (1 if density is None else np.asarray(density))
    state = np.array([1, admittance[-1]])
    for phase, y in reversed(list(zip(normal[1:-1] * thicknesses, admittance[1:-1], strict=True))):
        state = (
            np.array([[np.cos(phase), -1j * np.sin(phase) / y], [-1j * y * np.sin(phase), np.cos(phase)]])
            @ state
        )
    down, up = (state[0] + state[1] / admittance[0]) / 2, (state[0] - state[1] / admittance[0]) / 2
    return up / down, 1 / down, admittance[-1].real / admittance[0].real / abs(down) ** 2


def coupled_waves(depth, width, sine, *, te, ridge=4.0, substrate=2.25, wavelength=0.8, count=60):
    """The reflected and transmitted shares of orders -count … count, for ridges of period 1 lit from air.

    In TE the field is the magnetic one, and the products follow Li's rules.
    """
    orders, eye = np.arange(-count, count + 1), np.eye(2 * count + 1)
    along, cover = sine + wavelength * orders, width * np.sinc(width * (orders[:, None] - orders))
    eps, inverse = eye + (ridge - 1) * cover, eye + (1 / ridge - 1) * cover
    matrix = eps - np.diag(along**2)
    if te:
        matrix = np.linalg.solve(inverse, eye - along[:, None] * np.linalg.inv(eps) * along)
    squares, modes = np.linalg.eig(matrix)
    normal = np.sqrt(squares + 0j)
    normal = np.where(normal.imag < -1e-9, -normal, normal)
    slopes, across = (
        (inverse if te else eye) @ modes * normal,
        np.exp(2j * np.pi / wavelength * normal * depth),
    )
    above, below = np.sqrt(1 - along**2 + 0j), np.sqrt(substrate - along**2 + 0j) / (substrate if te else 1)
    top, bottom = above[:, None] * modes, below[:, None] * modes
    system = np.block(
        [[top + slopes, (top - slopes) * across], [(bottom - slopes) * across, bottom + slopes]]
    )
    down, up = np.split(np.linalg.solve(system, np.r_[2 * above * (orders == 0), 0 * orders]), 2)
    r, t = modes @ (down + across * up) - (orders == 0), modes @ (across * down + up)
    return np.array([above.real * abs(r) ** 2, below.real * abs(t) ** 2]) / above[count].real
