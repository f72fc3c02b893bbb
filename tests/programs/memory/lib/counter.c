// A library with initialised, zeroed and thread-local data, and a constructor.
static long initialised = 100, zeroed[2000];
static __thread long own_calls;

__attribute__((constructor)) static void construct(void) { initialised += 1000; }

long count_shared(void) { return ++initialised + zeroed[1999]++; }
long count_own(void) { return ++own_calls; }
