/* Arithmetic on P2D_LANES cells at once, by the vector types of GCC and Clang. A boolean is all ones or all zeros. */
typedef double p2d_real_lanes __attribute__((vector_size(8 * P2D_LANES), may_alias));
typedef __INT64_TYPE__ p2d_truth_lanes __attribute__((vector_size(8 * P2D_LANES)));
typedef int p2d_whole_lanes __attribute__((vector_size(4 * P2D_LANES)));

#define P2D_SPREAD(x) ((x) - (p2d_real_lanes){0})
#define P2D_ALL(truth) ((p2d_truth_lanes){0} - (truth))
#define P2D_EACH_LANE for (int lane = 0; lane < P2D_LANES; ++lane)
#define P2D_INLINE static inline __attribute__((always_inline, unused))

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

#define p2d_not_lanes(test) (~(test))
#define p2d_at_least_lanes(x, bound) p2d_select_lanes((x) < (bound), bound, x)
#define p2d_at_most_lanes(x, bound) p2d_select_lanes((x) > (bound), bound, x)
#define p2d_max_lanes(a, b) p2d_select_lanes(((a) < (b)) | ((b) != (b)), b, a)
#define p2d_min_lanes(a, b) p2d_select_lanes(((a) > (b)) | ((b) != (b)), b, a)
#define p2d_fabs_lanes(x) (p2d_real_lanes)((p2d_truth_lanes)(x) & 0x7fffffffffffffff)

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
    P2D_EACH_LANE place[lane] = table[whole[lane]][lane];
    return place;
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
