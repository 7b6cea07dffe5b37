"""Runs the examples and draws the gallery's pictures: python scripts/gallery.py FOLDER [EXAMPLE...].

The runs and their reports stay in the folder. One that is there already is not run again.
"""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from PIL import Image

from pdd import examples

PICTURES = Path(__file__).parents[1] / "docs/figures/gallery"
HEIGHT = 260
# The first of each list that a report has.
INSIDE = ("temperature-0", "temperature", "current-0", "field-0", "bands-x")
CURVES = ("transit", "light", "currents", "peak-temperature", "heat-budget")
CHOSEN = {"uis": "voltages", "hbm": "peak-temperature", "esd": "voltages", "igbt-turn-off": "voltages"}
CHOSEN |= dict.fromkeys(("diode", "finfet", "nmos", "sic-diode", "bevel-diode"), "gummel")
BY_FIELD = ("bevel-diode", "igbt-turn-off")


def draw(name: str, folder: Path) -> None:
    if not (folder / "summary.json").exists():
        subprocess.run([sys.executable, "-m", "pdd", "run", name, "-o", folder], check=True, stdout=subprocess.DEVNULL)
    subprocess.run([sys.executable, "-m", "pdd", "report", folder], check=True)
    parts, analyses = [], json.loads((folder / "summary.json").read_text())["analyses"]
    for kinds in ([CHOSEN.get(name), *CURVES], ["field-0"] * (name in BY_FIELD) + list(INSIDE)):
        paths = (folder / f"figures/{analysis}-{kind}.png" for kind in kinds for analysis in analyses)
        image = Image.open(next(filter(Path.exists, paths)))
        parts.append(image.convert("RGB").resize((image.width * HEIGHT // image.height, HEIGHT), Image.LANCZOS))
    picture = Image.new("RGB", (parts[0].width + parts[1].width, HEIGHT))
    picture.paste(parts[0])
    picture.paste(parts[1], (parts[0].width, 0))
    picture.quantize(128, dither=Image.Dither.NONE).save(PICTURES / f"{name}.png", optimize=True)


if __name__ == "__main__":
    PICTURES.mkdir(exist_ok=True)
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda name: draw(name, Path(sys.argv[1], name)), sys.argv[2:] or examples.titles()))
