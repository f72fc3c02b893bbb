int compute(int limit) {
    volatile int sum = 0;
    for (int number = 0; number < limit; number++) {
        sum += number;
    }
    return sum;
}
