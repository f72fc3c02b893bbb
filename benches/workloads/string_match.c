// Scrambles each word of a mapped text, and compares it with four scrambled keys.
#include "common.h"

enum { PASSES = 4, KEYS = 4, LONGEST = 63 };
static const char *const plain_keys[KEYS] = {"bfb", "ckc", "dpd", "zzzz"};
static char keys[KEYS][LONGEST + 1];
static const unsigned char *text;
static long length, matches[MOST_THREADS][KEYS];

static long scramble(const unsigned char *word, long available, char *scrambled) {
    long size = 0;
    for (; size < available && size < LONGEST && word[size] > ' '; size++) scrambled[size] = word[size] + 5;
    scrambled[size] = 0;
    return size;
}

static void *search(void *thread) {
    struct range share = lines_of(text, length, thread);
    char *word = allocate(LONGEST + 1, 1);
    for (int pass = 0; pass < PASSES; pass++)
        for (long at = share.first; at < share.end;) {
            at += scramble(text + at, share.end - at, word) + 1;
            for (int key = 0; key < KEYS; key++)
                if (strcmp(word, keys[key]) == 0) matches[(long)thread][key]++;
        }
    free(word);
    return NULL;
}

int main(int count, char **arguments) {
    read_arguments(count, arguments, 2);
    text = map_input(arguments[2], &length);
    for (int key = 0; key < KEYS; key++) scramble((const unsigned char *)plain_keys[key], LONGEST, keys[key]);
    run_threads(search);
    for (int key = 0; key < KEYS; key++) {
        long total = 0;
        for (long i = 0; i < threads; i++) total += matches[i][key];
        printf("%s %ld\n", plain_keys[key], total);
    }
    return 0;
}
