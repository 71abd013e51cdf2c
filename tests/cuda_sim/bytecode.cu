// The bytecode and its adjoint on a CUDA thread's lane. The tests only compile this.
#include "cuda/thread.cuh"
#include "model/bytecode.hpp"

namespace pnc::cuda {

template <class T>
struct Entries {
  T* numbers;
  __device__ T read(Operation, int a, int) const { return numbers[a]; }
  __device__ void add(Operation, int a, int, T derivative) const { numbers[a] += derivative; }
};

template <class T>
__global__ void run_bytecode(const void* code, int size, T* slots, T* inputs, T* gradient) {
  const Bytecode<Thread<T>> program(code, size);
  const typename Thread<T>::State results{slots + threadIdx.x, int(blockDim.x)};
  const Entries<T> sink{gradient};
  program.pull_back(program.evaluate(Entries<T>{inputs}, results), results, sink);
}

template __global__ void run_bytecode(const void*, int, float*, float*, float*);
template __global__ void run_bytecode(const void*, int, double*, double*, double*);

}  // namespace pnc::cuda
