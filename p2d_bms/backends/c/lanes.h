/* Arithmetic on P2D_LANES cells at once, by the vector types of GCC and Clang. */
typedef double p2d_real_lanes __attribute__((vector_size(8 * P2D_LANES), may_alias));
typedef __INT64_TYPE__ p2d_long_lanes __attribute__((vector_size(8 * P2D_LANES)));
typedef int p2d_whole_lanes __attribute__((vector_size(4 * P2D_LANES)));

#define P2D_SPREAD(x) ((x) - (p2d_real_lanes){0})
#define P2D_EACH_LANE for (int lane = 0; lane < P2D_LANES; ++lane)
#define P2D_INLINE static inline __attribute__((always_inline, unused))

#if P2D_LANES == 8 && defined(__AVX512DQ__)
#define P2D_AVX512
/* AVX-512 has registers with one bit for each lane, and selects by them in one instruction. */
#include <immintrin.h>

typedef __mmask8 p2d_truth_lanes;

#define P2D_ALL(truth) ((p2d_truth_lanes)-(truth))
#define p2d_lt_lanes(a, b) _mm512_cmp_pd_mask(a, b, _CMP_LT_OQ)
#define p2d_le_lanes(a, b) _mm512_cmp_pd_mask(a, b, _CMP_LE_OQ)
#define p2d_eq_lanes(a, b) _mm512_cmp_pd_mask(a, b, _CMP_EQ_OQ)
#define p2d_ne_lanes(a, b) _mm512_cmp_pd_mask(a, b, _CMP_NEQ_UQ)
#define p2d_select_lanes(test, a, b) _mm512_mask_blend_pd(test, b, a)
#define p2d_any(test) ((p2d_truth_lanes)(test) != 0)
#define p2d_first_lanes(count) ((p2d_truth_lanes)((count) < 8 ? (1 << (count)) - 1 : 255))
#define p2d_at_least_lanes(x, bound) _mm512_max_pd(bound, x) /* it gives the second operand if either is NaN */
#define p2d_at_most_lanes(x, bound) _mm512_min_pd(bound, x)
#else
typedef p2d_long_lanes p2d_truth_lanes; /* all ones or all zeros in each lane */

#define P2D_ALL(truth) ((p2d_truth_lanes){0} - (truth))
#define p2d_lt_lanes p2d_lt
#define p2d_le_lanes p2d_le
#define p2d_eq_lanes p2d_eq
#define p2d_ne_lanes p2d_ne

P2D_INLINE p2d_real_lanes p2d_select_lanes(p2d_truth_lanes test, p2d_real_lanes a, p2d_real_lanes b)
{
    return (p2d_real_lanes)((test & (p2d_truth_lanes)a) | (~test & (p2d_truth_lanes)b));
}

P2D_INLINE int p2d_any(p2d_truth_lanes test)
{
    long long any = 0;
    P2D_EACH_LANE any |= test[lane];
    return any != 0;
}

P2D_INLINE p2d_truth_lanes p2d_first_lanes(int count)
{
    p2d_truth_lanes result = {0};
    P2D_EACH_LANE result[lane] = -(lane < count);
    return result;
}

#define p2d_at_least_lanes(x, bound) p2d_select_lanes((x) < (bound), bound, x)
#define p2d_at_most_lanes(x, bound) p2d_select_lanes((x) > (bound), bound, x)
#endif

#define p2d_not_lanes(test) ((p2d_truth_lanes)~(test))
#define p2d_max_lanes(a, b) p2d_select_lanes(p2d_ne_lanes(b, b), b, p2d_at_least_lanes(a, b))
#define p2d_min_lanes(a, b) p2d_select_lanes(p2d_ne_lanes(b, b), b, p2d_at_most_lanes(a, b))
#define p2d_fabs_lanes(x) (p2d_real_lanes)((p2d_long_lanes)(x) & 0x7fffffffffffffff)

#define P2D_WHOLE(x) __builtin_convertvector(x, p2d_whole_lanes)
#define p2d_bit_and_lanes(a, b) __builtin_convertvector(P2D_WHOLE(a) & P2D_WHOLE(b), p2d_real_lanes)
#define p2d_bit_or_lanes(a, b) __builtin_convertvector(P2D_WHOLE(a) | P2D_WHOLE(b), p2d_real_lanes)

/* p2d_take reads a table that all lanes share, and p2d_take_own reads each lane's own table. An inactive lane's index
 * may be anything. */
P2D_INLINE p2d_real_lanes p2d_take(const double *table, p2d_real_lanes place)
{
    const p2d_whole_lanes whole = P2D_WHOLE(place);
    P2D_EACH_LANE place[lane] = table[whole[lane]];
    return place;
}

P2D_INLINE p2d_real_lanes p2d_take_own(const p2d_real_lanes *table, p2d_real_lanes place)
{
    const p2d_whole_lanes whole = P2D_WHOLE(place);
    if (!p2d_any(p2d_ne_lanes(place, P2D_SPREAD(place[0]))))
        return table[whole[0]]; /* a fit's candidates are so alike that they mostly read the same entry */
    P2D_EACH_LANE place[lane] = table[whole[lane]][lane];
    return place;
}

/* As p2d_take, for a table of this size. Gathering is slow, and a string's cells mostly read near each other. So where
 * all the places lie among 16 entries around the first lane's, those are loaded and shuffled instead. */
P2D_INLINE p2d_real_lanes p2d_take_near(const double *table, int size, p2d_real_lanes place)
{
#ifdef P2D_AVX512
    const __m512i whole = _mm512_cvttpd_epi64(place);
    const long long start = size <= 16 || whole[0] < 8 ? 0 : whole[0] > size - 8 ? size - 16 : whole[0] - 8;
    const __m512i within = whole - start;
    if (size > 16 && _mm512_cmpge_epu64_mask(within, _mm512_set1_epi64(16)))
        return _mm512_i64gather_pd(whole, table, 8);
    const __m512d low = _mm512_maskz_loadu_pd(p2d_first_lanes(size), table + start);
    const __m512d high = size > 8 ? _mm512_maskz_loadu_pd(p2d_first_lanes(size - 8), table + start + 8) : low;
    return _mm512_permutex2var_pd(low, within, high);
#else
    (void)size;
    return p2d_take(table, place);
#endif
}

/* These call libm for each lane. The compiler turns sqrt and the roundings into single vector instructions. */
#define P2D_BY_LANE(name) \
    P2D_INLINE p2d_real_lanes p2d_##name##_lanes(p2d_real_lanes x) \
    { \
        p2d_real_lanes y = x; \
        P2D_EACH_LANE y[lane] = name(x[lane]); \
        return y; \
    }
P2D_BY_LANE(sqrt)
P2D_BY_LANE(floor)
P2D_BY_LANE(ceil)
P2D_BY_LANE(trunc)
P2D_BY_LANE(rint)
P2D_BY_LANE(atan)
P2D_BY_LANE(sinh)
P2D_BY_LANE(cosh)
P2D_BY_LANE(expm1)

P2D_INLINE p2d_real_lanes p2d_pow_lanes(p2d_real_lanes x, p2d_real_lanes y)
{
    P2D_EACH_LANE x[lane] = pow(x[lane], y[lane]);
    return x;
}

P2D_INLINE p2d_real_lanes p2d_fmod_lanes(p2d_real_lanes x, p2d_real_lanes y)
{
    P2D_EACH_LANE x[lane] = fmod(x[lane], y[lane]);
    return x;
}
