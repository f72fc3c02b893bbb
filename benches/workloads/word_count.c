// Each thread counts its part of a mapped text in a growing hash table; main merges the tables and ranks the words.
#include "common.h"

struct entry {
    const unsigned char *word;
    long size, count;
};

static struct table {
    _Alignas(64) struct entry *entries;
    long capacity, used;
} tables[MOST_THREADS];
static const unsigned char *text;
static long length;

static void insert(struct table *table, struct entry new) {
    uint64_t hash = 0;
    for (long i = 0; i < new.size; i++) hash = mix(hash, new.word[i]);
    for (hash ^= hash >> 29;; hash++) {
        struct entry *entry = &table->entries[hash & (table->capacity - 1)];
        if (!entry->word) {
            *entry = new;
            table->used++;
            return;
        }
        if (entry->size == new.size && memcmp(entry->word, new.word, new.size) == 0) {
            entry->count += new.count;
            return;
        }
    }
}

static void add(struct table *table, struct entry new) {
    if (table->used * 2 >= table->capacity) {
        struct table old = *table;
        long capacity = old.capacity ? old.capacity * 2 : 1024;
        *table = (struct table){allocate(capacity, sizeof new), capacity, 0};
        for (long i = 0; i < old.capacity; i++)
            if (old.entries[i].word) insert(table, old.entries[i]);
        free(old.entries);
    }
    insert(table, new);
}

static void *count_words(void *thread) {
    struct range share = lines_of(text, length, thread);
    for (long start = share.first, end = start; start < share.end; start = ++end) {
        while (end < share.end && text[end] > ' ') end++;
        add(&tables[(long)thread], (struct entry){text + start, end - start, 1});
    }
    return NULL;
}

static int by_falling_count(const void *left, const void *right) {
    long difference = ((const struct entry *)right)->count - ((const struct entry *)left)->count;
    return (difference > 0) - (difference < 0);
}

int main(int count, char **arguments) {
    read_arguments(count, arguments, 2);
    text = map_input(arguments[2], &length);
    run_threads(count_words);
    for (long thread = 1; thread < threads; thread++)
        for (long i = 0; i < tables[thread].capacity; i++)
            if (tables[thread].entries[i].word) add(tables, tables[thread].entries[i]);
    qsort(tables->entries, tables->capacity, sizeof(struct entry), by_falling_count);
    printf("%ld words\n", tables->used);
    for (long i = 0; i < 10 && i < tables->used; i++)
        printf("%.*s %ld\n", (int)tables->entries[i].size, tables->entries[i].word, tables->entries[i].count);
    return 0;
}
