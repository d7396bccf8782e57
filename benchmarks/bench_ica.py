"""The speed and memory of group ICA beside APVD and nilearn's CanICA, as whole processes.

Usage: python benchmarks/bench_ica.py [speed] [nifti] [memory]
"""

import shutil
import sys

import nibabel
import numpy as np
from cohorts import write_fmri_cohort
from harness import measure, scratch, table, verdict
from scipy.signal import lfilter

from streamkron.linalg.subspaces import match_components

K = 20
PRELUDE = "import warnings, numpy as np, streamkron as sk\nwarnings.simplefilter('ignore')\n"
FROM_NIFTI = PRELUDE + "getattr(sk, method)(sk.open_cohort(files, mask=mask), k).to_nifti(saved)"
CANICA = """
import warnings
warnings.simplefilter("ignore")
from nilearn.decomposition import CanICA
ica = CanICA(mask=mask, n_components=k, smoothing_fwhm=None, standardize=False, detrend=False, threshold=None,
             n_init=starts, n_jobs=2, random_state=0)
ica.fit(files).components_img_.to_filename(saved)
"""


def speed(folder):
    """This cohort's sources are white noise, which no spectrum separates: the solver's slowest case."""
    store = write_fmri_cohort(folder / "cohort.zarr")
    calls = ("apvd(store, k)", "gpics(store, k)", "gpics(store, k, restarts=0)")
    runs = [measure(f"{PRELUDE}sk.{call}", 2, store=store, k=K) for call in calls]
    ratios = [run.seconds / runs[0].seconds for run in runs]
    rows = [
        [call, run.seconds, round(run.peak_mb), f"{ratio:.2f}×", verdict(ratio <= 2.5) if "gpics" in call else ""]
        for call, run, ratio in zip(calls, runs, ratios, strict=True)
    ]
    table([f"32 × 100,000 × 200, k={K}", "seconds", "peak MB", "against apvd", "at most 2.5×"], rows)


def write_scans(folder, subjects=16, grid=(61, 73, 61), length=200):
    """int16 scans of a 3 mm brain: blobs with AR(2) time courses, in noise. Returns files, mask and true maps."""
    rng, affine = np.random.default_rng(0), np.diag([3.0, 3, 3, 1])
    places = np.stack(np.indices(grid), -1) / np.array(grid) * 2 - 1
    inside = np.square(places / 0.8).sum(-1) < 1
    places = places[inside]
    centres = places[rng.choice(len(places), K, replace=False)]
    maps = np.exp(-np.square(places[:, None] - centres).sum(-1) / 0.02).astype(np.float32)
    poles = [[1, -1.6 * np.cos(angle), 0.64] for angle in np.linspace(0.1, 2.5, K)]
    files, volume = [], np.zeros((*grid, length), np.int16, order="F")
    for subject in range(subjects):
        courses = np.array([lfilter([1], pole, rng.normal(size=length)) for pole in poles], np.float32)
        courses /= courses.std(1, keepdims=True)
        volume[inside] = 10_000 + 150 * maps @ courses + 60 * rng.standard_normal((len(maps), length), np.float32)
        files.append(str(folder / f"sub-{subject:02}.nii.gz"))
        nibabel.Nifti1Image(volume, affine).to_filename(files[-1])
    nibabel.Nifti1Image(inside.astype(np.uint8), affine).to_filename(folder / "mask.nii.gz")
    return files, inside, maps


def nifti(folder):
    files, inside, truth = write_scans(folder)
    shared = {"files": files, "mask": folder / "mask.nii.gz", "saved": folder / "maps.nii.gz", "k": K}
    contenders = {
        "gpics": (FROM_NIFTI, {"method": "gpics"}),
        "spatial_ica": (FROM_NIFTI, {"method": "spatial_ica"}),
        "CanICA": (CANICA, {"starts": 10}),
        "CanICA, n_init=1": (CANICA, {"starts": 1}),
    }
    rows = []
    for name, (code, own) in contenders.items():
        run = measure(code, **shared, **own)
        found = nibabel.load(shared["saved"]).get_fdata()[inside]
        match = np.abs(match_components(truth - truth.mean(0), found - found.mean(0)).similarity)
        ratio = run.seconds / rows[0][1] if rows else 1
        goal = verdict(ratio >= 3) if "CanICA" in name else ""
        rows.append([name, run.seconds, round(run.peak_mb), match.mean(), f"{ratio:.1f}×", goal])
    title = f"{len(files)} .nii.gz of {len(truth):,} voxels × 200, k={K}"
    table([title, "seconds", "peak MB, main process", "correlation with the truth", "against gpics", "3×"], rows)


def memory(folder):
    calls = {
        "gpics": "sk.gpics(store, k, memory='200MB')",
        "spatial_ica": "sk.spatial_ica(store, k, memory='200MB')",
        "dual_regression": "sk.dual_regression(store, np.random.default_rng(0).normal(size=(5000, k)), memory='200MB')",
    }
    rows = []
    for subjects in (40, 400):
        store = write_fmri_cohort(folder / "cohort.zarr", subjects, 5000, 200)
        for name, call in calls.items():
            run = measure(PRELUDE + call, store=store, k=K)
            rows.append([name, subjects, run.seconds, round(run.peak_mb), verdict(run.peak_mb < 450)])
        shutil.rmtree(store)
    table(["5,000 × 200, memory=200MB", "subjects", "seconds", "peak MB", "under 450 MB"], sorted(rows))


if __name__ == "__main__":
    for section in sys.argv[1:] or ["speed", "nifti", "memory"]:
        with scratch() as folder:
            globals()[section](folder)
