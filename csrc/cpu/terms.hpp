// The kernels of the model of terms: its jet, its pullback, and its body for the sweeps.
#pragma once

#include "cpu/slope.hpp"
#include "cpu/step.hpp"
#include "model/terms.hpp"

namespace pnc::PNC_ISA {

// Totals of a gradient, with the interface of Slope. A vector for each parameter would not stay in
// the cache, so these are summed over the lanes at once. After them comes the vector of squares.
template <class L>
struct PackedSlope {
  using T = typename L::T;
  using V = typename L::V;
  const Call& call;
  V* totals;

  static int size(const Shape& s) { return int(ceil_div(s.parameters(), L::kCount)) + 2; }
  static std::size_t result_bytes(const Shape& s) { return std::size_t(size(s)) * kVectorBytes; }

  void clear() const { __builtin_memset(totals, 0, result_bytes(call.shape)); }
  V& squares() const { return totals[size(call.shape) - 1]; }

  void reduce() const {
    T sum = 0;
    for (int i = 0; i < L::kCount; ++i) sum += squares()[i];
    reinterpret_cast<T*>(totals)[call.shape.parameters()] = sum;
  }

  void commit(Index b, bool first, void* slopes, void* squares) const {
    Slope<L>{call, totals}.commit(b, first, slopes, squares);
  }
};

// What TermsPass adds its gradients to, for N lanes abreast. Null totals take nothing.
template <class L, int N>
struct PackedSums {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename Abreast<L, N>::V;
  static constexpr int kRows = 4, kColumns = kRegisters == 32 ? 4 : 3, kRun = 16;
  T* totals;
  V* lanes;  // the sums lane by lane, for a run of rows

  static Index scratch(const Shape& s) {
    const Index columns =
        greater(greater(s.sites.channels, s.sites.reach + 1), s.sites.dense * s.dim);
    return kRun * columns + L::kCount;
  }

  __attribute__((noinline)) void sum(int offset, int count, const Wide* entries) const {
    for (int p = 0; p < (totals ? count : 0); p += L::kCount) {
      const int size = int(lesser(count - p, L::kCount));
      for (int i = 0; i < size; ++i) lanes[i] = Abreast<L, N>::fold(entries[p + i]);
      add(offset + p, size);
    }
  }

  __attribute__((noinline)) void products(int offset, int rows, int columns, int count,
                                          const Wide* left, const Wide* right) const {
    for (int first = 0; first < (totals ? rows : 0); first += kRun) {
      const int run = int(lesser(rows - first, kRun));
      in_parts<kRows>(run, [&](int i, auto height) PNC_LAMBDA {
        in_parts<kColumns>(columns, [&](int j, auto width) PNC_LAMBDA {
          block<height, width>(left + first + i, rows, right + j, columns, count,
                               lanes + i * columns + j);
        });
      });
      add(offset + first * columns, run * columns);
    }
  }

 private:
  PNC_INLINE void add(int offset, int count) const {
    for (int i = count; i % L::kCount; ++i) L::clear(lanes[i]);
    for (int p = 0; p < count; p += L::kCount)
      L::store(totals + offset + p, L::load(totals + offset + p) + L::sums(lanes + p));
  }

  template <int Rows, int Columns>
  static PNC_INLINE void block(const Wide* left, int rows, const Wide* right, int columns,
                               int count, V* to) {
    V sum[Rows][Columns] = {};
    for (; count; --count, left += rows, right += columns) {
      PNC_UNROLL
      for (int g = 0; g < N; ++g) {
        V factor[Columns];
        PNC_UNROLL
        for (int c = 0; c < Columns; ++c) factor[c] = right[c].lanes[g];
        PNC_UNROLL
        for (int r = 0; r < Rows; ++r) {
          const V other = left[r].lanes[g];
          PNC_UNROLL
          for (int c = 0; c < Columns; ++c) L::accumulate(sum[r][c], other, factor[c]);
        }
      }
    }
    PNC_UNROLL
    for (int n = 0; n < Rows * Columns; ++n)
      to[n / Columns * columns + n % Columns] = sum[n / Columns][n % Columns];
  }
};

// Scratch, in vectors: the pass's slots; the sums'.
template <class L>
class TermsBody {
  using T = typename L::T;
  static constexpr int kLanes = kRegisters / 8;
  using Sums = PackedSums<L, kLanes>;

 public:
  using Wide = Abreast<L, kLanes>;
  using V = typename Wide::V;
  using Totals = PackedSlope<L>;

  static Index scratch(const Call& c) {
    return Index(kLanes) * slots(c).count + Sums::scratch(c.shape);
  }

  TermsBody(const Call& c, const Passes<L>*, const Segment& segment, void* scratch,
            const Seeds<Wide>& own)
      : call(c),
        member(c, segment.member),
        seeds(own),
        pass{c.shape,
             slots(c),
             member.box,
             member.theta,
             member.velocity,
             member.table,
             c.terms,
             c.sums,
             static_cast<V*>(scratch),
             {},
             {}},
        derivatives(c.sums || (c.formula                 ? formula_of<L>(c).reads(Operation::first)
                               : c.kernel == Kernel::jet ? c.out[1] != nullptr
                                                         : c.cotangents[1] != nullptr)) {}

  __attribute__((noinline)) void forward(Index n) {
    load_abreast<L, kLanes>(pass.state + pass.at.x, call, member.x, n);
    pass.run(derivatives);
  }

  PNC_INLINE V whole() const { return pass.value; }
  PNC_INLINE V rate() const { return pass.moved; }
  PNC_INLINE V first(int k) const { return pass.first(k); }
  PNC_INLINE V second(int sum) const { return pass.second(sum); }
  PNC_INLINE V coordinate(int k) const { return pass.coordinate(k); }

  // If `in_x`, it returns the gradient in x.
  __attribute__((noinline)) const V* backward(void* in_theta, void* in_v, bool in_x = false) {
    const auto lanes = pass.state[pass.at.count].lanes;
    pass.pull_back(seeds, Sums{static_cast<T*>(in_theta), lanes},
                   Sums{static_cast<T*>(in_v), lanes}, in_x);
    return pass.state + pass.at.pulled_y;
  }

  void finish(void*, void*) {}

  const V* pull_back(Index n, void* totals, bool in_x) {
    return forward(n), backward(totals, nullptr, in_x);
  }

 private:
  const Call& call;
  const Member<T> member;
  const Seeds<Wide>& seeds;
  TermsPass<Wide> pass;
  const bool derivatives;

  static TermsSlots slots(const Call& c) {
    return {c.shape, c.sums, c.kernel == Kernel::loss || c.kernel == Kernel::pullback};
  }
};

template <class L>
struct TermsJetKernel {
  using T = typename L::T;
  using V = typename L::V;
  using Wide = typename TermsBody<L>::Wide;
  static constexpr bool kCommits = false;
  const Call& call;

  void run(int threads) const {
    run_segments(*this, call.batch, 128, TermsBody<L>::scratch(call), threads);
  }

  void compute(const Segment& segment, V* scratch) const {
    const Seeds<Wide> none{};
    TermsBody<L> body(call, nullptr, segment, scratch, none);
    const int dim = call.shape.dim;
    for (Index n = segment.begin; n < segment.end; n += Wide::kCount) {
      const auto store = [&](int which, Index rows, Index row, const typename Wide::V& value) {
        T* const to = static_cast<T*>(call.out[which]);
        Wide::store(to + (segment.member * rows + row) * call.points + n, value, segment.end - n);
      };
      body.forward(n);
      store(0, 1, 0, call.kernel == Kernel::jet ? body.whole() : body.rate());
      if (call.out[3]) store(3, 1, 0, body.rate());
      for (int k = 0; k < (call.out[1] ? dim : 0); ++k) store(1, dim, k, body.first(k));
      for (int sum = 0; sum < call.sums; ++sum) store(2, call.sums, sum, body.second(sum));
    }
  }
};

}  // namespace pnc::PNC_ISA
