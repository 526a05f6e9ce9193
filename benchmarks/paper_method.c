/* The baseline: the paper's method in plain scalar C. Euler steps of 1 ms, Rodrigues rotations of the frame, Stokes
 * flow, one trilinear look-up a step, and every cell followed for the whole exposure. Double precision, all cores.
 * It shares no code with the product, so the tests also use it as an independent simulator. */
#include <math.h>
#include <stdint.h>

typedef struct {
    double shear_rate, egg_radius, r_max, exposure_time, dt;
    double speed, curvature, torsion, gain, baseline, jeffery_factor;
    double half_width[3]; /* of the uniform grid of concentrations */
    int nodes, chemotaxis, corotation;
} Model;

typedef struct { double x, y, z; } Vec;

static inline Vec add(Vec a, Vec b, double factor) { return (Vec){a.x + factor * b.x, a.y + factor * b.y, a.z + factor * b.z}; }
static inline Vec scaled(Vec a, double factor) { return (Vec){factor * a.x, factor * a.y, factor * a.z}; }
static inline double dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
static inline Vec cross(Vec a, Vec b) { return (Vec){a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }

static inline double uniform(uint64_t *state) { /* the top bits of a 64-bit congruential generator, mixed */
    uint64_t bits = *state = *state * 6364136223846793005u + 1442695040888963407u;
    bits = (bits ^ (bits >> 32)) * 0xd6e8feb86659fd93u;
    return (double)(bits >> 11) * 0x1p-53;
}

static Vec direction(uint64_t *state) {
    double z = 2 * uniform(state) - 1, ring = sqrt(1 - z * z), angle = 2 * M_PI * uniform(state);
    return (Vec){ring * cos(angle), ring * sin(angle), z};
}

static inline Vec flow(const Model *m, Vec r) {
    double inverse = 1 / dot(r, r), square = m->egg_radius * m->egg_radius * inverse;
    double cube = square * sqrt(square), fifth = cube * square, radial = -2.5 * r.x * r.y * inverse * (cube - fifth);
    return scaled(add((Vec){r.y * (1 - fifth / 2), -r.x * fifth / 2, 0}, r, radial), m->shear_rate);
}

/* Jeffery's angular velocity, from central differences of the flow. */
static Vec flow_spin(const Model *m, Vec r, Vec tangent) {
    const double h = 1e-3;
    Vec by[3], axes[3] = {{1, 0, 0}, {0, 1, 0}, {0, 0, 1}};
    for (int i = 0; i < 3; i++) by[i] = scaled(add(flow(m, add(r, axes[i], h)), flow(m, add(r, axes[i], -h)), -1), 0.5 / h);
    Vec half_curl = scaled((Vec){by[1].z - by[2].y, by[2].x - by[0].z, by[0].y - by[1].x}, 0.5);
    Vec along = add(add(scaled(by[0], tangent.x), by[1], tangent.y), by[2], tangent.z);
    return add(half_curl, cross(tangent, add(along, cross(half_curl, tangent), -1)), m->jeffery_factor);
}

static inline double stimulus(const Model *m, const float *grid, Vec r) {
    double at[3] = {r.x, r.y, r.z}, part[3];
    int n = m->nodes, corner = 0;
    for (int axis = 0; axis < 3; axis++) {
        double node = fmin(fmax((at[axis] / m->half_width[axis] + 1) * 0.5 * (n - 1), 0), n - 1.000001);
        corner = corner * n + (int)node;
        part[axis] = node - (int)node;
    }
    const float *c = grid + corner;
    double edge[4];
    for (int k = 0; k < 4; k++) {
        const float *pair = c + (k / 2) * n * n + (k % 2) * n;
        edge[k] = pair[0] + part[2] * (pair[1] - pair[0]);
    }
    double near = edge[0] + part[1] * (edge[1] - edge[0]), far = edge[2] + part[1] * (edge[3] - edge[2]);
    return m->baseline + near + part[0] * (far - near);
}

static inline Vec turned(Vec v, Vec axis, double sine, double cosine) {
    return add(add(scaled(v, cosine), cross(axis, v), sine), axis, dot(axis, v) * (1 - cosine));
}

static int swim(const Model *m, const float *grid, uint64_t state, int64_t *steps) {
    double inner = pow(m->egg_radius, 3), rate = m->speed * hypot(m->curvature, m->torsion), a = 1, p = 0;
    Vec r = direction(&state), e1 = direction(&state), e3 = e1;
    r = scaled(r, cbrt(inner + (pow(m->r_max, 3) - inner) * uniform(&state)));
    int fresh = 1;
    for (int64_t step = 0, last = llround(m->exposure_time / m->dt); step < last; step++, ++*steps) {
        if (fresh) {
            e3 = cross(e1, direction(&state));
            e3 = scaled(e3, 1 / sqrt(dot(e3, e3)));
            a = 1, p = 1 / stimulus(m, grid, r), fresh = 0;
        }
        double steering = m->gain * (a - 1);
        Vec spin = add(scaled(e1, m->speed * m->torsion * (1 + steering)), e3, m->speed * m->curvature * (1 - steering));
        if (m->corotation) spin = add(spin, flow_spin(m, r, e1), 1);
        if (m->chemotaxis) {
            double sensed = p * stimulus(m, grid, r);
            p += m->dt * rate * p * (1 - a);
            a += m->dt * rate * (sensed - a);
        }
        r = add(r, add(flow(m, r), e1, m->speed), m->dt);
        double speed = sqrt(dot(spin, spin)), sine = sin(speed * m->dt), cosine = cos(speed * m->dt);
        Vec axis = scaled(spin, 1 / speed);
        e1 = turned(e1, axis, sine, cosine), e3 = turned(e3, axis, sine, cosine);

        if (dot(r, r) <= m->egg_radius * m->egg_radius) return 1;
        if (dot(r, r) > m->r_max * m->r_max) {
            double ceiling = m->speed + 1.5 * m->shear_rate * m->r_max;
            Vec outward;
            do outward = direction(&state), e1 = direction(&state), r = scaled(outward, m->r_max);
            while (uniform(&state) * ceiling >= -dot(add(flow(m, r), e1, m->speed), outward));
            fresh = 1;
        }
    }
    return 0;
}

/* Returns the number of hits, and the number of steps through `steps_taken`. */
int64_t simulate(const Model *m, const float *grid, int64_t cells, uint64_t seed, int64_t *steps_taken) {
    int64_t hits = 0, steps = 0;
#pragma omp parallel for schedule(dynamic) reduction(+ : hits, steps)
    for (int64_t cell = 0; cell < cells; cell++) {
        uint64_t stream = (seed << 32) + (uint64_t)cell;
        hits += swim(m, grid, (uint64_t)(uniform(&stream) * 0x1p63), &steps);
    }
    *steps_taken = steps;
    return hits;
}
