// Atomics behind the kind of macro that portable C has.
#define store_relaxed(variable, value) \
    __atomic_store_n(&(variable), value, __ATOMIC_RELAXED)
#define publish(variable, value) store_relaxed(variable, value)
