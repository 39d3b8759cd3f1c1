// Loops whose time is one property of the CPU. Each does `count` operations.

#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
using Vector = double __attribute__((vector_size(8 * LANES)));

// Enough independent chains to fill the pipelines, and few enough to stay in registers.
constexpr int CHAINS = 12;

template <class Number>
static Number side_by_side(long count, Number a) {
  Number x[CHAINS], sum{};
  for (int i = 0; i < CHAINS; ++i) x[i] = a + double(i);
  for (long k = 0; k < count; k += CHAINS) {
#pragma GCC unroll 16
    for (int i = 0; i < CHAINS; ++i) x[i] = x[i] * a + a;
  }
  for (int i = 0; i < CHAINS; ++i) sum += x[i];
  return sum;
}

#define LATENCY(name, next)                       \
  extern "C" double name(long count, double a) {  \
    double x = 1.2345678901234567;                \
    for (long k = 0; k < count; ++k) x = next;    \
    return x;                                     \
  }
LATENCY(add, x + a)
LATENCY(multiply, x * a)
LATENCY(multiply_add, x * a + a)
LATENCY(divide, a / x)

extern "C" double scalar_throughput(long count, double a) {
  return side_by_side(count, a);
}

extern "C" double vector_throughput(long count, double a) {
  const Vector sum = side_by_side(count / LANES, Vector{} + a);
  double total = 0;
  for (int i = 0; i < LANES; ++i) total += sum[i];
  return total;
}
