// Short vectors, as wide as the instruction set that this library is compiled for.
#pragma once

#include <cstdint>
#include <cstring>
#include <limits>
#include <type_traits>
#include <utility>

#if defined(__SSE2__)
#include <xmmintrin.h>
#endif

// Loops over a few vectors must unroll for those to stay in registers.
#define UNROLL _Pragma("GCC unroll 16")
#define INLINE inline __attribute__((always_inline))

namespace jaxmsm {

using Index = std::int64_t;

#if defined(__AVX512F__)
constexpr int kVectorBytes = 64;
#elif defined(__AVX2__)
constexpr int kVectorBytes = 32;
#else
constexpr int kVectorBytes = 16;
#endif

template <class Real, int bytes>
struct VectorOf {
  typedef Real type __attribute__((vector_size(bytes)));
};
// Compilers do far better with a plain number than with a vector of one.
template <>
struct VectorOf<double, sizeof(double)> {
  using type = double;
};
template <class Real, int bytes = kVectorBytes>
using Vector = typename VectorOf<Real, bytes>::type;

template <class V>
constexpr int kWidth = sizeof(V) / sizeof(V{}[0]);

template <class Real, class V>
constexpr int kLanes = sizeof(V) / sizeof(Real);

template <class Real, class V>
INLINE auto* lanes(V* v) {
  return reinterpret_cast<std::conditional_t<std::is_const_v<V>, const Real, Real>*>(v);
}

// Added to a divisor, so that a probability that has underflowed carries no weight instead of a NaN.
template <class Real>
constexpr Real kTiny = std::numeric_limits<Real>::min() / std::numeric_limits<Real>::epsilon();

// Visits a small size as a constant, so that the loops over it unroll.
template <int largest = 10, int smallest = 1, class Visit>
INLINE void with_size(int size, Visit visit) {
  if constexpr (largest < smallest)
    visit(size);
  else if (size == largest)
    visit(std::integral_constant<int, largest>());
  else
    with_size<largest - 1, smallest>(size, visit);
}

constexpr int count_bits(Index x) { return __builtin_popcountll(x); }

template <class V, class Real>
INLINE V load(const Real* from) {
  V v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

template <class V>
INLINE auto total(V v) {
  if constexpr (kWidth<V> == 2) {
    return v[0] + v[1];
  } else {
    Vector<decltype(+v[0]), sizeof(V) / 2> halves[2];
    std::memcpy(halves, &v, sizeof v);
    return total(halves[0] + halves[1]);
  }
}

template <int bit, class V, int... lane>
INLINE V flip(V v, std::integer_sequence<int, lane...>) {
  return V{v[lane ^ (1 << bit)]...};
}
// Exchanges the lanes whose numbers differ in one bit.
template <int bit, class V>
INLINE V flip(V v) {
  return flip<bit>(v, std::make_integer_sequence<int, kWidth<V>>());
}

template <class V, int... lane>
INLINE V by_count(V v, std::integer_sequence<int, lane...>) {
  return V{v[std::integral_constant<int, count_bits(lane)>::value]...};
}
// Gives each lane the element that its number of set bits points at.
template <class V>
INLINE V by_count(V v) {
  return by_count(v, std::make_integer_sequence<int, kWidth<V>>());
}

// exp(x) for x <= 0, to about one unit in the last place. NaN stays NaN.
INLINE Vector<double> exp_of_negative(Vector<double> x) {
  using V = Vector<double>;
  // Adding this rounds to a whole number, which then sits in the low bits as a biased exponent.
  constexpr double kRound = 0x1.8p52 + 1023;
  const V shifted = x * 1.4426950408889634 + kRound, twos = shifted - kRound;
  const V rest = x - twos * 6.93147180369123816490e-01 - twos * 1.90821492927058770002e-10;
  double term = 1.0 / 479001600;
  V series = V{} + term;
  UNROLL for (int power = 12; power > 0; power--) series = series * rest + (term *= power);
  const V result = series * (V)((Vector<std::uint64_t>)shifted << 52);
  return x < -708 ? V{} : result;
}

INLINE Vector<float> exp_of_negative(Vector<float> x) {
  using V = Vector<float>;
  constexpr float kRound = 0x1.8p23f + 127;
  const V shifted = x * 1.442695f + kRound, twos = shifted - kRound;
  const V rest = x - twos * 0.693359375f + twos * 2.12194440e-4f;
  float term = 1.0f / 5040;
  V series = V{} + term;
  UNROLL for (int power = 7; power > 0; power--) series = series * rest + (term *= power);
  const V result = series * (V)((Vector<std::uint32_t>)shifted << 23);
  return x < -87 ? V{} : result;
}

// Denormal numbers cost x86 a hundred cycles each. XLA flushes them too, so the two paths agree.
class FlushDenormals {
#if defined(__SSE2__)
 public:
  FlushDenormals() { _mm_setcsr(before_ | 0x8040); }
  ~FlushDenormals() { _mm_setcsr(before_); }

 private:
  const unsigned before_ = _mm_getcsr();
#endif
};

}  // namespace jaxmsm
