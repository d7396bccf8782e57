"""The README's picture: group ICA of simulated scans, whose four networks differ in their rhythms.

python examples/simulated_networks.py [PLOT.png]
"""

import sys

import nibabel
import numpy as np
from scipy.signal import lfilter

import streamkron as sk

GRID, SECONDS = (30, 36, 12), 1.0
CENTRES = [[(0, -0.7)], [(-0.6, 0), (0.6, 0)], [(0, 0.65), (0, -0.2)], [(-0.4, 0.5), (0.4, 0.5)]]
RHYTHMS = (0.02, 0.07, 0.15, 0.3)

x, y, z = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID), indexing="ij")
brain = x**2 + y**2 + 0.6 * z**2 < 1
maps = np.stack([sum(np.exp(-18 * ((x - a) ** 2 + (y - b) ** 2) - z**2) for a, b in spots) for spots in CENTRES], -1)
affine = np.diag([5.0, 5.0, 8.0, 1.0])


def scan(rng):
    poles = ([1, -1.7 * np.cos(2 * np.pi * hertz * SECONDS), 0.72] for hertz in RHYTHMS)
    courses = np.array([lfilter([1], each, rng.normal(size=120)) for each in poles])
    values = 1000 + 20 * maps @ (courses / courses.std(1, keepdims=True)) + 15 * rng.normal(size=(*GRID, 120))
    return nibabel.Nifti1Image(values.astype(np.float32), affine)


scans = {f"sub-{i:02}": scan(np.random.default_rng(i)) for i in range(8)}
model = sk.gpics(sk.open_cohort(scans, mask=brain, sampling_interval=SECONDS), k=4)
print(model)
model.plot().savefig(sys.argv[1] if len(sys.argv) > 1 else "networks.png", dpi=80)
