// Prints expressions, each with the address and size that the compiler gives it.
#include <stdio.h>

#define SHOW(expression) SHOW_AS(#expression, expression)
#define SHOW_AS(name, expression) printf("%s %p %zu\n", name, (void *)&(expression), sizeof(expression))

typedef struct {
    char tag;
    union {
        short half[2];
        float real;
    };
    unsigned low : 9, high : 7;
    double weight;
} cell;

struct {
    int *next;
    volatile cell grid[3][4];
} board;
long total;
static int count;

void show_other_count(void);

static void first(void) {
    static short calls;
    SHOW_AS("first::calls", calls);
}

static void second(void) {
    static long calls;
    SHOW_AS("names.c::second::calls", calls);
}

int main(void) {
    SHOW(total);
    SHOW(board.next);
    SHOW(board.grid[1]);
    SHOW(board.grid[2][3].weight);
    SHOW(board.grid[0][1].half[1]);
    SHOW_AS("board+24", board.grid[0][0].weight);
    SHOW_AS("'names.c'::count", count);
    printf("board.grid[0][0].high %p 1\n", (void *)((char *)&board.grid[0][0].real + 5));
    first();
    second();
    show_other_count();
    return 0;
}
