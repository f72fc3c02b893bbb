// Counts the red, green and blue values of a mapped picture: a long sequential read, and a few hot private counters.
#include "common.h"

enum { PASSES = 10 };
static const unsigned char *pixels;
static long length, (*counts)[3][256];

static void *count(void *thread) {
    struct range share = share_of(length / 3, thread);
    long(*own)[256] = counts[(long)thread];
    for (int pass = 0; pass < PASSES; pass++)
        for (long i = share.first; i < share.end; i++)
            for (int colour = 0; colour < 3; colour++) own[colour][pixels[3 * i + colour]]++;
    return NULL;
}

int main(int argument_count, char **arguments) {
    read_arguments(argument_count, arguments, 2);
    pixels = map_input(arguments[2], &length);
    counts = allocate(threads, sizeof *counts);
    run_threads(count);
    for (int colour = 0; colour < 3; colour++)
        for (int value = 0; value < 256; value++) {
            long total = 0;
            for (long i = 0; i < threads; i++) total += counts[i][colour][value];
            printf("%d %d %ld\n", colour, value, total);
        }
    return 0;
}
