// Facility-location clustering: for each candidate centre, all threads add up what opening it would gain, and then
// reassign their points. That makes three barriers for every fraction of a millisecond of work.
#include "common.h"

enum { POINTS = 8192, DIMENSIONS = 64, CANDIDATES = 5000, OPENING_COST = 12 };

static struct point {
    const float *coordinates;
    long centre;
    float cost;
} *points;
static float *offers;
static double gains[MOST_THREADS];
static long centres = 1;
static int is_opened;
static pthread_barrier_t barrier;

static float distance(const struct point *from, const struct point *to) {
    float sum = 0;
    for (int d = 0; d < DIMENSIONS; d++)
        sum += (from->coordinates[d] - to->coordinates[d]) * (from->coordinates[d] - to->coordinates[d]);
    return sum;
}

static void decide(void) {
    double gain = 0;
    for (long i = 0; i < threads; i++) gain += gains[i];
    is_opened = gain > OPENING_COST;
    centres += is_opened;
}

static void *cluster(void *thread) {
    struct range share = share_of(POINTS, thread);
    for (long round = 1; round <= CANDIDATES; round++) {
        long candidate = round * 7919 % POINTS;
        double gain = 0;
        for (long i = share.first; i < share.end; i++) {
            offers[i] = distance(&points[i], &points[candidate]);
            if (offers[i] < points[i].cost) gain += points[i].cost - offers[i];
        }
        gains[(long)thread] = gain;
        pthread_barrier_wait(&barrier);
        if (thread == NULL) decide();
        pthread_barrier_wait(&barrier);
        for (long i = share.first; is_opened && i < share.end; i++)
            if (offers[i] < points[i].cost) {
                points[i].centre = candidate;
                points[i].cost = offers[i];
            }
        pthread_barrier_wait(&barrier);
    }
    return NULL;
}

int main(int count, char **arguments) {
    uint64_t random = 1, hash = 0;
    read_arguments(count, arguments, 1);
    float *coordinates = allocate(POINTS * DIMENSIONS, sizeof *coordinates);
    points = allocate(POINTS, sizeof *points);
    offers = allocate(POINTS, sizeof *offers);
    for (long i = 0; i < POINTS * DIMENSIONS; i++) coordinates[i] = next_fraction(&random);
    for (long i = 0; i < POINTS; i++) {
        points[i].coordinates = coordinates + i * DIMENSIONS;
        points[i].cost = distance(&points[i], &points[0]);
    }
    pthread_barrier_init(&barrier, NULL, threads);
    run_threads(cluster);
    for (long i = 0; i < POINTS; i++) hash = mix(hash, points[i].centre);
    printf("%ld centres, %lx\n", centres, hash);
    return 0;
}
