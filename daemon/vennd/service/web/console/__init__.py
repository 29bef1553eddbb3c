"""The console (docs/console.md): a page, and the routes that only it uses.

`page/` is plain JavaScript that is served as it is. `answers` gives it a query's result, with an
`outline` of the query from which it chooses a picture. `suggestions` completes what is being
typed, and `overview` lists the sets and says how ingestion is going.
"""

from collections.abc import Iterator
from importlib.resources import files
from importlib.resources.abc import Traversable

_MEDIA = {"html": "text/html", "css": "text/css", "js": "text/javascript", "svg": "image/svg+xml"}


def page_files() -> Iterator[tuple[str, bytes, str]]:
    """The URL path, content and media type of each file of the page."""
    return _files_in(files(__package__) / "page", "/console")


def _files_in(folder: Traversable, path: str) -> Iterator[tuple[str, bytes, str]]:
    for file in folder.iterdir():
        if file.is_dir():
            yield from _files_in(file, f"{path}/{file.name}")
        elif media := _MEDIA.get(file.name.rpartition(".")[2]):
            served = "/" if file.name == "index.html" else f"{path}/{file.name}"
            yield served, file.read_bytes(), media
