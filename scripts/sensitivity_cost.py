"""Times examples with and without sensitivities to ten numbers, each as a whole process: the best of three."""

import json
import subprocess
import sys
import tempfile
import time

CASES = {"hbt2d": ("output", "GaAs"), "soi": ("output", "Si"), "hemt": ("output", "GaN"), "hbt3d": ("output", "GaAs")}
LAWS = ("thermal_conductivity", "electron_mobility", "hole_mobility", "electron_lifetime", "band_gap", "permittivity")
OTHERS = ("doping.0.concentration", "doping.1.concentration", "physics.temperature", "mesh.area_factor")


def seconds(*words: str) -> float:
    times = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            subprocess.run([sys.executable, "-m", "pdd", "run", *words, "-o", folder], check=True, capture_output=True)
            times.append(time.perf_counter() - start)
    return min(times)


if __name__ == "__main__":
    print("| example | a run | ten sensitivities add | in runs |\n| --- | --- | --- | --- |")
    for name in sys.argv[1:] or CASES:
        analysis, material = CASES[name]
        keys = [*(f"materials.{material}.{law}" for law in LAWS), *OTHERS]
        plain, more = seconds(name), seconds(name, "--set", f"analysis.{analysis}.sensitivities={json.dumps(keys)}")
        print(f"| `{name}` | {plain:.1f} s | {more - plain:.1f} s | {more / plain - 1:.2f} |", flush=True)
