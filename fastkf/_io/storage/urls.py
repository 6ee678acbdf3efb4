"""URLs, which print without their credentials."""

import dataclasses
import posixpath
import re
from urllib.parse import quote, unquote

from fastkf._errors import InputError

SCHEMES = ("https", "http", "root")
_SCHEME = re.compile(r"([a-zA-Z][a-zA-Z0-9+.-]*)://")
# In root://host//run?.root the mark is a wildcard; a query of that protocol holds key=value.
_QUERY = {"root": re.compile(r"\?(?=[^?/]*=)")}
_USER = re.compile(r"(?i)\b((?:https?|roots?):/+)[^/\s]*@")
_TOKEN = re.compile(r"(?i)\b((?:https?|roots?):/[^\s?]{0,2000}+)\?(?=\S*=|\w{8})[^\s'\"]*")


def is_url(text: str) -> bool:
    return bool(_SCHEME.match(text))


def redact(message: str) -> str:
    """A message without the user, password and query of any URL in it."""
    return _TOKEN.sub(r"\1", _USER.sub(r"\1", message))


@dataclasses.dataclass(frozen=True, repr=False)
class Url:
    scheme: str
    user: str  # with its password
    host: str
    path: str  # as it is sent
    query: str  # signed links and grid tokens keep their secret here

    @classmethod
    def parse(cls, text: str) -> "Url":
        scheme, _, rest = text.partition("://")
        scheme = scheme.lower()
        if scheme not in SCHEMES:
            raise InputError(f"fastkf reads https://, http:// and root:// URLs, not {scheme}://")
        rest, *query = _QUERY.get(scheme, re.compile(r"\?")).split(rest, maxsplit=1)
        authority, slash, path = rest.partition("/")
        user, _, host = authority.rpartition("@")
        if not re.fullmatch(r"([\w.-]+|\[[\da-fA-F:.]+\])(:\d{1,5})?", host):
            raise InputError(
                f"a {scheme}:// URL has no valid host and port; "
                "in a password, write / as %2F and ? as %3F"
            )
        return cls(scheme, user, host, slash + path, "".join(query))

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}{self.path}"

    __repr__ = __str__

    @property
    def name(self) -> str:
        name = posixpath.basename(self.path.rstrip("/"))
        return name if self.scheme == "root" else unquote(name, errors="surrogateescape")

    @property
    def parent(self) -> "Url":
        return dataclasses.replace(self, path=self.path.rstrip("/").rpartition("/")[0] + "/")

    def __truediv__(self, name: str) -> "Url":
        name = name if self.scheme == "root" else quote(name, errors="surrogateescape")
        folder = self.path if self.path.endswith("/") else self.path + "/"
        return dataclasses.replace(self, path=folder + name)

    def scrub(self, message: str) -> str:
        """A library's message without this URL's secrets, however it quotes them."""
        secrets = [self.query, self.user, self.user.partition(":")[2]]
        secrets += [item.partition("=")[2] for item in self.query.split("&")]
        message = redact(message)
        for secret in secrets:
            for spelling in (secret, unquote(secret)) if len(secret) > 3 else ():
                message = message.replace(spelling, "...")
        return message
