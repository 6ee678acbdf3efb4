"""The files and folders that a web server's index page links to."""

import re
from collections.abc import Callable
from contextlib import suppress
from html.parser import HTMLParser
from urllib.parse import unquote, urljoin, urlsplit

_NO_FILE = re.compile(r"(?i)(mailto|javascript|tel|data):")
_BARE_URL = re.compile(r"https?://[^\s\"'<>]+")


class _Links(HTMLParser):
    def __init__(self, page: str, url: str) -> None:
        super().__init__()
        self.base, self.links = url, list[str]()
        self.feed(page)
        self.close()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        link = (dict(attrs).get("href") or "").strip()
        if tag == "base":
            with suppress(ValueError):
                self.base = urljoin(self.base, link)
        elif tag == "a" and not _NO_FILE.match(link):
            # The colon of a name such as run:7.root does not end a scheme.
            self.links.append(link if "://" in link or link.startswith("/") else f"./{link}")

    def handle_data(self, data: str) -> None:
        self.links += _BARE_URL.findall(data)


def linked_entries(
    page: str, urls: tuple[str, str], on_other_link: Callable[[str], object]
) -> dict[str, bool]:
    """The names in a folder, and whether each is a folder.

    `urls` are the folder's as it was asked for, and after redirections.
    """
    parsed, entries = _Links(page, urls[1]), dict[str, bool]()
    folders = {_place(urljoin(url, ".")) for url in urls}
    for link in parsed.links:
        with suppress(ValueError):  # not a URL
            target = urljoin(parsed.base, link)
            host, path = _place(target)
            folder, _, name = path.removesuffix("/").rpartition("/")
            if name and (host, f"{folder}/") in folders:
                entries[name] = entries.get(name, False) or path.endswith("/")
            else:
                on_other_link(f"{urlsplit(target).scheme}://{host}{path}")
    return entries


def _place(url: str) -> tuple[str, str]:
    """The host, without credentials, and the path as plain text."""
    parts = urlsplit(url)
    return parts.netloc.rpartition("@")[2].lower(), unquote(parts.path, errors="surrogateescape")
