"""Sends RQ jobs to a worker, on a pinned database."""

from redis import Redis
from rounds import DB, PORT, rounds
from rq import Queue

queue = Queue(connection=Redis(host="127.0.0.1", port=PORT, db=DB))
finished = 0

for number in rounds():
    first = queue.enqueue("operator.add", number, 1)
    second = queue.enqueue("operator.mul", number, 2, depends_on=first)
    assert second.latest_result(timeout=60).return_value == number * 2
    assert first.return_value() == number + 1
    finished += 2

assert queue.finished_job_registry.count == finished
assert queue.failed_job_registry.count == 0
