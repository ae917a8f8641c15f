"""A scikit-learn model, a torch module, a function or nothing at all, run over items in batches."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from gespi_torch.core.arguments import whole
from gespi_torch.core.classes import class_name
from gespi_torch.core.devices import tile_elements
from gespi_torch.core.progress import progress_bar
from gespi_torch.core.tensors import common_device
from gespi_torch.predictors import batches, frames, modules

_PATIENCE_SECONDS = 2
_NETWORK_BATCH = 128


class Estimator:
    """`method` is what a scikit-learn model is asked for: "predict_proba" or "predict"."""

    def __init__(self, given: Any, method: str) -> None:
        self.owner = getattr(given, "__self__", given)  # of a bound method, such as model.predict_proba
        self.module = self.owner if isinstance(self.owner, nn.Module) else None
        self.is_module = isinstance(given, nn.Module) or (
            self.module is not None and given.__name__ in ("forward", "__call__")
        )
        self.function = given if self.is_module else getattr(given, method, given)
        if isinstance(given, type):
            raise ValueError(f"estimator is the class {given.__name__}. Give a fitted instance of it.")
        if given is not None and not callable(self.function):
            raise ValueError(
                f"estimator must be a fitted model with {method}, a torch module or a function, which this "
                f"{type(given).__name__} is not."
            )

    @property
    def reads_names(self) -> bool:
        return hasattr(self.owner, "feature_names_in_")

    def __call__(self, inputs: Any, size: int) -> list[Any]:
        """Its outputs for a batch of `size` items: one, unless it returns a tuple."""
        if self.function is None:
            return [_checked(inputs, size)]
        if self.module is None:
            output = self.function(inputs)
        else:
            output = modules.call(self.module, self.function, inputs)
        return [_checked(x, size) for x in (output if isinstance(output, tuple) else [output])]

    def features(self, items: Any) -> list[str]:
        """The columns that later frames must be put in the order of: those it was fitted on, or these."""
        if self.function is None:
            return []
        names = self.owner.feature_names_in_ if self.reads_names else frames.column_names(items)
        return list(map(class_name, names))

    def arranged(self, name: str, items: Any, features: Sequence[str]) -> Any:
        """A frame with the columns `features`, in that order."""
        present = set(map(class_name, frames.column_names(items)))
        if self.function is None or (self.reads_names and not present >= set(features)):
            return items
        # Columns that a function does not use, such as the labels, may be absent. A module uses them all.
        if self.module is None and present < set(features):
            features = [column for column in features if column in present]
        return frames.with_columns(name, items, features)


class Runner:
    """Runs one estimator, or a regressor's two, over the same batches."""

    def __init__(
        self, estimators: Sequence[Estimator], batch_size: int | None, progress: bool | None
    ) -> None:
        self.estimators = estimators
        self.batch_size = None if batch_size is None else whole("batch_size", batch_size, least=1)
        self.progress = progress

    @property
    def is_ready(self) -> bool:
        """Whether the items are the outputs themselves."""
        return self.estimators[0].function is None

    def map(
        self,
        name: str,
        items: Any,
        each: Callable[..., Tensor],
        *,
        features: Sequence[str],
        labels: list[Any] | None = None,
    ) -> Tensor | None:
        """`each(*outputs)` of every batch, which has a row an item, joined. None if there are no items.

        Args:
            features: The columns that a frame is put in the order of.
            labels: A list, to which a stream's own labels are added batch by batch.
        """
        items = self.estimators[0].arranged(name, items, features)
        if batches.is_stream(items):
            total = batches.stream_length(items)
            source = batches.streamed(name, items, self._size(items), labelled=labels is not None)
        else:
            total = batches.count(name, items)
            source = batches.sliced(name, items, self._size(items))
        rows = batches.Rows(total)
        with self._running(batches.is_stream(items)), _bar(name, total, self.progress) as show:
            for batch in source:
                size = batches.count(name, batch.inputs)
                outputs = [x for estimator in self.estimators for x in estimator(batch.inputs, size)]
                with _blamed(name, rows.count):
                    rows.add(each(*outputs))
                if labels is not None:
                    labels.append(batch.labels)
                show(rows.count)
        return rows.joined()

    def _size(self, items: Any) -> int:
        if self.batch_size is not None:
            return self.batch_size
        width = batches.numbers_an_item(items)
        if self.is_ready and not batches.is_stream(items):
            return max(1, tile_elements(common_device(items=items)) // (width or 64))
        if width is None or any(x.module is not None for x in self.estimators):
            return _NETWORK_BATCH
        return min(max(_NETWORK_BATCH, 2**19 // width), 8192)

    @contextlib.contextmanager
    def _running(self, is_stream: bool) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.no_grad())
            # A DataLoader draws from the global generator, even when it does not shuffle.
            stack.enter_context(torch.random.fork_rng(devices=[], enabled=is_stream))
            for estimator in self.estimators:
                if estimator.module is not None:
                    stack.enter_context(modules.evaluating(estimator.module))
            yield


def _checked(output: Any, size: int) -> Any:
    """An output with a row an item, on a device that has float64, in which scores are worked out."""
    if size == 1 and isinstance(output, Tensor | np.ndarray) and output.ndim < 2 and output.shape != (1,):
        output = output[None]  # squeeze() took the items' axis
    if (rows := batches.count("The estimator's output", output)) != size:
        raise ValueError(f"The estimator gave {rows:,} rows for {size:,} items. It must give one an item.")
    return output.cpu() if isinstance(output, Tensor) and output.is_mps else output


@contextlib.contextmanager
def _blamed(name: str, first: int) -> Iterator[None]:
    """A check names a position in its batch, so say where that begins."""
    try:
        yield
    except ValueError as error:
        where = f"{name}, counting from item {first:,}" if first else name
        raise ValueError(f"{where}: {error}") from None


@contextlib.contextmanager
def _bar(label: str, total: int | None, wanted: bool | None) -> Iterator[Callable[[int], None]]:
    """Yields a function to tell how many items are done. Unasked, the bar appears once the work is long."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    due = time.monotonic() + (0 if wanted else _PATIENCE_SECONDS)
    advance, shown = None, 0

    def show(done: int) -> None:
        nonlocal advance, shown
        if advance is None and (watched if wanted is None else wanted) and time.monotonic() >= due:
            advance = stack.enter_context(progress_bar(label, total))
        if advance is not None:
            advance(done - shown)
            shown = done

    with contextlib.ExitStack() as stack:
        yield show
