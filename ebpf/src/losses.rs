//! Counts the redirected frames that the other port then fails to send. The kernel tells of them
//! only through tracepoints, and they would otherwise vanish.

use aya_ebpf::macros::{map, raw_tracepoint};
use aya_ebpf::maps::{Array, PerCpuArray};
use aya_ebpf::programs::RawTracePointContext;
use aya_log_ebpf::warn;
use baywall_common::{Nanos, Reason, SECOND};

use crate::maps::REASONS;
use crate::path::now;

/// The least time between two diagnostics from one CPU.
const QUIET: Nanos = 10 * SECOND;

#[repr(C)]
struct Transmits {
    /// Our frames in this CPU's bulk queue. The queue is flushed before the CPU polls another
    /// device, so a flush that finds some is ours.
    queued: u64,
    quiet_until: Nanos,
}

#[map]
static TRANSMITS: PerCpuArray<Transmits> = PerCpuArray::with_max_entries(1, 0);
/// The kernel's ID of the `PORTS` map.
#[map]
static PORTS_ID: Array<u32> = Array::with_max_entries(1, 0);

#[inline(always)]
pub fn expect_transmit() {
    if let Some(transmits) = transmits() {
        transmits.queued += 1;
    }
}

#[inline(always)]
pub fn count(frames: u64) {
    if let Some(counter) = REASONS.get_ptr_mut(Reason::TxFailed as u32) {
        // SAFETY: the value is this CPU's own, and all callers run with bottom halves off.
        unsafe { (*counter).count += frames };
    }
}

/// `xdp_redirect_err(dev, program, target, error, map_type, map_id, index)`
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
pub fn baywall_refused(context: RawTracePointContext) -> i32 {
    if PORTS_ID.get(0) == Some(&context.arg::<u32>(5)) {
        settle(&context, 0, 1, context.arg(3));
    }
    0
}

/// `xdp_devmap_xmit(from, to, sent, drops, error)`
#[raw_tracepoint(tracepoint = "xdp_devmap_xmit")]
pub fn baywall_flushed(context: RawTracePointContext) -> i32 {
    settle(&context, context.arg(2), context.arg(3), context.arg(4));
    0
}

#[inline(always)]
fn settle(context: &RawTracePointContext, sent: u32, dropped: u32, error: i32) {
    let Some(transmits) = transmits() else { return };
    let lost = transmits.queued.min(dropped.into());
    transmits.queued = transmits.queued.saturating_sub(u64::from(sent) + u64::from(dropped));
    if lost == 0 {
        return;
    }
    count(lost);
    if now() >= transmits.quiet_until {
        transmits.quiet_until = now() + QUIET;
        warn!(context, "a port did not take a forwarded frame (errno {})", -error);
    }
}

#[inline(always)]
fn transmits() -> Option<&'static mut Transmits> {
    // SAFETY: the value is this CPU's own, and no caller holds it across a call to another.
    TRANSMITS.get_ptr_mut(0).map(|transmits| unsafe { &mut *transmits })
}
