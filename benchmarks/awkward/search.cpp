// What native.py calls: the loss with its gradient, and BFGS within bounds.
#include <algorithm>
#include <cstring>

#include "likelihood.h"

constexpr int N = MOST_COORDINATES, MOST_STEPS = 200, MOST_RETREATS = 25;
constexpr double IMPOSSIBLE = 1e6;

// The negative log-likelihood.
extern "C" double loss(const Study* study, const double* point, double* gradient) {
    Dual total = Likelihood(*study, point).total();
    bool finite = std::isfinite(total.value);
    for (int k = 0; k < study->coordinates; k++) finite = finite && std::isfinite(total.slope(k));
    for (int k = 0; k < study->coordinates; k++) gradient[k] = finite ? -total.slope(k) : 0;
    return finite ? -total.value : IMPOSSIBLE;
}

// The step to the least value of a quadratic, with some coordinates held. By Gauss and Jordan's elimination.
static void newton_step(int n, const double curvature[N][N], const double* gradient, const bool* held, double* step) {
    double rows[N][N + 1];
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) rows[i][j] = held[i] || held[j] ? i == j : curvature[i][j] + 1e-10 * (i == j);
        rows[i][n] = held[i] ? 0 : -gradient[i];
    }
    for (int k = 0; k < n; k++)
        for (int i = 0; i < n; i++) {
            double factor = i == k ? 0 : rows[i][k] / rows[k][k];
            for (int j = k; j <= n; j++) rows[i][j] -= factor * rows[k][j];
        }
    for (int i = 0; i < n; i++) step[i] = rows[i][n] / rows[i][i];
}

// BFGS with Powell's damping, which keeps the curvature positive where the loss's is not.
static void update(int n, double curvature[N][N], const double* moved, double* change) {
    double expected[N] = {}, assumed = 0, seen = 0;
    for (int i = 0; i < n; i++) {
        for (int j = 0; j < n; j++) expected[i] += curvature[i][j] * moved[j];
        assumed += moved[i] * expected[i];
        seen += moved[i] * change[i];
    }
    if (!(assumed > 0)) return;
    double trust = seen < 0.2 * assumed ? 0.8 * assumed / (assumed - seen) : 1;
    for (int i = 0; i < n; i++) change[i] = trust * change[i] + (1 - trust) * expected[i];
    seen = trust * seen + (1 - trust) * assumed;
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            curvature[i][j] += change[i] * change[j] / seen - expected[i] * expected[j] / assumed;
}

// Moves the point downhill until two steps running gain less than the tolerance, and returns its loss.
extern "C" double descend(const Study* study, double* point, const double* lower, const double* upper,
                          double tolerance) {
    int n = study->coordinates, idle_steps = 0;
    double curvature[N][N] = {}, gradient[N], value = loss(study, point, gradient);
    for (int k = 0; k < n; k++) curvature[k][k] = upper[k] - lower[k] <= 1 ? study->couples : study->couples / 20.0;

    for (int count = 0; count < MOST_STEPS && idle_steps < 2; count++) {
        auto blocked = [&](int k, double way) {
            return (way < 0 && point[k] <= lower[k]) || (way > 0 && point[k] >= upper[k]);
        };
        bool held[N], more_held = true;
        double step[N];
        for (int k = 0; k < n; k++) held[k] = blocked(k, -gradient[k]);
        while (more_held) {
            newton_step(n, curvature, gradient, held, step);
            more_held = false;
            for (int k = 0; k < n; k++)
                if (!held[k] && blocked(k, step[k])) held[k] = more_held = true;
        }

        // Short steps keep a search in the basin in which it began. One that meets a bound ends just past it.
        double length = 1, slope = 0;
        for (int k = 0; k < n; k++) {
            double to_bound = step[k] < 0 ? point[k] - lower[k] : upper[k] - point[k];
            double reach = std::min(1 + std::abs(point[k]) / 4, to_bound + 1e-12);
            if (step[k] != 0) length = std::min(length, reach / std::abs(step[k]));
            slope += gradient[k] * step[k];
        }
        double next[N], next_gradient[N], next_value;
        for (int retreats = 0;; retreats++, length /= 3) {
            if (retreats == MOST_RETREATS || !(slope < 0)) return value;
            for (int k = 0; k < n; k++) next[k] = std::clamp(point[k] + length * step[k], lower[k], upper[k]);
            next_value = loss(study, next, next_gradient);
            if (next_value <= value + 1e-4 * length * slope) break;
        }

        double moved[N], change[N];
        for (int k = 0; k < n; k++) moved[k] = next[k] - point[k], change[k] = next_gradient[k] - gradient[k];
        update(n, curvature, moved, change);
        idle_steps = value - next_value < tolerance ? idle_steps + 1 : 0;
        value = next_value;
        std::memcpy(point, next, n * sizeof(double));
        std::memcpy(gradient, next_gradient, n * sizeof(double));
    }
    return value;
}
