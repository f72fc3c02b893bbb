int compute(int number) { return 2 * number; }
