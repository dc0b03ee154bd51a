//! Counts the redirected frames that the other port then fails to send. The kernel tells of them
//! only through tracepoints, and they would otherwise vanish.

use aya_ebpf::macros::raw_tracepoint;
use aya_ebpf::programs::RawTracePointContext;
use aya_log_ebpf::warn;
use baywall_common::{Nanos, Reason, SECOND};

use crate::{clock, maps};

/// The least time between two diagnostics from one CPU.
const QUIET: Nanos = 10 * SECOND;
const EOPNOTSUPP: i32 = 95;

/// `xdp_redirect_err(dev, program, target, error, map_type, map_id, index)`
#[raw_tracepoint(tracepoint = "xdp_redirect_err")]
pub fn baywall_refused(context: RawTracePointContext) -> i32 {
    if maps::control().is_some_and(|control| control.ports_id == context.arg::<u32>(5)) {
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

/// A CPU's bulk queue is flushed before it polls another device, so a flush that finds some of our
/// frames queued is ours.
#[inline(always)]
fn settle(context: &RawTracePointContext, sent: u32, dropped: u32, error: i32) {
    let Some(counters) = maps::counters() else { return };
    let lost = counters.queued.min(dropped.into());
    counters.queued = counters.queued.saturating_sub(u64::from(sent) + u64::from(dropped));
    if lost == 0 {
        return;
    }
    counters.reasons[Reason::TxFailed as usize].count += lost;
    let now = clock::exact();
    if now >= counters.quiet_until {
        counters.quiet_until = now + QUIET;
        match -error {
            EOPNOTSUPP => warn!(
                context,
                "a port takes no XDP redirects; on a veth, turn on GRO at its far end"
            ),
            errno => warn!(context, "a port did not take a forwarded frame (errno {})", errno),
        }
    }
}
