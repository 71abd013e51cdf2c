// SOAP's step. In torch it is a hundred small operations, which take far longer than its
// arithmetic.
#pragma once

#include "cpu/panels.hpp"
#include "cpu/soap_call.hpp"
#include "cpu/threads.hpp"

namespace pnc::PNC_ISA {

// A task is one matrix. Scratch: two matrices of its size; then a packed factor.
class SoapKernel {
  using L = Lanes<float>;
  using V = L::V;
  struct Context {
    const cpu::Soap& call;
    float factor;
    Index size;  // in vectors, of the largest matrix
  };

 public:
  static void run(const cpu::Soap& call, int threads) {
    V squares{};
    Index size = 0, packed = 0;
    for (const auto* m = call.matrices; m < call.matrices + call.count; ++m) {
      const Index count = Index(m->rows) * m->columns;
      for (Index n = 0; n < count; n += L::kCount) {
        const V g = L::load(m->gradient + n, count - n);
        squares += g * g;
      }
      const int rows = m->right ? int(greater(m->rows, m->columns)) : m->rows;
      size = greater(size, ceil_div(count, L::kCount));
      packed = greater(packed, Panels<L>{nullptr, rows, m->columns}.size());
    }
    float total = 0;
    for (int i = 0; i < L::kCount; ++i) total += squares[i];
    const float room = call.clip / (__builtin_sqrtf(total) + 1e-6f);
    const Context context{call, room > 1 ? 1 : room, size};
    cpu::Job job{call.count, 1, (2 * size + packed) * sizeof(V), &context, nullptr, nullptr};
    job.compute = [](const void* data, Index n, Index, bool, void* scratch) {
      const auto& c = *static_cast<const Context*>(data);
      step(c, c.call.matrices[n], static_cast<V*>(scratch));
    };
    cpu::run_job(job, threads);
  }

 private:
  static void step(const Context& context, const cpu::SoapMatrix& m, V* scratch) {
    const cpu::Soap& call = context.call;
    const Index count = Index(m.rows) * m.columns;
    float* const places[] = {reinterpret_cast<float*>(scratch),
                             reinterpret_cast<float*>(scratch + context.size)};
    V* const packed = scratch + 2 * context.size;
    const float* now = m.gradient;
    const auto next = [&] { return places[now == places[0]]; };
    const auto turn = [&](bool back) {
      if (m.right) {
        const Panels<L> basis{packed, m.columns, m.columns};
        basis.pack(m.right, back ? 1 : m.columns, back ? m.columns : 1);
        basis.multiply(m.rows, now, m.columns, next(), m.columns, false);
        now = next();
      }
      if (m.left) {
        const Panels<L> own{packed, m.rows, m.columns};
        own.pack(now, m.columns, 1);
        own.multiply(m.rows, m.left, back ? m.rows : 1, next(), m.columns, false,
                     back ? 1 : m.rows);
        now = next();
      }
    };
    const auto each = [&](auto body) PNC_LAMBDA {
      Index n = 0;
      for (; n + L::kCount <= count; n += L::kCount) body(n, L::kCount);
      if (n < count) body(n, count - n);
    };
    each([&](Index n, Index left) PNC_LAMBDA {
      L::store(m.gradient + n, context.factor * L::load(m.gradient + n, left), left);
    });
    turn(false);
    float* const direction = next();
    each([&](Index n, Index left) PNC_LAMBDA {
      const V g = L::load(now + n, left);
      const V mean = call.momentum * (L::load(m.mean + n, left) - g) + g;
      const V square = call.memory * (L::load(m.square + n, left) - g * g) + g * g;
      L::store(m.mean + n, mean, left);
      L::store(m.square + n, square, left);
      L::store(direction + n, mean / (L::sqrt(square) + call.epsilon), left);
    });
    now = direction;
    turn(true);
    each([&](Index n, Index left) PNC_LAMBDA {
      L::store(m.weights + n, L::load(m.weights + n, left) - call.rate * L::load(now + n, left),
               left);
    });
  }
};

}  // namespace pnc::PNC_ISA
