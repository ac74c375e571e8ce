"""Define `create_app` apart from the server, so that it can say how to install Starlette."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from knflow.errors import import_extra
from knflow.runtime.arguments import checked


@checked
def create_app(
    path: str | os.PathLike[str] = "output",
    *,
    unit: str | None = None,
    allowed_hosts: Sequence[str] = (),
    tokenizer: str | os.PathLike[str] | None = None,
    normalize: str | None = None,
) -> Any:
    """Return an ASGI application that serves the web page and the JSON API for a model.

    `path`, `unit`, `tokenizer` and `normalize` are as in `Model`, and so are the errors. The model
    is opened at once, and again whenever its files change. A request is refused unless its Host
    header is a loopback name or one of `allowed_hosts`. Raises KnflowError without the `serve`
    extra. This starts no server: pass the result to one, such as `uvicorn.run`.

    >>> import knflow
    >>> knflow.train(["the cat sat", "the dog sat"], unit="word").save("pets.knm")
    >>> app = knflow.create_app("pets.knm", allowed_hosts=["models.example.org"])
    >>> callable(app)
    True
    """
    import_extra("starlette", "serve", "The web page")
    from knflow.apps.web.server import application

    splitting = {"unit": unit, "tokenizer": tokenizer, "normalize": normalize}
    return application(Path(path), splitting, allowed_hosts)
