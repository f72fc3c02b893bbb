// System V messages and semaphores work on protected memory.
#include "cold.h"
#include <sys/msg.h>
#include <sys/sem.h>

struct letter {
    long type;
    char text[16];
};

static int queue, semaphores;

static void work(void) {
    struct letter *received = COLD(struct letter);
    struct msqid_ds *status = COLD(struct msqid_ds);
    unsigned short *values = cold(4);
    OK(msgsnd(queue, COLD_VALUE(struct letter, 3, "queued"), 16, 0));
    OK(msgctl(queue, IPC_STAT, status));
    EQUAL(status->msg_qnum, 1);
    EQUAL(msgrcv(queue, received, 16, 0, 0), 16);
    CHECK(received->type == 3 && strcmp(received->text, "queued") == 0);
    OK(semop(semaphores, COLD_VALUE(struct sembuf, 1, 5, 0), 1));
    OK(semctl(semaphores, 0, GETALL, values));
    EQUAL(values[1], 5);
}

int main(void) {
    queue = msgget(IPC_PRIVATE, 0600);
    semaphores = semget(IPC_PRIVATE, 2, 0600);
    in_worker(work);
    OK(msgctl(queue, IPC_RMID, NULL));
    OK(semctl(semaphores, 0, IPC_RMID));
    return passed();
}
