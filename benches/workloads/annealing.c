// Places a netlist by simulated annealing: reads and swaps scattered over thousands of pages, with barriers between
// temperatures. To be free of races, a thread first chooses swaps and then applies them, and only among its own
// elements, which alternate with those of the others.
#include "common.h"

enum { ELEMENTS = 400000, WIRES = 10, SIDE = 640, TEMPERATURES = 160, MOVES = 50000 };

static struct element {
    int x, y, wires[WIRES];
    char name[16];
} *elements;
static pthread_barrier_t barrier;

static long wire_length(const struct element *element, const struct element *place) {
    long total = 0;
    for (int i = 0; i < WIRES; i++) {
        const struct element *other = &elements[element->wires[i]];
        total += abs(place->x - other->x) + abs(place->y - other->y);
    }
    return total;
}

static void *anneal(void *thread) {
    struct element *(*swaps)[2] = allocate(MOVES, sizeof *swaps);
    uint64_t random = (long)thread + 2;
    double temperature = 2000;
    for (int step = 0; step < TEMPERATURES; step++, temperature *= 0.95) {
        long accepted = 0;
        for (long move = 0; move < MOVES / threads; move++) {
            struct element *a = &elements[next_random(&random) % (ELEMENTS / threads) * threads + (long)thread];
            struct element *b = &elements[next_random(&random) % (ELEMENTS / threads) * threads + (long)thread];
            long change = wire_length(a, b) + wire_length(b, a) - wire_length(a, a) - wire_length(b, b);
            if (change >= 0 && next_fraction(&random) >= exp(-change / temperature)) continue;
            swaps[accepted][0] = a;
            swaps[accepted++][1] = b;
        }
        pthread_barrier_wait(&barrier);
        for (long i = 0; i < accepted; i++) {
            struct element *a = swaps[i][0], *b = swaps[i][1];
            int x = a->x, y = a->y;
            a->x = b->x;
            a->y = b->y;
            b->x = x;
            b->y = y;
        }
        pthread_barrier_wait(&barrier);
    }
    free(swaps);
    return NULL;
}

int main(int count, char **arguments) {
    uint64_t random = 1;
    long total = 0;
    read_arguments(count, arguments, 1);
    elements = allocate(ELEMENTS, sizeof *elements);
    for (int i = 0; i < ELEMENTS; i++) {
        elements[i].x = i % SIDE;
        elements[i].y = i / SIDE;
        snprintf(elements[i].name, sizeof elements[i].name, "e%d", i);
        for (int wire = 0; wire < WIRES; wire++) elements[i].wires[wire] = next_random(&random) % ELEMENTS;
    }
    pthread_barrier_init(&barrier, NULL, threads);
    run_threads(anneal);
    for (long i = 0; i < ELEMENTS; i++) total += wire_length(&elements[i], &elements[i]);
    printf("%ld\n", total);
    return 0;
}
