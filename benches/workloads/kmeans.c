// k-means over separately allocated points. Both halves of every round start new threads.
#include "common.h"

enum { POINTS = 100000, MEANS = 100, DIMENSIONS = 3, ROUNDS = 48 };
static int *points[POINTS], *means[MEANS], *clusters;

static void *assign_points(void *thread) {
    struct range share = share_of(POINTS, thread);
    for (long i = share.first; i < share.end; i++) {
        int least = INT32_MAX, nearest = 0;
        for (int mean = 0; mean < MEANS; mean++) {
            int distance = 0;
            for (int d = 0; d < DIMENSIONS; d++)
                distance += (points[i][d] - means[mean][d]) * (points[i][d] - means[mean][d]);
            if (distance < least) {
                least = distance;
                nearest = mean;
            }
        }
        clusters[i] = nearest;
    }
    return NULL;
}

static void *move_means(void *thread) {
    struct range share = share_of(MEANS, thread);
    for (long mean = share.first; mean < share.end; mean++) {
        long sums[DIMENSIONS] = {0}, members = 0;
        for (long i = 0; i < POINTS; i++) {
            if (clusters[i] != mean) continue;
            for (int d = 0; d < DIMENSIONS; d++) sums[d] += points[i][d];
            members++;
        }
        for (int d = 0; members > 0 && d < DIMENSIONS; d++) means[mean][d] = sums[d] / members;
    }
    return NULL;
}

static int *random_point(uint64_t *random) {
    int *point = allocate(DIMENSIONS, sizeof *point);
    for (int d = 0; d < DIMENSIONS; d++) point[d] = next_random(random) % 1000;
    return point;
}

int main(int count, char **arguments) {
    uint64_t random = 1;
    read_arguments(count, arguments, 1);
    for (long i = 0; i < POINTS; i++) points[i] = random_point(&random);
    for (long i = 0; i < MEANS; i++) means[i] = random_point(&random);
    clusters = allocate(POINTS, sizeof *clusters);
    for (int round = 0; round < ROUNDS; round++) {
        run_threads(assign_points);
        run_threads(move_means);
    }
    for (long i = 0; i < MEANS; i++) printf("%d %d %d\n", means[i][0], means[i][1], means[i][2]);
    return 0;
}
