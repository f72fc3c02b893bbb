// A setting is written before its reader is created, or after.
#include "corpus.h"

static int setting;

static void get(void) { use(setting); } // race on setting

int main(void) {
    if (!RACY) setting = 1;
    pthread_t thread = start(get);
    if (RACY) setting = 1; // race on setting
    join(thread);
}
