// Builds an index from links to the pages that hold them. Threads take pages of a mapped text from a common list, and
// add a small heap block for each link to one shared table, under the lock of its bucket.
#include "common.h"

enum { PAGE_BYTES = 16384, BUCKETS = 1 << 16, LOCKS = 64, PASSES = 8 };

struct mention {
    struct mention *next;
    long page;
};

static struct link {
    struct link *next;
    char *target;
    struct mention *mentions;
} *buckets[BUCKETS];
static pthread_mutex_t bucket_locks[LOCKS], page_lock = PTHREAD_MUTEX_INITIALIZER;
static const unsigned char *text;
static long length, next_page;

static void add_link(char *target, long page) {
    uint64_t hash = 0;
    for (const char *letter = target; *letter; letter++) hash = mix(hash, *letter);
    long bucket = (hash ^ hash >> 29) % BUCKETS;
    struct mention *mention = allocate(1, sizeof *mention);
    pthread_mutex_lock(&bucket_locks[bucket % LOCKS]);
    struct link *link = buckets[bucket];
    while (link && strcmp(link->target, target) != 0) link = link->next;
    if (link) {
        free(target);
    } else {
        link = allocate(1, sizeof *link);
        *link = (struct link){buckets[bucket], target, NULL};
        buckets[bucket] = link;
    }
    *mention = (struct mention){link->mentions, page};
    link->mentions = mention;
    pthread_mutex_unlock(&bucket_locks[bucket % LOCKS]);
}

static void *index_pages(void *) {
    for (long pages = length / PAGE_BYTES;;) {
        pthread_mutex_lock(&page_lock);
        long page = next_page++;
        pthread_mutex_unlock(&page_lock);
        if (page >= PASSES * pages) return NULL;
        const char *at = (const char *)text + page % pages * PAGE_BYTES, *end = at + PAGE_BYTES;
        for (const char *opening = NULL; at < end; at++) {
            if (*at == '<') opening = at + 1;
            if (*at == '>' && opening) add_link(strndup(opening, at - opening), page);
        }
    }
}

int main(int count, char **arguments) {
    long links = 0, mentions = 0, page_sum = 0;
    read_arguments(count, arguments, 2);
    text = map_input(arguments[2], &length);
    for (int i = 0; i < LOCKS; i++) pthread_mutex_init(&bucket_locks[i], NULL);
    run_threads(index_pages);
    for (long i = 0; i < BUCKETS; i++)
        for (const struct link *link = buckets[i]; link; link = link->next, links++)
            for (const struct mention *mention = link->mentions; mention; mention = mention->next, mentions++)
                page_sum += mention->page;
    printf("%ld links, %ld mentions, %ld\n", links, mentions, page_sum);
    return 0;
}
