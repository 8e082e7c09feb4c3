# SPDX-License-Identifier: MIT
"""A Sphinx extension that makes a page and a notebook of each demo, without running it.

Both go into ``docs/demos``, which Git ignores and each build writes afresh.
"""

import shutil
from pathlib import Path

import jupytext
from sphinx.application import Sphinx

KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def write_demo(script: Path, folder: Path, images: Path) -> None:
    """Write ``demo_<name>.py`` as a page and a notebook. The page shows any ``<name>.png``."""
    name, notebook = script.stem.removeprefix("demo_"), jupytext.read(script)
    notebook.metadata = {"kernelspec": KERNEL}
    jupytext.write(notebook, folder / f"{name}.ipynb")
    shutil.copy(script, folder)

    parts = [
        f"````python\n{cell.source.strip()}\n````" if cell.cell_type == "code" else cell.source
        for cell in notebook.cells
    ]
    if not parts or notebook.cells[0].cell_type == "code" or not parts[0].startswith("# "):
        parts.insert(0, f"# {script.name}")
    # The first cell states the problem. Its picture goes before any section of that cell.
    statement, mark, sections = parts[0].partition("\n## ")
    head = [statement]
    if (images / f"{name}.png").exists():
        head.append(f"![A design for this problem](../images/{name}.png)")
        head.append("The [gallery](../gallery.md) says how the picture was made.")
    head.append(
        f"Download this demo as a {{download}}`notebook <{name}.ipynb>` "
        f"or as a {{download}}`script <{script.name}>`."
    )
    page = "\n\n".join([*head, mark + sections, *parts[1:]])
    (folder / f"{name}.md").write_text(page + "\n", encoding="utf-8")


def write_demos(app: Sphinx) -> None:
    """Replace the pages, so that a demo that is gone leaves none behind."""
    docs = Path(app.srcdir)
    shutil.rmtree(folder := docs / "demos", ignore_errors=True)
    folder.mkdir()
    for script in sorted((docs.parent / "demos").glob("demo_*.py")):
        write_demo(script, folder, docs / "images")


def setup(app: Sphinx) -> dict[str, bool]:
    """Have the pages written before Sphinx looks for its sources."""
    app.connect("builder-inited", write_demos)
    return {"parallel_read_safe": True}
