"""Fields and gradients of one grid in slabs, beside those on one device. Usage: OUTPUT CASES [PORT RANK]."""

import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from tests.solvers.sharded_run import start_devices

if __name__ == "__main__":
    start_devices(sys.argv[3:])
    warnings.simplefilter("ignore")

    import jax_oft as oft

    walls = [(oft.Dirichlet(), oft.Absorbing(5)), oft.Periodic()]
    bowl = oft.Bowl([0.1, 0, -0.9], [0, 0.1, 1], 1.0) + oft.PointSource([0.2, 0.1, 0.3])
    # Apart from the first axes, which hold the shards of m, no length divides among the devices.
    cases = {
        "absorbing": ((12, 9, 13), oft.Absorbing(3), bowl, AxisType.Auto),
        "free": (
            (12, 9, 13),
            oft.FreeSpace(),
            bowl + oft.PlaneWave([1, 0, 1]) + oft.PointSource([5, 0, 0]),
            AxisType.Auto,
        ),
        "walls": ((16, 11), walls, oft.PointSource([[0.2, 0.1], [-1.3, 0.8]]), AxisType.Explicit),
    }
    results = {}
    for name in sys.argv[2].split(","):
        shape, boundary, source, axis_type = cases[name]
        grid = oft.Grid.centered(shape, 0.2)
        bump = np.exp(-3 * sum(np.square(x) for x in np.ix_(*map(np.asarray, grid.axes))))
        points = np.array([[0.3, -0.2, 0.5], [-1.0, 0.7, 0.1]])[:, : grid.ndim]
        mesh = jax.make_mesh((jax.device_count(),), ("rows",), (axis_type,))
        shards = jax.make_array_from_callback(
            shape, NamedSharding(mesh, PartitionSpec("rows")), bump.__getitem__
        )

        def solution(bump, grid=grid, boundary=boundary, source=source, **split):
            problem = oft.Helmholtz(grid, 1 + 0.3 * bump, 6.0, boundary, density=1 + 0.5 * bump)
            return oft.solve(problem, source, oft.Resolvent(1e-10), **split)

        def energy(bump, points=points, **split):
            solved = solution(bump, **split)
            return jnp.sum(jnp.abs(solved.at(points)) ** 2), solved.dense()

        split = {"devices": jax.devices(), "split": "grid"}
        whole = jax.jit(jax.grad(energy, has_aux=True))(bump)
        parts = jax.jit(jax.grad(lambda x, split=split: energy(x, **split), has_aux=True))(shards)
        if name == "walls":
            whole, parts = (*whole, whole[1]), (*parts, solution(shards, **split).dense())
        for label, one, own in zip(("gradient", "field", "eager"), whole, parts, strict=False):
            shard = own.addressable_shards[-1]
            results[f"{name}_{label}"] = np.linalg.norm(
                shard.data - np.asarray(one)[shard.index]
            ) / np.linalg.norm(one)
            results[f"{name}_{label}_share"] = shard.data.size / own.size
    np.savez(sys.argv[1], **results)
