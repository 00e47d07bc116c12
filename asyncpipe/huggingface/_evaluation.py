"""Evaluation over ranks with uneven shares, in which each sample counts exactly once."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
import transformers
from accelerate.utils import gather_object, send_to_device
from transformers.trainer_pt_utils import EvalLoopContainer, find_batch_size
from transformers.trainer_utils import EvalLoopOutput, denumpify_detensorize


class _BatchScore(NamedTuple):
    """What the model made of one batch."""

    samples: int
    loss: float | None
    loss_weight: float  # how many labels or samples the loss is the mean of
    outputs: dict[str, Any]  # the arguments of an `EvalPrediction`, on the CPU


class Evaluation:
    """One pass of a trainer's model over the batches of all ranks. Every rank gets the result."""

    def __init__(self, trainer: Any, loss_only: bool, ignore_keys: list[str] | None) -> None:
        self._trainer, self._args = trainer, trainer.args
        self._loss_only, self._ignore_keys = loss_only, ignore_keys

    def run(self, batches: Iterable[Any], *, keeps_outputs: bool) -> EvalLoopOutput:
        """Score the batches. With `batch_eval_metrics`, outputs are kept only if asked for."""
        args, compute_metrics = self._args, self._trainer.compute_metrics
        kept: dict[str, Any] = {}
        metrics: dict[str, Any] = {}
        samples, loss_sum, loss_weight = 0, 0.0, 0.0
        for score, is_last in _marking_last(self._scores_of_all_ranks(batches)):
            samples += score.samples
            if score.loss is not None and score.loss_weight > 0:
                loss_sum += score.loss * score.loss_weight
                loss_weight += score.loss_weight
            if args.batch_eval_metrics and compute_metrics and _has_both(score.outputs):
                prediction = transformers.EvalPrediction(
                    **send_to_device(score.outputs, args.device)
                )
                metrics = compute_metrics(prediction, compute_result=is_last)
            for name, value in score.outputs.items():
                if not args.batch_eval_metrics or (keeps_outputs and name != "inputs"):
                    kept.setdefault(name, EvalLoopContainer(args.eval_do_concat_batches)).add(value)
        arrays = {name: container.get_arrays() for name, container in kept.items()}
        if not args.batch_eval_metrics and compute_metrics and _has_both(arrays):
            metrics = compute_metrics(transformers.EvalPrediction(**arrays))
        metrics = dict(denumpify_detensorize(metrics))
        if loss_weight:
            metrics["loss"] = loss_sum / loss_weight
        return EvalLoopOutput(arrays.get("predictions"), arrays.get("label_ids"), metrics, samples)

    def _scores_of_all_ranks(self, batches: Iterable[Any]) -> Iterator[_BatchScore]:
        """Give each rank's first score, then each rank's second, and so on."""
        trainer, rank, own_batches = self._trainer, self._args.process_index, iter(batches)
        while True:
            batch = next(own_batches, None)
            has_batch = gather_object([batch is not None])
            if not any(has_batch):
                return
            if not all(has_batch):
                # A sharded model needs every rank in each call, so an idle rank borrows a batch.
                lender = has_batch.index(True)
                borrowed = gather_object([batch if rank == lender else None])[lender]
                batch = batch if has_batch[rank] else borrowed
            score = self._score(batch)
            trainer.control = trainer.callback_handler.on_prediction_step(
                self._args, trainer.state, trainer.control
            )
            yield from gather_object([score] if has_batch[rank] else [])

    def _score(self, batch: Any) -> _BatchScore:
        trainer, args = self._trainer, self._args
        if (samples := find_batch_size(batch)) is None:
            raise ValueError(f"cannot count the samples of a batch with no array: {list(batch)}")
        # Otherwise the loss is scaled by the labels of all ranks, borrowed batches included.
        averages, args.average_tokens_across_devices = args.average_tokens_across_devices, False
        try:
            _, label_count = trainer.get_batch_samples(iter([batch]), 1, args.device)
            loss, logits, labels = trainer.prediction_step(
                trainer.model, batch, self._loss_only, ignore_keys=self._ignore_keys
            )
        finally:
            args.average_tokens_across_devices = averages
        if logits is not None and trainer.preprocess_logits_for_metrics is not None:
            logits = trainer.preprocess_logits_for_metrics(logits, labels)
        outputs = {"predictions": logits, "label_ids": labels}
        if "loss" in args.include_for_metrics and loss is not None:
            outputs["losses"] = loss.repeat(samples)
        if "inputs" in args.include_for_metrics:
            main_input = getattr(trainer.model, "main_input_name", "input_ids")
            outputs["inputs"] = batch if args.batch_eval_metrics else batch[main_input]
        outputs = {name: value for name, value in outputs.items() if value is not None}
        weight = samples if label_count is None else torch.as_tensor(label_count).sum().item()
        mean = None if loss is None else loss.item()
        return _BatchScore(samples, mean, weight, send_to_device(outputs, "cpu"))


def _has_both(outputs: dict[str, Any]) -> bool:
    """Whether there are predictions and labels to compute metrics from."""
    return "predictions" in outputs and "label_ids" in outputs


def _marking_last(scores: Iterator[_BatchScore]) -> Iterator[tuple[_BatchScore, bool]]:
    score = next(scores, None)
    while score is not None:
        following = next(scores, None)
        yield score, following is None
        score = following
