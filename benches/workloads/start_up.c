// Does nothing, to show the cost of starting and ending a recording.
#include <stdio.h>

int main(void) { return puts("done") < 0; }
