"""Threads take lines from a queue, count their words, and merge the counts under a lock."""

import itertools
import queue
import sys
import threading
from collections import Counter

BATCHES = 280
LINES_PER_BATCH = 1000

batches: queue.Queue[list[str]] = queue.Queue(maxsize=8)
totals: Counter[str] = Counter()
lock = threading.Lock()


def count() -> None:
    while batch := batches.get():
        counts = Counter(word for line in batch for word in line.split())
        with lock:
            totals.update(counts)


workers = [threading.Thread(target=count) for _ in range(int(sys.argv[1]))]
for worker in workers:
    worker.start()
with open(sys.argv[2], encoding="ascii") as text:
    for _ in range(BATCHES):
        batches.put(list(itertools.islice(text, LINES_PER_BATCH)))
for _ in range(len(workers)):
    batches.put([])
for worker in workers:
    worker.join()
print(len(totals), totals.total())
