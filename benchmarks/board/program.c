// Filters the rows of "case.h" and prints, for each, these words in hexadecimal:
// SysTick's ticks, the bytes of stack, the worst status, x and P.
#include <stdint.h>
#include <string.h>

#include "case.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define TICKS REGISTER(0xE000E018)
#define PAINT 0xC5A5C5A5u
#define PAINTED_WORDS 16384

static void ask_host(int service, const void *argument)
{
    register int r0 __asm__("r0") = service;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xAB" : "+r"(r0) : "r"(r1) : "memory");
}

static void print(const void *words, int count)
{
    for (int k = 0; k < count; k++) {
        uint32_t word;
        char text[10] = {[8] = ' '};
        memcpy(&word, (const char *)words + 4 * k, 4);
        for (int digit = 0; digit < 8; digit++) {
            text[digit] = "0123456789abcdef"[word >> (28 - 4 * digit) & 15];
        }
        ask_host(0x04, text);
    }
}

static FILTER filter;
static float P[ERRORS * ERRORS];

__attribute__((noinline)) static void measure(int row)
{
    volatile uint32_t *top, *word;
    __asm__ volatile("mov %0, sp" : "=r"(top));
    for (word = top - PAINTED_WORDS; word < top; word++) {
        *word = PAINT;
    }
    uint32_t found[3], began = TICKS;
    found[2] = STEP(&filter, z[row], u[row]);
    found[0] = (began - TICKS) & 0xFFFFFF;
    for (word = top - PAINTED_WORDS; word < top && *word == PAINT; word++) {
    }
    found[1] = 4 * (top - word);
    print(found, 3);
}

__attribute__((noinline)) static void run(void)
{
    INIT(&filter);
    for (int row = 0; row < ROWS; row++) {
        measure(row);
        GET_COVARIANCE(&filter, P);
        print(filter.x, STATES);
        print(P, ERRORS * ERRORS);
    }
}

static void fault(void)
{
    ask_host(0x18, (void *)0x20023); // exit, for a run-time error
}

void reset(void)
{
    REGISTER(0xE000ED88) |= 0xF << 20; // switch the FPU on
    __asm__ volatile("dsb\n isb");
    REGISTER(0xE000E014) = 0xFFFFFF; // SysTick counts down from here
    REGISTER(0xE000E010) = 5; // on the processor's clock
    run();
    ask_host(0x18, (void *)0x20026); // exit
}

extern char stack_top[];
__attribute__((section(".vectors"), used)) static const void *const vectors[] = {
    stack_top, reset, fault, fault,
};
