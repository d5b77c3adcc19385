"""Execute every notebook in an empty folder. Fail if one raises an error."""

import tempfile
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

paths = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
if not paths:
    raise SystemExit("There are no notebooks to execute.")
for path in paths:
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        notebook = nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, kernel_name="python3").execute(cwd=folder)
    print(f"{path.name}: {time.perf_counter() - began:.0f} s", flush=True)
