/* All that generated code needs on a host. P2D_LANES is given on the command line. */
#include "scalars.h"

#define REAL double
#define BITS unsigned long long
#define NAME(name) name
#define ALL(x) (x)
#define WORTH_IT(test) 1 /* a branch would keep a loop from being vectorised */
#define ATTRIBUTES static inline __attribute__((always_inline, unused))
#include "exponentials.h"

#if P2D_LANES > 1
#include "lanes.h"

typedef unsigned long long p2d_bits_lanes __attribute__((vector_size(8 * P2D_LANES)));
#define REAL p2d_real_lanes
#define BITS p2d_bits_lanes
#define NAME(name) name##_lanes
#define ALL(x) P2D_SPREAD(x)
#define WORTH_IT(test) p2d_any(test)
#define ATTRIBUTES static inline __attribute__((unused))
#include "exponentials.h"
#endif
