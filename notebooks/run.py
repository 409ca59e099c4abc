"""Execute the notebooks, or those whose names start as given. With --store, keep their new outputs in them."""

import sys
from pathlib import Path

import nbformat
from nbclient import NotebookClient

starts = tuple(word for word in sys.argv[1:] if word != "--store") or ""
for path in sorted(path for path in Path(__file__).parent.glob("*.ipynb") if path.name.startswith(starts)):
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, record_timing=False).execute()
    for cell in notebook.cells:
        # Warnings name paths of the machine that ran them.
        cell.get("outputs", [])[:] = [output for output in cell.get("outputs", []) if output.get("name") != "stderr"]
    if "--store" in sys.argv:
        nbformat.write(notebook, path)
    print(f"{path.name} ran")
