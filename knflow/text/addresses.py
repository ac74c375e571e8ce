"""Addresses such as s3://bucket/news, and the passwords and signatures in them.

An address is *sealed* as soon as the user gives it: its password and its query make way for a
label, as in https://hidden-3fa29c1b@host/a.txt. Only the sealed form is passed on, so no message or
record can have the secret. That stays in this process's keyring, and is put back for each request.
"""

import re
from typing import NamedTuple
from urllib.parse import unquote

import xxhash

from knflow.errors import InputError

_SCHEME = r"[A-Za-z][A-Za-z\d+.-]+"
_ADDRESS = re.compile(rf"(?:{_SCHEME}::)*(?!file:)({_SCHEME})://")
# What stands before the host. A password may have a / or an @ that no one has escaped.
_LOGIN = re.compile(r"[^/?#]*@|[^/:\[]*:(?!\d*(?:[/?#]|$))[^@]*@")
# An address as pathlib spells it, with one slash.
_AS_A_PATH = re.compile(r"(https?|s?ftp|s3a?|gc?s|az|abfss?|hf):[/\\](?!/)")
_LABEL = re.compile(r"(?<=://)(hidden-[0-9a-f]{8})@")
# The parameters of Amazon's, Google's and Azure's signatures, and others that hold a secret.
_SIGNING = re.compile(
    r"(?i)(x-(amz|goog)-.*|.*(token|signature|secret|password|accesskeyid|accessid|api_?key)|sig"
    r"|expires|policy|key-pair-id|s[eiprstv]|sip|spr|srt|sdd|ses|sk[a-z]+)="
)


class Secret(NamedTuple):
    """What sealing takes out of an address: all before the host's @, and all after the ?."""

    login: str
    query: str
    is_recalled: bool = False  # From an output folder, so that a later build may have a newer one.


keyring: dict[str, Secret] = {}  # By label.


def is_address(name: str) -> bool:
    """Return whether a name is the address of remote files. One that starts with file: is not."""
    return bool(_ADDRESS.match(name))


def scheme_of(address: str) -> str:
    """Return the scheme in lower case, such as s3; or nothing for the name of a local file."""
    return found[1].lower() if (found := _ADDRESS.match(address)) else ""


def is_web(address: str) -> bool:
    """Return whether an address is for an HTTP server."""
    return scheme_of(address) in ("http", "https")


def links_of(address: str) -> list[str]:
    """Return the links of one of fsspec's chains, such as zip://a.txt::s3://bucket/all.zip."""
    return re.split(rf"::(?={_SCHEME}(?:://|::))", address)


def _sealed_link(link: str) -> str:
    scheme, separator, rest = link.partition("://")
    if not separator or _LABEL.search(link):
        return link
    login = found[0][:-1] if (found := _LOGIN.match(rest)) else ""
    place, _, query = rest[found.end() if found else 0 :].partition("?")
    parameters = query.split("&")
    if not (is_web(link) or any(map(_SIGNING.match, parameters))):  # The ? is a wildcard.
        place, query = rest[found.end() if found else 0 :], ""
    if not (query or ":" in login or (login and is_web(link))):
        return link
    # A new password or signature for the same file gives the same label, and so the same build.
    lasting = [each for each in parameters if query and not _SIGNING.match(each)]
    described = ascii([scheme, login.partition(":")[0] if ":" in login else "", place, lasting])
    label = f"hidden-{xxhash.xxh32_hexdigest(described.encode())}"
    keyring[label] = Secret(login, query)
    return f"{scheme}://{label}@{place}"


def sealed(name: str) -> str:
    """Return an address without its password and its query. Any other name stays as it is."""
    if flat := _AS_A_PATH.match(name):
        name = f"{flat[1]}://" + name[flat.end() :].replace("\\", "/")
    return "::".join(map(_sealed_link, links_of(name))) if is_address(name) else name


def labels_in(name: str) -> list[str]:
    """Return the labels that stand for secrets in a sealed address."""
    return _LABEL.findall(name)


def unsealed(address: str) -> str:
    """Return an address with its secrets, for a request. Raises InputError if they are unknown."""

    def whole(link: str) -> str:
        if not (found := _LABEL.search(link)):
            return link
        if not (secret := keyring.get(found[1])):
            raise InputError(
                f"the password or signature of {address} is not known here. Give the whole "
                "address again."
            )
        login, query = secret.login and f"{secret.login}@", secret.query and f"?{secret.query}"
        return link[: found.start()] + login + link[found.end() :] + query

    return "::".join(map(whole, links_of(address)))


def scrubbed(text: str) -> str:
    """Return another library's message without any secret, even that of a redirection."""
    for login, query, _ in list(keyring.values()):
        password = login.partition(":")[2] or login
        parts = [query, login, password, *password.split("/"), *re.findall(r"=([^&]{8,})", query)]
        for part in parts:
            for form in (part, unquote(part)) if len(part) > 3 else ():
                text = text.replace(form, "…")
    return re.sub(r"(?<=://)(?!hidden-)[^/\s]*:[^/\s]*@|\?[^\s'\"]*=[^\s'\"]*", "", text)
