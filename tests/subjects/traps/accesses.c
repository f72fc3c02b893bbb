// Thread 1 writes, the main thread comes upon that, and the plug-in in the first argument must have seen just so.

#include "check.h"
#include "witness.h"
#include <dlfcn.h>
#include <immintrin.h>

static struct witness *witness;
static int checked;
static char memory[2 * PAGE] PAGE_ALIGNED, *block;

// A single instruction, whose address is `label`.
#define AT(label, instruction, ...)                                                                                    \
    extern const char label[];                                                                                         \
    __asm__ volatile(#label ": " instruction __VA_ARGS__)

static void (*task)(void);
static sem_t given, done;

static void serve(void) {
    for (take(&given); task; take(&given)) {
        task();
        OK(sem_post(&done));
    }
}

static void watch(const char *start, long length) {
    EQUAL(witness->count, checked);
    *witness = (struct witness){.start = start, .end = start + length};
    checked = 0;
}

static void in_thread_1(void (*function)(void)) {
    watch(NULL, 0);
    task = function;
    OK(sem_post(&given));
    if (function) take(&done);
}

// The next trap was for these bytes, which thread 1 wrote.
static const struct sighting *next(const char *address, long size, int kind) {
    CHECK(checked < witness->count);
    const struct sighting *seen = &witness->seen[checked++];
    EQUAL((const char *)seen->trap.address - address, 0);
    EQUAL(seen->trap.size, size);
    EQUAL(seen->trap.kind, kind);
    EQUAL(seen->trap.thread, 0);
    EQUAL(seen->trap.writer, 1);
    return seen;
}

static void between(const struct sighting *seen, const char *writer_code, const char *code) {
    EQUAL(seen->trap.writer_code, writer_code);
    EQUAL(seen->trap.code, code);
    CHECK(seen->is_in_backtrace);
}

static void named(const char *name, const char *function) {
    char start[128];
    snprintf(start, sizeof start, "%s (accesses.c:", function);
    if (!strstr(name, start)) dprintf(2, "%s is not in %s\n", name, function);
    CHECK(strstr(name, start));
}

extern const char wrote_8[], wrote_2[], wrote_across[], wrote_16[], filled[];

__attribute__((noipa)) static void write_mixed(void) {
    // The second round finds the page its own, and does not call out.
    for (volatile int round = 0; round < 2; round++) {
        char *place = memory + 64 * round;
        __asm__ volatile("wrote_8: movq $7, (%0); wrote_2: movw $9, 2(%0)" ::"r"(place) : "memory");
        __asm__ volatile("wrote_16: movups %%xmm0, 16(%0)" ::"r"(place) : "memory");
    }
    __asm__ volatile("wrote_across: movl $1, %0" : "=m"(*(int *)(memory + PAGE - 2)));
}

__attribute__((noipa)) static void mixed_sizes(void) {
    in_thread_1(write_mixed);
    watch(memory, sizeof memory);
    char *place = memory + 64;
    AT(read_8, "movq (%0), %%rax", ::"r"(place) : "rax", "memory");
    between(next(place, 2, INSPECTOR_READ), wrote_8, read_8);
    between(next(place + 2, 2, INSPECTOR_READ), wrote_2, read_8);
    const struct sighting *last = next(place + 4, 4, INSPECTOR_READ);
    between(last, wrote_8, read_8);
    CHECK(last->trap.access_address == place && last->trap.access_size == 8);
    named(last->code, "mixed_sizes");
    named(last->writer_code, "write_mixed");

    AT(update_1, "lock incb (%0)", ::"r"(place) : "memory");
    last = next(place, 1, INSPECTOR_UPDATE);
    between(last, wrote_8, update_1);
    CHECK(last->value == 7 && place[0] == 8);
    AT(write_8, "movq $0, 28(%0)", ::"r"(place) : "memory");
    between(next(place + 28, 4, INSPECTOR_WRITE), wrote_16, write_8);
    AT(read_across, "movq (%0), %%rax", ::"r"(memory + PAGE - 4) : "rax", "memory");
    between(next(memory + PAGE - 2, 4, INSPECTOR_READ), wrote_across, read_across);
    // Its own writes, and bytes that nobody wrote.
    EQUAL(*(volatile char *)place + *(volatile long *)(place + 28) + *(volatile long *)(place + 8), 8);
}

__attribute__((noipa)) static void fill(void) {
    char *place = memory;
    long count = 200;
    __asm__ volatile("filled: rep stosb" : "+D"(place), "+c"(count) : "a"('x') : "memory");
}

__attribute__((noipa)) static void strings(void) {
    in_thread_1(fill);
    watch(memory, sizeof memory);
    char *from = memory + 190, *to = memory + 10;
    long count = 5;
    AT(moved, "rep movsl", : "+S"(from), "+D"(to), "+c"(count) : : "memory");
    between(next(memory + 190, 10, INSPECTOR_READ), filled, moved);
    between(next(memory + 10, 20, INSPECTOR_WRITE), filled, moved);

    to = memory + 98, count = 4;
    extern const char backwards[];
    __asm__ volatile("std; backwards: rep stosw; cld" : "+D"(to), "+c"(count) : "a"(0) : "memory");
    between(next(memory + 92, 8, INSPECTOR_WRITE), filled, backwards);
    EQUAL(to, memory + 90);

    to = memory + 80, count = -1;
    AT(scanned, "repne scasb", : "+D"(to), "+c"(count) : "a"(0) : "memory");
    between(next(memory + 80, 12, INSPECTOR_READ), filled, scanned);
    EQUAL(witness->seen[checked - 1].trap.access_size, 13);
}

__attribute__((noipa, target("avx2"))) static void vectors(void) {
    in_thread_1(fill);
    watch(memory, sizeof memory);
    __m256i kept = _mm256_set1_epi32(5);
    __asm__ volatile("" : "+x"(kept));
    __m256i masked = _mm256_maskload_epi32((int *)memory, _mm256_setr_epi32(0, -1, -1, 0, 0, 0, 0, -1));
    __m128i gathered = _mm_i32gather_epi32((int *)(memory + 64), _mm_setr_epi32(-1, 100, 3, 200), 4);
    __asm__ volatile("" : "+x"(kept), "+x"(masked), "+x"(gathered) : : "memory");
    EQUAL(_mm256_extract_epi32(kept, 7), 5);
    next(memory + 4, 8, INSPECTOR_READ);
    next(memory + 28, 4, INSPECTOR_READ);
    next(memory + 60, 4, INSPECTOR_READ);
    next(memory + 76, 4, INSPECTOR_READ);
}

__attribute__((noipa)) static void registers(void) {
    in_thread_1(fill);
    watch(memory, sizeof memory);
    for (long flags = 0x202; flags <= 0xed7; flags += 0xcd5) {
        long after;
        errno = 0;
        __asm__ volatile("lea -128(%%rsp), %%rsp; push %1; popf; movb (%2), %%al;"
                         "pushf; pop %0; cld; lea 128(%%rsp), %%rsp"
                         : "=r"(after) : "r"(flags), "r"(memory) : "rax", "memory");
        EQUAL(errno, 0);
        EQUAL(after, flags);
        next(memory, 1, INSPECTOR_READ);
    }
}

static int ends[2];

__attribute__((noipa)) static void receive(void) { EQUAL(read(ends[0], memory + 1000, 100), 5); }

__attribute__((noipa)) static void kernel(void) {
    OK(pipe(ends));
    EQUAL(write(ends[1], "hello", 5), 5);
    in_thread_1(receive);
    watch(memory + 1000, 100);
    EQUAL(write(ends[1], memory + 1000, 100), 100);
    const struct sighting *seen = next(memory + 1000, 5, INSPECTOR_READ);
    named(seen->writer_code, "receive");
    named(seen->code, "kernel");
    EQUAL(read(ends[0], memory + 1000, 100), 100);
    EQUAL(*(volatile char *)(memory + 1000), 'h');
}

__attribute__((noipa)) static void make(void) {
    block = malloc(48);
    memset(block, 1, 48);
    __asm__ volatile("");
}

__attribute__((noipa)) static void release(void) {
    free(block);
    __asm__ volatile("");
}

__attribute__((noipa)) static void heap(void) {
    in_thread_1(make);
    char *old = block;
    watch(old, 48);
    free(old);
    named(next(old, 48, INSPECTOR_WRITE)->writer_code, "make");
    // The block comes back with no history.
    char *reused = malloc(48);
    CHECK(reused == old);
    *(volatile char *)reused += 1;

    in_thread_1(make);
    block = realloc(block, 5000);
    watch(block, 5000);
    EQUAL(*(volatile long *)(block + 44) & 1, 1);
    named(next(block + 44, 4, INSPECTOR_READ)->writer_code, "make");

    in_thread_1(release);
    watch(block, 5000);
    (void)*(volatile char *)(block + 100);
    named(next(block + 100, 1, INSPECTOR_READ)->writer_code, "release");
}

static void touch(void) { *(volatile char *)block = 1; }

static void mappings(void) {
    block = private_pages(1);
    in_thread_1(touch);
    watch(block, PAGE);
    EQUAL(mmap(block, PAGE, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0), block);
    EQUAL(*(volatile char *)block, 0);
}

int main(int count, char **arguments) {
    EQUAL(count, 2);
    witness = dlsym(dlopen(arguments[1], RTLD_NOW | RTLD_NOLOAD), "witness");
    CHECK(witness != NULL);
    OK(sem_init(&given, 0, 0));
    OK(sem_init(&done, 0, 0));
    pthread_t server = start(serve);
    mixed_sizes();
    strings();
    if (__builtin_cpu_supports("avx2")) vectors();
    registers();
    kernel();
    heap();
    mappings();
    in_thread_1(NULL);
    join(server);
    return passed();
}
