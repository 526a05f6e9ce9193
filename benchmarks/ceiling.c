/* The ceiling: the product's own step (fourth-order Runge-Kutta, four look-ups of the stretched grid, Stokes flow,
 * no co-rotation, all event tests), written by hand for the compiler to vectorise. It takes the same packed arrays. */
#include <math.h>
#include <stdint.h>

enum { X, Y, Z, QW, QX, QY, QZ, OUTPUT, LOG_P, LOG_DENSITY, STATUS, STEPS, REACH, CLOSEST };
enum { SPEED, CURVATURE, TORSION, GAIN, RATE, BASELINE, JEFFERY, SHEAR, EGG, INVERSE_CORE, TILT, DENSITY_X, DENSITY_Y,
       DENSITY_Z, SLOT, DT, START, LIMIT, INNER, OUTER, LENGTH, WIDTH, HEIGHT, LEAN, INNER_LEVEL, OUTER_LEVEL };
enum { NX = 96, NY = 97, NZ = 48 };

typedef struct { float x, y, z, qw, qx, qy, qz, a, s; } Cell;

#define INLINE static inline __attribute__((always_inline))
#define P(row) rows[(row) * n + i]
#define S(row) state[(row) * n + i]

INLINE float mix(float low, float high, float part) { return low + part * (high - low); }
INLINE float clamp(float value, float top) { return fminf(fmaxf(value, 0.0f), top); }

INLINE Cell rates(Cell c, const float *restrict rows, const float *restrict table, int64_t n, int64_t i) {
    float across = (c.y - P(TILT) * c.x) * (c.x < 0 ? -1 : 1), core = P(INVERSE_CORE);
    float u = clamp(P(DENSITY_X) * logf(1 + fabsf(c.x) * core), NX - 1.001f);
    float v = clamp((NY - 1) / 2 + copysignf(P(DENSITY_Y) * logf(1 + fabsf(across) * core), across), NY - 1.001f);
    float w = clamp(P(DENSITY_Z) * logf(1 + fabsf(c.z) * core), NZ - 1.001f);
    int iu = u, iv = v, iw = w, at = (((int)P(SLOT) * NX + iu) * NY + iv) * NZ + iw;
    u -= iu, v -= iv, w -= iw;
#define EDGE(offset) mix(table[at + (offset)], table[at + (offset) + 1], w)
    float plume = expf(mix(mix(EDGE(0), EDGE(NZ), v), mix(EDGE(NY * NZ), EDGE(NY * NZ + NZ), v), u));

    float inverse = 1 / sqrtf(c.x * c.x + c.y * c.y + c.z * c.z), ratio = P(EGG) * inverse;
    float cube = ratio * ratio * ratio, fifth = cube * ratio * ratio;
    float radial = -2.5f * c.x * c.y * inverse * inverse * (cube - fifth);
    float speed = P(SPEED), twice = 2 * speed / (c.qw * c.qw + c.qx * c.qx + c.qy * c.qy + c.qz * c.qz);
    float steering = P(GAIN) * (c.a - 1);
    float roll = 0.5f * speed * P(TORSION) * (1 + steering), yaw = 0.5f * speed * P(CURVATURE) * (1 - steering);
    return (Cell){speed - twice * (c.qy * c.qy + c.qz * c.qz) + P(SHEAR) * (c.y - 0.5f * fifth * c.y + radial * c.x),
                  twice * (c.qx * c.qy + c.qw * c.qz) + P(SHEAR) * (radial * c.y - 0.5f * fifth * c.x),
                  twice * (c.qx * c.qz - c.qw * c.qy) + P(SHEAR) * radial * c.z,
                  -(c.qx * roll + c.qz * yaw), c.qw * roll + c.qy * yaw, c.qz * roll - c.qx * yaw, c.qw * yaw - c.qy * roll,
                  P(RATE) * (expf(c.s) * (P(BASELINE) + plume) - c.a), P(RATE) * (1 - c.a)};
}

INLINE Cell moved(Cell c, Cell k, float h) {
    return (Cell){c.x + h * k.x, c.y + h * k.y, c.z + h * k.z, c.qw + h * k.qw, c.qx + h * k.qx, c.qy + h * k.qy,
                  c.qz + h * k.qz, c.a + h * k.a, c.s + h * k.s};
}

INLINE float falls_to(float start, float slope, float end, float level) {
    float gap = fmaxf(start - level, 0), bend = end - start - slope, discriminant = slope * slope - 4 * bend * gap;
    float root = sqrtf(fabsf(discriminant));
    float part = (slope < 0 ? 2 * gap : slope + root) / (slope < 0 ? root - slope : -2 * bend - 1e-30f);
    return (discriminant >= 0) & (part >= 0) & (part <= 1) ? part : end < level ? 1 : 2;
}

INLINE float level(Cell a, Cell b, const float *restrict rows, int64_t n, int64_t i) {
    float x = 1 / P(LENGTH), y = 1 / P(WIDTH), z = 1 / P(HEIGHT);
    return a.x * b.x * x * x + (a.y - P(LEAN) * a.x) * (b.y - P(LEAN) * b.x) * y * y + a.z * b.z * z * z;
}

static __attribute__((noinline)) void step_range(const float *restrict state, const float *restrict rows,
                                                 const float *restrict table, float *restrict out, int64_t n,
                                                 int64_t first, int64_t last) {
#pragma GCC ivdep
    for (int64_t i = first; i < last; i++) {
        float dt = P(DT);
        const float x = S(X), y = S(Y), z = S(Z);
        Cell c = {x, y, z, S(QW), S(QX), S(QY), S(QZ), S(OUTPUT), S(LOG_P)};
        Cell k1 = rates(c, rows, table, n, i), k2 = rates(moved(c, k1, dt / 2), rows, table, n, i);
        Cell k3 = rates(moved(c, k2, dt / 2), rows, table, n, i), k4 = rates(moved(c, k3, dt), rows, table, n, i);
        Cell e = moved(c, moved(moved(k1, k4, 1), moved(k2, k3, 1), 2), dt / 6);
        float scale = 1 / sqrtf(e.qw * e.qw + e.qx * e.qx + e.qy * e.qy + e.qz * e.qz);

        float start = x * x + y * y + z * z, slope = 2 * dt * (x * k1.x + y * k1.y + z * k1.z);
        float end = e.x * e.x + e.y * e.y + e.z * e.z, reach = level(e, e, rows, n, i), bend = end - start - slope;
        float entered = falls_to(level(c, c, rows, n, i), 2 * dt * level(c, k1, rows, n, i), reach, P(INNER_LEVEL));
        float left = falls_to(-start, -slope, -end, -P(OUTER) * P(OUTER)), hit = falls_to(start, slope, end, P(INNER) * P(INNER));
        float part = fminf(fminf(entered, 1), fminf(left, hit));
        float status = S(STEPS) + 1 >= P(LIMIT) ? 3 : 0;
        status = reach > P(OUTER_LEVEL) ? 5 : status;
        status = entered <= part ? 4 : status;
        status = left <= part ? 2 : status;
        status = hit <= part ? 1 : status;
        float dip = start - 0.25f * slope * slope / fmaxf(bend, 1e-30f);
        float lowest = (slope < 0) & (2 * bend > -slope) ? dip : fminf(start, end);
        float swimming = S(STATUS) == 0;
#define STORE(row, value) out[(row) * n + i] = swimming * (value) + (1 - swimming) * S(row)
        STORE(X, e.x), STORE(Y, e.y), STORE(Z, e.z), STORE(OUTPUT, e.a), STORE(LOG_P, e.s), STORE(LOG_DENSITY, 0);
        STORE(QW, e.qw * scale), STORE(QX, e.qx * scale), STORE(QY, e.qy * scale), STORE(QZ, e.qz * scale);
        STORE(STATUS, status), STORE(STEPS, S(STEPS) + part), STORE(REACH, fmaxf(S(REACH), reach));
        out[CLOSEST * n + i] = fminf(S(CLOSEST), swimming ? lowest : 1e30f);
    }
}

void step(const float *state, const float *rows, const float *table, float *out, int64_t n) {
#pragma omp parallel for schedule(static)
    for (int64_t first = 0; first < n; first += 256) step_range(state, rows, table, out, n, first, first + 256 < n ? first + 256 : n);
}
