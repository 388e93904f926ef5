"""An mkdocs hook that makes a page of each tutorial, with the outputs stored in it."""

from __future__ import annotations

from base64 import b64decode
from pathlib import Path

import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

TUTORIALS = sorted(Path(__file__).parents[1].glob("tutorials/*.ipynb"))


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in TUTORIALS:
        for name, content in _files(path).items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def _files(path: Path) -> dict[str, str | bytes]:
    """Return the page, its pictures and the notebook itself, by their names."""
    files: dict[str, str | bytes] = {path.name: path.read_bytes()}
    blocks = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        blocks.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(files)}.png"
                files[name] = b64decode(data["image/png"])
                blocks.append(f"![The figure that this code draws]({name})")
            else:
                blocks.append(f"```text\n{data.get('text/plain') or output.text.rstrip()}\n```")
    blocks.append(f"[Download this notebook]({path.name})")
    return files | {f"{path.stem}.md": "\n\n".join(blocks)}
