// The Python module. It trusts its arguments: only pyncontrol/_backend calls it.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include <array>
#include <cstdlib>
#include <stdexcept>
#include <string>
#include <tuple>
#include <utility>
#include <vector>

#include "cpu/dispatch.hpp"
#include "cpu/threads.hpp"
#include "cuda/plan.hpp"
#if defined(PNC_CUDA_ARCHITECTURES)
#include "cuda/launch.hpp"
#endif

namespace py = pybind11;

namespace {

using Sizes = std::array<pnc::Index, pnc::kCallSizes>;
using Addresses = std::array<std::uintptr_t, pnc::kCallPointers>;

pnc::Call make_call(const Sizes& sizes, const Addresses& addresses) {
  void* pointers[pnc::kCallPointers];
  for (int i = 0; i < pnc::kCallPointers; ++i) pointers[i] = reinterpret_cast<void*>(addresses[i]);
  return pnc::unpack_call(sizes.data(), pointers);
}

using FlowSizes = std::array<pnc::Index, 8>;
using FlowAddresses = std::array<std::uintptr_t, 12>;

// The fields of a Flow, in their order.
pnc::cpu::Flow make_flow(const FlowSizes& n, const FlowAddresses& addresses) {
  const auto p = [&](int i) { return reinterpret_cast<void*>(addresses[i]); };
  return {n[0] != 0, n[1] != 0, n[2], int(n[3]), int(n[4]), int(n[5]), int(n[6]),
          int(n[7]), p(0),      p(1), p(2),      p(3),      p(4),      p(5),
          p(6),      p(7),      p(8), p(9),      p(10),     p(11)};
}

template <class T = void>
T* at(std::uintptr_t address) {
  return reinterpret_cast<T*>(address);
}

// Sizes and addresses: of a Call, and of a Flow.
using FlatCall = std::pair<Sizes, Addresses>;
using FlatFlow = std::pair<FlowSizes, FlowAddresses>;
using FlatBlend = std::array<double, 5>;
using FlatProbe = std::tuple<FlatCall, double, std::vector<FlatBlend>>;

pnc::cpu::Blend make_blend(const FlatBlend& w) { return {w[0], {w[1], w[2], w[3], w[4]}}; }

// It takes the fields in their order.
pnc::cpu::Encoded make_encoded(const FlatFlow& encoder, const FlatFlow& field, const FlatCall& jet,
                               int values, int fields, std::uintptr_t inputs,
                               std::uintptr_t chart) {
  return {make_flow(encoder.first, encoder.second),
          make_flow(field.first, field.second),
          make_call(jet.first, jet.second),
          values,
          fields,
          at<double>(inputs),
          at(chart),
          nullptr};
}

struct OwnedSurvey {
  std::vector<pnc::cpu::Probe> probes;
  pnc::cpu::Survey call;

  OwnedSurvey(const std::vector<FlatProbe>& flat, pnc::Index results, int steps,
              std::uintptr_t initial, std::uintptr_t axes) {
    for (const auto& [moments, time, blends] : flat)
      probes.push_back({make_call(moments.first, moments.second), time, make_blend(blends.front()),
                        make_blend(blends.back()), blends.size() > 1});
    call = {probes.data(), pnc::Index(probes.size()), results,
            steps,         at<double>(initial),       at<double>(axes)};
  }
};

// A solve alone takes microseconds, so its arrays are NumPy's, which are the quickest to make. They
// are contiguous, and outlive the call.
template <class T = void>
T* at(const py::buffer& array) {
  Py_buffer view;
  if (PyObject_GetBuffer(array.ptr(), &view, PyBUF_SIMPLE)) throw py::error_already_set();
  T* const first = static_cast<T*>(view.buf);
  PyBuffer_Release(&view);
  return first;
}

pnc::cpu::Members make_members(const py::buffer& values, const py::buffer& knots) {
  return {pnc::Index(py::len(values)), at<double>(values), at(knots)};
}

const pnc::cpu::Level& find_level(const std::string& name) {
  for (auto* level = pnc::cpu::levels(); level->name; ++level)
    if (name == level->name) return *level;
  throw std::invalid_argument("this processor cannot run the SIMD level " + name);
}

}  // namespace

PYBIND11_MODULE(_pyncontrol, module) {
  using Unlocked = py::call_guard<py::gil_scoped_release>;
  module.attr("interface") = 9;  // raise it, here and in library.py, when a call's form changes
  module.attr("flow_group") = pnc::cpu::Flow::kGroup;
  module.attr("compiler") = PNC_COMPILER;
  module.def("simd_levels", [] {
    std::vector<std::string> names;
    for (auto* level = pnc::cpu::levels(); level->name; ++level) names.push_back(level->name);
    return names;
  });
  module.def("simd_wanted", [] { return std::getenv("PYNCONTROL_SIMD"); });  // os.environ is slow
  module.def("start_team", &pnc::cpu::start_team, Unlocked());
  module.def(
      "run_cpu",
      [](const Sizes& sizes, const Addresses& addresses, const std::string& simd, int threads) {
        find_level(simd).run(make_call(sizes, addresses), threads);
      },
      Unlocked());
  module.def(
      "run_flow",
      [](const FlowSizes& sizes, const FlowAddresses& addresses, const std::string& simd,
         int threads) { find_level(simd).flow(make_flow(sizes, addresses), threads); },
      Unlocked());
  py::class_<OwnedSurvey>(module, "Survey", py::module_local())
      .def(py::init<const std::vector<FlatProbe>&, pnc::Index, int, std::uintptr_t,
                    std::uintptr_t>());
  py::class_<pnc::cpu::Encoded>(module, "Encoded", py::module_local())
      .def(py::init(&make_encoded))
      .def("pack",
           [](pnc::cpu::Encoded& call, std::uintptr_t packed, const std::string& simd) {
             call.packed = at(packed);
             return find_level(simd).pack(call);
           })
      .def("roll_out",
           [](const pnc::cpu::Encoded& call, const py::buffer& values, const py::buffer& knots,
              const std::string& simd, int threads) {
             const auto members = make_members(values, knots);
             const py::gil_scoped_release unlocked;
             find_level(simd).roll_out(call, members, threads);
           })
      .def("survey",
           [](const pnc::cpu::Encoded& call, const OwnedSurvey& survey, const py::buffer& values,
              const py::buffer& knots, const py::buffer& results, const std::string& simd,
              int threads) {
             const auto members = make_members(values, knots);
             float* const out = at<float>(results);
             const py::gil_scoped_release unlocked;
             find_level(simd).survey(call, survey.call, members, out, threads);
           })
      .def("read", [](const pnc::cpu::Encoded& call, const py::buffer& values,
                      const py::buffer& knots, const FlatBlend& w, int field, pnc::Index points,
                      std::uintptr_t x, const py::buffer& theta, const py::buffer& out,
                      const std::string& simd, int threads) {
        const auto members = make_members(values, knots);
        const pnc::cpu::Reading reading{make_blend(w), field, points, at(x), at(theta), at(out)};
        const py::gil_scoped_release unlocked;
        find_level(simd).read(call, members, reading, threads);
      });
  module.def(
      "run_soap",
      [](const std::vector<std::array<std::uintptr_t, 8>>& table, const std::array<float, 5>& n,
         const std::string& simd, int threads) {
        std::vector<pnc::cpu::SoapMatrix> matrices;
        for (const auto& row : table) {
          const auto p = [&](int i) { return reinterpret_cast<float*>(row[i]); };
          matrices.push_back({int(row[0]), int(row[1]), p(2), p(3), p(4), p(5), p(6), p(7)});
        }
        find_level(simd).soap({matrices.data(), int(table.size()), n[0], n[1], n[2], n[3], n[4]},
                              threads);
      },
      Unlocked());
  module.def(
      "burn",
      [](const std::string& simd, bool float64, pnc::Index rounds, int threads) {
        return find_level(simd).burn(float64, rounds, threads);
      },
      Unlocked());
  module.def("plan_cuda", [](const Sizes& sizes, const std::array<int, 3>& limits) {
    const pnc::cuda::Plan plan(make_call(sizes, {}), {limits[0], limits[1], limits[2]});
    return py::make_tuple(plan.workspace_bytes, plan.width, plan.on_chip, plan.part.width,
                          plan.threads, plan.shared_bytes);
  });
#if defined(PNC_CUDA_ARCHITECTURES)
  module.attr("cuda_architectures") = PNC_CUDA_ARCHITECTURES;
  module.def("cuda_limits", [](int device) {
    const auto limits = pnc::cuda::limits_of(device);
    return py::make_tuple(limits.multiprocessors, limits.shared_bytes, limits.grid);
  });
  module.def(
      "run_cuda",
      [](const Sizes& sizes, const Addresses& addresses, std::uintptr_t workspace, int device,
         std::uintptr_t stream) {
        pnc::cuda::run(make_call(sizes, addresses), reinterpret_cast<void*>(workspace), device,
                       reinterpret_cast<void*>(stream));
      },
      Unlocked());
#else
  module.attr("cuda_architectures") = "";
#endif
}
