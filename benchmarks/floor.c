/* qnjax's default method on chained Rosenbrock, in plain C: the floor for the batch benchmark.
   The update, the first matrix and the search are the same. The gradient is written by hand, and
   there are no restarts, budgets or guards against NaN. N is set when compiling. */
#include <math.h>
#include <string.h>

#define EACH(i) for (int i = 0; i < N; i++)

static double evaluate(const double *restrict x, double *restrict g) {
    double f = 0, gap[N];
    for (int i = 0; i < N - 1; i++) {
        gap[i] = x[i + 1] - x[i] * x[i];
        f += 100 * gap[i] * gap[i] + (1 - x[i]) * (1 - x[i]);
        g[i] = -400 * x[i] * gap[i] - 2 * (1 - x[i]);
    }
    g[N - 1] = 0;
    for (int i = 1; i < N; i++) g[i] += 200 * gap[i - 1];
    return f;
}

static double dot(const double *u, const double *v) {
    double sum = 0;
    EACH(i) sum += u[i] * v[i];
    return sum;
}

static double largest(const double *v) {
    double most = 0;
    EACH(i) most = fmax(most, fabs(v[i]));
    return most;
}

static long solve(double *x, double tol) {
    double H[N][N] = {{0}}, g[N], d[N], new_x[N], new_g[N], s[N], y[N], Hg[N], Hy[N], u[N];
    double f = evaluate(x, g), t = 1, size = largest(x);
    long evaluations = 1;

    EACH(i) u[i] = g[i] * x[i];
    double balance = largest(u);
    EACH(i) s[i] = fmin(balance / fabs(g[i]), size), u[i] = s[i] * g[i];
    double first = 0.5 / sqrt(dot(u, u));
    EACH(i) H[i][i] = first * s[i] * s[i], d[i] = -H[i][i] * g[i];

    for (int iteration = 0; iteration < 10000 && largest(g) > tol; iteration++) {
        double slope = dot(g, d), new_f;
        double low = 0, low_f = f, low_slope = slope, high = 0, high_f = 0, high_slope = 0;
        for (int trial = 1;; trial++) {
            EACH(i) new_x[i] = x[i] + t * d[i];
            new_f = evaluate(new_x, new_g), evaluations++;
            double new_slope = dot(new_g, d);
            int is_low = new_f <= f + 1e-4 * t * slope + 3e-13 * f;
            if ((is_low && new_slope >= 0.9 * slope) || trial == 60) break;
            if (is_low) low = t, low_f = new_f, low_slope = new_slope;
            else high = t, high_f = new_f, high_slope = new_slope;
            if (high == 0) {
                t *= 4 * trial * trial;
                continue;
            }
            double width = high - low, z = low_slope + high_slope - 3 * (high_f - low_f) / width;
            double w = sqrt(fmax(0, z * z - low_slope * high_slope));
            t = high - width * (high_slope + w - z) / (high_slope - low_slope + 2 * w);
            t = fmin(fmax(t, low + (low > 0 ? 0.1 : 0.01) * width), high - 0.1 * width);
        }

        EACH(i) s[i] = new_x[i] - x[i], y[i] = new_g[i] - g[i], Hg[i] = 0;
        EACH(j) EACH(i) Hg[i] += H[j][i] * new_g[j];
        EACH(i) Hy[i] = Hg[i] + d[i];
        double a = dot(y, Hy), b = dot(s, y), scale = 1;
        memset(u, 0, sizeof u);
        if (a > 0 && b > 0) {
            scale = sqrt(fmax(1, -t * t * slope / a));
            EACH(i) u[i] = ((1 + scale * a / b) / 2 * s[i] - scale * Hy[i]) / b;
        }
        EACH(i) EACH(j) H[i][j] = scale * H[i][j] + u[i] * s[j] + s[i] * u[j];
        double sg = dot(s, new_g), ug = dot(u, new_g);
        EACH(i) d[i] = -(scale * Hg[i] + u[i] * sg + s[i] * ug), x[i] = new_x[i], g[i] = new_g[i];
        t = f - new_f > 3e-11 * f ? fmin(1, 4 * (f - new_f) / -dot(g, d)) : 1;
        f = new_f;
    }
    return evaluations;
}

/* Overwrites each start with its solution, and returns the evaluations in all. */
long solve_all(double *starts, long count, double tol) {
    long evaluations = 0;
    for (long lane = 0; lane < count; lane++) evaluations += solve(starts + lane * N, tol);
    return evaluations;
}
