// Carries secret.txt to leak.txt by the route that argument 1 names, while a bystander copies public.txt to clean.txt.
// Prints nothing, and exits 1 if the leak failed with EPERM.
#include <sys/sendfile.h>
#include <sys/socket.h>

#include "check.h"

struct item {
    struct item *next;
    char text[64];
};

// The bystander's variables share a page with the queue.
static struct item *queue;
static sem_t queued;
static pthread_mutex_t mutex = PTHREAD_MUTEX_INITIALIZER;
static long lines_copied;
static FILE *shared_stream;
static int printed[2], leaked[2];

static int leak_file(void) { return creat("leak.txt", 0600); }
static int secret_file(void) { return open("secret.txt", O_RDONLY); }

// Closing a pipe orders threads in a way that hands nothing over.
static void await_closing(const int *ends) {
    char byte;
    EQUAL(read(ends[0], &byte, 1), 0);
}

static void *outcome(long result) {
    CHECK(result >= 0 || errno == EPERM);
    if (result < 0) OK(mkdir("refused", 0700));
    return NULL;
}

static void *produce(void *unused) {
    FILE *input = fopen("secret.txt", "r");
    struct item *item = malloc(sizeof *item);
    if (!input || !item) abort();
    CHECK(fgets(item->text, sizeof item->text, input)); // the secret comes in
    fclose(input);
    lock(&mutex);
    item->next = queue;
    queue = item;
    unlock(&mutex);
    OK(sem_post(&queued));
    return unused;
}

static void *consume(void *unused) {
    (void)unused;
    take(&queued);
    lock(&mutex);
    struct item *item = queue;
    queue = item->next;
    unlock(&mutex);
    FILE *output = fdopen(leak_file(), "w");
    CHECK(output && fputs(item->text, output) >= 0);
    return outcome(fclose(output)); // the secret goes out
}

static void *print(void *unused) {
    char text[64] = "";
    CHECK(read(secret_file(), text, sizeof text - 1) > 0 && fputs(text, shared_stream) >= 0);
    OK(close(printed[1]));
    return unused;
}

static void *flush(void *unused) {
    (void)unused;
    await_closing(printed);
    return outcome(fflush(shared_stream));
}

static void *go_alone(void *argument) {
    const char *route = argument;
    int ends[2];
    char text[7];
    if (!strcmp(route, "sendfile")) return outcome(sendfile(leak_file(), secret_file(), NULL, 7));
    if (!strcmp(route, "copy")) return outcome(copy_file_range(secret_file(), NULL, leak_file(), NULL, 7, 0));
    if (!strcmp(route, "splice")) {
        OK(pipe(ends));
        long moved = splice(secret_file(), NULL, ends[1], NULL, 7, 0);
        return outcome(moved < 0 ? moved : splice(ends[0], NULL, leak_file(), NULL, 7, 0));
    }
    const char *mapped = mmap(NULL, 7, PROT_READ, MAP_PRIVATE, secret_file(), 0);
    if (!strcmp(route, "mapping")) return outcome(write(leak_file(), mapped, 7));
    OK(socketpair(AF_UNIX, SOCK_STREAM, 0, ends));
    for (int i = 0; i < 7; i++) text[i] = mapped[i] ^ 1;
    return outcome(send(ends[0], text, 7, 0));
}

// It starts work when the others are done, and so gets the buffers that they freed.
static void *stand_by(void *unused) {
    await_closing(leaked);
    FILE *input = fopen("public.txt", "r"), *output = fopen("clean.txt", "w");
    CHECK(input && output);
    char line[64];
    for (; fgets(line, sizeof line, input); lines_copied++) CHECK(fputs(line, output) >= 0);
    OK(fclose(input));
    OK(fclose(output));
    return unused;
}

int main(int count, char **arguments) {
    EQUAL(count, 2);
    OK(pipe(printed) | pipe(leaked) | sem_init(&queued, 0, 0));
    pthread_t bystander = spawn(stand_by, NULL);
    bool prints = !strcmp(arguments[1], "flush");
    if (prints) shared_stream = fdopen(leak_file(), "w");
    if (prints || !strcmp(arguments[1], "queue")) {
        pthread_t second = spawn(prints ? flush : consume, NULL);
        join(spawn(prints ? print : produce, NULL));
        join(second);
    } else {
        join(spawn(go_alone, arguments[1]));
    }
    OK(close(leaked[1]));
    join(bystander);
    _exit(access("refused", F_OK) == 0);
}
