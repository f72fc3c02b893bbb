// String functions load more than their string, and what lies beside it is not read.
#include "corpus.h"

static struct {
    char before[8], name[8], after[8];
    long count;
} entry __attribute__((aligned(64))) = {.name = "name"};

static void set(void) {
    entry.count++;
    strcpy(entry.before, "before");
    strcpy(RACY ? entry.name : entry.after, "other"); // race on entry
}

static void get(void) {
    char copy[16];
    use(strlen(entry.name)); // race on entry
    if (RACY) return;
    use(strspn(entry.name, "amn") + (long)strrchr(entry.name, 'a') + strcmp(entry.name, "x"));
    use((long)strcpy(copy, entry.name) + (long)memchr(entry.name, 'e', 4));
    snprintf(copy, sizeof copy, "%s", entry.name);
}

int main(void) { return both(set, get); }
