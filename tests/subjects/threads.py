"""Threads that share a queue, a lock and a dictionary, and hash outside the interpreter's lock."""

import hashlib
import queue
import threading

jobs: queue.Queue[int | None] = queue.Queue(maxsize=4)
digests: dict[int, bytes] = {}
lock = threading.Lock()


def work() -> None:
    while (job := jobs.get()) is not None:
        digest = hashlib.sha256(str(sum(range(job * 50))).encode() * 2000).digest()
        with lock:
            digests[job] = digest


workers = [threading.Thread(target=work) for _ in range(3)]
for worker in workers:
    worker.start()
for item in [*range(100), *[None] * len(workers)]:
    jobs.put(item)
for worker in workers:
    worker.join()
print(len(digests), hashlib.sha256(b"".join(digests[job] for job in sorted(digests))).hexdigest())
