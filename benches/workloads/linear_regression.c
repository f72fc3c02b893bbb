// Fits a line to the points of a mapped file. The threads' running sums lie side by side on one page.
#include "common.h"

enum { PASSES = 10 };
static const unsigned char *points;
static long length;
static struct sums {
    _Alignas(64) long x, y, xx, xy;
} sums[MOST_THREADS];

static void *accumulate(void *thread) {
    struct range share = share_of(length / 2, thread);
    struct sums *own = &sums[(long)thread];
    for (int pass = 0; pass < PASSES; pass++)
        for (long i = share.first; i < share.end; i++) {
            long x = points[2 * i], y = points[2 * i + 1];
            own->x += x;
            own->y += y;
            own->xx += x * x;
            own->xy += x * y;
        }
    return NULL;
}

int main(int count, char **arguments) {
    read_arguments(count, arguments, 2);
    points = map_input(arguments[2], &length);
    run_threads(accumulate);
    double n = PASSES * (length / 2), x = 0, y = 0, xx = 0, xy = 0;
    for (long i = 0; i < threads; i++) {
        x += sums[i].x;
        y += sums[i].y;
        xx += sums[i].xx;
        xy += sums[i].xy;
    }
    double slope = (n * xy - x * y) / (n * xx - x * x);
    printf("y = %.12g x + %.12g\n", slope, (y - slope * x) / n);
    return 0;
}
