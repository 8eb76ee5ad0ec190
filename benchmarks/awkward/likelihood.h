// The likelihoods of docs/methods/models.md, written again from that page. Each is a mixture of runs of hazards.
#pragma once
#include "dual.h"

constexpr int DAYS = 4, MOST_CYCLES = 24, NODES = 45;
// What stands for 0 where a formula would divide by it.
constexpr double TINY = 1e-13;

// Family, Slot and Study are mirrored in native.py.
enum Family {
    BETA_GEOMETRIC, GAMMA_FRAILTY, GAMMA_EXPONENTIAL, HAZARD_REGRESSION, NORMAL_FRAILTY, LATENT_CLASS, DAY_SPECIFIC,
    TRIAL_MOMENTS, ALTERNATING_BETA, WEIBULL
};
// Where a coordinate goes among the parameters. Those of one kind follow their slot in order.
enum Slot {
    X = 0, Z = 1, VIABILITY = 2, STERILE = 3, BASELINE = 4, DAY = 10, SPREAD = 14, SHARE = 18, ATOM = 20, MOMENT = 23,
    SLOTS = 27
};

struct Study {
    int family, couples, cycles, coordinates, classes;
    int current_duration, truncated, log_link, cloglog_link, inverse_link, best_day, frailty, free_moments;
    // For each coordinate its slot, and for each cycle its baseline's place.
    const int *slots, *groups;
    // A couple's time is in (lower, upper] if she has an event, and else beyond upper. `days` may be null.
    const double *x, *z, *entry, *lower, *upper, *event, *days;
};

inline Dual chance_of(const Dual& rate) { return -expm1(-rate); }
inline Dual odds_to_chance(const Dual& odds) { return odds / (1 + odds); }

class Likelihood {
  public:
    Likelihood(const Study& study, const double* point) : s(study) {
        for (Dual& each : p) each = 0;
        p[VIABILITY] = 1;
        for (int k = 0; k < s.coordinates; k++) p[s.slots[k]] = variable(point[k], k);
        for (int k = SPREAD; k < SHARE; k++) p[k] = expm1(p[k]);
        for (int k = 0; k < DAYS; k++) day_rate[k] = exp(p[DAY + k]);
        for (int k = 0; k < DAY - BASELINE; k++) level[k] = exp(p[BASELINE + k]);
        set_components();
        if (s.family == TRIAL_MOMENTS) set_moment_hazards();
        if (s.family == ALTERNATING_BETA) set_alternating_hazards();
    }

    Dual total() const {
        Dual sum = 0;
        for (int i = 0; i < s.couples; i++) {
            Chances c = s.family == GAMMA_EXPONENTIAL ? exact_time(i) : s.current_duration ? duration(i) : follow_up(i);
            // The floors make a point at which both chances underflow a poor one.
            sum = sum + log((max(c.record, 0) + 1e-130) / (c.sampled + 1e-100));
        }
        return sum;
    }

  private:
    struct Chances {
        Dual record, sampled;
    };
    const Study& s;
    int components = 1;
    Dual p[SLOTS], day_rate[DAYS], level[NODES], share[NODES], trial_hazard[2][MOST_CYCLES];

    void set_components() {
        share[0] = 1;
        if (s.family == LATENT_CLASS) {
            components = s.classes;
            set_shares(components, share);
        }
        if (s.family == NORMAL_FRAILTY) {
            // An even grid stays accurate at large variances.
            components = NODES;
            const double spacing = 0.3;
            for (int k = 0; k < NODES; k++) {
                double node = spacing * (k - NODES / 2);
                share[k] = spacing * std::exp(-node * node / 2) / std::sqrt(2 * M_PI);
                level[k] = exp(p[BASELINE] + sqrt(p[SPREAD] + TINY) * node);
            }
        }
    }

    // Each takes its part of what the earlier ones left.
    void set_shares(int count, Dual* shares) const {
        Dual rest = 1;
        for (int k = 0; k < count; k++) {
            shares[k] = k + 1 < count ? rest * p[SHARE + k] : rest;
            rest = rest - shares[k];
        }
    }

    void set_moment_hazards() {
        Dual ratio = exp(p[X]), moments[MOST_CYCLES] = {1}, shares[3];
        set_shares(3, shares);
        for (int k = 1; k <= s.cycles; k++) moments[k] = p[MOMENT + k - 1];
        for (int atom = 0; atom < 3 && !s.free_moments; atom++) {
            Dual term = shares[atom];
            for (int k = 1; k <= s.cycles; k++) {
                term = term * p[ATOM + atom] / max(ratio, 1);
                moments[k] = moments[k] + term;
            }
        }
        for (int arm = 0; arm < 2; arm++) {
            Dual weighted[MOST_CYCLES];
            for (int k = 0; k <= s.cycles; k++) weighted[k] = moments[k];
            for (int j = 0; j < s.cycles; j++) {
                Dual factor = (arm + j) % 2 ? ratio : 1;
                trial_hazard[arm][j] = min(max(factor * weighted[1] / max(weighted[0], TINY), 0), 1);
                // One more failure turns E[w p^k] into E[w (1 - factor p) p^k].
                for (int k = 0; k < s.cycles - j; k++) weighted[k] = weighted[k] - factor * weighted[k + 1];
            }
        }
    }

    void set_alternating_hazards() {
        const Dual *c = p + SPREAD, *d = c + 2;
        Dual phi = (1 - 1 / c[0]) / (1 - 1 / c[1]), g[2] = {d[0] * phi, d[1] / phi};
        for (int arm = 0; arm < 2; arm++)
            for (int j = 0; j < s.cycles; j++) {
                int now = (arm + j) % 2, own = j / 2;
                trial_hazard[arm][j] = 1 / (c[now] + d[now] * own + g[now] * (j - own));
            }
    }

    Dual effect(int i) const { return p[X] * s.x[i] + p[Z] * s.z[i]; }

    // The rate of a couple's cycle, counted from 0, before her covariates and frailty.
    Dual cycle_rate(int i, int j) const {
        if (!s.days) return level[s.groups[j]];
        const double* acts = s.days + (i * s.cycles + j) * DAYS;
        Dual sum = 0, product = level[0];
        for (int k = 0; k < DAYS; k++)
            if (acts[k]) {
                sum = s.best_day ? max(sum, day_rate[k]) : sum + day_rate[k];
                product = product * day_rate[k];
            }
        return s.family == GAMMA_FRAILTY && sum.value > 0 ? product : sum;
    }

    // A component's hazards in the first `cycles` cycles, for a couple whose covariates give this `ratio`.
    void hazards(int i, int component, const Dual& ratio, int cycles, Dual* h) const {
        if (s.frailty) {
            // Survivors' frailty has mean 1 / (1 + variance H).
            Dual variance = p[SPREAD] + TINY, scale = 1;
            for (int j = 0; j < cycles; j++) {
                Dual added = variance * ratio * cycle_rate(i, j);
                h[j] = chance_of(log1p(added / scale) / variance);
                scale = scale + added;
            }
        } else if (s.family == BETA_GEOMETRIC) {
            Dual first = s.inverse_link ? p[BASELINE] + effect(i) : 1 + 1 / (level[0] * ratio);
            Dual slope = s.inverse_link ? p[SPREAD] : p[SPREAD] * first;
            for (int j = 0; j < cycles; j++) h[j] = 1 / max(first + slope * j, 1);
        } else if (s.family == HAZARD_REGRESSION) {
            for (int j = 0; j < cycles; j++) {
                Dual value = cycle_rate(i, j) * ratio;
                h[j] = s.log_link ? min(value, 1) : odds_to_chance(value);
            }
        } else if (s.family == LATENT_CLASS || s.family == NORMAL_FRAILTY) {
            Dual value = level[component] * ratio, hazard = s.cloglog_link ? chance_of(value) : odds_to_chance(value);
            for (int j = 0; j < cycles; j++) h[j] = hazard;
        } else if (s.family == DAY_SPECIFIC) {
            for (int j = 0; j < cycles; j++) h[j] = p[VIABILITY] * chance_of(cycle_rate(i, j) * ratio);
        } else if (s.family == WEIBULL) {
            Dual log_rate = p[BASELINE] + effect(i), before = 0;
            for (int j = 0; j < cycles; j++) {
                Dual after = exp(p[SPREAD] * (log_rate + std::log(j + 1)));
                h[j] = chance_of(after - before);
                before = after;
            }
        } else {
            for (int j = 0; j < cycles; j++) h[j] = trial_hazard[int(s.x[i])][j];
        }
    }

    // A time that is followed or recalled. With truncation, only those who conceive in time are sampled.
    Chances follow_up(int i) const {
        int entry = s.entry[i], lower = s.lower[i], upper = s.upper[i], cycles = s.truncated ? s.cycles : upper;
        // Where all are alike, the cycles before entry cancel.
        bool alike = s.family == HAZARD_REGRESSION || (s.family == DAY_SPECIFIC && entry > 0 && !s.frailty);
        Dual ratio = exp(effect(i)), record = 0, sampled = 0, h[MOST_CYCLES];
        for (int component = 0; component < components; component++) {
            hazards(i, component, ratio, cycles, h);
            Dual left = share[component];
            for (int j = alike ? entry : 0; j < cycles; j++) {
                Dual conceives = left * h[j];
                if (s.truncated ? j >= entry : j == entry) sampled = sampled + (s.truncated ? conceives : left);
                if (j >= lower && j < upper) record = record + conceives;
                left = left - conceives;
            }
            if (!s.event[i]) record = record + left;
        }
        return with_sterile(record, 1 - s.event[i], sampled, 1);
    }

    Chances duration(int i) const {
        int lower = s.lower[i], upper = s.upper[i], cycles = s.truncated ? s.cycles : upper;
        Dual ratio = exp(effect(i)), record = 0, sampled = 0, h[MOST_CYCLES];
        for (int component = 0; component < components; component++) {
            hazards(i, component, ratio, cycles, h);
            Dual left = share[component];
            for (int j = 0; j < cycles; j++) {
                sampled = sampled + left;
                if (j >= lower && j < upper) record = record + left;
                left = left - left * h[j];
            }
        }
        if (s.truncated) return with_sterile(record, upper - lower, sampled, cycles);
        // The mean of 1 / p under a beta distribution, which must be finite.
        Dual room = odds_to_chance(level[0] * ratio) - p[SPREAD], mean_time = (1 - p[SPREAD]) / room;
        if (room.value <= 0) return {NAN, NAN};
        return {s.event[i] ? record : mean_time - sampled, mean_time};
    }

    Chances exact_time(int i) const {
        Dual rate = exp(p[BASELINE] + effect(i)), variance = p[SPREAD] + TINY, added = variance * rate * s.upper[i];
        Dual survival = exp(-log1p(added) / variance);
        return with_sterile(s.event[i] ? survival * rate / (1 + added) : survival, 1 - s.event[i], 1, 1);
    }

    Chances with_sterile(const Dual& record, double their_record, const Dual& sampled, double their_sampled) const {
        Dual fertile = 1 - p[STERILE];
        return {fertile * record + p[STERILE] * their_record, fertile * sampled + p[STERILE] * their_sampled};
    }
};
