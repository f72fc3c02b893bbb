// What the plug-in in witness.c shows to a program that looks it up.
#ifndef WITNESS_H
#define WITNESS_H

#include "../../../include/inspector_traps.h"

struct sighting {
    struct inspector_trap trap;
    // The trap's first byte, as the plug-in found it.
    unsigned char value;
    char code[128], writer_code[128];
    // Whether a backtrace from the plug-in led through the instruction.
    int is_in_backtrace;
};

struct witness {
    // The traps on these bytes are kept.
    const char *start, *end;
    int count;
    struct sighting seen[16];
};

#endif
