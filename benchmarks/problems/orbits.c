/* Radial velocities of Keplerian orbits. The real-model study needs 1e11 of them. */
#include <math.h>

#define TAU 6.283185307179586

/* By series in the half angle, which vectorise, as the C library's sines do not. For |x| < 4. */
static inline void sine_and_cosine(double x, double *sine, double *cosine) {
    double square = x * x / 4, s = 1, c = 1;
#pragma GCC unroll 10
    for (int k = 20; k > 0; k -= 2) {
        s = 1 - s * square * (1.0 / (k * (k + 1)));
        c = 1 - c * square * (1.0 / (k * (k - 1)));
    }
    *sine = x * s * c;
    *cosine = 2 * c * c - 1;
}

/* An orbit is its period, amplitude, eccentricity, periastron and mean anomaly at time 0. */
static void add_orbit(int n, const double *times, const double *orbit, double *velocities) {
    double e = orbit[2], mean[n], eccentric[n], sine[n], cosine[n];
    for (int i = 0; i < n; i++) {
        double turns = orbit[4] / TAU + times[i] * (1 / orbit[0]);
        mean[i] = TAU * (turns - rint(turns));
        /* From this start Halley's method converges for every e below 1. */
        eccentric[i] = mean[i] + copysign(0.85 * e, mean[i]);
    }
    for (long n_steps = 0, n_moving = n; n_moving && n_steps < 50; n_steps++) {
        n_moving = 0;
        for (int i = 0; i < n; i++) {
            double s, c;
            sine_and_cosine(eccentric[i], &s, &c);
            double miss = eccentric[i] - e * s - mean[i], slope = 1 - e * c;
            double step = -miss * slope / (slope * slope - 0.5 * miss * e * s);
            eccentric[i] += step;
            sine[i] = s + step * (c - 0.5 * step * s);
            cosine[i] = c - step * (s + 0.5 * step * c);
            n_moving += fabs(step) > 1e-4;
        }
    }
    double root = sqrt(1 - e * e);
    double along = orbit[1] * root * root * cos(orbit[3]), across = orbit[1] * root * sin(orbit[3]);
    for (int i = 0; i < n; i++)
        velocities[i] += (along * cosine[i] - across * sine[i]) / (1 - e * cosine[i]);
}

void add_orbits(
    int n_stars, int n_planets, int n, const double *times, const double *orbits, double *velocities
) {
    for (int star = 0; star < n_stars; star++)
        for (int planet = 0; planet < n_planets; planet++)
            add_orbit(n, times, orbits + 5 * (star * n_planets + planet), velocities + star * n);
}
