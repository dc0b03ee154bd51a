//! `CLOCK_MONOTONIC`, at two prices.

use aya_ebpf::helpers::{bpf_ktime_get_coarse_ns, bpf_ktime_get_ns};
use baywall_common::Nanos;

#[inline(always)]
pub fn exact() -> Nanos {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() }
}

/// The time at the last timer tick. It reads no hardware.
#[inline(always)]
pub fn coarse() -> Nanos {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_coarse_ns() }
}
