// A fixed-size Eigen filter in Joseph form that keeps means, covariances and the
// likelihood. Define STATES and COMPONENTS for a linear model, or STATES alone for ctrv.

#include <Eigen/Cholesky>
#include <Eigen/Core>
#include <Eigen/LU>
#include <cmath>

namespace {

constexpr int N = STATES;
template <int Rows, int Columns = 1>
using Matrix = Eigen::Matrix<double, Rows, Columns>;

// From about 8 rows Eigen turns to its blocked product, which is not always the faster.
template <bool Lazy, class A, class B>
EIGEN_ALWAYS_INLINE auto times(const A& a, const B& b) {
  if constexpr (Lazy) {
    return a.lazyProduct(b);
  } else {
    return a * b;
  }
}

template <bool Lazy>
struct Filter {
  Matrix<N> x;
  Matrix<N, N> P;
  double loglik = 0;

  EIGEN_ALWAYS_INLINE void spread(const Matrix<N, N>& F, const Matrix<N, N>& Q) {
    const Matrix<N, N> FP = times<Lazy>(F, P);
    P = Q;
    P.noalias() += times<Lazy>(FP, F.transpose());
  }

  // Takes H transposed, so that the products run down whole columns of states.
  template <int M>
  EIGEN_ALWAYS_INLINE void update(const Matrix<M>& e, const Matrix<N, M>& Ht,
                                  const Matrix<M, M>& R) {
    const Matrix<N, M> cross = times<Lazy>(P, Ht);
    const Matrix<M, M> S = times<Lazy>(Ht.transpose(), cross) + R;
    Matrix<M, M> inverse;
    double determinant;
    if constexpr (M <= 4) {  // Eigen has closed forms for these
      inverse = S.inverse();
      determinant = S.determinant();
    } else {
      const Eigen::LLT<Matrix<M, M>> factor(S);
      for (int j = 0; j < M; ++j) inverse.col(j) = factor.solve(Matrix<M>::Unit(j));
      determinant = std::pow(factor.matrixLLT().diagonal().prod(), 2);
    }
    const Matrix<N, M> K = times<Lazy>(cross, inverse);
    x.noalias() += times<Lazy>(K, e);
    // P (I - K H)', and then the other factor and K R K', with no product of size N^3.
    P.noalias() -= times<Lazy>(cross, K.transpose());
    Matrix<N, M> residue = times<Lazy>(P.transpose(), Ht);
    residue.noalias() -= times<Lazy>(K, R);
    P.noalias() -= times<Lazy>(K, residue.transpose());
    loglik -= 0.5 * (e.dot(inverse * e) + std::log(determinant) + M * std::log(2 * M_PI));
  }

  EIGEN_ALWAYS_INLINE void store(long row, double* means, double* covariances) const {
    Matrix<N>::Map(means + row * N) = x;
    Matrix<N, N>::Map(covariances + row * N * N) = P;
  }
};

}  // namespace

#ifdef COMPONENTS

template <bool Lazy>
static double run(long rows, const double* z, const double* x0, const double* P0,
                  const double* F_, const double* H_, const double* Q_, const double* R_,
                  double* means, double* covariances) {
  constexpr int M = COMPONENTS;
  const Matrix<N, N> F = Matrix<N, N>::Map(F_), Q = Matrix<N, N>::Map(Q_);
  const Matrix<N, M> Ht = Matrix<M, N>::Map(H_).transpose();
  const Matrix<M, M> R = Matrix<M, M>::Map(R_);
  Filter<Lazy> filter{Matrix<N>::Map(x0), Matrix<N, N>::Map(P0)};
  for (long row = 0; row < rows; ++row, z += M) {
    filter.x = times<Lazy>(F, filter.x).eval();
    filter.spread(F, Q);
    if (!std::isnan(z[0])) {
      const Matrix<M> e = Matrix<M>::Map(z) - times<Lazy>(Ht.transpose(), filter.x);
      filter.update(e, Ht, R);
    }
    filter.store(row, means, covariances);
  }
  return filter.loglik;
}

#define EXPORT(name, lazy)                                                             \
  extern "C" double name(long rows, const double* z, const double* x0,                 \
                         const double* P0, const double* F, const double* H,           \
                         const double* Q, const double* R, double* x, double* P) {     \
    return run<lazy>(rows, z, x0, P0, F, H, Q, R, x, P);                               \
  }
EXPORT(linear, false)
EXPORT(linear_lazy, true)

#else  // the model of turning.py

namespace {

constexpr double DT = 0.05, ACCELERATION_SD = 1.0, YAW_ACCELERATION_SD = 0.5;

EIGEN_ALWAYS_INLINE void move(Filter<false>& filter) {
  const double v = filter.x[2], yaw = filter.x[3], w = filter.x[4], half = 0.5 * w * DT;
  const double cos_half = std::cos(half), sin_half = std::sin(half);
  const double cos_yaw = std::cos(yaw), sin_yaw = std::sin(yaw);
  const bool straight = std::abs(half) < 1e-3;
  const double chord = straight ? DT * (1 - half * half / 6) : DT * sin_half / half;
  const double slope = straight ? -DT * DT * half / 6 : (DT * cos_half - chord) / w;
  const double c = cos_yaw * cos_half - sin_yaw * sin_half;
  const double s = sin_yaw * cos_half + cos_yaw * sin_half;
  const double dx = v * chord * c, dy = v * chord * s;
  Matrix<N, N> F = Matrix<N, N>::Identity();
  F.block<2, 3>(0, 2) << chord * c, -dy, v * slope * c - 0.5 * DT * dy,
                         chord * s, dx, v * slope * s + 0.5 * DT * dx;
  F(3, 4) = DT;
  const double push = ACCELERATION_SD * DT, twist = YAW_ACCELERATION_SD * DT;
  Matrix<N, 2> root;
  root << 0.5 * DT * push * cos_yaw, 0, 0.5 * DT * push * sin_yaw, 0, push, 0,
          0, 0.5 * DT * twist, 0, twist;
  filter.x += Matrix<N>(dx, dy, 0, w * DT, 0);
  filter.spread(F, root * root.transpose());
}

EIGEN_ALWAYS_INLINE void observe(Filter<false>& filter, const double* z) {
  const auto& x = filter.x;
  filter.update<2>({z[0] - x[0], z[1] - x[1]}, Matrix<N, 2>::Identity(),
                   0.0225 * Matrix<2, 2>::Identity());
  const double distance = x.head<2>().norm(), v = x[2];
  const double ux = x[0] / distance, uy = x[1] / distance;
  const double c = std::cos(x[3]), s = std::sin(x[3]);
  const double along = ux * c + uy * s, across = uy * c - ux * s;
  Matrix<3, N> H;
  H << ux, uy, 0, 0, 0,
       -uy / distance, ux / distance, 0, 0, 0,
       v * uy * across / distance, -v * ux * across / distance, along, v * across, 0;
  double bearing = z[3] - std::atan2(x[1], x[0]);
  bearing -= 2 * M_PI * std::rint(bearing / (2 * M_PI));
  filter.update<3>({z[2] - distance, bearing, z[4] - v * along}, H.transpose(),
                   Matrix<3>(0.09, 0.0009, 0.09).asDiagonal());
}

}  // namespace

extern "C" double turning(long rows, const double* z, const double* x0, const double* P0,
                          double* means, double* covariances) {
  Filter<false> filter{Matrix<N>::Map(x0), Matrix<N, N>::Map(P0)};
  for (long row = 0; row < rows; ++row, z += 5) {
    move(filter);
    if (!std::isnan(z[0])) observe(filter, z);
    filter.store(row, means, covariances);
  }
  return filter.loglik;
}

#endif
