// Prices a portfolio of European options by the Black-Scholes formula, over and over, with no sync between threads.
#include "common.h"

enum { OPTIONS = 500000, RUNS = 60 };

static struct option {
    double spot, strike, rate, volatility, years;
    int is_put;
} *options;
static double *prices;

static double normal_below(double x) { return erfc(-x * M_SQRT1_2) / 2; }

static double price(const struct option *option) {
    double spread = option->volatility * sqrt(option->years);
    double discounted = option->strike * exp(-option->rate * option->years);
    double upper = log(option->spot / discounted) / spread + spread / 2;
    double call = option->spot * normal_below(upper) - discounted * normal_below(upper - spread);
    return option->is_put ? call - option->spot + discounted : call;
}

static void *price_share(void *thread) {
    struct range share = share_of(OPTIONS, thread);
    for (int run = 0; run < RUNS; run++)
        for (long i = share.first; i < share.end; i++) prices[i] = price(&options[i]);
    return NULL;
}

int main(int count, char **arguments) {
    uint64_t random = 1;
    double total = 0;
    read_arguments(count, arguments, 1);
    options = allocate(OPTIONS, sizeof *options);
    prices = allocate(OPTIONS, sizeof *prices);
    for (long i = 0; i < OPTIONS; i++) {
        options[i].spot = 50 + 50 * next_fraction(&random);
        options[i].strike = 50 + 50 * next_fraction(&random);
        options[i].rate = 0.1 * next_fraction(&random);
        options[i].volatility = 0.1 + 0.5 * next_fraction(&random);
        options[i].years = 0.1 + 2 * next_fraction(&random);
        options[i].is_put = i % 2;
    }
    run_threads(price_share);
    for (long i = 0; i < OPTIONS; i++) total += prices[i];
    printf("%.6f\n", total);
    return 0;
}
