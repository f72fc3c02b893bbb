// Nodes are filled before they are pushed, or after.
#include <stdatomic.h>

#include "corpus.h"

enum { NODES = 500 };
static struct node {
    struct node *next;
    long value;
} *_Atomic top;

static void push(void) {
    for (long count = 0; count < NODES; count++) {
        struct node *node = malloc(sizeof *node), *next = top;
        if (!RACY) node->value = count;
        do node->next = next;
        while (!atomic_compare_exchange_weak(&top, &next, node));
        if (RACY) node->value = count; // race on heap block
    }
}

static void pop(void) {
    for (long count = 0; count < NODES; sched_yield()) {
        for (struct node *node = atomic_exchange(&top, NULL), *next; node; node = next, count++) {
            use(node->value); // race on heap block
            next = node->next;
            if (!RACY) free(node);
        }
    }
}

int main(void) { return both(push, pop); }
