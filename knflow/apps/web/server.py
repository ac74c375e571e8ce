"""Serve the web page and its JSON API. See docs/serve.md."""

import json
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route
from starlette.types import ASGIApp, Receive, Scope, Send

from knflow.apps.correction.corrector import THRESHOLD, correct
from knflow.apps.generation.sampling import generate
from knflow.apps.typing.pinyin import decode_pinyin, pinyin_candidates
from knflow.apps.web.current import CurrentModel
from knflow.errors import KnflowError, OptionError
from knflow.query.completion import with_completion
from knflow.query.model import Model, scorer_of
from knflow.runtime.json_text import to_json
from knflow.runtime.settings import nearest

MAX_BODY_BYTES, MAX_TEXT = 1 << 16, 2000
LOOPBACK = ("localhost", "127.0.0.1", "[::1]")
_ASSETS = {"/": "index.html"} | {f"/{name}": name for name in ("page.js", "pinyin.js", "page.css")}
_MEDIA = {".html": "text/html", ".js": "text/javascript", ".css": "text/css"}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}
# Each field's type, and its highest value or length.
_FIELDS: dict[str, tuple[type, float]] = {
    "text": (str, MAX_TEXT),
    "context": (str, MAX_TEXT),
    "fuzzy": (bool, 1),
    "mode": (str, 20),
    "bos": (bool, 1),
    "eos": (bool, 1),
    "k": (int, 100),
    "n": (int, 10),
    "seed": (int, 2**63),
    "top_k": (int, 2**31),
    "max_tokens": (int, 500),
    "temperature": (float, 100),
    "top_p": (float, 1),
    "threshold": (float, 1),
}


def _predict(model: Model, text: str, **settings: Any) -> Any:
    label = "probability" if model.info.is_normalised else "score"
    return [{"token": token, label: value} for token, value in model.predict(text, **settings)]


def _complete(model: Model, text: str, **settings: Any) -> Any:
    label = "probability" if model.info.is_normalised else "score"
    return [
        {"token": token, label: value, "text": with_completion(text, token, model.info.text)}
        for token, value in model.complete(text, **settings)
    ]


def _score(model: Model, text: str, **settings: Any) -> Any:
    tokens = model.explain(text, **settings)
    label = "log10_probability" if model.info.is_normalised else "log10_score"
    return {label: sum(t.log10_probability for t in tokens), "tokens": list(map(asdict, tokens))}


def _pinyin(model: Model, text: str, **settings: Any) -> Any:
    return [sentence._asdict() for sentence in decode_pinyin(model, text, **settings)]


def _candidates(model: Model, text: str, **settings: Any) -> Any:
    return [candidate._asdict() for candidate in pinyin_candidates(model, text, **settings)]


def _correct(model: Model, text: str, threshold: float = THRESHOLD) -> Any:
    return asdict(correct(model, text, threshold=threshold))


ENDPOINTS: dict[str, tuple[Callable[..., Any], tuple[str, ...]]] = {
    "predict": (_predict, ("k", "mode", "bos")),
    "score": (_score, ("bos", "eos")),
    "complete": (_complete, ("k", "mode", "bos")),
    "pinyin": (_pinyin, ("n", "context", "fuzzy")),
    "candidates": (_candidates, ("k", "context", "fuzzy")),
    "correct": (_correct, ("threshold",)),
    "generate": (generate, ("n", "seed", "temperature", "top_k", "top_p", "max_tokens")),
}


def _json(value: Any, status: int = 200) -> Response:
    return Response(to_json(value).encode(errors="replace"), status, _HEADERS, "application/json")


async def _fields(request: Request, allowed: Sequence[str]) -> dict[str, Any]:
    """Return the fields of a request's JSON body, after checking their names, types and limits.

    Raises HTTPException with the status 400, 413 or 415 for a bad request.
    """
    if (
        request.headers.get("content-type", "").partition(";")[0].strip().lower()
        != "application/json"
    ):
        raise HTTPException(415, "send JSON, with the header Content-Type: application/json")
    body = bytearray()
    async for piece in request.stream():
        if len(body := body + piece) > MAX_BODY_BYTES:
            raise HTTPException(413, f"the body is larger than {MAX_BODY_BYTES} bytes")
    try:
        fields = json.loads(body)
    except (ValueError, RecursionError) as error:
        raise HTTPException(400, f"the body is not valid JSON: {error}") from None
    if not isinstance(fields, dict) or "text" not in fields:
        raise HTTPException(400, 'the body must be an object with a field "text"')
    for name, value in fields.items():
        if name not in allowed:
            close = nearest(name[:40], allowed)
            hint = f"did you mean {close}?" if close else f"the fields are {', '.join(allowed)}"
            raise HTTPException(400, f"there is no field {name[:40]!r}; {hint}")
        kind, limit = _FIELDS[name]
        if type(value) is not kind and (kind, type(value)) != (float, int):
            raise HTTPException(400, f"{name} must be of type {kind.__name__}")
        if kind is str and len(value) > limit:
            raise HTTPException(413, f"{name} is longer than {limit} characters")
        if kind is not str and not 0 <= value <= limit:
            raise HTTPException(400, f"{name} must be from 0 to {limit}")
    return fields


def _known_hosts_only(app: ASGIApp, hosts: set[str]) -> ASGIApp:
    """Wrap an application so that it refuses requests whose Host header is not in `hosts`.

    This stops DNS rebinding, in which another site points its own name at this address. The
    requests of its page then carry that name.
    """

    async def guarded(scope: Scope, receive: Receive, send: Send) -> None:
        given = dict(scope.get("headers", ())).get(b"host", b"").decode("latin-1").lower()
        name, _, port = given.rpartition(":")
        known = scope["type"] == "lifespan" or given in hosts or (name in hosts and port.isdigit())
        refusal = {"error": "this Host is not served; start the server with --allow-host for it"}
        await (app if known else _json(refusal, 400))(scope, receive, send)

    return guarded


def application(location: Path, splitting: dict[str, Any], allowed_hosts: Sequence[str]) -> ASGIApp:
    """Open the model at `location`, and return the application that `create_app` describes.

    `splitting` has the keyword arguments for `Model`.
    """
    current = CurrentModel(location, splitting)

    async def latest() -> Model:
        if current.is_stale():
            await run_in_threadpool(current.reload)
        return current.model

    def endpoint(name: str) -> Callable[[Request], Awaitable[Response]]:
        function, settings = ENDPOINTS[name]

        async def answer(request: Request) -> Response:
            fields = await _fields(request, ("text", *settings))
            model = await latest()
            text = fields.pop("text")
            if name == "predict" and not model.components and not scorer_of(model).adapts:
                return _json(
                    function(model, text, **fields)
                )  # Quicker than handing it to a thread.
            return _json(await run_in_threadpool(function, model, text, **fields))

        return answer

    async def facts(request: Request) -> Response:
        model = await latest()
        name = model.path.name if model.path else ""
        return _json(
            {
                "file": name,
                "order": model.order,
                "components": model.components,
                **model.info.shown(),
            }
        )

    async def asset(request: Request) -> Response:
        path = Path(__file__).parent / "static" / _ASSETS[request.url.path]
        return Response(path.read_bytes(), headers=_HEADERS, media_type=_MEDIA[path.suffix])

    async def refuse(request: Request, error: Exception) -> Response:
        if isinstance(error, HTTPException):
            return _json({"error": error.detail}, error.status_code)
        return _json({"error": str(error)}, 400 if isinstance(error, OptionError) else 422)

    routes = [Route(f"/api/{name}", endpoint(name), methods=["POST"]) for name in ENDPOINTS]
    routes += [Route("/api/model", facts), *(Route(path, asset) for path in _ASSETS)]
    app = Starlette(routes=routes, exception_handlers={HTTPException: refuse, KnflowError: refuse})
    return _known_hosts_only(app, {host.lower() for host in (*LOOPBACK, *allowed_hosts)})
