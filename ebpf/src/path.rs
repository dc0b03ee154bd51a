//! One frame's way through XDP.

use aya_ebpf::bindings::BPF_RB_NO_WAKEUP;
use aya_ebpf::bindings::xdp_action::{XDP_ABORTED, XDP_DROP, XDP_PASS};
use aya_ebpf::bindings::xdp_md;
use aya_ebpf::helpers::{bpf_get_smp_processor_id, bpf_xdp_adjust_head};
use aya_ebpf::programs::XdpContext;
use baywall_common::counters::{Counters, MAX_FRAME, ReasonCounter, STAMP, Sample, Stamp};
use baywall_common::decide::{Action, Decision, shortcut};
use baywall_common::frame::Bytes;
use baywall_common::rate::Rate;
use baywall_common::tables::{Lane, Rule, Settings, Tables};
use baywall_common::{Class, Nanos, Port, Reason};

use crate::maps::{self, Generation, Limits, PORTS, SAMPLES, SOCKETS};
use crate::packet::{Packet, opaque};
use crate::word::MapWord;
use crate::{clock, verdict};

/// Denied frames copied to the log, for each reason and CPU.
const SAMPLE_RATE: Rate = Rate::per_second(100);
/// In place of the exact time at which a frame came, if that was not read.
const UNTIMED: Nanos = 0;
/// No XDP action has this number.
const UNDECIDED: u32 = u32::MAX;

/// A frame, where and when it came, and the policy that judges it.
struct Passage<'a> {
    context: &'a XdpContext,
    port: Port,
    generation: Generation,
    /// Exact or coarse.
    now: Nanos,
    received: Nanos,
}

/// Returns the XDP action. `None` if a map lacks an entry that it always has.
#[inline(always)]
pub fn run(context: &XdpContext) -> Option<u32> {
    match baywall_shortcut(context.ctx) {
        UNDECIDED => {}
        action => return Some(action),
    }
    let now = clock::exact();
    let passage = Passage::new(context, now, now)?;
    let decision = verdict::reach(context, passage.port, &passage.generation, now)?;
    passage.conclude(&decision, maps::counters()?)
}

/// A function of its own, since the whole decision needs nearly all of the 512 bytes of stack.
#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn baywall_shortcut(context: *mut xdp_md) -> u32 {
    take_shortcut(&XdpContext::new(context)).unwrap_or(UNDECIDED)
}

#[inline(always)]
fn take_shortcut(context: &XdpContext) -> Option<u32> {
    let packet = Packet::new(context);
    let frame = shortcut::classify(packet.head()?, packet.size())?;
    let (now, counters) = (clock::coarse(), maps::counters()?);
    let is_timed = counters.classes.get_mut(opaque(frame.class as usize))?.is_to_be_timed(now);
    let passage = Passage::new(context, now, if is_timed { clock::exact() } else { UNTIMED })?;
    let mut limits = Limits { generation: passage.generation.number, now };
    let decision = shortcut::decide(&frame, passage.port, &passage.generation, &mut limits)?;
    Some(passage.conclude(&decision, counters).unwrap_or(XDP_ABORTED))
}

impl<'a> Passage<'a> {
    #[inline(always)]
    fn new(context: &'a XdpContext, now: Nanos, received: Nanos) -> Option<Passage<'a>> {
        let control = maps::control()?;
        let is_outside = control.outside as usize == context.ingress_ifindex();
        let port = if is_outside { Port::Outside } else { Port::Inside };
        Some(Passage {
            context,
            port,
            generation: Generation::numbered(control.generation)?,
            now,
            received,
        })
    }

    /// Carries out a decision, and counts the frame unless userspace will.
    #[inline(always)]
    fn conclude(&self, decision: &Decision, counters: &mut Counters) -> Option<u32> {
        let settings = self.generation.settings();
        let class = counters.classes.get_mut(opaque(decision.class as usize))?;
        if self.received != UNTIMED {
            class.set_latency(clock::exact() - self.received);
        }
        let denial = match decision.action {
            Action::Forward => None,
            Action::Drop(reason) => Some(reason),
            // Only the key agreement's packet socket listens for this EtherType. It does the counting.
            Action::Keys => return Some(XDP_PASS),
            Action::Engine(_) if Packet::new(self.context).size() > MAX_FRAME => {
                Some(Reason::TooLong)
            }
            Action::Engine(lane) => match self.hand_up(lane) {
                Some(action) => return Some(action),
                None if may_pass_unchecked(decision, self.port, settings) => None,
                None => Some(Reason::UserspaceDown),
            },
        };
        if let Some(reason) = denial {
            class.denied += 1;
            self.explain(reason, counters.reasons.get_mut(opaque(reason as usize))?);
            if !settings.has(Settings::MONITOR) {
                return Some(XDP_DROP);
            }
        } else {
            class.allow(settings.budget);
        }
        let action = PORTS.redirect(self.port.other() as u32, XDP_DROP.into());
        match action {
            Ok(_) => counters.queued += 1,
            Err(_) => counters.reasons[Reason::TxFailed as usize].count += 1,
        }
        Some(action.unwrap_or(XDP_DROP))
    }

    /// Redirects to a worker's socket. A slot is empty while userspace is down.
    #[inline(always)]
    fn hand_up(&self, lane: Lane) -> Option<u32> {
        let Passage { context, port, received, .. } = *self;
        let received = if received == UNTIMED { clock::exact() } else { received };
        // SAFETY: the helper takes no argument.
        let stamp = Stamp::new(received, unsafe { bpf_get_smp_processor_id() } as u16);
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
            unsafe { (place as *mut Stamp).write(stamp) };
        }
        Some(action)
    }

    /// Counts a drop under its reason, and now and then sends the frame to the log.
    #[inline(always)]
    fn explain(&self, reason: Reason, counter: &mut ReasonCounter) {
        counter.count += 1;
        // SAFETY: a `MapWord` is laid out as a `u64`.
        let bucket = unsafe { &*(&raw mut counter.samples).cast::<MapWord>() };
        if !SAMPLE_RATE.admit(bucket, self.now) {
            return;
        }
        let Some(mut entry) = SAMPLES.reserve::<Sample>(0) else { return };
        let packet = Packet::new(self.context);
        let sample = entry.as_mut_ptr();
        // SAFETY: the entry is ours until it is submitted, and `bytes` has room for `MAX_FRAME`.
        let copied = unsafe {
            (*sample).length = packet.size() as u32;
            (*sample).reason = reason as u16;
            (*sample).port = self.port as u16;
            packet.copy::<MAX_FRAME>(
                0,
                packet.size().min(MAX_FRAME),
                (&raw mut (*sample).bytes).cast(),
            )
        };
        // The control thread looks for samples on a timer, which is cheaper here than waking it.
        match copied {
            Some(()) => entry.submit(BPF_RB_NO_WAKEUP.into()),
            None => entry.discard(BPF_RB_NO_WAKEUP.into()),
        }
    }
}

/// `on_failure = "open"`. A plain frame for a protected stream was refused before it got here.
#[inline(always)]
fn may_pass_unchecked(decision: &Decision, port: Port, settings: &Settings) -> bool {
    let forbids = if port == Port::Inside { Rule::SECRET } else { Rule::GUARDED };
    settings.has(Settings::FAIL_OPEN | Settings::MONITOR)
        && decision.class != Class::Sealed
        && !decision.has(forbids)
}
