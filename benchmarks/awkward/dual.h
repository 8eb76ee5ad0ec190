// Forward-mode differentiation: a number with its slopes in each of up to 8 coordinates.
#pragma once
#include <cmath>

constexpr int MOST_COORDINATES = 8;
typedef double Slopes __attribute__((vector_size(8 * MOST_COORDINATES / 2)));

// The slopes are in two halves, each of which fits a register of most processors.
struct Dual {
    double value;
    Slopes low, high;
    Dual() = default;
    Dual(double value, Slopes low = Slopes{}, Slopes high = Slopes{}) : value(value), low(low), high(high) {}
    double slope(int k) const { return k < 4 ? low[k] : high[k - 4]; }
};

inline Dual variable(double value, int k) {
    Dual a = value;
    (k < 4 ? a.low : a.high)[k % 4] = 1;
    return a;
}

inline Dual chain(double value, double slope, const Dual& a) { return {value, slope * a.low, slope * a.high}; }

inline Dual operator+(const Dual& a, const Dual& b) { return {a.value + b.value, a.low + b.low, a.high + b.high}; }
inline Dual operator-(const Dual& a, const Dual& b) { return {a.value - b.value, a.low - b.low, a.high - b.high}; }
inline Dual operator-(const Dual& a) { return chain(-a.value, -1, a); }
inline Dual operator*(const Dual& a, double b) { return chain(a.value * b, b, a); }
inline Dual operator*(const Dual& a, const Dual& b) {
    return {a.value * b.value, a.low * b.value + b.low * a.value, a.high * b.value + b.high * a.value};
}
inline Dual operator/(const Dual& a, const Dual& b) {
    double inverse = 1 / b.value, ratio = a.value * inverse;
    return {ratio, (a.low - b.low * ratio) * inverse, (a.high - b.high * ratio) * inverse};
}

inline Dual exp(const Dual& a) {
    double value = std::exp(a.value);
    return chain(value, value, a);
}
inline Dual expm1(const Dual& a) {
    double value = std::expm1(a.value);
    return chain(value, value + 1, a);
}
inline Dual log(const Dual& a) { return chain(std::log(a.value), 1 / a.value, a); }
inline Dual log1p(const Dual& a) { return chain(std::log1p(a.value), 1 / (1 + a.value), a); }
inline Dual sqrt(const Dual& a) { return chain(std::sqrt(a.value), 0.5 / std::sqrt(a.value), a); }
inline Dual max(const Dual& a, const Dual& b) { return a.value < b.value ? b : a; }
inline Dual min(const Dual& a, const Dual& b) { return a.value > b.value ? b : a; }
