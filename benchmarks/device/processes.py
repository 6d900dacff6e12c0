"""A process and a time limit for each case, so that a crash or a hang costs that case alone."""

import multiprocessing
import traceback
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any


class Failed(Exception):
    """The call raised an error, crashed or ran out of time."""


class TimedOut(Failed):
    pass


def _answer(pipe: Connection, function: Callable[..., Any], arguments: tuple) -> None:
    try:
        pipe.send(function(*arguments))
    except Exception as error:
        traceback.print_exc()
        pipe.send(Failed(f"{type(error).__name__}: {error}".splitlines()[0]))


def in_new_process(function: Callable[..., Any], *arguments: Any, seconds: float) -> Any:
    """Give `function(*arguments)`, or raise `Failed`."""
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_answer, args=(theirs, function, arguments))
    process.start()
    theirs.close()
    try:
        if not ours.poll(max(seconds, 0)):
            raise TimedOut(f"no answer within {seconds:.0f} s")
        answer = ours.recv()
    except EOFError:
        process.join(5)
        raise Failed(f"the process ended with the code {process.exitcode}") from None
    finally:
        process.kill()
        process.join()
    if isinstance(answer, Failed):
        raise answer
    return answer
