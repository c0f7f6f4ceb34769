// What the CPU build of torch lacks before it lets a tensor say "cuda": a device guard and hooks. Both do nothing.
#include <ATen/detail/CUDAHooksInterface.h>
#include <c10/core/impl/DeviceGuardImplInterface.h>

namespace at {

class OneIdleGpu : public c10::impl::NoOpDeviceGuardImpl<kCUDA> {
  static Device only() { return {kCUDA, 0}; }
  static Stream queue() { return Stream(Stream::DEFAULT, only()); }

 public:
  Device getDevice() const override { return only(); }
  Device exchangeDevice(Device) const override { return only(); }
  Stream getStream(Device) const noexcept override { return queue(); }
  Stream getDefaultStream(Device) const override { return queue(); }
  Stream exchangeStream(Stream) const noexcept override { return queue(); }
  // Autograd orders its streams with events.
  void record(void**, const Stream&, DeviceIndex, c10::EventFlag) const override {}
  void block(void*, const Stream&) const override {}
};
C10_REGISTER_GUARD_IMPL(CUDA, OneIdleGpu)

// torch looks the hooks up under this name.
struct CUDAHooks : CUDAHooksInterface {
  explicit CUDAHooks(CUDAHooksArgs) {}
  bool isBuilt() const override { return true; }
  void init() const override {}
  bool hasPrimaryContext(DeviceIndex) const override { return true; }
};
C10_REGISTER_CLASS_WITH_PRIORITY(CUDAHooksRegistry, CUDAHooks, c10::REGISTRY_PREFERRED, CUDAHooks)

}  // namespace at
