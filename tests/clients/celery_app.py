"""Celery, with Slotwise as its broker and its result store. Run as a program, it sends tasks."""

from celery import Celery, chain, chord, group
from rounds import DB, PORT, rounds

URL = f"redis://127.0.0.1:{PORT}/{DB}"
app = Celery("celery_app", broker=URL, backend=URL)


@app.task(name="add")
def add(a, b):
    return a + b


if __name__ == "__main__":
    for number in rounds():
        assert chain(add.s(number, 1), add.s(10))().get(timeout=60) == number + 11
        sums = group(add.s(number, n) for n in range(4))().get(timeout=60)
        assert sums == [number + n for n in range(4)]
        # A chord's keys are in several slots, unless the database is pinned.
        if DB != 0:
            header = [add.s(number, n) for n in range(4)]
            assert chord(header)(add.s([0])).get(timeout=60) == [*sums, 0]
