// Two threads race to copy the file of argument 1 to that of argument 2. The test replaces each run of Z in the binary.
#include <fcntl.h>
#include <pthread.h>
#include <stdio.h>
#include <unistd.h>

#define VARIABLE vZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZ
#define MEMBER mZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZ
#define FUNCTION fZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZ
#define LOCK lZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZZ

struct {
    volatile long MEMBER;
    char text[8];
} VARIABLE;
pthread_mutex_t LOCK = PTHREAD_MUTEX_INITIALIZER;
pthread_barrier_t both;
long plain;
int output;

static void *FUNCTION(void *unused) {
    pthread_setname_np(pthread_self(), "t\"</script>\n\033\xff");
    pthread_mutex_lock(&LOCK);
    plain += write(output, VARIABLE.text, sizeof VARIABLE.text);
    pthread_mutex_unlock(&LOCK);
    pthread_barrier_wait(&both);
    VARIABLE.MEMBER++; // </script><img src=x>
    pthread_barrier_wait(&both);
    return unused;
}

int main(int count, char **arguments) {
    if (count != 3 || read(open(arguments[1], O_RDONLY), VARIABLE.text, sizeof VARIABLE.text) <= 0) return 1;
    output = open(arguments[2], O_WRONLY | O_CREAT, 0600);
    pthread_t threads[2];
    pthread_barrier_init(&both, NULL, 2);
    for (int i = 0; i < 2; i++) pthread_create(&threads[i], NULL, FUNCTION, NULL);
    for (int i = 0; i < 2; i++) pthread_join(threads[i], NULL);
    printf("%p\n", (void *)&VARIABLE);
    return VARIABLE.MEMBER == 0;
}
