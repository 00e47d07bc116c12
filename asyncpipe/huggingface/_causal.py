"""Packed batches as the arguments of a causal language model.

transformers tells the documents of a row apart by where `position_ids` start again. It does so
only if the model gets no `attention_mask` and keeps no cache.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from transformers import PreTrainedConfig
from transformers.utils.generic import is_flash_attention_requested

from .._collate import to_torch

_NO_LOSS = -100  # the label that PyTorch's cross entropy ignores


def causal_lm(batch: Mapping[str, Any]) -> dict[str, Any]:
    """Turn a batch of `pack` into `input_ids`, `labels`, `position_ids` and `use_cache=False`.

    The batch has bare tokens, or `input_ids` and perhaps `labels`. Its other fields are left out.
    No token attends to, or is predicted from, another document, and padding has no loss. Flash
    attention keeps documents apart only in a batch of one row.
    """
    name = _name_of_tokens(batch)
    segments, tokens = np.asarray(batch["segment_ids"]), np.asarray(batch[name])
    labels = np.asarray(batch.get("labels", tokens))
    if segments.ndim != 2:
        raise ValueError(
            f"causal_lm takes rows in a batch, but 'segment_ids' has the shape {segments.shape}: "
            "map it after pack(length).batch(size)"
        )
    for field, values in (name, tokens), ("labels", labels):
        if values.shape != segments.shape or values.dtype.kind not in "iu":
            raise ValueError(
                f"causal_lm needs an integer for each token in {field!r}, of the shape "
                f"{segments.shape}, got {values.dtype} of the shape {values.shape}"
            )
    is_padding = segments == 0
    is_first = np.ones(segments.shape, bool)
    is_first[:, 1:] = segments[:, 1:] != segments[:, :-1]
    columns = np.arange(segments.shape[1], dtype=np.int64)
    arguments = {
        # `pack` may have padded with a value that is no token, such as -100.
        "input_ids": np.where(is_padding, 0, tokens.astype(np.int64)),
        # The model would predict a document's first token from the document before it.
        "labels": np.where(is_first | is_padding, _NO_LOSS, labels.astype(np.int64)),
        "position_ids": columns - np.maximum.accumulate(columns * is_first, axis=1),
    }
    return {**to_torch(arguments), "use_cache": False}


def _name_of_tokens(batch: object) -> str:
    if not isinstance(batch, Mapping):
        raise TypeError(f"causal_lm takes a batch of pack, a dict, got {type(batch).__name__}")
    name = "input_ids" if "input_ids" in batch else "tokens"
    if name not in batch or "segment_ids" not in batch:
        raise ValueError(
            "causal_lm takes a batch of pack, with 'segment_ids' and with 'input_ids' or "
            f"'tokens', but this one has {list(batch)}"
        )
    return name


def check_documents_stay_apart(model: Any, batch: Mapping[str, Any]) -> None:
    """Refuse several packed rows for flash attention, which would ignore their documents' ends."""
    positions, config = batch.get("position_ids"), getattr(model, "config", None)
    if positions is None or "attention_mask" in batch or "cu_seq_lens_q" in batch:
        return
    if not isinstance(config, PreTrainedConfig) or not is_flash_attention_requested(config):
        return
    if positions.ndim == 2 and len(positions) > 1 and (positions[:, 1:] == 0).any():
        raise ValueError(
            f"flash attention would attend across the documents of {len(positions)} packed rows: "
            "pack longer rows and use batch(1), or load the model with attn_implementation='sdpa'"
        )
