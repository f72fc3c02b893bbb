// A 32-bit program that needs no 32-bit C library to build. It exits with status 1.
//
// flags: -m32 -nostdlib -pie -Wl,--entry=leave
void leave(void) { __asm__ volatile("int $0x80" : : "a"(1), "b"(1)); }
