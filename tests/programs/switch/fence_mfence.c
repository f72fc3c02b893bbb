// mfence ends isolation.
//
// memory: shared (fence, spinning)
#define FENCE "mfence"
#include "peterson.h"

int main(void) { return run_peterson(); }
