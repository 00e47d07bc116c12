"""Training with Hugging Face transformers: a `Trainer` that reads pipelines, and `causal_lm`."""

from .._checks import require as _require

for _package in "transformers", "accelerate":
    _require(_package, needed_for=__name__, extra="transformers")

from ._causal import causal_lm  # noqa: E402
from ._trainer import Trainer  # noqa: E402

__all__ = ["Trainer", "causal_lm"]
