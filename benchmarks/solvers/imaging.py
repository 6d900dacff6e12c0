"""The usual tools for the data of `benchmarks.recordings`. Each runs in its own environment."""

import importlib
import sys
import time

import numpy as np


def gradient(path: str) -> None:
    """One gradient of Marmousi2's 42 shots in the time domain, at 40 m. It covers all frequencies."""
    torch, deepwave = map(importlib.import_module, ("torch", "deepwave"))
    speed = torch.tensor(np.fromfile(path, "<f4").reshape(851, 176)[::2, ::2].copy(), requires_grad=True)
    sources = torch.tensor([[[x, 2]] for x in range(8, 426, 10)])
    receivers = torch.tensor([[[x, 2] for x in range(2, 424, 2)]] * 2)
    wavelet, began = deepwave.wavelets.ricker(4, 500, 0.016, 0.375).repeat(2, 1, 1), time.perf_counter()
    for pair in sources.split(2):
        places = {"source_locations": pair, "receiver_locations": receivers}
        deepwave.scalar(speed, 40.0, 0.016, source_amplitudes=wavelet, pml_freq=4, **places)[
            -1
        ].square().sum().backward()
    print(f"{len(sources)} shots in {time.perf_counter() - began:.0f} s")


def rytov(path: str, out: str) -> None:
    """Backpropagation, clipped to the medium's index. The result has odtbrain's own axes."""
    odtbrain, data = importlib.import_module("odtbrain"), np.load(path)
    images, pixel, index = data["sinogram"], float(data["pixel"]), float(data["medium_index"])
    flat, resolution = images.ndim == 2, float(data["wavelength"]) / pixel
    phase = odtbrain.sinogram_as_rytov(
        images.astype(complex) if flat else images.transpose(0, 2, 1).astype(complex)
    )
    back = odtbrain.backpropagate_2d if flat else odtbrain.backpropagate_3d
    f = back(phase, data["angles"].astype(float), resolution, index, float(data["distance"]) / pixel)
    np.save(out, np.maximum(odtbrain.odt_to_ri(f, resolution, index).real, index))


if __name__ == "__main__":
    {"deepwave": gradient, "odtbrain": rytov}[sys.argv[1]](*sys.argv[2:])
