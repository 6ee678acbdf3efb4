"""What an output records of its input, by which a later job knows that file again."""

from collections.abc import Mapping
from typing import Any

from fastkf._io.hits.hit_file import HitFile
from fastkf._io.root.friends import friend_location
from fastkf._io.storage.locations import Address, Location, stored_file


def describe_input(source: Address, hits: HitFile) -> dict[str, Any]:
    more = {"tree": source.tree, "friends": hits.source.friends}
    return hits.file.fingerprint() | {key: value for key, value in more.items() if value}


def is_unchanged(recorded: Mapping[str, Any], file: Location) -> bool:
    """Whether a file and its friends are as an output's record describes them."""
    with stored_file(file) as stored:
        now = stored.fingerprint()
    return all(recorded.get(key) == now[key] for key in ("size", "hash_of_ends")) and all(
        is_unchanged(friend, friend_location(name, file))
        for name, friend in recorded.get("friends", {}).items()
    )
