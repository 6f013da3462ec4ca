/* The SEIR model's infectious compartment and its sensitivities, as jaxcal solves them: Tsitouras's
   (2011) pair with its own interpolant, and an integral controller on the state's error alone.
   The caller supplies the method's coefficients. */
#include <math.h>
#include <string.h>

enum { STATES = 4, PARAMETERS = 5, COLUMNS = 1 + PARAMETERS, STAGES = 7 };
enum { S, E, I, R };
enum { BETA = 1, KAPPA, GAMMA, E_INIT, I_INIT }; /* the columns after the value's */

typedef double State[STATES][COLUMNS];
typedef struct {
    double a[STAGES][STAGES], error[STAGES], dense[STAGES][4]; /* of theta to theta^4 */
} Method;

static inline void change(const double *p, double population, State y, State dy) {
    double contact = p[0] / population, infections[COLUMNS], onsets[COLUMNS], removals[COLUMNS];
    for (int c = 0; c < COLUMNS; c++) {
        infections[c] = contact * (y[S][c] * y[I][0] + y[S][0] * y[I][c]);
        onsets[c] = p[1] * y[E][c];
        removals[c] = p[2] * y[I][c];
    }
    infections[0] /= 2;
    infections[BETA] += y[S][0] * y[I][0] / population;
    onsets[KAPPA] += y[E][0];
    removals[GAMMA] += y[I][0];
    for (int c = 0; c < COLUMNS; c++) {
        dy[S][c] = -infections[c];
        dy[E][c] = infections[c] - onsets[c];
        dy[I][c] = onsets[c] - removals[c];
        dy[R][c] = removals[c];
    }
}

static void solve(const Method *m, const double *p, double population, double rtol,
                  const double *times, int count, double (*out)[COLUMNS]) {
    State y = {{population - p[3] - p[4]}, {p[3]}, {p[4]}}, next, k[STAGES];
    y[S][E_INIT] = y[S][I_INIT] = -1;
    y[E][E_INIT] = y[I][I_INIT] = 1;
    double atol = rtol * fmin(p[3], p[4]) / 10, t = 0, h = 0.01, end = times[count - 1];
    change(p, population, y, k[0]);
    for (int saved = 0; saved < count;) {
        double reached = fmin(t + h, end), squares = 0;
        h = reached - t;
#pragma GCC unroll 6
        for (int i = 1; i < STAGES; i++) {
            for (int s = 0; s < STATES; s++)
                for (int c = 0; c < COLUMNS; c++) {
                    double sum = 0;
                    for (int j = 0; j < i; j++) sum += m->a[i][j] * k[j][s][c];
                    next[s][c] = y[s][c] + h * sum;
                }
            change(p, population, next, k[i]);
        }
        for (int s = 0; s < STATES; s++) {
            double error = 0, size = fmax(fabs(y[s][0]), fabs(next[s][0]));
            for (int j = 0; j < STAGES; j++) error += m->error[j] * k[j][s][0];
            error *= h / (atol + rtol * size);
            squares += error * error / STATES;
        }
        double factor = 0.9 * pow(squares, -0.1);
        if (squares >= 1) {
            h *= fmax(factor, 0.2);
            continue;
        }
        for (; saved < count && times[saved] <= reached; saved++) {
            double u = (times[saved] - t) / h;
            memcpy(out[saved], y[I], sizeof y[I]);
            for (int j = 0; j < STAGES; j++) {
                const double *d = m->dense[j];
                double weight = h * u * (d[0] + u * (d[1] + u * (d[2] + u * d[3])));
                for (int c = 0; c < COLUMNS; c++) out[saved][c] += weight * k[j][I][c];
            }
        }
        memcpy(y, next, sizeof y);
        memcpy(k[0], k[STAGES - 1], sizeof y);
        t = reached;
        h *= fmin(fmax(factor, 1), 10);
    }
}

/* For each row of `points`, a row of `out` per time: the value, and then its five derivatives. */
void solve_each(const Method *m, const double *points, int rows, double population, double rtol,
                const double *times, int count, double (*out)[COLUMNS]) {
    for (int row = 0; row < rows; row++)
        solve(m, points + row * PARAMETERS, population, rtol, times, count, out + row * count);
}
