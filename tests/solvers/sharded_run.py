"""A loss, its gradient, a field and a short fit, on one device and on all. Usage: OUTPUT [PORT RANK]."""

import sys

import jax
import numpy as np


def start_devices(port_and_rank):
    """One of two processes, or with no arguments four devices in this one."""
    jax.config.update("jax_enable_x64", True)
    if port_and_rank:
        address, rank = f"127.0.0.1:{port_and_rank[0]}", int(port_and_rank[1])
        jax.distributed.initialize(
            address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
        )
    else:
        jax.config.update("jax_num_cpu_devices", 4)


if __name__ == "__main__":
    start_devices(sys.argv[2:])

    import jax_oft as oft
    from tests.problems import small_fit

    base, truth = small_fit()
    # Seven sources do not divide among the devices.
    full = base.experiment
    experiment = oft.Experiment(full.sources[:7], full.receivers, full.kappa, full.data[:, :7])
    results = {"devices": jax.device_count()}
    for name, devices in (("one", None), ("all", jax.devices())):
        loss = oft.Loss(
            experiment, base.grid, base.boundary, method=base.method, laplacian="fd2", devices=devices
        )
        results[f"value_{name}"], results[f"gradient_{name}"] = jax.jit(
            jax.value_and_grad(lambda m, loss=loss: loss(m))
        )(truth.real + 0.5j)
        results[f"fit_{name}"] = oft.fit(loss, 1 + 0.5j, stages=[[0, 1]], steps=3, progress=False).m
    solution = oft.solve(
        oft.Helmholtz(base.grid, truth, full.kappa, base.boundary, "fd2"), full.sources, devices=jax.devices()
    )
    results["received"], results["shard"] = (
        solution.at(full.receivers),
        solution.dense().addressable_shards[0].data.size,
    )
    compact = oft.Helmholtz(base.grid, truth, full.kappa, oft.PML(6), "compact")
    for name, devices in (("one", None), ("all", jax.devices())):
        factors = oft.factor(compact)
        results[f"direct_{name}"] = factors.solve(experiment.sources, devices=devices).at(full.receivers)
    np.savez(sys.argv[1], **results)
