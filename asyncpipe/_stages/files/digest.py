"""A short hash of JSON, for what a state cannot hold whole."""

import hashlib
import json


def digest(value: object) -> str:
    text = json.dumps(value, sort_keys=True, separators=(",", ":"))
    return hashlib.sha256(text.encode()).hexdigest()[:16]
