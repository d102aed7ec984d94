"""Run the notebooks, or those named, and store their outputs.

With --quick, each runs with few draws and is not rewritten. A notebook reads its number of draws from
the environment variable DRAWS.
"""

import argparse
import os
from pathlib import Path

import nbclient
import nbformat


def run(path, quick=False):
    notebook = nbformat.read(path, as_version=4)
    environment = os.environ | ({"DRAWS": "50"} if quick else {})
    client = nbclient.NotebookClient(
        notebook,
        timeout=1800,
        kernel_name="python3",
        record_timing=False,
        resources={"metadata": {"path": path.parent}},
    )
    client.execute(env=environment)
    for cell in notebook.cells:
        if "outputs" in cell:
            # Standard error holds progress, and warnings with file paths. Summaries repeat the warnings.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    notebook.metadata = {"kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"}}
    if not quick:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    for file in arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        print(file.name, flush=True)
        run(file, arguments.quick)
