// Householder reflections, for the small matrix of a first layer.
#pragma once

#include "cpu/lanes.hpp"

namespace pnc::PNC_ISA {

// Multiplies a matrix from the right by an orthogonal one, so that its first `rows` rows are 0
// beyond the diagonal. Its columns lie `step` apart, in whole vectors.
template <class L>
void make_triangular(typename L::T* matrix, int rows, int columns, int step) {
  using T = typename L::T;
  constexpr T negligible = L::kSingle ? T(1e-10) : T(1e-19);
  const auto size = [](T value) { return value < 0 ? -value : value; };
  for (int i = 0; i < rows; ++i) {
    const auto entry = [=](int k) -> T& { return matrix[k * step + i]; };
    T before = 0, beyond = 0;
    for (int k = 0; k < i; ++k) before += size(entry(k));
    for (int k = i + 1; k < columns; ++k) beyond += size(entry(k));
    const T unit = beyond + size(entry(i));
    // Dependent rows leave rounding errors, which would shrink until they underflow.
    if (beyond > negligible * (before + unit)) {
      T square = 0;
      for (int k = i; k < columns; ++k) {
        entry(k) /= unit;
        square += entry(k) * entry(k);
      }
      const T length = T(__builtin_sqrt(square)) * (entry(i) < 0 ? -1 : 1);
      entry(i) += length;
      const T factor = 1 / (length * entry(i));
      // Row i now holds the mirror's normal. Its own vector goes last, as that overwrites it.
      for (int v = step - L::kCount; v + L::kCount > i; v -= L::kCount) {
        typename L::V along{};
        for (int k = i; k < columns; ++k) along += entry(k) * L::load(matrix + k * step + v);
        along *= factor;
        for (int k = i; k < columns; ++k) {
          T* part = matrix + k * step + v;
          L::store(part, L::load(part) - entry(k) * along);
        }
      }
      entry(i) = -length * unit;
    }
    for (int k = i + 1; k < columns; ++k) entry(k) = 0;
  }
}

}  // namespace pnc::PNC_ISA
