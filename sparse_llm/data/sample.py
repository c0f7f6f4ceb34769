"""`data=sample`: the documentation topics and standard library of the running Python. It needs no download."""

import sysconfig
import tokenize
from collections.abc import Iterator
from pathlib import Path
from pydoc_data.topics import topics

from sparse_llm.data.formats.sections import sections

_PAGE_CHARS = 2048  # about a web page; whole modules would keep a short run on a few topics


def sample_documents() -> Iterator[str]:
    for text in _whole_texts():
        yield from sections(text, _PAGE_CHARS) if text.strip() else ()


def _whole_texts() -> Iterator[str]:
    yield from (topics[name] for name in sorted(topics))
    for path in sorted(Path(sysconfig.get_path("stdlib")).glob("*.py")):
        # These two describe the machine, not Python.
        if not path.name.startswith(("_sysconfigdata", "sitecustomize")):
            with tokenize.open(path) as file:
                yield file.read()
