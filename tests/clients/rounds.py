"""What the tests in tests/e2e/applications.rs expect of each Python program here."""

import os
import pathlib

PORT = int(os.environ["PORT"])
DB = int(os.environ["DB"])


def rounds():
    """Counts from 1 until a file named `stop` appears, and reports each finished round."""
    number = 0
    while not pathlib.Path("stop").exists():
        number += 1
        yield number
        print(f"finished round {number}", flush=True)
