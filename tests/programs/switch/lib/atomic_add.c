// A library whose only function is an atomic.
void atomic_add(long *counter) { __atomic_fetch_add(counter, 1, __ATOMIC_RELAXED); }
