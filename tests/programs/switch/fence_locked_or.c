// The locked no-op on the stack that compilers emit as a fence ends isolation.
//
// memory: shared (fence, spinning)
#define FENCE "lock orq $0, (%%rsp)"
#include "peterson.h"

int main(void) { return run_peterson(); }
