//! One frame's way through XDP.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS};
use aya_ebpf::helpers::{bpf_ktime_get_ns, bpf_xdp_adjust_head};
use aya_ebpf::programs::XdpContext;
use baywall_common::counters::{MAX_FRAME, STAMP, Sample};
use baywall_common::decide::{Action, Decision};
use baywall_common::frame::Bytes;
use baywall_common::rate::Rate;
use baywall_common::tables::{Lane, Rule, Settings, Tables};
use baywall_common::{Class, Nanos, Port, Reason};

use crate::maps::{CLASSES, Generation, PORTS, REASONS, SAMPLES, SOCKETS};
use crate::packet::Packet;
use crate::word::MapWord;
use crate::{losses, verdict};

/// Denied frames copied to the log, for each reason and CPU.
const SAMPLE_RATE: Rate = Rate::per_second(100);

#[inline(always)]
pub fn run(context: &XdpContext, port: Port) -> u32 {
    let received = now();
    let Some(generation) = Generation::current() else { return XDP_ABORTED };
    let settings = generation.settings();
    let Some(decision) = verdict::reach(context, port, &generation, received) else {
        return XDP_ABORTED;
    };

    let denial = match decision.action {
        Action::Forward => None,
        Action::Drop(reason) => Some(reason),
        // Only the key agreement's packet socket listens for this EtherType. It does the counting.
        Action::Keys => return XDP_PASS,
        Action::Engine(_) if Packet::new(context).size() > MAX_FRAME => Some(Reason::TooLong),
        Action::Engine(lane) => match hand_up(context, port, lane, received) {
            Some(action) => return action,
            None if may_pass_unchecked(&decision, port, settings) => None,
            None => Some(Reason::UserspaceDown),
        },
    };
    let Some(counters) = CLASSES.get_ptr_mut(decision.class as u32) else { return XDP_ABORTED };
    // SAFETY: the value is this CPU's own, and XDP runs with bottom halves off.
    let counters = unsafe { &mut *counters };
    if let Some(reason) = denial {
        counters.denied += 1;
        explain(context, reason, port, received);
        if !settings.has(Settings::MONITOR) {
            return XDP_DROP;
        }
    } else {
        counters.allowed += 1;
        counters.record(now() - received, settings.budget);
    }
    losses::expect_transmit();
    PORTS.redirect(port.other() as u32, XDP_DROP.into()).unwrap_or_else(|fallback| {
        losses::count(1);
        fallback
    })
}

/// Redirects to a worker's socket. A slot is empty while userspace is down.
#[inline(always)]
fn hand_up(context: &XdpContext, port: Port, lane: Lane, received: Nanos) -> Option<u32> {
    // The redirect is only noted here. It takes the frame as it is when the program ends.
    let action =
        SOCKETS.redirect(lane.slot(port, context.rx_queue_index()), XDP_DROP.into()).ok()?;
    // SAFETY: the helper checks the room itself. The frame is not read again through old pointers.
    if unsafe { bpf_xdp_adjust_head(context.ctx, -(STAMP as i32)) } != 0 {
        return None;
    }
    let place = context.data();
    if place + STAMP <= context.data_end() {
        // SAFETY: the stamp lies within the lengthened frame.
        unsafe { (place as *mut Nanos).write(received) };
    }
    Some(action)
}

/// `on_failure = "open"`. A plain frame for a protected stream was refused before it got here.
#[inline(always)]
fn may_pass_unchecked(decision: &Decision, port: Port, settings: &Settings) -> bool {
    let forbids = if port == Port::Inside { Rule::SECRET } else { Rule::GUARDED };
    settings.has(Settings::FAIL_OPEN | Settings::MONITOR)
        && decision.class != Class::Sealed
        && !decision.has(forbids)
}

/// Counts a drop under its reason, and now and then sends the frame to the log.
#[inline(always)]
fn explain(context: &XdpContext, reason: Reason, port: Port, now: Nanos) {
    let Some(counter) = REASONS.get_ptr_mut(reason as u32) else { return };
    // SAFETY: the value is this CPU's own, and a `MapWord` is laid out as a `u64`.
    let bucket = unsafe {
        (*counter).count += 1;
        &*(&raw mut (*counter).samples).cast::<MapWord>()
    };
    if !SAMPLE_RATE.admit(bucket, now) {
        return;
    }
    let Some(mut entry) = SAMPLES.reserve::<Sample>(0) else { return };
    let packet = Packet::new(context);
    let sample = entry.as_mut_ptr();
    // SAFETY: the entry is ours until it is submitted, and `bytes` has room for `MAX_FRAME`.
    let copied = unsafe {
        (*sample).length = packet.size() as u32;
        (*sample).reason = reason as u16;
        (*sample).port = port as u16;
        packet.copy::<MAX_FRAME>(0, packet.size().min(MAX_FRAME), (&raw mut (*sample).bytes).cast())
    };
    // The control thread looks for samples on a timer, which is cheaper here than waking it.
    match copied {
        Some(()) => entry.submit(BPF_RB_NO_WAKEUP.into()),
        None => entry.discard(BPF_RB_NO_WAKEUP.into()),
    }
}

#[inline(always)]
pub fn now() -> Nanos {
    // SAFETY: the helper takes no argument.
    unsafe { bpf_ktime_get_ns() }
}
