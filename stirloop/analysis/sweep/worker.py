"""A local worker: runs the cases that arrive on standard input, until that is closed."""

import contextlib
import os
import pickle
import sys

from stirloop.analysis.outcome import run_case


def main() -> None:
    with contextlib.suppress(EOFError, BrokenPipeError), os.fdopen(os.dup(1), "wb") as replies:
        os.dup2(2, 1)  # whatever a library prints must not get among the replies
        while True:
            pickle.dump(run_case(*pickle.load(sys.stdin.buffer)), replies)
            replies.flush()


if __name__ == "__main__":
    main()
