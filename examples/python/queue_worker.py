"""A job queue: oldest first, one worker to a job, and no job lost with a worker that dies.

python examples/python/queue_worker.py, with a server at $JUBE_ADDR or 127.0.0.1:7457
"""

from concurrent.futures import ThreadPoolExecutor

import jube


def work(photos: jube.Queue, worker: str) -> None:
    while job := photos.take(lease=60, wait=0.5):
        try:
            job.done(jube.Txn().add("example/resized"))
        except jube.LeaseLost:
            continue  # It took too long, and another worker has the job.
        print(f"worker {worker} did: {job.value!r}\n", end="")


with jube.Client() as db, ThreadPoolExecutor() as threads:
    photos = db.queue("example-photos")
    db.set("example/resized", 0)
    photos.put_many(f"resize photo {n}" for n in range(1, 7))
    list(threads.map(work, [photos] * 2, "ab"))
    print(f"{db.get('example/resized')!r} photos are resized")
