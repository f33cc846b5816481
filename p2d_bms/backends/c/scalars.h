/* Arithmetic on one number. A maximum or a minimum propagates NaN, which stands for a missing reading. */
#include <math.h>

typedef double p2d_real;
typedef int p2d_truth;
#ifdef __AVX512DQ__
typedef long long p2d_index; /* as wide as a double, so that a short loop that reads a table can be vectorised */
#else
typedef int p2d_index;
#endif

#define p2d_lt(a, b) ((a) < (b))
#define p2d_le(a, b) ((a) <= (b))
#define p2d_eq(a, b) ((a) == (b))
#define p2d_ne(a, b) ((a) != (b))
#define p2d_select(test, a, b) ((test) ? (a) : (b))
#define p2d_not(test) (!(test))
#define p2d_at_least(x, bound) ((x) < (bound) ? (bound) : (x))
#define p2d_at_most(x, bound) ((x) > (bound) ? (bound) : (x))
#define p2d_max(a, b) ((((a) < (b)) | ((b) != (b))) ? (b) : (a))
#define p2d_min(a, b) ((((a) > (b)) | ((b) != (b))) ? (b) : (a))
#define p2d_bit_and(a, b) (double)((long)(a) & (long)(b))
#define p2d_bit_or(a, b) (double)((long)(a) | (long)(b))

#define p2d_sqrt sqrt
#define p2d_fabs fabs
#define p2d_floor floor
#define p2d_ceil ceil
#define p2d_trunc trunc
#define p2d_rint rint
#define p2d_atan atan
#define p2d_sinh sinh
#define p2d_cosh cosh
#define p2d_expm1 expm1
#define p2d_pow pow
#define p2d_fmod fmod

/* The cells lie in blocks of P2D_LANES, within which their values are interleaved. */
#define P2D_AT(cell, size, place) \
    (((cell) / P2D_LANES * (size) + (place)) * P2D_LANES + (cell) % P2D_LANES)
