"""A `transformers.Trainer` that reads pipelines, and keeps their place in its checkpoints."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import transformers
from accelerate.utils import gather_object

from .._collate import to_torch
from .._errors import CheckpointError
from .._pipeline import Loader, Pipeline
from ._causal import check_documents_stay_apart
from ._evaluation import Evaluation

Batches = Callable[[int, int], Pipeline[Any] | Loader[Any]]

# The private methods of transformers that `Trainer` extends, and why no public one will do.
_PRIVATE_HOOKS = {
    # Every rank calls it before a checkpoint is written. Callbacks hear of one only afterwards.
    "_save_checkpoint": "save the loader's state",
    # It follows the reading of trainer_state.json. `get_resumed_dataloader` is skipped for a
    # checkpoint from the end of an epoch.
    "_load_callback_state": "restore the loader's state",
}
# Our keys among the `stateful_callbacks` of trainer_state.json.
_LOADER_KEY, _STEPS_KEY = "loader", "loader_steps_per_epoch"


class Trainer(transformers.Trainer):  # type: ignore[misc]
    """A `transformers.Trainer` that trains on pipelines, and resumes them exactly.

    `train_dataset`, `eval_dataset` (or each value of a dict of them) and the data set of `predict`
    are functions `(ranks, rank)` that give this rank's `Pipeline` of batches, or its `Loader`. A
    batch is a dict of the model's arguments, in arrays or tensors. Evaluation scores each sample
    once, however uneven the ranks' shares. Other arguments are those of `transformers.Trainer`.
    """

    def __init__(
        self,
        model: Any = None,
        args: Any = None,
        data_collator: None = None,
        train_dataset: Batches | None = None,
        eval_dataset: Batches | dict[str, Batches] | None = None,
        *others: Any,
        **options: Any,
    ) -> None:
        for hook, purpose in _PRIVATE_HOOKS.items():
            if not hasattr(transformers.Trainer, hook):
                raise _unfit(f"has no Trainer.{hook}, which is needed to {purpose}")
        if data_collator is not None:
            raise TypeError(
                "data_collator would go unused, since the pipeline makes the batches: "
                "pass it as batch(size, collate=...)"
            )
        named = eval_dataset if isinstance(eval_dataset, dict) else {"": eval_dataset}
        for name, functions in ("train_dataset", [train_dataset]), ("eval_dataset", named.values()):
            for function in functions:
                if function is not None:
                    _check_is_function(name, function)
        # The base class would ask a function for its length.
        super().__init__(model, args, None, None, eval_dataset, *others, **options)
        self.train_dataset = train_dataset
        self._batches: _TrainingBatches | None = None

    def train(self, *args: Any, **options: Any) -> Any:
        """Train as `transformers.Trainer` does, and then end the loader's threads and workers."""
        if self.args.auto_find_batch_size:
            raise ValueError("auto_find_batch_size cannot change the batches of a pipeline")
        self._batches = None
        try:
            return super().train(*args, **options)
        finally:
            if self._batches is not None:
                self._batches.loader.close()

    def get_train_dataloader(self) -> Iterable[Any]:
        """Call `train_dataset` for this rank. Checkpoints follow only the loader of `train`."""
        loader = self._loader_of("train_dataset", self.train_dataset)
        if not self.is_in_train or self._batches is not None:
            return loader
        self._batches = _TrainingBatches(self, loader)
        return self._batches

    def get_resumed_dataloader(self, dataloader: Any, num_batches: int) -> Any:
        """Skip nothing, since the loader has been restored."""
        return dataloader

    def get_eval_dataloader(self, eval_dataset: Batches | str | None = None) -> Loader[Any]:
        """Call `eval_dataset` for this rank: the given function, the named one, or the only one."""
        if isinstance(eval_dataset, str):
            eval_dataset = self.eval_dataset[eval_dataset]
        return self._loader_of("eval_dataset", eval_dataset or self.eval_dataset)

    def get_test_dataloader(self, test_dataset: Batches) -> Loader[Any]:
        """Call the function that `predict` was given, for this rank."""
        return self._loader_of("test_dataset", test_dataset)

    def get_batch_samples(self, epoch_iterator: Any, num_batches: int, device: Any) -> Any:
        """Read the batches of one step."""
        samples = super().get_batch_samples(epoch_iterator, num_batches, device)
        if self._batches is not None and epoch_iterator is self._batches.iterator:
            self._batches.note_step()
        return samples

    def evaluation_loop(
        self,
        dataloader: Iterable[Any],
        description: str,
        prediction_loss_only: bool | None = None,
        ignore_keys: list[str] | None = None,
        metric_key_prefix: str = "eval",
    ) -> Any:
        """Score each sample of all ranks once. The loss is the mean over all labels or samples."""
        if not isinstance(dataloader, Loader):  # a subclass has made its own
            return super().evaluation_loop(
                dataloader, description, prediction_loss_only, ignore_keys, metric_key_prefix
            )
        if prediction_loss_only is None:
            prediction_loss_only = self.args.prediction_loss_only
        # With no batches, the base class only prepares the model for its device and precision.
        prepared = super().evaluation_loop([], description, True, ignore_keys, metric_key_prefix)
        self.callback_handler.eval_dataloader = dataloader
        with dataloader:
            output = Evaluation(self, prediction_loss_only, ignore_keys).run(
                (_as_arguments(self.model, batch) for batch in dataloader),
                keeps_outputs=description == "Prediction",
            )
        prefix = f"{metric_key_prefix}_"
        metrics = {prefix + key.removeprefix(prefix): each for key, each in output.metrics.items()}
        return output._replace(metrics=metrics | prepared.metrics)

    def _save_checkpoint(self, *args: Any, **options: Any) -> None:
        if self._batches is not None:
            self._batches.save(self.state.stateful_callbacks)
        super()._save_checkpoint(*args, **options)

    def _load_callback_state(self) -> None:
        if self._batches is not None:
            self._batches.restore(self.state.stateful_callbacks)
        super()._load_callback_state()

    def _loader_of(self, name: str, function: Any) -> Loader[Any]:
        _check_is_function(name, function)
        if self.get_tp_size() * self.get_cp_size() * self.get_sp_size() > 1:
            raise ValueError(
                f"{name} gives each rank other batches, but with tensor, context or sequence "
                "parallelism several ranks need the same"
            )
        made = function(self.args.world_size, self.args.process_index)
        if not isinstance(made, Pipeline | Loader):
            raise TypeError(f"{name} must give a Pipeline or a Loader, got {type(made).__name__}")
        return made.loader() if isinstance(made, Pipeline) else made


class _TrainingBatches:
    """A `Loader` as the training loop reads it, and its state in the trainer's checkpoints.

    It has no `set_epoch`. transformers works out the epoch by dividing the step, which is wrong for
    a loader with no length or a changed one, so the loader counts its own epochs.
    """

    def __init__(self, trainer: Trainer, loader: Loader[Any]) -> None:
        self.loader = loader
        self.iterator: Iterator[Any] | None = None
        self._trainer, self._args = trainer, trainer.args
        self._all_epochs = itertools.chain.from_iterable(itertools.repeat(loader))
        self._is_restored = False
        self._states: dict[int, dict[str, str]] = {}  # by step; see `note_step`
        try:
            length = len(loader)
        except TypeError:
            length = None
        if len(set(lengths := gather_object([length]))) > 1:
            raise ValueError(
                f"train_dataset gives the ranks {lengths} batches, so some would wait for ever: "
                "use shard(remainder='pad'), or repeat() and loader(epoch_length=n)"
            )
        if length is None and self._args.max_steps <= 0:
            raise ValueError(
                "train_dataset has no length to count epochs by: set max_steps, or use repeat() "
                "and loader(epoch_length=n)"
            )
        if length == 0:
            raise ValueError("train_dataset gives no batches")
        self._steps_per_epoch = length and math.ceil(
            length / self._args.gradient_accumulation_steps
        )

    def __len__(self) -> int:
        return len(self.loader)

    def __iter__(self) -> Iterator[Any]:
        if self._trainer.state.global_step > 0 and self.iterator is None and not self._is_restored:
            raise _unfit("has resumed without a call of Trainer._load_callback_state")
        if self.iterator is None:
            self.note_step(steps_ahead=0)
        # Given a length, the loop ends an epoch by counting. Without, the batches must run out.
        batches = self._all_epochs if self._steps_per_epoch else iter(self.loader)
        self.iterator = (_as_arguments(self._trainer.model, batch) for batch in batches)
        return self.iterator

    def note_step(self, steps_ahead: int = 1) -> None:
        """Keep the states from before and after the step whose batches have just been read.

        This is for `enable_jit_checkpoint`, under which a signal has each rank save in the middle
        of a step. The loader is then ahead of the model, and the ranks cannot wait for each other.
        """
        if self._args.enable_jit_checkpoint:
            step = self._trainer.state.global_step
            self._states = {each: state for each, state in self._states.items() if each == step}
            self._states[step + steps_ahead] = self._state_of_all_ranks()

    def save(self, saved: dict[str, Any]) -> None:
        noted = self._states.get(self._trainer.state.global_step)
        saved[_LOADER_KEY] = noted or self._state_of_all_ranks()
        saved[_STEPS_KEY] = self._steps_per_epoch

    def restore(self, saved: dict[str, Any]) -> None:
        # They are taken out, since the base class would look for callbacks of these names.
        state, steps = saved.pop(_LOADER_KEY, None), saved.pop(_STEPS_KEY, self._steps_per_epoch)
        self._is_restored = True
        if self._args.ignore_data_skip:
            self.loader.set_epoch(int(self._trainer.state.epoch or 0))
            return
        if state is None:
            raise CheckpointError(
                "the checkpoint has no loader's state, so another Trainer has saved it. To start "
                "its epoch again, set ignore_data_skip=True"
            )
        if steps != self._steps_per_epoch and self._args.max_steps <= 0:
            raise CheckpointError(
                f"an epoch had {steps} steps and now has {self._steps_per_epoch}, so transformers "
                "would miscount the epochs that remain: keep the global batch size, or set "
                "max_steps in place of num_train_epochs"
            )
        self.loader.load_state_dict(state)

    def _state_of_all_ranks(self) -> dict[str, str]:
        states = gather_object([self.loader.state_dict()])
        return {key: value for state in states for key, value in state.items()}


def _as_arguments(model: Any, batch: Any) -> Any:
    if not isinstance(batch, Mapping):
        raise TypeError(
            f"a batch must be a dict of the model's arguments, got {type(batch).__name__}"
        )
    batch = to_torch(dict(batch))
    check_documents_stay_apart(model, batch)
    return batch


def _check_is_function(name: str, function: object) -> None:
    if not callable(function):
        raise TypeError(
            f"{name} must be a function (ranks, rank) that gives this rank's Pipeline of batches "
            f"or its Loader, got {type(function).__name__}"
        )


def _unfit(problem: str) -> RuntimeError:
    return RuntimeError(
        f"transformers {transformers.__version__} {problem}: "
        "asyncpipe.huggingface.Trainer is tested with transformers 5.27"
    )
