// Both ends of a POSIX message queue block until the other thread has acted, although it looks like a regular file.
#include "check.h"
#include <mqueue.h>

enum { MESSAGES = 4 };
static mqd_t queue;

static void receive_all(void) {
    for (long i = 0; i < MESSAGES; i++) {
        long message;
        EQUAL(mq_receive(queue, (char *)&message, sizeof message, NULL), sizeof message);
        EQUAL(message, i);
    }
}

int main(void) {
    char name[32];
    snprintf(name, sizeof name, "/message-queue-%d", getpid());
    struct mq_attr limits = {.mq_maxmsg = 1, .mq_msgsize = sizeof(long)};
    queue = mq_open(name, O_RDWR | O_CREAT | O_EXCL, 0600, &limits);
    CHECK(queue >= 0);
    OK(mq_unlink(name));
    pthread_t receiver = start(receive_all);
    for (long i = 0; i < MESSAGES; i++) OK(mq_send(queue, (const char *)&i, sizeof i, 0));
    join(receiver);
    return passed();
}
