"""Run each simulated lesson as it is stored, print its kernel's peak memory, and fail if one would not fit on Binder.

It reads the peak from /proc, so it needs Linux. The runs also compile the kernels that the lessons use.
"""

import re
import sys
import tempfile
from pathlib import Path

import nbformat
import uavlab_notebooks
from nbclient import NotebookClient

LIMIT_GB = 2.0


def peak_memory_gb(path: Path) -> float:
    """The largest resident size of a fresh kernel that runs this notebook."""
    notebook = nbformat.read(path, 4)
    notebook.cells.append(nbformat.v4.new_code_cell("print(open('/proc/self/status').read())"))
    with tempfile.TemporaryDirectory() as folder:
        NotebookClient(notebook, resources={"metadata": {"path": folder}}).execute()
    (kibibytes,) = re.findall(r"VmHWM:\s*(\d+) kB", notebook.cells[-1].outputs[0].text)
    return int(kibibytes) * 1024 / 1e9


def main() -> None:
    too_large = []
    for path in sorted(Path(uavlab_notebooks.__file__).parent.glob("*.ipynb")):
        if path.stem == "measured_data":  # its data belong to others, and stay out of the image
            continue
        peak_gb = peak_memory_gb(path)
        print(f"{path.stem:24}{peak_gb:.2f} GB", flush=True)
        if peak_gb >= LIMIT_GB:
            too_large.append(path.stem)
    if too_large:
        sys.exit(f"Over Binder's {LIMIT_GB:g} GB: {', '.join(too_large)}")


if __name__ == "__main__":
    main()
