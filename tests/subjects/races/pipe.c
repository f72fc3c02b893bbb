// A byte through a pipe hands over what was written before it.
#include "corpus.h"

static int ends[2];
static long data;

static void produce(void) {
    if (!RACY) data = 1;
    send_byte(ends[1]);
    if (RACY) data = 1; // race on data, by default too
}

static void consume(void) {
    receive_byte(ends[0]);
    data = 2; // race on data
}

int main(void) {
    OK(pipe(ends));
    both(consume, produce);
    use(data);
}
