"""math-verify, kept in a process of its own so that it can be stopped.

Its own time limit is an alarm signal, which works only on the main thread, cannot interrupt every
long integer operation, and counts the wall clock, so that a busy machine would change verdicts.
"""

import cmath
import contextlib
import json
import queue
import re
import subprocess
import sys
import tempfile
import threading
import weakref
from pathlib import Path
from typing import IO, Any, Self

import psutil

from gespi_pipelines.llm.spelling import is_words, same_words, undecorated
from gespi_torch.core import exact, require_extra

MOST_BYTES = 2**30
_INTEGER = re.compile(r"-?[0-9]{1,15}")


class Verifier:
    r"""Decides whether two answers are the same words or mathematics. Each distinct pair is worked out once.

    Args:
        timeout: The CPU seconds that one pair may take. A pair is also stopped at 1 GiB of memory.

    >>> with Verifier() as verifier:
    ...     verifier.verify("70", "070"), verifier.verify("70", "71")
    (True, False)
    """

    def __init__(self, timeout: float = 5) -> None:
        if not 0 < exact("timeout", timeout) <= 86400:
            raise ValueError(f"timeout must be a number of seconds above 0 and up to 86400, not {timeout}.")
        self.timeout = float(timeout)
        self._worker: _Worker | None = None
        self._replies: dict[tuple[str, ...], Any] = {}

    def verify(self, gold: str, answer: str) -> bool | None:
        """The verdict, or None if math-verify had to be stopped. It is not symmetric in every case.

        Emphasis and final punctuation do not count, and words are compared as words.
        """
        gold, answer = undecorated(gold), undecorated(answer)
        if _INTEGER.fullmatch(gold) and _INTEGER.fullmatch(answer):
            return int(gold) == int(answer)
        if gold == answer:
            return True
        if (verdict := same_words(gold, answer)) is not None:
            return verdict
        reply = self._ask("verify", gold, answer)
        return None if reply is _STOPPED else bool(reply)

    def _hangs(self, answer: str) -> bool:
        return self._value(answer) is _STOPPED

    def _same_vote(self, first: str, second: str) -> bool | None:
        """`verify` in either order, for answers that do not hang. Most differ in value, a quick check."""
        if (verdict := same_words(undecorated(first), undecorated(second))) is not None:
            return verdict
        x, y = self._value(first), self._value(second)
        # Ten times as wide as math-verify's rounding to six decimals.
        if x is not None and y is not None and not cmath.isclose(x, y, rel_tol=1e-6, abs_tol=1e-5):
            return False
        verdict = self.verify(first, second)
        return self.verify(second, first) if verdict is False else verdict

    def _value(self, answer: str) -> Any:
        answer = undecorated(answer)
        if _INTEGER.fullmatch(answer):
            return int(answer)
        if is_words(answer):
            return None
        reply = self._ask("value", answer)
        return complex(*reply) if isinstance(reply, list) else reply

    def _ask(self, task: str, *texts: str) -> Any:
        if (task, *texts) not in self._replies:
            self._worker = self._worker or _Worker()
            reply = _STOPPED
            try:
                reply = self._worker.ask([task, self.timeout, *texts], self.timeout)
            finally:  # also after Ctrl-C, or the late reply would be taken for the next pair's
                if reply is _STOPPED:
                    self.close()
            self._replies[task, *texts] = reply
        return self._replies[task, *texts]

    def close(self) -> None:
        """End the process. A later call starts another."""
        if self._worker is not None:
            self._worker.stop()
        self._worker = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


_STOPPED: Any = object()


class _Worker:
    def __init__(self) -> None:
        require_extra("llm", "math_verify")
        script = Path(__file__).with_name("worker.py")
        self._lines = queue.SimpleQueue[bytes]()
        with tempfile.TemporaryFile() as errors:
            self._process = psutil.Popen(
                [sys.executable, "-P", script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=errors
            )
            self.stop = weakref.finalize(self, _end, self._process)
            threading.Thread(target=_relay, args=(self._process.stdout, self._lines), daemon=True).start()
            if not self._lines.get():
                errors.seek(0)
                cause = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
                raise OSError(f"math-verify did not start ({cause}). Install the llm extra again.")

    def ask(self, request: list[Any], seconds: float) -> Any:
        deadline = self._used()[0] + seconds
        self._process.stdin.write(json.dumps(request).encode() + b"\n")
        self._process.stdin.flush()
        while True:
            with contextlib.suppress(queue.Empty):
                line = self._lines.get(timeout=0.05)
                return json.loads(line) if line else _STOPPED
            spent, memory = self._used()
            if spent > deadline or memory > MOST_BYTES:
                return _STOPPED

    def _used(self) -> tuple[float, int]:
        """CPU seconds and bytes. On Windows a virtual environment's python only launches the real one."""
        try:
            launched = self._process.children() if sys.platform == "win32" else []
            process = launched[-1] if launched else self._process
            return sum(process.cpu_times()[:2]), process.memory_info().rss
        except psutil.NoSuchProcess:
            return 0, 0


def _relay(stream: IO[bytes], lines: "queue.SimpleQueue[bytes]") -> None:
    with stream:
        for line in stream:
            lines.put(line)
    lines.put(b"")


def _end(process: Any) -> None:
    with contextlib.suppress(psutil.NoSuchProcess):
        process.kill()
    with contextlib.suppress(OSError):
        process.stdin.close()
    process.wait()
