"""APVD straight from .nii.gz files with a mask, beside nilearn's NiftiMasker and randomized_svd.

python benchmarks/bench_nifti.py [int16] [float32] [long]
"""

import gzip
import shutil
import sys

import nibabel as nib
import numpy as np
from harness import measure, scratch, table, verdict

GRID, VOLUMES, SUBJECTS, K = (64, 64, 40), 200, 16, 10
AFFINE = np.diag([3.0, 3.0, 3.0, 1.0])

OURS = """
    import numpy as np, streamkron as sk
    model = sk.apvd(sk.open_cohort(files, mask=mask, clean=clean), k, memory=memory)
    np.save(out, model.left.values)
"""
# Two threads that each mask and reduce a file; nilearn's own decompositions share out the work the same way.
PEER = """
    import numpy as np
    from concurrent.futures import ThreadPoolExecutor
    from nilearn.maskers import NiftiMasker
    from sklearn.utils.extmath import randomized_svd
    from threadpoolctl import threadpool_limits

    def reduce(file):
        series = NiftiMasker(mask, dtype="float32", standardize=None, reports=False).fit().transform(file)
        series -= series.mean(0)
        left, values, _ = randomized_svd(series.T, k, n_iter=3, random_state=0)
        return left * values

    with threadpool_limits(2 // workers), ThreadPoolExecutor(workers) as pool:
        blocks = list(pool.map(reduce, files))
    np.save(out, randomized_svd(np.hstack(blocks), k, n_iter=3, random_state=0)[0])
"""
FLOOR = """
    from concurrent.futures import ThreadPoolExecutor
    from isal import igzip

    def inflate(path):
        buffer = bytearray(2**19)
        with igzip.open(path) as file:
            while file.readinto(buffer):
                pass

    list(ThreadPoolExecutor(2).map(inflate, files))
"""


def brain():
    """An ellipsoid that fills 38% of the grid."""
    axes = np.meshgrid(*(np.linspace(-1, 1, size) for size in GRID), indexing="ij")
    return sum(axis**2 for axis in axes) < 0.84


def write_scan(path, dtype, seed, volumes=VOLUMES):
    """30 shared components and noise on a baseline of 10,000, with a scanner's noise outside the brain."""
    rng, inside = np.random.default_rng(seed), brain().ravel(order="F")
    maps = np.random.default_rng(0).standard_normal((30, inside.sum()), np.float32)
    frames = 20 * np.abs(rng.standard_normal((volumes, inside.size), np.float32))
    frames[:, inside] += 10_000 + np.float32(40 * 0.85 ** np.arange(30) * rng.normal(size=(volumes, 30))) @ maps
    image = nib.Nifti1Image(frames.astype(dtype).T.reshape((*GRID, volumes), order="F"), AFFINE)
    with gzip.open(path, "wb", compresslevel=1) as file:
        image.to_stream(file)


def cohort(folder, dtype, given):
    files = [folder / f"sub-{i:02}.nii.gz" for i in range(SUBJECTS)]
    # Compressing takes longer than the benchmark, so two scans take turns.
    for i, path in enumerate(files):
        write_scan(path, dtype, i + 1) if i < 2 else shutil.copy(files[i % 2], path)
    given = {**given, "files": files}
    ours = measure(OURS, 3, **given)
    left = np.load(given["out"])
    peers = {"nilearn, a file at a time": measure(PEER, workers=1, **given)}
    peers["nilearn, two files at a time"] = measure(PEER, workers=2, **given)
    angle = np.sqrt(max(0, 1 - np.linalg.svd(left.T @ np.load(given["out"]), compute_uv=False)[-1] ** 2))
    others = {"inflating alone (isal)": measure(FLOOR, **given)}
    others["streamkron, smoothing by 6 mm"] = measure(OURS, **{**given, "clean": {"smooth": 6}})
    runs = {"streamkron": ours, **peers, **others}
    table([dtype, "seconds", "peak MB"], [[name, run.seconds, round(run.peak_mb)] for name, run in runs.items()])
    speed = min(run.seconds for run in peers.values()) / ours.seconds
    share = ours.peak_mb / min(run.peak_mb for run in peers.values())
    print(f"{speed:.1f} times the faster peer's speed (target 3: {verdict(speed >= 3)})")
    print(f"{share:.2f} of the leaner peer's memory (target 0.5: {verdict(share < 0.5)})")
    print(f"sine of the largest angle between the two bases: {angle:.1e}\n")


def long_series(folder, given):
    rows = []
    for volumes in (200, 400, 800):
        write_scan(folder / "long.nii.gz", "int16", 1, volumes)
        run = measure(OURS, **{**given, "files": [folder / "long.nii.gz"], "memory": "80MB"})
        rows.append([volumes, round(brain().sum() * volumes * 8 / 1e6), run.seconds, round(run.peak_mb)])
    table(["volumes, with memory='80MB'", "masked MB", "seconds", "peak MB"], rows)


if __name__ == "__main__":
    with scratch() as folder:
        nib.Nifti1Image(brain().astype(np.uint8), AFFINE).to_filename(folder / "mask.nii.gz")
        given = {"mask": folder / "mask.nii.gz", "k": K, "out": folder / "left.npy", "clean": None, "memory": None}
        for section in sys.argv[1:] or ("int16", "float32", "long"):
            long_series(folder, given) if section == "long" else cohort(folder, section, given)
