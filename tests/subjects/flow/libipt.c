// libipt FILE [BYTES]: decodes the perf.data that `graph --perf` wrote with Intel's library, and prints a thread and an
// address for each instruction. With BYTES, it takes each thread's packets up to the first PSB after so many, and prints
// only how many instructions the block decoder found in how many seconds.
//
// flags: -O2 -lipt
#include <intel-pt.h>
#include <sys/auxv.h>

#include "check.h"

enum { MMAP2 = 10, AUXTRACE = 71 };

static uint64_t word(const uint8_t *bytes, size_t offset) {
    uint64_t value;
    memcpy(&value, bytes + offset, sizeof value);
    return value;
}

static int checked(int status) {
    if (status < 0 && status != -pte_eos) {
        dprintf(2, "libipt: %s\n", pt_errstr(pt_errcode(status)));
        _exit(1);
    }
    return status;
}

static void add_mapping(struct pt_image_section_cache *cache, struct pt_image *image, const uint8_t *record) {
    char vdso[32];
    const char *path = (const char *)record + 72;
    if (strcmp(path, "[vdso]") == 0) {
        int copy = memfd_create("vdso", 0);
        CHECK(write(copy, (const void *)getauxval(AT_SYSINFO_EHDR), word(record, 24)) > 0);
        snprintf(vdso, sizeof vdso, "/proc/self/fd/%d", copy);
        path = vdso;
    }
    // The recorder's library is no file, and is not traced.
    if (access(path, R_OK) != 0) {
        return;
    }
    int section = checked(pt_iscache_add_file(cache, path, word(record, 32), word(record, 24), word(record, 16)));
    checked(pt_image_add_cached(image, cache, section, NULL));
}

static void print_instructions(const struct pt_config *config, struct pt_image *image, unsigned thread) {
    struct pt_insn_decoder *decoder = pt_insn_alloc_decoder(config);
    checked(pt_insn_set_image(decoder, image));
    for (int status = checked(pt_insn_sync_forward(decoder)); status >= 0;) {
        struct pt_event event;
        struct pt_insn instruction;
        if (status & pts_event_pending) {
            status = checked(pt_insn_event(decoder, &event, sizeof event));
        } else if ((status = checked(pt_insn_next(decoder, &instruction, sizeof instruction))) >= 0) {
            printf("%u instructions: %lx\n", thread, (unsigned long)instruction.ip);
        }
    }
    pt_insn_free_decoder(decoder);
}

static long count_instructions(const struct pt_config *config, struct pt_image *image) {
    long count = 0;
    struct pt_block_decoder *decoder = pt_blk_alloc_decoder(config);
    checked(pt_blk_set_image(decoder, image));
    for (int status = checked(pt_blk_sync_forward(decoder)); status >= 0;) {
        struct pt_event event;
        struct pt_block block;
        if (status & pts_event_pending) {
            status = checked(pt_blk_event(decoder, &event, sizeof event));
        } else if ((status = checked(pt_blk_next(decoder, &block, sizeof block))) >= 0) {
            count += block.ninsn;
        }
    }
    pt_blk_free_decoder(decoder);
    return count;
}

static void stop_at_psb(struct pt_config *config, size_t least) {
    static const char psb[] = "\2\202\2\202\2\202\2\202\2\202\2\202\2\202\2\202";
    size_t size = config->end - config->begin;
    uint8_t *found = size > least ? memmem(config->begin + least, size - least, psb, sizeof psb - 1) : NULL;
    config->end = found ? found : config->end;
}

static double seconds(void) {
    struct timespec now;
    OK(clock_gettime(CLOCK_MONOTONIC, &now));
    return (double)now.tv_sec + (double)now.tv_nsec / 1e9;
}

int main(int count, char **arguments) {
    CHECK(count >= 2);
    bool prints = count == 2;
    int file = open(arguments[1], O_RDONLY);
    size_t size = lseek(file, 0, SEEK_END);
    uint8_t *bytes = mmap(NULL, size, PROT_READ, MAP_PRIVATE | MAP_POPULATE, file, 0);
    CHECK(bytes != MAP_FAILED);
    struct pt_image_section_cache *cache = pt_iscache_alloc(NULL);
    // Without room in this cache, libipt forgets its decoded blocks whenever the flow moves to another file.
    checked(pt_iscache_set_limit(cache, UINT64_MAX));
    struct pt_image *image = pt_image_alloc(NULL);
    long instructions = 0;
    double started = seconds();
    for (uint8_t *record = bytes + word(bytes, 40), *next; record < bytes + size; record = next) {
        next = record + (word(record, 0) >> 48);
        if ((uint32_t)word(record, 0) == MMAP2) {
            add_mapping(cache, image, record);
        } else if ((uint32_t)word(record, 0) == AUXTRACE) {
            struct pt_config config = {.size = sizeof config, .begin = next, .end = next + word(record, 8)};
            next = config.end;
            if (prints) {
                print_instructions(&config, image, word(record, 32) >> 32);
            } else {
                stop_at_psb(&config, strtoul(arguments[2], NULL, 10));
                instructions += count_instructions(&config, image);
            }
        }
    }
    if (!prints) {
        printf("%ld %f\n", instructions, seconds() - started);
    }
    return 0;
}
