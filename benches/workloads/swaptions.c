// Prices swaptions by Monte Carlo paths of a forward-rate curve. Each trial allocates and frees its own matrices.
#include "common.h"

enum { SWAPTIONS = 64, TRIALS = 20000, STEPS = 11, FACTORS = 3, EXERCISE = 4 };
static double prices[SWAPTIONS];

static double next_normal(uint64_t *random) {
    double radius = sqrt(-2 * log(next_fraction(random)));
    return radius * cos(2 * M_PI * next_fraction(random));
}

static double trial(double strike, uint64_t *random) {
    double(*rates)[STEPS] = allocate(STEPS, sizeof *rates), (*shocks)[FACTORS] = allocate(STEPS, sizeof *shocks);
    double *bonds = allocate(STEPS, sizeof *bonds), discount = 1, fixed_leg = 0;
    for (int term = 0; term < STEPS; term++) rates[0][term] = 0.03 + 0.002 * term;
    for (int step = 1; step < STEPS; step++) {
        for (int factor = 0; factor < FACTORS; factor++) shocks[step][factor] = next_normal(random);
        for (int term = 0; term < STEPS - step; term++) {
            rates[step][term] = rates[step - 1][term + 1] + 0.0001 * term;
            for (int factor = 0; factor < FACTORS; factor++)
                rates[step][term] += 0.01 / (1 + factor * term) * shocks[step][factor];
        }
    }
    for (int step = 0; step < EXERCISE; step++) discount *= exp(-rates[step][0]);
    bonds[0] = 1;
    for (int term = 1; term <= STEPS - EXERCISE; term++) {
        bonds[term] = bonds[term - 1] * exp(-rates[EXERCISE][term - 1]);
        fixed_leg += strike * bonds[term];
    }
    double payoff = fmax(fixed_leg + bonds[STEPS - EXERCISE] - 1, 0);
    free(bonds);
    free(shocks);
    free(rates);
    return discount * payoff;
}

static void *price_share(void *thread) {
    struct range share = share_of(SWAPTIONS, thread);
    for (long i = share.first; i < share.end; i++) {
        uint64_t random = i;
        double sum = 0;
        for (long j = 0; j < TRIALS; j++) sum += trial(0.03 + 0.0005 * i, &random);
        prices[i] = sum / TRIALS;
    }
    return NULL;
}

int main(int count, char **arguments) {
    read_arguments(count, arguments, 1);
    run_threads(price_share);
    for (long i = 0; i < SWAPTIONS; i++) printf("%.8f\n", prices[i]);
    return 0;
}
