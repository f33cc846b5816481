/* exp, log and tanh without branches or tables, so that they work in lanes and in loops that the compiler vectorises.
 * Their error is about 1e-14: relative for exp and log, absolute for tanh and log1p. Below 1e-307 counts as zero.
 *
 * The macros at the end of this text must be defined before it, either for one number or for lanes. */

ATTRIBUTES REAL NAME(p2d_exp)(REAL x)
{
    /* x = k ln 2 + r. Adding 1.5 * 2^52 rounds k to a whole number, and leaves it in the lowest bits. */
    union { REAL real; BITS bits; } k = {x * 1.4426950408889634 + 0x1.8p52};
    const REAL whole = k.real - 0x1.8p52;
    const REAL r = x - whole * 0x1.62e42fee00000p-1 - whole * 0x1.a39ef35793c76p-33;
    const REAL r2 = r * r, r4 = r2 * r2;
    const REAL low = 1 + r + r2 * (1 / 2.0 + r * (1 / 6.0));
    const REAL middle = 1 / 24.0 + r * (1 / 120.0) + r2 * (1 / 720.0 + r * (1 / 5040.0));
    const REAL high = 1 / 40320.0 + r * (1 / 362880.0) + r2 * (1 / 3628800.0 + r * (1 / 39916800.0));
    k.bits = (k.bits + 1023) << 52;
    const REAL y = (low + r4 * (middle + r4 * high)) * k.real;
    return NAME(p2d_select)(NAME(p2d_lt)(x, ALL(-708.0)), ALL(0.0), NAME(p2d_select)(NAME(p2d_lt)(ALL(709.0), x), ALL(HUGE_VAL), y));
}

ATTRIBUTES REAL NAME(p2d_log)(REAL x)
{
    /* x = 2^k m, with m from sqrt(1/2) to sqrt(2). Then ln m = 2 atanh s. */
    const unsigned long long root_half = 0x3fe6a09e667f3bcd, one = 0x3ff0000000000000;
    union { REAL real; BITS bits; } m = {x}, k = {x};
    m.bits += one - root_half;
    k.bits = m.bits >> 52 | 0x4330000000000000;
    m.bits = (m.bits & 0x000fffffffffffff) + root_half;
    const REAL s = (m.real - 1) / (m.real + 1), z = s * s, z2 = z * z, z4 = z2 * z2;
    const REAL low = 2 + z * (2 / 3.0) + z2 * (2 / 5.0 + z * (2 / 7.0));
    const REAL high = 2 / 9.0 + z * (2 / 11.0) + z2 * (2 / 13.0 + z * (2 / 15.0)) + z4 * (2 / 17.0);
    const REAL y = (k.real - (0x1p52 + 1023)) * 0.6931471805599453 + s * (low + z4 * high);
    const REAL extreme = NAME(p2d_select)(NAME(p2d_lt)(x, ALL(1.0)), ALL(-HUGE_VAL), x);
    const REAL beyond = NAME(p2d_select)(NAME(p2d_lt)(x, ALL(0.0)), ALL((double)NAN), extreme);
    return NAME(p2d_select)(NAME(p2d_lt)(ALL(1e-307), x) & NAME(p2d_lt)(x, ALL(HUGE_VAL)), y, beyond);
}

ATTRIBUTES REAL NAME(p2d_log1p)(REAL x)
{
    return WORTH_IT(NAME(p2d_ne)(x, ALL(0.0))) ? NAME(p2d_log)(1 + x) : x; /* x is zero unless an OCP is out of its range */
}

ATTRIBUTES REAL NAME(p2d_tanh)(REAL x)
{
    return 1 - 2 / (NAME(p2d_exp)(2 * x) + 1);
}

#undef REAL
#undef BITS
#undef NAME
#undef ALL
#undef WORTH_IT
#undef ATTRIBUTES
