// A sweep over the points that evaluates a residual's square from the jets of all its fields. The
// loss kernel and the moments kernel are built on it.
//
// A Body is the model's share of the work, for one field. It has
//   Wide, the lanes that it takes at a time: L, or several Abreast
//   Totals, which keep a gradient's sums over the points, with the interface of Slope
//   scratch(call), and a constructor from (call, passes, segment, scratch, seeds)
//   forward(n), after which these hold at the points from n: whole(), rate(), first(axis),
//     second(sum) and coordinate(axis)
//   backward(in_theta, in_v): adds the gradients for its seeds to those totals
//   finish(in_theta, in_v): adds whatever it has held back
#pragma once

#include <new>

#include "cpu/formula.hpp"
#include "cpu/passes.hpp"
#include "cpu/segments.hpp"

namespace pnc::PNC_ISA {

// Scratch, in vectors: the program's results and adjoints; then for each field its `Field`, its
// seeds and its body's.
template <class L, class Body>
class ResidualSweep {
  using T = typename L::T;
  using Wide = typename Body::Wide;
  using V = typename Wide::V;

 public:
  struct Field {
    const Call call;  // for this field of this member alone
    const Segment segment;
    Seeds<Wide> seeds;
    Body body;

    Field(const Call& own, const Passes<L>* passes, const Segment& s, typename L::V* scratch)
        : call(own),
          segment{0, s.begin, s.end, s.again},
          seeds(call, scratch),
          body(call, passes, segment, scratch + seeds.scratch(call), seeds) {}
  };

  static Index scratch(const Call& c) { return results_size(c) + c.fields * field_size(c); }

  ResidualSweep(const Call& c, const Passes<L>* passes, const Segment& segment,
                typename L::V* scratch)
      : call(c),
        program(formula_of<Wide>(c)),
        results(reinterpret_cast<V*>(scratch)),
        fields(scratch + results_size(c)),
        step(field_size(c)),
        axes(program.reads(Operation::first) ? c.shape.dim : 0),
        scalars(Member<T>::at(c.scalars, segment.member * c.columns)),
        given(Member<T>::at(c.target, segment.member * c.rows * c.points)) {
    const Index m = c.shape.parameters(), set = segment.member / (c.batch / c.sets);
    for (int k = 0; k < c.fields; ++k) {
      Call own = c;
      own.theta = Member<T>::at(c.theta, (segment.member * c.fields + k) * m);
      own.velocity = Member<T>::at(c.velocity, (segment.member * c.fields + k) * m);
      own.x = Member<T>::at(c.x, set * c.points * c.shape.dim);
      new (&field(k)) Field(own, passes, segment, fields + k * step + header_size());
    }
  }

  PNC_INLINE Field& field(int k) const { return *reinterpret_cast<Field*>(fields + k * step); }

  // The residual's square at the points from n.
  PNC_INLINE V forward(Index n) {
    point = n;
    for (int k = 0; k < call.fields; ++k) field(k).body.forward(n);
    return program.evaluate(*this, results);
  }

  // Sets the seeds to the derivatives of `weight` times that square.
  PNC_INLINE void seed(const V& weight) {
    for (int k = 0; k < call.fields; ++k) field(k).seeds.clear(axes, call.sums);
    program.pull_back(weight, results, *this);
  }

  PNC_INLINE V read(Operation operation, int a, int b) const {
    const Body& body = field(b).body;
    if (operation == Operation::first) return body.first(a);
    if (operation == Operation::value) return body.whole();
    if (operation == Operation::second) return body.second(a);
    if (operation == Operation::rate) return body.rate();
    if (operation == Operation::scalar) return Wide::splat(scalars[a]);
    if (operation == Operation::x) return body.coordinate(a);
    const T* const from = given + a * call.points + point;
    return call.points - point < Wide::kCount ? load_last(from) : Wide::load(from);
  }

  PNC_INLINE void add(Operation operation, int a, int b, const V& derivative) const {
    Seeds<Wide>& seeds = field(b).seeds;
    (operation == Operation::first    ? seeds.of_first[a]
     : operation == Operation::second ? seeds.of_second[a]
     : operation == Operation::value  ? seeds.of_value
                                      : seeds.of_tangent) += derivative;
  }

 private:
  const Call& call;
  const Bytecode<Wide> program;
  V* const results;
  typename L::V* const fields;
  const Index step;
  const int axes;  // along which the program may read a first derivative
  const T *const scalars, *const given;
  Index point = 0;

  static Index results_size(const Call& c) { return Index(sizeof(V) / kVectorBytes) * 2 * c.steps; }
  static Index header_size() { return ceil_div(sizeof(Field), kVectorBytes); }
  static Index field_size(const Call& c) {
    return header_size() + Seeds<Wide>::scratch(c) + Body::scratch(c);
  }

  // Lanes past the last point repeat it, so that they are finite if it is.
  __attribute__((noinline, cold)) V load_last(const T* from) const {
    const Index left = call.points - point;
    V values = Wide::load(from, left);
    for (Index i = left; i < Wide::kCount; ++i) values[i] = from[left - 1];
    return values;
  }
};

}  // namespace pnc::PNC_ISA
