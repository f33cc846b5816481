/* Bare-metal firmware for QEMU's Cortex-M7. It steps an exported estimator through the file `samples`, and writes the
 * file `estimates`, both as rows of doubles, by semihosting. The last row has the bytes of stack that were used. */
#include <math.h>

#include "p2d.h"

#define REGISTER(address) (*(volatile uint32_t *)(address))
#define COPROCESSOR_ACCESS REGISTER(0xe000ed88)
#define TIMER_CONTROL REGISTER(0x40000000)
#define TIMER_VALUE REGISTER(0x40000004)
#define TIMER_RELOAD REGISTER(0x40000008)
#define INSTRUCTIONS_A_TICK 40 /* it counts down at 25 MHz, and QEMU is told that an instruction takes 1 ns */
#define PAINT 0xa5a5a5a5

enum { OPEN = 1, WRITE = 5, READ = 6, EXIT = 0x18 };
enum { SUCCESS = 0x20026, FAILURE = 0x20023 };

extern uint32_t data_source[], data_start[], data_end[], bss_end[], stack_top[];

static p2d_state state;
static p2d_work work;
static p2d_estimate estimate;

static int ask_host(int operation, const void *argument)
{
    register int r0 __asm__("r0") = operation;
    register const void *r1 __asm__("r1") = argument;
    __asm__ volatile("bkpt 0xab" : "+r"(r0) : "r"(r1) : "memory");
    return r0;
}

static int with_three(int operation, uint32_t a, uint32_t b, uint32_t c)
{
    const uint32_t arguments[] = {a, b, c};
    return ask_host(operation, arguments);
}

static void fault(void)
{
    ask_host(EXIT, (void *)FAILURE);
}

__attribute__((noinline)) static void replay(void)
{
    const p2d_settings settings = p2d_default_settings();
    const int input = with_three(OPEN, (uint32_t) "samples", 1, 7), output = with_three(OPEN, (uint32_t) "estimates", 5, 9);
    double row[2 + 2 * P2D_CELLS];
    p2d_init(&state);
    while (with_three(READ, input, (uint32_t)row, sizeof row) == 0) {
        p2d_sample sample = {.time_s = row[0], .current_a = row[1], .ambient_c = NAN};
        for (int cell = 0; cell < P2D_CELLS; ++cell) {
            sample.voltage_v[cell] = row[2 + cell];
            sample.temperature_c[cell] = row[2 + P2D_CELLS + cell];
        }
        const uint32_t before = TIMER_VALUE;
        if (p2d_step(&state, &work, &settings, &sample, &estimate) != P2D_OK)
            fault();
        const p2d_values *e = &estimate.whole;
        const double result[] = {(before - TIMER_VALUE) * (double)INSTRUCTIONS_A_TICK, e->soc, e->voltage_v,
                                 e->charge_limit_a, e->discharge_limit_a, e->flags};
        with_three(WRITE, output, (uint32_t)result, sizeof result);
    }
    const uint32_t *deepest = bss_end;
    while (*deepest == PAINT)
        ++deepest;
    if (deepest == bss_end)
        fault();
    const double last[6] = {4.0 * (stack_top - deepest)};
    with_three(WRITE, output, (uint32_t)last, sizeof last);
}

void reset(void)
{
    volatile uint32_t *to = data_start, *stack;
    COPROCESSOR_ACCESS |= 0xf << 20;
    __asm__ volatile("dsb\n isb\n mov %0, sp" : "=r"(stack));
    for (const uint32_t *from = data_source; to < data_end;)
        *to++ = *from++;
    while (to < bss_end)
        *to++ = 0;
    while (to < stack)
        *to++ = PAINT;
    TIMER_RELOAD = TIMER_VALUE = 0xffffffff;
    TIMER_CONTROL = 1;
    replay();
    ask_host(EXIT, (void *)SUCCESS);
}

__attribute__((section(".vectors"), used)) static const void *const vectors[] = {
    stack_top, reset, fault, fault, fault, fault, fault,
};
