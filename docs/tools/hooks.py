"""What MkDocs needs beyond docs/: the README, the worked models, the notebooks and the reference.

Pages link to each other by their paths in the repository, so that they also work as plain Markdown. The links are
translated here.
"""

import ast
import base64
import html
import inspect
import json
import posixpath
import re
import runpy
import tempfile
import textwrap
from pathlib import Path

from mkdocs.plugins import event_priority
from mkdocs.structure.files import File

ROOT = Path(__file__).parents[2]
surface = runpy.run_path(str(Path(__file__).with_name("surface.py")))
_STUBS = tempfile.TemporaryDirectory()
_LINK = re.compile(r'(\]\(|<img src=")(?!https?:|#|data:)([^)#"\s]+)')

MODELS = sorted(f"models/{path.name}" for path in ROOT.glob("models/*.py"))
NOTEBOOKS = sorted(f"notebooks/{path.name}" for path in ROOT.glob("notebooks/*.ipynb"))
# From a path in the repository to one in the site.
PLACES = {
    "README.md": "index.md",
    "LICENSE": "licence.md",
    "models/README.md": "gallery/index.md",
    "data/README.md": "gallery/data.md",
} | {source: f"gallery/{Path(source).stem}.md" for source in MODELS + NOTEBOOKS}
SOURCES = {place: source for source, place in PLACES.items()}


def _stub(name, value):
    """Source for mkdocstrings to read. The real names load lazily, and some docstrings are put together on import."""
    # mkdocstrings would call the first of the choices in braces the default, whatever the signature says.
    text = re.sub(r" : \{(.*)\}", lambda choices: " : " + choices[1].replace(", ", " or "), inspect.getdoc(value) or "")
    signature, doc = surface["signature"](value), f"{text!r}\n"
    if not inspect.isclass(value):
        decorator = "@property\n" if surface["is_property"](value) else ""
        return f"{decorator}def {name}{signature}:\n    {doc}"
    init = f"def __init__(self, {str(signature)[1:]}: ...\n" if signature.parameters else ""
    body = doc + init + "".join(_stub(*member) for member in surface["members"](value).items())
    return f"class {name}:\n{textwrap.indent(body, '    ')}"


def _write_stubs(folder):
    modules = {"gp": "__init__.py", "gp.plots": "plots.py", "": "results.py"}
    sources = dict.fromkeys(modules, "")
    for objects in surface["pages"]().values():
        for path, value in objects.items():
            module, _, name = path.rpartition(".")
            sources[module] += _stub(name, value)
    (folder / "gp").mkdir(exist_ok=True)
    for module, file in modules.items():
        (folder / "gp" / file).write_text(sources[module], encoding="utf-8")


def _reference_place(title):
    return f"reference/{title.lower().replace(' ', '-')}.md"


def _reference(title, objects):
    short = "\n    options: {show_root_full_path: false}"
    entries = [f"::: {name}" if "." in name else f"::: gp.results.{name}{short}" for name in objects]
    return "\n\n".join([f"# {title}", *entries])


def _model(source, text):
    module, name = ast.parse(text), Path(source).stem
    code = "\n".join(text.splitlines()[module.body[0].end_lineno :]).strip()
    picture = f"![The fit](../docs/images/gallery/{name}.png)"
    return f"# {name}.py\n\n{ast.get_docstring(module)}\n\n{picture}\n\n```python\n{code}\n```\n"


def _output(output):
    data = {
        kind: "".join(value) for kind, value in output.get("data", {}).items() if kind.startswith(("text", "image"))
    }
    if "image/png" in data:
        encoded = base64.b64encode(base64.b64decode(data["image/png"])).decode()  # without its line breaks
        return f"![The plot that this cell draws](data:image/png;base64,{encoded})"
    if "text/html" in data:
        return f'<div class="output">{data["text/html"]}</div>'
    text = data.get("text/plain") or "".join(output.get("text", ""))
    return text and f'<pre class="output">{html.escape(text.rstrip())}</pre>'


def _notebook(text):
    parts = []
    for cell in json.loads(text)["cells"]:
        source = "".join(cell["source"])
        parts += [source] if cell["cell_type"] == "markdown" else [f"```python\n{source}\n```"]
        parts += map(_output, cell.get("outputs", []))
    return "\n\n".join(parts)


def _page(source):
    text = (ROOT / source).read_text(encoding="utf-8")
    if source in MODELS:
        return _model(source, text)
    return _notebook(text) if source in NOTEBOOKS else text


@event_priority(100)  # before mkdocstrings reads its paths
def on_config(config):
    sections = {title: entry[title] for entry in config.nav if isinstance(entry, dict) for title in entry}
    sections["Gallery"][:] = [
        "gallery/index.md",
        {"Models": [PLACES[source] for source in MODELS]},
        {"Notebooks": [PLACES[source] for source in NOTEBOOKS]},
        "gallery/data.md",
    ]
    sections["Reference"][:] = ["api.md", *map(_reference_place, surface["pages"]())]
    sections["Contributing"].append({"Licence": "licence.md"})
    _write_stubs(Path(_STUBS.name))
    config.plugins["mkdocstrings"].config.handlers["python"]["paths"] = [_STUBS.name]


def on_files(files, config):
    pages = {place: _page(source) for source, place in PLACES.items()}
    pages |= {_reference_place(title): _reference(title, objects) for title, objects in surface["pages"]().items()}
    for place, content in pages.items():
        files.append(File.generated(config, place, content=content))


def on_page_markdown(markdown, page, **_):
    here = page.file.src_uri
    folder = posixpath.dirname(SOURCES.get(here, f"docs/{here}"))

    def translated(link):
        target = posixpath.normpath(posixpath.join(folder, link[2]))
        place = PLACES.get(target, target.removeprefix("docs/"))
        return link[1] + posixpath.relpath(place, posixpath.dirname(here) or ".")

    # Only Markdown needs a bar escaped inside the code of a table; MkDocs would show the backslash.
    return re.sub(r"\\\|(?=[^`\n]*`)", "|", _LINK.sub(translated, markdown))
